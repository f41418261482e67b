"""A run of a table's formulas, which pulls data frames and gives back changed ones."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

from buffon_stream.api.frames.frame_kinds import frame_of, is_frame
from buffon_stream.api.frames.frame_protocol import Frame
from buffon_stream.api.frames.nested_runs import NestedRun, flat_pairs, may_be_nested
from buffon_stream.api.keywords import ApplySettings, Formula, Sets, with_defaults
from buffon_stream.api.requests import OUTPUT_NAME, Setup
from buffon_stream.api.stream_readers import Deliver, Stream
from buffon_stream.blocks.rows import Batch, Changed, column_of
from buffon_stream.errors import UsageError
from buffon_stream.graph.nodes import Node
from buffon_stream.language.expressions import Expression, expression
from buffon_stream.language.syntax.parser import parse
from buffon_stream.planner.scope import Scope
from buffon_stream.planner.table_graphs import columns_read
from buffon_stream.runtime.nurseries import call_user
from buffon_stream.runtime.segments import Output
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.table_changes import Changes
from buffon_stream.session.table_rows import Rows, TableEnded, Tally
from buffon_stream.sources.tables.hidden_copies import HiddenCopies

Pull: TypeAlias = Callable[[], Awaitable[Any]]  # the next batch. It raises StopAsyncIteration


def _formula(given: Formula) -> Expression:
    return parse(given) if isinstance(given, str) else expression(given)


def _changes(
    sets: Sets | None, keep: Formula | None, drop: str | Iterable[str], where: Formula | None
) -> Changes:
    pairs: list[Any] = list(sets.items() if isinstance(sets, Mapping) else sets or ())
    if not all(
        isinstance(p, tuple | list) and len(p) == 2 and isinstance(p[0], str) for p in pairs
    ):
        raise UsageError('set maps names to formulas, as in {"age": "age + discrete_gaussian(2)"}')
    return Changes(
        [(name, _formula(formula)) for pair in pairs for name, formula in flat_pairs(*pair)],
        None if keep is None else _formula(keep),
        [drop] if isinstance(drop, str) else list(drop or ()),
        None if where is None else _formula(where),
    )


class Application:
    """One run of a table's formulas over a user's frames.

    Each frame is given back before the next is taken, so a live source is never read ahead.
    """

    def __init__(self, sets: Sets | None, settings: ApplySettings) -> None:
        given = with_defaults(settings, ApplySettings)
        self.changes = _changes(sets, given.pop("keep"), given.pop("drop"), given.pop("where"))
        self.setup = Setup.of(given)

    def stream(self, pull: Pull) -> AbstractAsyncContextManager[Stream[Any]]:
        return Stream(partial(self.run, pull), lambda batch: batch).running()

    def plan(self, names: Sequence[str]) -> tuple[Changes, Node]:
        """Match the changes to a table's columns, and plan their graph."""
        scope = Scope(*self.setup.names)
        changes = self.changes.matched_to(scope, names)
        return changes, changes.machine(scope, OUTPUT_NAME, names)

    async def run_on(self, table: Any) -> Any:
        """Change one whole table."""
        results = list[Any]()

        async def deliver(result: Any) -> None:
            results.append(result)

        await self.run(partial(taken_from, deque([table])), deliver, True)
        return results[0]

    async def run(self, pull: Pull, deliver: Deliver, is_inline: bool = False) -> None:
        """Pull frames until they end, and deliver a changed frame for each."""
        try:
            first = frame_of(table := await pull())
        except StopAsyncIteration:
            return
        nested = None
        if may_be_nested(self.changes, first.names):
            scope = Scope(*self.setup.names)
            nested = NestedRun(self.changes, scope, table, first.names)
            changes = nested.changes
            root = changes.machine(scope, OUTPUT_NAME, nested.readable)
        else:
            changes, root = self.plan(first.names)
        tally, hidden_copies = Tally(changes.drop), HiddenCopies(changes.changed_names)
        wanted, pieces = columns_read(root), list[Changed]()
        in_hand: Frame | None = None

        async def give_back() -> None:
            assert in_hand
            changed = in_hand.changed(pieces, changes.drop)
            for piece in pieces:
                tally.count(piece)
            pieces.clear()
            session.delivered[OUTPUT_NAME] = tally.rows_in
            await deliver(nested.folded(changed) if nested else changed)

        async def next_batch() -> Batch | None:
            nonlocal in_hand, table
            if in_hand:
                await give_back()
                try:
                    in_hand = frame_of(table := await pull())
                except StopAsyncIteration:
                    return None
            in_hand = in_hand or first
            in_hand.require_like(first)
            in_hand.refuse_nested(hidden_copies)
            if nested:
                in_hand = frame_of(nested.lifted(table, list(map(column_of, wanted))))
            return in_hand.batch(wanted, tally.rows_in)

        async def collect(piece: Any) -> None:
            pieces.append(piece)

        request = self.setup.request(Output(OUTPUT_NAME, root), None, Rows(next_batch))
        try:
            async with request.session(is_inline) as session:
                with suppress(TableEnded):
                    await request.producer(session).run(collect)
        finally:
            tally.report()


def pulling(batches: Iterable[Any] | AsyncIterable[Any]) -> Pull:
    """Return a function that awaits the next batch. A plain iterable is read in a thread."""
    require_batches(batches, Iterable | AsyncIterable)
    if isinstance(batches, AsyncIterable):
        return partial(call_user, anext, aiter(batches))
    rest = iter(batches)

    async def pull() -> Any:
        return await taken_from(await in_thread(deque, islice(rest, 1), abandon=True))

    return pull


def require_batches(batches: object, kinds: Any) -> None:
    """Refuse anything but an iterable of these kinds, and name the function that takes it."""
    if is_frame(batches) or isinstance(batches, str) or not isinstance(batches, kinds):
        is_async = isinstance(batches, AsyncIterable)
        advice = "an async iterable, use apply_stream" if is_async else "one table, use apply"
        name = type(batches).__name__
        raise UsageError(f"give an iterable of tables, not a {name}. For {advice}")


async def taken_from(waiting: deque[Any]) -> Any:
    """Take the first batch that waits, or raise StopAsyncIteration if there is none."""
    if not waiting:
        raise StopAsyncIteration
    return waiting.popleft()
