"""`apply` for a Dask data frame: one release, whose partitions are made whenever Dask asks.

The result is a finished graph of tasks, and not an expression that Dask may rewrite. Under
`map_partitions`, selecting a partition would renumber it, and selecting columns could fuse it with
its neighbours. Either would give its rows other bits.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import uuid
from collections import UserDict
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

from buffon_stream.api.frames.frame_protocol import Frame
from buffon_stream.api.frames.frame_runs import Application
from buffon_stream.api.frames.partition_frames import MetaFrame, PartitionFrame, ResultType
from buffon_stream.api.frames.row_fingerprints import order_and_digest
from buffon_stream.api.keywords import ApplySettings, Sets
from buffon_stream.api.requests import OUTPUT_NAME
from buffon_stream.errors import RunError, UsageError, import_extra, log
from buffon_stream.field_paths import FieldPath
from buffon_stream.graph.nodes import Node
from buffon_stream.locks import ForkSafeLock
from buffon_stream.planner.row_clocks import ROW, TIME, clock_calls
from buffon_stream.planner.scope import Scope, ignore_warning
from buffon_stream.runtime.entropy.keys import KEY_BYTES
from buffon_stream.runtime.nurseries import run_to_completion
from buffon_stream.session.table_changes import Changes

_NO_SOURCE = "a partition may be computed twice, and must then get the same bits from one key"
_NO_TAPE = "a tape holds one run in order, and Dask has no order. To repeat a release, give a seed"
_NO_POOL = "Dask's own scheduler computes the partitions. Choose it with a Client, or in compute()"
_REFUSED = {
    "inputs": "a partition may be computed twice, and a coin's tosses cannot be used twice",
    "entropy": f"{_NO_SOURCE}. Leave it out, or give a seed",
    "record": _NO_TAPE,
    "replay": _NO_TAPE,
    "workers": _NO_POOL,
    "dask": _NO_POOL,
}
_REFUSED_CALLS = {
    ROW: "a partition does not know how many rows come before it",
    TIME: "a partition that is computed again would get other times",
}
_HARMLESS = {"entropy": "aes", "workers": 1}

_log_filter = ContextVar[Callable[[logging.LogRecord], bool] | None]("log_filter", default=None)
log.addFilter(lambda record: (passes := _log_filter.get()) is None or passes(record))
_lock = ForkSafeLock()


@dataclass
class _Shared:
    """What the partitions of one release share within a process."""

    plan: tuple[Changes, Node] | None = None
    speakers: dict[str, object] = field(default_factory=dict)  # the run that logs each message


@lru_cache(16)
def _shared(_token: str) -> _Shared:
    return _Shared()


class _Planned(Application):
    """An application whose graph has been planned already."""

    def __init__(self, plan: tuple[Changes, Node], settings: ApplySettings) -> None:
        super().__init__(None, settings)
        self._plan = plan

    def plan(self, names: Sequence[str]) -> tuple[Changes, Node]:
        return self._plan

    def changed(self, frame: Frame, log_filter: Callable[[logging.LogRecord], bool]) -> Any:
        async def run() -> Any:
            _log_filter.set(log_filter)
            return await self.run_on(frame)

        return run_to_completion(run)


@dataclass(frozen=True, repr=False, eq=False)
class _Release:
    """All that a worker needs to change a partition. It holds the key, so it shows no field."""

    token: str  # random, so that it tells nothing of the key or the seed
    key: str
    changes: Changes
    settings: ApplySettings  # without the seed
    names: list[str]
    graph_digest: str
    types: dict[str, ResultType]
    logged: frozenset[str]  # the messages that the call itself gave

    def __dask_tokenize__(self) -> str:
        return self.token

    def _plan(self, shared: _Shared) -> tuple[Changes, Node]:
        if shared.plan is None:
            root = self.changes.machine(Scope(warn=ignore_warning), OUTPUT_NAME, self.names)
            shared.plan = self.changes, root
        if shared.plan[1].digest != self.graph_digest:
            raise RunError("a Dask worker planned another graph: install the same version on all")
        return shared.plan

    def changed(self, number: int, table: Any) -> Any:
        """Put a partition through the formulas, with bits of its own that are tied to its rows."""
        order, digest = order_and_digest(table)
        frame = PartitionFrame(table, number, order, self.types)
        for name in sorted({*frame.names} ^ {*self.names}):
            raise UsageError(
                f"partition {number} and the Dask frame's meta must have the same columns, and "
                f"only one has {name!r}"
            )
        with _lock:
            plan = self._plan(shared := _shared(self.token))
        run = object()

        def is_news(record: logging.LogRecord) -> bool:
            if record.msg in self.logged or shared.speakers.setdefault(record.msg, run) is not run:
                return False
            record.msg = f"in partition {number}, and perhaps in others: {record.msg}"
            return True

        identity = json.dumps(["buffon-stream", "dask partition", self.key, number, digest])
        seed = hashlib.sha256(identity.encode()).hexdigest()
        return _Planned(plan, {**self.settings, "seed": seed}).changed(frame, is_news)


class _Tasks(UserDict[Any, Any]):
    """A graph of tasks that Dask names by a token, where it would hash all the data in a dict."""

    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def __repr__(self) -> str:
        return f"<{len(self)} tasks>"


def _nullable(changes: Changes, columns: Sequence[str]) -> set[str]:
    """Name the results that may be missing, which are those that come from a column.

    A dtype is no guide: Dask says int64 of a Parquet column that has nulls in some partitions.
    """
    nullable = set(columns)
    for name, formula in changes.sets:
        if nullable.isdisjoint(formula.names()):
            nullable.discard(name)
        else:
            nullable.add(name)
    return nullable


def _with_unknown_categories(meta: Any) -> Any:
    """Mark as unknown the categories that each partition cuts down to those that it uses."""

    def is_cut(dtype: Any) -> bool:
        return hasattr(dtype, "categories") and not len(dtype.categories)

    columns = [name for name, dtype in meta.dtypes.items() if is_cut(dtype)]
    utilities = import_extra("dask.dataframe.utils", "dask")
    return utilities.clear_known_categories(meta, columns, index=is_cut(meta.index.dtype))


def _refuse_nested(changes: Changes, columns: Sequence[str]) -> None:
    """Refuse the names of nested fields, which an empty frame of objects cannot show."""
    read = (name for formula in changes.formulas for name in formula.names())
    parents = tuple(f"{column.casefold()}." for column in columns)
    for name in (*changes.changed_names, *read):
        is_nested = isinstance(name, FieldPath) or name.casefold().startswith(parents)
        if is_nested and name not in columns:
            raise UsageError(
                f"{name!r} is a nested field, and in a Dask frame formulas work only on columns. "
                "Make it a column of its own first"
            )


def _release(meta: Any, sets: Sets | None, settings: ApplySettings) -> tuple[_Release, Any]:
    """Check and plan a call, and draw its key. Also give the empty frame of its result."""
    for name, value in settings.items():
        if name in _REFUSED and value and value != _HARMLESS.get(name):
            raise UsageError(f"{name}= cannot go with a Dask frame: {_REFUSED[name]}")
    application, frame, logged = Application(sets, settings), MetaFrame(meta), set[str]()
    _refuse_nested(application.changes, frame.names)
    changes, root = plan = application.plan(frame.names)
    for call in sorted(clock_calls(Scope(), changes.formulas)):
        raise UsageError(
            f"{call} cannot go with a Dask frame: {_REFUSED_CALLS[call]}. Read a column instead"
        )
    frame.nullable = _nullable(changes, frame.names)

    def note(record: logging.LogRecord) -> bool:
        logged.add(record.msg)
        return True

    rest: ApplySettings = {
        "stream": settings.get("stream"),
        "block_size": settings.get("block_size"),
    }
    seed = application.setup.entropy.seed
    new_meta = _Planned(plan, {**rest, "seed": seed}).changed(frame, note)
    release = _Release(
        token=uuid.uuid4().hex,
        key=os.urandom(KEY_BYTES).hex() if seed is None else seed,
        changes=changes,
        settings=rest,
        names=frame.names,
        graph_digest=root.digest,
        types=frame.types,
        logged=frozenset(logged),
    )
    with _lock:
        _shared(release.token).plan = plan
    return release, _with_unknown_categories(new_meta)


def apply_lazily(table: Any, sets: Sets | None, settings: ApplySettings) -> Any:
    """Give the lazy Dask frame that `apply` makes of one, with a task for each partition."""
    release, meta = _release(table._meta, sets, settings)
    # Not `optimize`, which fuses small files by a guess at their size, and so changes partitions.
    source = table.simplify()
    while (lowered := source.lower_once())._name != source._name:
        source = lowered
    tasks, name = _Tasks(source.__dask_graph__()), f"buffon-partition-{release.token}"
    tasks.token = release.token
    keys = []
    for number, key in enumerate(source.__dask_keys__()):
        keys.append((name, number))
        tasks[name, number] = partial(release.changed, number), key
    divisions = source.divisions
    if not set(table._meta.index.names).isdisjoint(release.changes.changed_names):
        divisions = (None,) * len(divisions)
    frames = import_extra("dask.dataframe", "dask")
    return frames.from_graph(tasks, meta, divisions, keys, "buffon-apply")
