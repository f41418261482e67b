"""A pipeline that rotates its rows, through real kills and a full disk."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import faulty
from tests.support.table_blocks import numbered, rows_of

ROWS = 3000


def run(fault="kill", call=10**9):
    command = [sys.executable, faulty.__file__, fault, str(call), "run", "p.toml", "--resume"]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.skipif(os.name == "nt", reason="the faults are POSIX calls and signals")
def test_a_consumer_gets_each_row_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(
        f'[tables.t]\npath = "{numbered(ROWS)}"\n[outputs.o]\ntable = "t"\n'
        f'set.x = "x + discrete_laplace(9)"\nto = "out/o.csv.gz"\nrotate = "0.02 s"\nrate = 10000\n'
    )
    taken = []

    def take_parts():
        for path in sorted(Path("out").glob("o-*.csv.gz")):
            taken.append(rows_of(str(path)))
            path.unlink()

    for fault in "kill", "disk fills":
        assert run(fault, 21).returncode
        take_parts()
    last = run()
    assert last.returncode == 0, last.stderr
    take_parts()
    assert len(taken) > 1 and all(taken) and not os.listdir("out")
    assert [row["id"] for part in taken for row in part] == [f"r{row}" for row in range(ROWS)]
