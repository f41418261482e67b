"""`buffon run`, which runs a pipeline's outputs."""

from __future__ import annotations

import argparse
import contextlib
from functools import partial
from pathlib import Path

import trio

from buffon_stream import advice
from buffon_stream.api.delivery import overridden
from buffon_stream.cli.log_formats import logs_json
from buffon_stream.cli.printing import number, table
from buffon_stream.cli.run_until_stopped import execute
from buffon_stream.cli.settings import require_writable
from buffon_stream.errors import UsageError, import_extra, log
from buffon_stream.file_access.durability import write_atomically
from buffon_stream.pipeline.config.documents import pointed_keys
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.recovery.output_locks import refuse_clashes
from buffon_stream.server.metrics import exposition
from buffon_stream.session.run_status import Status, Watcher
from buffon_stream.session.sessions import Options

_METRICS_SECONDS = 1


async def _keep_metrics(path: Path, status: Status) -> None:
    """Rewrite the file of metrics every second, and once more at the end."""

    def write(text: bytes) -> None:
        with contextlib.suppress(OSError):  # the file's age shows it, and the samples matter more
            write_atomically(path, text)

    try:
        while True:
            await trio.to_thread.run_sync(write, exposition(status))
            await trio.sleep(_METRICS_SECONDS)
    finally:
        write(exposition(status))


def _print_summary(status: Status) -> None:
    from rich.console import Console

    from buffon_stream.analysis.graph_values import value

    meters = [meter for meter in status.meters.values() if not meter.was_finished]
    of_rows = ["kept", "filtered", "rejected"] if any(meter.tally for meter in meters) else []
    headings = ["output", "samples", "estimate", "true value", "flips", *of_rows]
    rows = []
    for meter in meters:
        stage, tally = status.stages.get(meter.name), meter.tally
        truth = number(value(stage.producer.output.root) if stage else None) or "unknown"
        flips = f"{meter.spent.per_sample().get('flip', 0):.2f}"
        counts = (tally.rows_kept, tally.filtered, tally.rejected) if tally else ()
        row = [meter.name, f"{meter.samples:,}", number(meter.mean), truth, flips]
        rows.append(row + ([f"{count:,}" for count in counts] or [""] * len(of_rows)))
    if not logs_json():
        return Console(stderr=True).print(table(headings, rows))
    for name, *cells in rows:
        figures = (f"{h}: {cell}" for h, cell in zip(headings[1:], cells, strict=True) if cell)
        log.info("%s", "; ".join(figures), extra={"output": name})


@advice.through("pipeline")
def main(arguments: argparse.Namespace) -> int:
    if arguments.accept_changes and not arguments.resume:
        raise UsageError("--accept-changes is for a run that goes on, so it needs --resume")
    options = Options(
        arguments.workers,
        arguments.dask,
        arguments.record,
        arguments.replay,
        arguments.resume,
        arguments.force,
        arguments.accept_changes,
    )
    loaded = load_pipeline(arguments.pipeline, arguments.set)
    pipeline = overridden(loaded, arguments.seed, arguments.stream)
    watchers: list[Watcher] = []
    if arguments.metrics_file:
        import_extra("prometheus_client", "serve")
        require_writable(arguments.metrics_file)
        refuse_clashes(pipeline, options, [arguments.stats, arguments.metrics_file])
        watchers.append(partial(_keep_metrics, Path(arguments.metrics_file)))
    if arguments.metrics:
        from buffon_stream.cli.serve import open_server

        host, _, port = arguments.metrics.rpartition(":")
        if not port.isdecimal():
            raise UsageError(f"--metrics takes PORT or HOST:PORT, not {arguments.metrics!r}")
        server = open_server(host.strip("[]") or "127.0.0.1", int(port), arguments.token_file)
        watchers.append(server.serve_status)
    try:
        code, status = execute(pipeline, options, arguments.stats, watchers)
    except UsageError as error:
        if not pointed_keys(error):
            raise
        from buffon_stream.pipeline.config.checking import with_other_errors  # slow to import

        raise with_other_errors(error, arguments.pipeline, arguments.set) from None
    if arguments.summary:
        _print_summary(status)
    return code
