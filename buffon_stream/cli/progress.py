"""The live table on a terminal, and the summary after a run."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

import trio

from buffon_stream.pipeline.flows import Meter
from buffon_stream.pipeline.status import Status

if TYPE_CHECKING:
    from rich.table import Table

_REFRESH_SECONDS = 0.25


def table(headings: list[str], rows: list[list[str]]) -> Table:
    """Cells are plain text, so that a name with brackets or escapes is shown as it is."""
    from rich.table import Table
    from rich.text import Text

    result = Table(box=None, pad_edge=False)
    for number, heading in enumerate(headings):
        result.add_column(heading, justify="right" if number else "left", overflow="fold")
    for row in rows:
        result.add_row(
            *(Text("".join(c if c.isprintable() else "?" for c in cell)) for cell in row)
        )
    return result


def number(value: float | None) -> str:
    return "" if value is None else f"{value:.7g}"


def _state(meter: Meter) -> str:
    problem = meter.problem
    return f"stalled: {problem}" if problem and meter.state == "running" else meter.state


def _live_table(status: Status) -> Table:
    rows = [
        [
            meter.name,
            f"{meter.samples:,}",
            f"{meter.samples / max(time.monotonic() - meter.started, 1e-3):,.0f}/s"
            * (meter.state == "running"),
            number(meter.mean),
            _state(meter),
        ]
        for meter in status.meters.values()
    ]
    return table(["output", "samples", "rate", "mean", "state"], rows)


async def show_progress(status: Status) -> None:
    await trio.sleep(_REFRESH_SECONDS)  # a short run shows nothing, and does not import rich
    from rich.console import Console
    from rich.live import Live

    with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as live:
        try:
            while True:
                live.update(_live_table(status), refresh=True)
                await trio.sleep(_REFRESH_SECONDS)
        finally:
            live.update(_live_table(status))
