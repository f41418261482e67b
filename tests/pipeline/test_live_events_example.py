"""The example service in pipelines/ runs, stops and resumes."""

import json
import os
import shutil
import sys

from support.helpers import ROOT, started, wait_until


def rows_in(*paths):
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


def test_the_example_archives_its_events_across_a_restart(here):
    for name in "live_events.toml", "page_loads.py":
        shutil.copy(ROOT / "pipelines" / name, here)
    variables = {"PYTHON": sys.executable, "EVENTS_A_SECOND": "1000", "ROTATE": "4 kB", "OUT": "."}
    command, parts = ("run", "live_events.toml", "--resume"), {}

    def archive():
        return {path: path.read_bytes() for path in sorted(here.glob("archive/noisy-*.jsonl"))}

    with open("slow.jsonl", "ab") as slow:
        for _ in range(2):
            with started(*command, env=os.environ | variables, stdout=slow) as run:
                wait_until(lambda before=parts: len(archive()) >= len(before) + 2)
                run.terminate()
                assert run.wait() == 143
            assert parts.items() <= archive().items()
            parts = archive()
    rows = rows_in(*parts)
    assert {tuple(row) for row in rows} == {("page", "ms")}
    assert rows_in(here / "slow.jsonl") == [row for row in rows if row["ms"] > 1000]
    rejects = (here / "rejects.jsonl").read_text().splitlines()
    assert all("timeout" in line for line in rejects)
    assert len(rows) // 49 - 2 <= len(rejects) <= len(rows) // 49
