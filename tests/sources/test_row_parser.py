"""Each reader of a table parses its own numbers, and has its own bad rows."""

import json
import random

import numpy as np
import pyarrow as pa
import pytest

from buffon_stream.errors import InputFormatError
from buffon_stream.sources.tables.row_parser import RowParser
from tests.support.table_samples import columnar, opened


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values_of(piece, wanted):
    columns = []
    for values, missing, _ in map(piece.numbers, wanted):
        columns.append(np.ma.array(values, mask=False if missing is None else missing).tolist())
    return list(zip(*columns, strict=True))


def parsed(data, wanted, size=10**6, given=None, changed=(), new_keys=False, **options):
    """Give the numbers of each row, the cause of each bad row, and the pieces."""
    rows, causes, pieces = [], {}, []
    with opened(data, **options) as source:
        parser = RowParser(source, wanted, changed, True, new_keys)
        for batch in iter(source.read, None):
            for start in range(0, len(batch), size):
                part = batch[start : start + size]
                mask = given and np.array(given[len(rows) : len(rows) + len(part)], bool)
                for piece in parser.pieces(part, mask):
                    causes |= {len(rows) + f.row: f"{f.place}: {f.cause}" for f in piece.faults}
                    rows += values_of(piece, wanted)
                    pieces.append((piece, json.loads(json.dumps(parser.state()))))
            assert not batch.wanted
    return rows, causes, pieces


@pytest.mark.parametrize("size", [1, 2, 100])
def test_a_bad_or_filtered_row_is_missing_and_widens_nothing(size):
    data = "a,b\r\n1,2\r\n2.5,x\r\n\r\n3,4\r\nq,0.5\r\n7.5,z\r\n5,6\r\n"
    rows, causes, pieces = parsed(data, ["a", "b"], size, given=[1, 1, 1, 1, 0, 1])
    assert rows == [(1, 2), (None, None), (3, 4), (None, None), (None, None), (5, 6)]
    assert causes == {
        1: "t, line 3: column 'b': 'x' is not a number",
        3: "t, line 6: column 'a': 'q' is not a number",
    }
    assert {piece.numbers(name).values.dtype.kind for piece, _ in pieces for name in "ab"} == {"i"}


def test_bad_rows_do_not_cut_a_batch():
    cells = random.Random(1).choices(["1", "oops"], [9, 1], k=3000)
    _, causes, pieces = parsed("x,y\n" + "".join(f"{x},0\n" for x in cells), ["x"], header=1)
    assert list(causes) == [row for row, cell in enumerate(cells) if cell == "oops"]
    assert len(pieces) < 4


@pytest.mark.parametrize("size", [1, 2, 3, 100])
def test_a_cell_is_in_doubt_only_until_the_decimal_mark_is_shown(size):
    data = "x;y\n" + "1;1\n" * 300 + "1,234;1\n1,234;1\n2,5;1\n1,234;1\n"
    rows, causes, pieces = parsed(data, ["x"], size)
    assert rows[300:] == [(None,), (None,), (2.5,), (1.234,)]
    assert list(causes) == [300, 301]
    assert {state["x"]["decimal_mark"] for piece, state in pieces if piece.faults} == {None}


def test_copies_and_new_keys_are_bad_rows():
    data = '{"x": 1}\n' * 200 + '{"X": 2}\n{"x": 2.5, "new": 1}\n{"x": 3}\n'
    rows, causes, _ = parsed(data, ["x"], changed=["x"], new_keys=True)
    assert rows[200:] == [(None,), (None,), (3,)]
    assert "line 201: this record has the key 'X' in place of 'x'" in causes[200]
    assert "line 202: the key 'new' is not in the first rows" in causes[201]
    assert list(parsed(data, ["x"], changed=["x"])[1]) == [200]


def test_typed_columns_have_bad_cells_too():
    table = pa.table({"x": [1.5, np.inf, np.inf, 2.0, 3.0], "s": ["1", "2", "3", "four", None]})
    rows, causes, _ = parsed(columnar("parquet", table), ["x", "s"], given=[1, 1, 0, 1, 1])
    assert rows == [(1.5, 1), (None, None), (None, None), (None, None), (3.0, None)]
    assert causes == {
        1: "t, row 2: column 'x': inf is not a finite number",
        3: "t, row 4: column 's': 'four' is not a number",
    }


def test_a_parser_that_does_not_skip_gives_the_rows_before_the_error():
    with opened("a,b\n1,2\n3,secret\n4.5,5\n") as source:
        pieces = RowParser(source, ["a", "b"], (), False, False).pieces(source.read(), None)
        assert values_of(next(pieces), "ab") == [(1, 2)]
        with pytest.raises(InputFormatError, match="line 3, column 'b': the cell is not a number"):
            next(pieces)


def test_a_restored_parser_keeps_the_type():
    state = parsed("x,y\n0.5,1\n", ["x"])[2][-1][1]
    with opened("x,y\n1,1\n") as source:
        parser = RowParser(source, ["x", "y"], (), False, False)
        parser.restore(state)
        (piece,) = parser.pieces(source.read(), None)
    assert [piece.numbers(name).values.dtype.kind for name in "xy"] == ["f", "i"]
