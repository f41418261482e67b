"""The live table that shows each output's progress on a terminal."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

import trio

from buffon_stream.cli.printing import number, table
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.run_status import Status
from buffon_stream.session.stages import Stage

if TYPE_CHECKING:
    from rich.table import Table

_REFRESH_SECONDS = 0.25
_HEADINGS = "output", "samples", "kept", "rejected", "done", "left", "rate", "mean", "state"


def _state(meter: Meter, is_stopping: bool) -> str:
    if meter.state != "running":
        return meter.state
    if is_stopping:
        return "stopping"
    return f"stalled: {meter.problem}" if meter.problem else "running"


def _clock(seconds: float) -> str:
    days, rest = divmod(math.ceil(seconds), 86_400)
    if days > 1:
        return f"{days:,} days"
    return f"{24 * days + rest // 3600}:{rest // 60 % 60:02}:{rest % 60:02}"


def _row(meter: Meter, stage: Stage | None, is_stopping: bool) -> dict[str, str]:
    """Return an output's cells by heading. One that an earlier run finished has no stage."""
    row = {"output": meter.name, "samples": f"{meter.samples:,}"}
    state = _state(meter, is_stopping)
    rate = meter.samples / max(time.monotonic() - meter.started, 1e-3)
    if stage and stage.count is not None:
        made = stage.taken_before + meter.samples
        left = max(stage.count - made, 0) if state != "done" else 0
        row["done"] = f"{100 * made // (made + left) if left else 100}%"
        row["left"] = _clock(left / rate) if rate and state == "running" else ""
    if (tally := meter.tally) and tally.rows_kept < tally.rows_in:
        row["kept"] = f"{tally.rows_kept:,}"
        row["rejected"] = f"{tally.rejected:,}" if tally.rejected else ""
    if meter.state == "running":
        row["rate"] = f"{rate:,.0f}/s"
    return row | {"mean": number(meter.mean), "state": state}


def live_table(status: Status, is_stopping: bool = False) -> Table:
    stages = status.stages
    rows = [_row(meter, stages.get(name), is_stopping) for name, meter in status.meters.items()]
    headings = [heading for heading in _HEADINGS if any(row.get(heading) for row in rows)]
    return table(headings, [[row.get(heading, "") for heading in headings] for row in rows])


async def show_progress(status: Status) -> None:
    """Keep the table up to date on standard error, until this task is cancelled."""
    await trio.sleep(_REFRESH_SECONDS)  # a short run shows nothing, and does not import rich
    from rich.console import Console
    from rich.live import Live

    with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as live:
        try:
            while True:
                live.update(live_table(status), refresh=True)
                await trio.sleep(_REFRESH_SECONDS)
        finally:
            # The outputs are cancelled with this task, and have still to close their files.
            with trio.CancelScope(shield=True):
                while any(meter.state == "running" for meter in status.meters.values()):
                    live.update(live_table(status, is_stopping=True), refresh=True)
                    await trio.sleep(_REFRESH_SECONDS / 5)
            live.update(live_table(status))
