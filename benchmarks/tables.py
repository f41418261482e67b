"""Noise on a column: speed against Polars and pandas, peak memory, and a live row's delay.

Usage: python benchmarks/tables.py [SECTION ...]

The section `polars` takes about a minute.
"""

from __future__ import annotations

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from processes import BUFFON, measured, running
from timing import best_seconds, heading, row, run_sections

NOISES = {
    "age + discrete_gaussian(2)": "np.rint(rng.normal(0, 2, len(t))).astype(int)",
    "income + laplace(0, 500)": "rng.laplace(0, 500, len(t))",
}
# In a process of its own: a child's peak memory starts from its parent's.
MAKE = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv, pyarrow.parquet
path, count, rng = sys.argv[1], int(sys.argv[2]), np.random.default_rng(1)
part = pa.table({
    "id": np.arange(10**6),
    "town": rng.choice(["Leeds", "York", "Bath", "Hull"], 10**6),
    "age": rng.integers(18, 90, 10**6),
    "income": rng.integers(10**6, 10**7, 10**6) / 100,
})
plain = pa.csv.WriteOptions(quoting_style="none")
with (pa.csv.CSVWriter(path, part.schema, write_options=plain) if path.endswith("csv")
      else pa.parquet.ParquetWriter(path, part.schema)) as writer:
    for _ in range(count // 10**6):
        writer.write(part)
"""
PANDAS = """
import numpy as np, pandas as pd
t, rng = pd.read_{format}({path!r}), np.random.default_rng()
t[{column!r}] += {noise}
t.to_{format}({to!r}, index=False)
"""
POLARS = """
import numpy as np, polars as pl
t, rng = pl.read_{format}({path!r}), np.random.default_rng()
t.with_columns(pl.col({column!r}) + {noise}).write_{format}({to!r})
"""


def made_table(folder: str, format: str, count: int) -> str:
    path = f"{folder}/people.{format}"
    subprocess.run([sys.executable, "-c", MAKE, path, str(count)], check=True)
    return path


def _applying(path: str, formula: str, *more: str) -> list[str]:
    return [*BUFFON, "apply", path, "--set", f"{formula.split()[0]} = {formula}", *more]


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _side_by_side(peer: str, path: str, formula: str, repeats: int) -> list[float]:
    """Give the least seconds of our command and of a peer's script, and then their CPU seconds."""
    folder, format = Path(path).parent, Path(path).suffix[1:]
    to, column = f"{folder}/out.{format}", formula.split()[0]
    script = peer.format(format=format, path=path, column=column, noise=NOISES[formula], to=to)
    # An installed package has its bytecode, so the first turn may store that for both sides.
    environment = os.environ | {"POLARS_MAX_THREADS": "1", "PYTHONPYCACHEPREFIX": f"{folder}/code"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    commands = _applying(path, formula, "-o", to), [sys.executable, "-c", script]
    cpu_seconds = [math.inf, math.inf]

    def run(side: int) -> None:
        before = _cpu_seconds_of_children()
        subprocess.run(commands[side], check=True, env=environment)
        cpu_seconds[side] = min(cpu_seconds[side], _cpu_seconds_of_children() - before)

    return best_seconds(partial(run, 0), partial(run, 1), repeats=repeats) + cpu_seconds


def polars() -> None:
    title = "Against Polars on one thread, 1e7 rows, file to file, start-up included"
    # We read and write in two threads, so the CPU time shows what one core would give.
    figures = "Seconds", "Polars with NumPy", "Times its speed", "By CPU time"
    heading(title, "Format", "Formula", *figures)
    formula = "income + laplace(0, 500)"
    for format in ("csv", "parquet"):
        with tempfile.TemporaryDirectory() as folder:
            path = made_table(folder, format, 10**7)
            ours, theirs, our_cpu, their_cpu = _side_by_side(POLARS, path, formula, repeats=4)
            row(format, f"`{formula}`", ours, theirs, theirs / ours, their_cpu / our_cpu)


def speed() -> None:
    title = "Noise on one of four columns, 1e7 rows, file to file, start-up included"
    heading(title, "Format", "Formula", "Seconds", "pandas with NumPy", "Times its speed")
    for format in ("csv", "parquet"):
        with tempfile.TemporaryDirectory() as folder:
            path = made_table(folder, format, 10**7)
            for formula in NOISES:
                repeats = 2 if format == "csv" else 3
                ours, pandas, *_ = _side_by_side(PANDAS, path, formula, repeats)
                row(format, f"`{formula}`", ours, pandas, pandas / ours)


def memory() -> None:
    heading("Peak memory, in MB", "Format", "1e6 rows", "1e8 rows", "Ratio")
    for format in ("csv", "parquet"):
        peaks = []
        for count in (10**6, 10**6, 10**8):  # the first run may compile
            with tempfile.TemporaryDirectory() as folder:
                path, to = made_table(folder, format, count), f"{folder}/out.{format}"
                status, _, peak = measured(_applying(path, next(iter(NOISES)), "-o", to))
                assert status == 0
                peaks.append(peak)
        ratio = peaks[2] / peaks[1]
        row(format, *peaks[1:], ratio)


def _delays(format: str, formula: str, environment: dict[str, str]) -> list[float]:
    """Of 1,200 rows, 5 ms apart, in ms. The first comes two seconds after the start."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    delays = []
    with running("apply", "-", "--set", f"k = {formula}", env=environment, **pipes) as process:
        time.sleep(2)
        for number in range(1200):
            line = f'{{"n": {number}}}\n' if format == "jsonl" else f"a,{number}\n"
            has_header = format == "csv" and not number
            started = time.perf_counter()
            process.stdin.write(("name,n\n" * has_header + line).encode())
            for _ in range(1 + has_header):
                assert process.stdout.readline()
            delays.append(1000 * (time.perf_counter() - started))
            time.sleep(0.005)
    return delays


def latency() -> None:
    columns = "Format", "Formula", "Kernel cache", "First row", "Median", "Slowest"
    heading("A row's delay from a pipe to a pipe, in ms", *columns)
    for format, formula in ("jsonl", "poisson(n)"), ("csv", "n + discrete_gaussian(2)"):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"BUFFON_CACHE_DIR": folder}
            Path(folder, "t.csv").write_text("n\n" + "1\n" * 10**4)
            filling = [*BUFFON, "apply", f"{folder}/t.csv", "--set", f"k = {formula}"]
            for cache in ("empty", "filled"):
                delays = _delays(format, formula, environment)
                figures = delays[0], statistics.median(delays), max(delays)
                row(format, f"`{formula}`", cache, *figures)
                measured(filling, env=environment)


if __name__ == "__main__":
    run_sections(polars, speed, memory, latency)
