"""Running outputs until they end or a signal comes, and writing their statistics."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import trio

from buffon_stream.cli import stop_signals
from buffon_stream.cli.log_formats import logs_json
from buffon_stream.cli.progress import show_progress
from buffon_stream.cli.settings import require_writable
from buffon_stream.connectors.destinations import STANDARD_OUTPUT
from buffon_stream.errors import RunError, of_output, reason
from buffon_stream.pipeline.recovery.output_locks import refuse_clashes
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.platforms.terminals import is_terminal
from buffon_stream.runtime import background_compiling
from buffon_stream.session.pipeline_routes import Pipeline
from buffon_stream.session.run_status import Status, Watcher
from buffon_stream.session.sessions import Options


def until_signal(function: Callable[[], Awaitable[None]]) -> int:
    """Run a function under Trio, and return 0 or the exit status of the signal that stopped it."""

    async def main() -> int:
        token, scope = trio.lowlevel.current_trio_token(), trio.CancelScope()
        with stop_signals.on_stop(lambda _: token.run_sync_soon(scope.cancel)), scope:
            await function()
        return 128 + stop_signals.received[0] if stop_signals.received else 0

    background_compiling.freezes_objects = True
    return trio.run(main)


def execute(
    pipeline: Pipeline, options: Options, stats: str | None, watchers: Sequence[Watcher] = ()
) -> tuple[int, Status]:
    """Run a pipeline, write its statistics to `stats`, and return the exit status and `Status`."""
    is_named = stats not in STANDARD_OUTPUT  # to open /dev/stdout anew would empty a log
    require_writable(stats if is_named else None, pipeline.code_files)
    refuse_clashes(pipeline, options, [stats])
    status = Status()
    prints = any(to in STANDARD_OUTPUT for _, to in pipeline.places)
    if is_terminal(2) and not logs_json() and not (is_terminal(1) and prints):
        watchers = [*watchers, show_progress]
    code = until_signal(partial(run_pipeline, pipeline, options, status, watchers))
    if stats is not None:
        try:
            with open(stats if is_named else 1, "wb", closefd=is_named) as file:
                file.write(json.dumps(status.stats(), indent=2).encode() + b"\n")
        except OSError as error:
            raise RunError(f"cannot write {stats}: {reason(error)}") from None
    if status.failures and len(status.meters) == 1:
        raise of_output(*next(iter(status.failures.items())))
    if status.was_refused:
        return 2, status
    return (1 if status.failures else code), status
