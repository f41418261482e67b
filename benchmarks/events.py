"""Made-up events: how well a pace holds, and how fast history is filled in.

Usage: python benchmarks/events.py [SECTION ...]
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from processes import BUFFON, measured, running
from timing import best_seconds, heading, row, run_sections

SHOP = Path(__file__).parent.parent / "pipelines" / "shop_orders.toml"
RATE, SECONDS, ROWS = 10_000, 10, 10**6

# Its times have no zone, with which pandas would take three times as long.
WITH_PANDAS = f"""
import numpy as np, pandas as pd
rng = np.random.default_rng()
due = 1577836800 + np.cumsum(rng.exponential(1 / 200, {ROWS}))
ids = np.flatnonzero(rng.random({ROWS}) < (2 + np.sin(2 * np.pi * due / 86400)) / 3)
country = rng.choice(["DE", "FR", "US"], len(ids), p=[2 / 8, 1 / 8, 5 / 8])
items = 1 + rng.poisson(2, len(ids))
total = (items * rng.lognormal(3, 1 / 2, len(ids)) * np.where(country == "US", 1.1, 1)).round(2)
at = pd.to_datetime(np.rint(due[ids] * 1e6).astype("int64"), unit="us")
cart = [{{"items": n, "total": x}} for n, x in zip(items.tolist(), total.tolist())]
frame = pd.DataFrame({{"id": ids, "at": at, "country": country, "cart": cart}})
frame.to_json("pandas.jsonl", orient="records", lines=True, date_format="iso", date_unit="us")
"""


def _arrivals(pipeline: Path) -> tuple[np.ndarray, np.ndarray]:
    """Give the time at which each row came through a pipe, and the time at which it was due."""
    with running("run", pipeline, "--force", stdout=subprocess.PIPE) as process:
        chunks = []
        while data := process.stdout.read(1 << 20):
            chunks.append((time.time(), data))
    came = np.repeat([when for when, _ in chunks], [data.count(b"\n") for _, data in chunks])
    lines = b"".join(data for _, data in chunks).splitlines()
    return came, np.array([json.loads(line)["due"] for line in lines])


def pace() -> None:
    """Compare each row's arrival with its due time. Drift is how that changes over the run."""
    title = f"A pace of {RATE:,} rows a second for {SECONDS} s, read from a pipe"
    delays = "Median delay, ms", "99th percentile, ms", "Drift, ms"
    heading(title, "Rows a second", "Worst second, % off", *delays)
    with tempfile.TemporaryDirectory() as folder:
        pipeline = Path(folder, "p.toml")
        pipeline.write_text(
            f'version = 2\n[outputs.a]\npace = "1/{RATE}"\nset.due = "time()"\n'
            f'count = {RATE * SECONDS}\nto = "-"\nformat = "jsonl"\n'
        )
        came, due = _arrivals(pipeline)
    late = 1000 * (came - due)
    each_second = np.histogram(came - due[0], np.arange(0.5, SECONDS))[0]
    worst = 100 * np.abs(each_second / RATE - 1).max()
    drift = np.median(late[-RATE:]) - np.median(late[RATE : 2 * RATE])
    row(len(came) / (came[-1] - due[0]), worst, np.median(late), np.percentile(late, 99), drift)


def history() -> None:
    """Time two whole processes that write the shop's orders as JSON Lines."""
    title = "A million rows of the shop's orders from a start in the past, in seconds"
    heading(title, "buffon", "NumPy and pandas", "Ratio", "Peak MB", "Peak MB with pandas")
    peaks = {}

    def run(*command: str) -> None:
        status, _, peaks[command[1]] = measured(list(command), cwd=folder, env=environment)
        assert status == 0, command

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shop.toml").write_text(SHOP.read_text())
        environment = os.environ | {"START": "2020-01-01T00:00:00Z", "ORDERS": "orders.jsonl"}
        ours = *BUFFON, "run", "shop.toml", "--force", "--set", f"outputs.orders.count={ROWS}"
        works = lambda: run(*ours), lambda: run(sys.executable, "-c", WITH_PANDAS)
        mine, theirs = best_seconds(*works, repeats=3)
    row(mine, theirs, mine / theirs, *peaks.values())


if __name__ == "__main__":
    run_sections(pace, history)
