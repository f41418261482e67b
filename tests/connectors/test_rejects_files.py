"""The file of the rows that an output skipped."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pytest
import trio

from buffon_stream.blocks.rows import Fault
from buffon_stream.connectors.files import sample_files
from buffon_stream.connectors.files.rejects_files import RejectsSink
from buffon_stream.errors import RunError, UsageError
from buffon_stream.sinks.protocol import Mark
from tests.support.table_blocks import changes, numbered, rows_of, save

PATH = Path("bad.jsonl")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rejecting(block, *rows, text=None):
    faults = [Fault(row, RunError("bad"), f"row {row}", "it is bad", text) for row in rows]
    return replace(block, rejected=faults)


def written(shape, blocks, start=None):
    async def write():
        sink, marks = RejectsSink(PATH, "noisy", shape), []
        sink.check_mark(start or Mark(), is_finished=False)
        sink.start_at(start or Mark())
        await sink.open()
        for block in blocks:
            await sink.write(block)
            marks.append(await sink.mark())
        await sink.confirm()
        await sink.close(is_whole=True)
        return marks

    return trio.run(write)


@pytest.mark.parametrize("source", ["in.csv", "in.jsonl", "in.parquet"])
@pytest.mark.parametrize("count", [3, 300])
def test_a_row_is_written_as_its_stage_was_given_it(source, count):
    texts = [f'é"\n{row}' for row in range(count)]
    save(source, pa.table({"id": texts, "x": texts, "gone": texts}))
    shape, [block] = changes(source, "o.parquet", {"x": range(count)}, None, ["gone"], size=count)
    written(shape, [rejecting(block, 0, 2), rejecting(block, 1, text="{\udc80")])
    common = {"version": 1, "output": "noisy", "cause": "it is bad"}
    assert rows_of(str(PATH)) == [
        common | {"place": "row 0", "row": {"id": 'é"\n0', "x": 0}},
        common | {"place": "row 2", "row": {"id": 'é"\n2', "x": 2}},
        common | {"place": "row 1", "text": "{\udc80"},
    ]


@pytest.mark.skipif(os.name == "nt", reason="the folder decides")
def test_a_reader_of_an_older_file_sees_no_new_row():
    shape, blocks = changes(numbered(), "o.csv")
    PATH.write_text("old")
    PATH.chmod(0o644)
    with PATH.open() as older:
        written(shape, [rejecting(blocks[0], 1)])
        assert older.read() == "old"
    assert PATH.stat().st_mode & 0o777 == 0o600
    assert json.loads(PATH.read_text())["row"] == {"id": "r1", "x": "1"}
    written(shape, blocks)
    assert PATH.read_text() == ""


def test_good_rows_are_marked_with_no_thread(monkeypatch):
    calls, in_thread = [], sample_files.in_thread
    monkeypatch.setattr(sample_files, "in_thread", lambda *a: calls.append(a) or in_thread(*a))
    shape, blocks = changes(numbered(200), "o.csv")
    blocks[50] = rejecting(blocks[50], 0)
    assert [mark.samples for mark in written(shape, blocks)] == list(range(2, 202, 2))
    assert len(calls) == 5  # a write and a sync at the start and for the bad row, and the end


@pytest.mark.parametrize("done", [1, 2, 3])
def test_a_resume_cuts_the_file_back(done):
    shape, blocks = changes(numbered(), "o.csv")
    blocks[1], blocks[3] = rejecting(blocks[1], 0), rejecting(blocks[3], 1)
    written(shape, blocks[done:], written(shape, blocks)[done - 1])
    assert [line["row"]["id"] for line in rows_of(str(PATH))] == ["r2", "r7"]


@pytest.mark.parametrize("path", ["-", ".", "bad.jsonl.gz"])
def test_only_a_plain_regular_file_will_do(path):
    with pytest.raises(UsageError, match="rejects"):
        RejectsSink(Path(path), "noisy", changes(numbered(), "o.csv")[0])
