"""Chained pipelines: what a stage or a destination costs, a live row's delay, and memory.

Usage: python benchmarks/pipelines.py [SECTION ...]

The section `stall` takes about a minute and a half, and needs 1 GB of disk.
"""

from __future__ import annotations

import math
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from processes import BUFFON, Consumer, measured, resident_mb, running
from tables import made_table
from timing import heading, row, run_sections

AGE, INCOME = 'set.age = "age + discrete_gaussian(2)"', 'set.income = "income + laplace(0, 500)"'


def _output(name: str, table: str, *keys: str) -> str:
    return "\n".join([f"[outputs.{name}]", f'table = "{table}"', *keys, ""])


def _written(folder: str, table: str, *outputs: str) -> Path:
    path = Path(folder, "p.toml")
    path.write_text("\n".join(["version = 2", "[tables.t]", table, *outputs]))
    return path


def _cpu_seconds(pipeline: Path) -> float:
    before = os.times()
    assert measured([*BUFFON, "run", str(pipeline), "--force"])[0] == 0
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def costs() -> None:
    """Compare each pipeline with one that does the same work in one stage or to one place."""
    title = "What a second stage or destination adds, 1e7 rows of CSV, in seconds of CPU"
    heading(title, "Pipeline", "Seconds", "Its work alone", "Ratio")
    null = f'to = "{os.devnull}"'
    pipelines = {
        "one stage": [_output("a", "t", AGE, INCOME, 'to = "a.csv"')],
        "two stages": [_output("a", "t", AGE), _output("b", "a", INCOME, 'to = "a.csv"')],
        "two files": [_output("a", "t", AGE, INCOME, 'to = ["a.csv", "b.csv"]')],
        "no writing": [_output("a", "t", AGE, INCOME, 'where = "age < -99"', null)],
    }
    best = dict.fromkeys(pipelines, math.inf)
    with tempfile.TemporaryDirectory() as folder:
        table = f'path = "{made_table(folder, "csv", 10**7)}"'
        for _ in range(3):
            for name, outputs in pipelines.items():
                best[name] = min(best[name], _cpu_seconds(_written(folder, table, *outputs)))
    one, writing = best["one stage"], best["one stage"] - best["no writing"]
    row("Two formulas in two stages", best["two stages"], one, best["two stages"] / one)
    both = one + writing
    row("One stage to two files", best["two files"], both, best["two files"] / both)


def latency() -> None:
    title = "A live row's delay through three stages, the spool and a rotating archive, in ms"
    heading(title, "Kernel cache", "First row", "Median", "99th percentile", "Slowest")
    with tempfile.TemporaryDirectory() as folder:
        pipeline = _written(
            folder,
            'path = "-"\nformat = "jsonl"\ncolumns = ["n"]\nfresh = true',
            _output(
                "a", "t", 'set.n = "n + discrete_gaussian(2)"', 'to = "a.jsonl"', "rotate = 9999"
            ),
            _output("b", "a", 'set.k = "poisson(3) + n"', 'where = "k > -99"'),
            _output("c", "b", 'set.x = "laplace(k, 1)"', 'to = "-"'),
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"BUFFON_CACHE_DIR": f"{folder}/kernels"}
        for cache in ("empty", "filled"):
            delays = []
            with running("run", pipeline, "--force", env=environment, **pipes) as process:
                time.sleep(2)
                for number in range(2000):
                    started = time.perf_counter()
                    process.stdin.write(b'{"n": %d}\n' % number)
                    assert process.stdout.readline()
                    delays.append(1000 * (time.perf_counter() - started))
                    time.sleep(0.005)
                process.stdin.close()
                process.wait()
            usual = statistics.median(delays), statistics.quantiles(delays, n=100)[-1]
            row(cache, delays[0], *usual, max(delays))


def stall() -> None:
    title = "1e8 rows through two stages to two destinations, one of which stalls for a minute"
    heading(title, "Rows so far", "Resident MB", "Spool, in MB")
    consumer = Consumer()
    with tempfile.TemporaryDirectory() as folder:
        pipeline = Path(folder, "p.toml")
        pipeline.write_text(
            'version = 2\n[outputs.a]\ncount = 1e8\nset.n = "10 + uniform(80)"\n'
            'to = "a/a.parquet"\nrotate = "100 MB"\n'
            + _output("b", "a", 'set.n = "100 + n + bernoulli(1/2)"', f'to = "{consumer.address}"')
        )

        def report(when: str) -> None:
            spool = sum(path.stat().st_size for path in Path(folder).glob("*.spool/*"))
            row(when, resident_mb(process), spool / 1e6)

        with running("run", pipeline, stderr=subprocess.DEVNULL) as process:
            for millions in (10, 30, 60, 90):
                while consumer.received < 4e6 * millions:  # each row is three digits and a newline
                    assert process.poll() is None
                    time.sleep(0.01)
                report(f"{millions}e6")
                if millions == 30:
                    consumer.reading.clear()
                    time.sleep(60)
                    report("30e6, after the stall")
                    consumer.reading.set()
            assert process.wait() == 0


if __name__ == "__main__":
    run_sections(costs, latency, stall)
