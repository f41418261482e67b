"""Parts of rows, and of samples by time: where they end, and what a crash leaves of them."""

import itertools
import os
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import trio
import trio.testing

from buffon_stream.blocks.bits import Bits
from buffon_stream.connectors.destinations import sink_for
from buffon_stream.errors import RunError, UsageError
from buffon_stream.formats.columnar.sealing import ColumnarSealer
from buffon_stream.sinks.protocol import Column, Mark
from buffon_stream.sinks.table_columns import TableColumn
from tests.support.table_blocks import changes, numbered, rows_of, save, typed, unpacked

NAMES = ["o.csv", "o.jsonl.gz", "o.json", "o.parquet", "o.arrow", "o.tsv.zst", "o.json.xz"]
MINUTE = timedelta(minutes=1)
KEPT = [row % 5 > 0 and not 20 <= row < 30 for row in range(60)]
IDS = [f"r{row}" for row in range(60) if KEPT[row]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def table(name, size=7, noise=0, source=None, kept=KEPT):
    results = {"x": [noise + row for row in range(60)]}
    shape, blocks = changes(source or numbered(60), name, results, kept, size=size)
    return TableColumn.of("o", shape), blocks


def parts(folder="out"):
    return sorted(str(path) for path in Path(folder).iterdir() if "partial" not in path.name)


def ids(paths):
    return [[row["id"] for row in rows_of(path)] for path in paths]


class Run:
    """Uses a sink as a run does, with a checkpoint that is one mark in memory."""

    def __init__(self, name, rotate, is_recomputable=False):
        self.name, self.rotate, self.is_recomputable = name, rotate, is_recomputable
        self.saved = Mark()

    async def save(self):
        mark = await self.sink.mark()
        os.fsync(1)  # so that a crash may come just before a save
        self.saved = mark

    async def _go(self, column, steps, end):
        sink = self.sink = sink_for(f"out/{self.name}", column, self.rotate)
        sink.check_mark(self.saved, is_finished=False)
        sink.start_at(self.saved)
        sink.is_recomputable, sink.save_mark = self.is_recomputable, self.save
        sink.before_first_write = trio.lowlevel.checkpoint
        done, self.seen = self.saved.samples, []
        try:
            await sink.open()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(sink.run_beside)
                for step in steps:
                    if isinstance(step, int):  # so many seconds of silence
                        self.clock.jump(step)
                        await trio.testing.wait_all_tasks_blocked()
                        await sink.write(steps[0][:0])  # this waits for a part that is ending
                        self.seen.append(len(parts()))
                        continue
                    if done < len(step):
                        await sink.write(step[done:])
                        await self.save()
                    done = max(done - len(step), 0)
                nursery.cancel_scope.cancel()
            if end == "well":
                await sink.confirm()
        finally:
            await sink.close(is_whole=end != "stop")
        await self.save()

    def go(self, column, steps, end="well"):
        self.clock = trio.testing.MockClock()
        trio.run(self._go, column, steps, end, clock=self.clock)
        return self


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("source", ["in.csv", "in.jsonl"])
def test_parts_by_size_depend_on_neither_blocks_nor_stops(name, source):
    save(source, pa.table({"id": [f"r{row}" for row in range(60)], "x": range(60)}))
    limit = 700 if name in ("o.parquet", "o.arrow") else 100
    Run(name, limit, True).go(*table(name, 60, source=source))
    whole = contents()
    assert list(itertools.chain(*ids(parts()))) == IDS and all(ids(parts()))
    assert sorted(whole) == [f"o-{n:06}{name[1:]}" for n in range(len(whole))] and len(whole) > 1
    if limit == 100:
        assert all(75 < len(unpacked(path)) <= 100 for path in parts()[:-1])
    shutil.rmtree("out")
    run, (column, blocks) = Run(name, limit, True), table(name, 3, source=source)
    for count in 1, 8, 9, 15:
        run.go(column, blocks[:count], "stop")
    run.go(column, blocks)
    assert contents() == whole


@pytest.mark.parametrize("name", ["o.parquet", "o.arrow"])
def test_typed_parts_keep_to_their_size_and_are_not_read_back(name, monkeypatch):
    monkeypatch.setattr(ColumnarSealer, "_draft_batches", None)
    noise = np.random.default_rng(1).random(3000).tolist()
    shape, blocks = changes(numbered(3000), name, {"x": noise}, size=1000)
    Run(name, 20_000).go(TableColumn.of("o", shape), blocks)
    assert all(8000 < os.path.getsize(path) <= 20_000 for path in parts()[:-1])
    assert [x for path in parts() for x in typed(path)["x"].to_pylist()] == noise


def test_a_type_may_widen_within_a_part(monkeypatch):
    monkeypatch.setattr("buffon_stream.formats.columnar.typed_writing._GROUP_ROWS", 2)
    shape, blocks = changes(numbered(5), "o.parquet", {"x": [1, 2, 3, 4, 0.5]})
    Run("o.parquet", MINUTE).go(TableColumn.of("o", shape), blocks)
    assert typed(*parts())["x"].to_pylist() == [1, 2, 3, 4, 0.5]


@pytest.mark.parametrize("name", NAMES)
def test_a_part_ends_a_while_after_its_first_row_even_in_silence(name):
    column, b = table(name, 10)
    run = Run(name, MINUTE).go(column, [b[0], 59, b[1], 1, 500, b[2], 500, b[3], 59, 1, 500])
    assert run.seen == [0, 1, 1, 1, 1, 2, 2]
    assert ids(parts()) == [IDS[:16], IDS[16:24]]
    assert len(contents()) == 2


@pytest.mark.parametrize("name", NAMES)
def test_an_output_with_no_rows_has_one_part_and_older_parts_go(name):
    Run(name, 1).go(*table(name, kept=[True] * 3 + [False] * 57))
    assert ids(parts()) == [["r0"], ["r1"], ["r2"]]
    Run(name, 1).go(*table(name, kept=[False] * 60))
    assert ids(parts()) == [[]] and len(contents()) == 1


@pytest.mark.parametrize("name", ["o.csv.gz", "o.parquet"])
@pytest.mark.parametrize("rotate", [MINUTE, 10**6])
def test_a_stop_names_the_open_part_and_a_failure_does_not(name, rotate):
    column, blocks = table(name, 10)
    run = Run(name, rotate).go(column, blocks[:1], "stop")
    assert ids(parts()) == [IDS[:8]] and len(contents()) == 1
    os.remove(*parts())
    run.go(column, blocks[:2], "failure")
    assert not parts()
    shape, others = changes(save("new.csv", "id,y\n" + "new,1\n" * 21), name, size=21)
    run.go(TableColumn.of("o", shape), others)
    assert [Path(path).name[:8] for path in parts()] == ["o-000001", "o-000002"]
    assert ids(parts()[:1]) == [IDS[8:16]] and rows_of(parts()[1]) == [{"id": "new", "y": "1"}]


def test_a_resume_needs_the_open_draft():
    column, blocks = table("o.csv")
    run = Run("o.csv", MINUTE).go(column, blocks[:1], "failure")
    os.remove("out/o-000000.csv.partial")
    with pytest.raises(UsageError, match=r"cannot resume .*partial: it is gone"):
        run.go(column, blocks)


def test_a_part_gets_no_name_if_the_checkpoint_cannot_be_saved():
    class Unsaved(Run):
        async def save(self):
            raise RunError("the disk is full")

    with pytest.RaisesGroup(RunError):
        Unsaved("o.csv", 50).go(*table("o.csv", 60))
    assert not parts()


@pytest.mark.parametrize("name", ["o.csv.gz", "o.parquet", "o.json"])
def test_no_row_is_drawn_again_after_a_crash_at_any_step(name, monkeypatch):
    """A copy of the folder and the saved mark, before each disk call, stands for each crash."""
    limit = {"o.csv.gz": 120, "o.parquet": 700, "o.json": 400}[name]
    run, crashes = Run(name, limit), []

    def copying(call):
        def copy_and_call(*arguments):
            if (state := (contents() if os.path.isdir("out") else {}, run.saved)) not in crashes:
                crashes.append(state)
            return call(*arguments)

        return copy_and_call

    with monkeypatch.context() as patch:
        for call in "pwrite", "fsync", "replace", "ftruncate":
            patch.setattr(os, call, copying(getattr(os, call)))
        run.go(*table(name, 15))
    assert len(crashes) > 10
    redrawn = table(name, 60, noise=100)
    for files, run.saved in crashes:
        shutil.rmtree("out")
        os.mkdir("out")
        for file, data in files.items():
            Path("out", file).write_bytes(data)
        taken = [row for path in parts() for row in rows_of(path)]
        for path in parts():
            os.remove(path)
        run.go(*redrawn)
        rows = taken + [row for path in parts() for row in rows_of(path)]
        assert [row["id"] for row in rows] == IDS
        assert len(contents()) == len(parts())


@pytest.mark.parametrize("format", ["text", "npy", "parquet", "packed"])
def test_samples_rotate_by_time(format):
    tosses = np.random.default_rng(1).random(43) < 0.5
    a, b, c, d = (Bits.from_bools(piece) for piece in np.split(tosses, [11, 21, 32]))
    column = Column("o", np.bool_, format)
    run = Run(f"o.{format}", MINUTE).go(column, [a, 59, 1, 500, b], "stop")
    assert run.seen == [0, 1, 1] and len(contents()) == len(parts()) == 2
    run.go(column, [a, b, c], "failure")
    assert len(parts()) == 2
    run.go(column, [a, b, c, d])
    read = {
        "text": np.loadtxt,
        "npy": np.load,
        "parquet": lambda path: typed(path)["o"].to_numpy(),
        "packed": lambda path: np.unpackbits(np.fromfile(path, np.uint8)),
    }[format]
    found = [read(path) for path in parts()]
    assert [len(part) for part in found] == (
        [8, 8, 16, 16] if format == "packed" else [11, 10, 11, 11]
    )
    assert np.concatenate(found)[:43].tolist() == tosses.tolist()
