"""What the spool holds of a block: all that is released, and nothing else."""

import struct
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from buffon_stream.blocks.rows import Blank, Changed
from buffon_stream.formats.released_rows import packed, unpacked
from buffon_stream.formats.table_encoders import TableShape, table_encoder
from tests.support.table_blocks import cells, changes, save

KEPT = [0, 1, 1, 0, 0, 0, 1, 1, 1]
RESULTS = {"x": [1, 2, None, 4, 5, 6, 7.5, 8, 9], "new": [True, False, None] * 3}
NOTES = ["a", 'say "hi"', None, "", "é,\n", "=1", "x" * 300, "", "007"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def source_of(name):
    ids = [f"{'shown' if is_kept else 'SECRET'}{row}" for row, is_kept in enumerate(KEPT)]
    columns = {"id": ids, "note": NOTES, "x": ["SECRET"] * 9, "n": range(9), "gone": ["SECRET"] * 9}
    if name in ("in.arrow", "in.parquet"):
        levels = pa.array(ids).dictionary_encode()
        columns |= {
            "level": levels,
            "rank": pa.DictionaryArray.from_arrays(
                [0, 1, 0] * 3, ["lo", "hi", "top"], ordered=True
            ),
            "nested": pa.StructArray.from_arrays([levels, pa.array([[i] for i in ids])], "ab"),
            "when": pa.array(range(9), pa.timestamp("ms")),
        }
    if name == "in.arrow":
        columns["view"] = pa.array([text * 3 for text in ids], pa.string_view())
    return save(name, pa.table(columns))


def written(shape, blocks):
    encoder = table_encoder(shape, is_file=False)
    data = encoder.header(None) + b"".join(map(encoder.encode, blocks))
    encoder.confirm()
    return data + encoder.finish(is_whole=True)


SOURCES = ["in.csv", "in.tsv", "in.jsonl", "in.parquet", "in.arrow"]


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("to", ["o.csv", "o.tsv", "o.jsonl", "o.json", "o.parquet", "o.arrow"])
def test_every_writer_makes_the_same_bytes(source, to):
    source_of(source)
    for kept in None, KEPT:
        shape, blocks = changes(source, to, RESULTS, kept, ["gone"], size=3)
        again = [unpacked(packed(block, shape, True)) for block in blocks]
        reread = [unpacked(packed(block, shape, False), block.batch) for block in blocks]
        assert written(shape, again) == written(shape, reread) == written(shape, blocks)
        tails = [[block[1:] for block in some] for some in (again, blocks)]
        assert written(shape, tails[0]) == written(shape, tails[1])


@pytest.mark.parametrize("source", SOURCES)
def test_nothing_is_packed_but_what_is_released(source):
    results = {"x": [0.25 if is_kept else 1.1 for is_kept in KEPT], "helper": [1.1] * 9}
    shape, blocks = changes(source_of(source), "o.csv", results, KEPT, ["gone", "helper"], size=9)
    whole = blocks[0]
    for block in whole, replace(whole[1:3], kept=None):
        if block.kept is None and source in ("in.arrow", "in.parquet"):  # levels go out then
            shape = replace(shape, dropped=shape.dropped | {"level", "nested"})
        data = packed(block, shape, with_cells=True)
        assert b"shown1" in data and struct.pack("d", 0.25) in data
        assert b"SECRET" not in data and struct.pack("d", 1.1) not in data
        assert b"shown" not in packed(block, shape, with_cells=False)


def test_records_keep_late_keys_their_order_and_pythons_nan():
    shape, [block] = changes(
        save("in.jsonl", '{"x":1,"y":NaN,"z":[1, 2]}\n'), "o.jsonl", {"x": [5]}
    )
    shape = replace(shape, names=("x",))
    assert written(shape, [unpacked(packed(block, shape, True))]) == b'{"x":5,"y":NaN,"z":[1, 2]}\n'


@pytest.mark.parametrize("source", ["in.csv", "in.jsonl", "in.parquet"])
def test_a_table_may_have_no_passing_column(source):
    save(source, pa.table({"x": [7, 8, 9]}))
    shape, [block] = changes(source, "o.csv", {"x": [1, 2, 3]}, [1, 0, 1], size=3)
    assert written(shape, [unpacked(packed(block, shape, True))]) == b"x\n1\n3\n"


def test_new_rows_keep_both_masks():
    shape = TableShape.of((), None, ["x"])
    kept, given = np.array([True, False, False]), np.array([True, True, False])
    block = unpacked(
        packed(Changed(Blank(3), kept, {"x": cells([4, 5, 6])}, given=given), shape, True)
    )
    assert (len(block), block.given.tolist(), written(shape, [block])) == (3, [1, 1, 0], b"x\n4\n")
