"""A table that tolerates bad rows gives a placeholder for each, and goes on."""

import gzip
import json
from unittest import mock

import numpy as np
import pytest

from buffon_stream import limits
from buffon_stream.blocks.rows import Changed
from buffon_stream.errors import BuffonError
from buffon_stream.file_access import byte_streams
from buffon_stream.formats.batches import TextBatch
from buffon_stream.formats.table_encoders import TableShape, table_encoder
from tests.support.table_samples import opened


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "ROW_BYTES", 150)
    monkeypatch.setattr(limits, "COLUMNS", 100)
    monkeypatch.setattr("buffon_stream.formats.text.first_records.PATIENCE", 60)


def row_of(batch):
    """Give a lone row's last cell, or the number and the text of a placeholder."""
    if isinstance(batch, TextBatch):
        cells = [batch.texts(column)[0] for column in range(batch.starts.shape[1])]
    else:
        cells = [str(json.loads(bytes(value))) for value in batch.records[0].values()]
    if not batch.faults:
        return cells[-1]
    (fault,) = batch.faults
    assert not any(cells)
    assert (fault.row, fault.place) == (0, batch.place(0))
    assert str(fault.error) == f"{fault.place}: {fault.cause}"
    return int(fault.place.split()[-1]), fault.text[:20]


def read(data, size=None, position=None, **options):
    rows, positions = [], []
    with opened(data, size and (lambda: size), **options) as source:
        source.tolerate_bad_rows()
        if position:
            source.go_to(position)
        for batch in iter(source.read, None):
            rows += [row_of(batch[row : row + 1]) for row in range(len(batch))]
            positions += map(source.position, range(len(positions) + 1, len(rows) + 1))
    return rows, positions


LONG = "9" * 400
CASES = {
    "cells": ('a,b\n1,2\n3,4,5\n\n6;7\n"x\ny",8,9\n10\n11,12', ["2", (3, "3,4,5"), (5, "6;7"), (6, '"x\ny",8,9'), "", "12"]),
    "first row": ("a,b\n1,2,3\n4,5\n", [(2, "1,2,3"), "5"]),
    "stray quotes": ('a,b,c,d\n1,2,3,4\n"x,5,y",6\n1,2,3,7\n', ["4", (3, '"x,5,y",6'), "7"]),
    "bytes": (b"a,b\n1,\xc3\xa9\n2,\xff\n3,\xc3\xab\n4,\xc3", ["é", (3, "2,\\xff"), "ë", (5, "4,\\xc3")]),
    "long rows": (f"a,b\r\n1,{LONG}\r\n2,3\r\n4,{LONG}\r\n5,6,7\r\n8,{LONG}", [(2, "1," + LONG[:18]), "3", (4, "4," + LONG[:18]), (5, "5,6,7"), (6, "8," + LONG[:18])]),
    "cut in quotes": ('a,b\n1,2\n3,"fo', ["2", (3, '3,"fo')]),
    "lines": ('{"a":1}\n[2]\n\nnull\n{"a":NaN}\n# note\n{"a":3}{"a":4}\n{"a":5}\n{"a":', ["1", (2, "[2]"), (4, "null"), "nan", (7, '{"a":3}{"a":4}'), "5", (9, '{"a":')]),
    "first line": ('{"a":\n{"a":1}\n', [(1, '{"a":'), "1"]),
    "first line of text": ('starting up\n{"a":1}\n{"a":2}\n', [(1, "starting up"), "1", "2"]),
    "bytes in JSON": (b'{"a":1}\n{"a":"\xff"}\n{"a":"\xc3\xa9"}\n', ["1", (2, '{"a":"\\xff"}'), "é"]),
    "long line": (f'{{"a":1}}\r\n{{"a":{LONG}}}\r\n{{"a":2}}\r\nx\r\n', ["1", (2, '{"a":' + LONG[:15]), "2", (4, "x")]),
    "items": (b'[{"a":1}, 2, [3], {"a":"\xff"}, {"a":4}]', ["1", (2, "2"), (3, "[3]"), (4, '{"a":"\\xff"}'), "4"]),
}  # fmt: skip


@pytest.mark.parametrize("size", [None, 1, 7, 1000])
@pytest.mark.parametrize("case", CASES)
def test_a_bad_row_keeps_its_place(case, size):
    data, expected = CASES[case]
    assert read(data, size)[0] == expected


@pytest.mark.parametrize("piece", [5, 37, 1000])
@pytest.mark.parametrize("case", CASES)
def test_reading_goes_on_from_every_row(case, piece):
    data, expected = CASES[case]
    with mock.patch.multiple(byte_streams, _FIRST_READ=piece, _LARGEST_READ=piece):
        for done, position in enumerate(read(data)[1], 1):
            assert read(data, position=position)[0] == expected[done:]


@pytest.mark.parametrize("size", [None, 1])
def test_a_wider_first_row_shifts_the_headings_only_as_r_writes_it(size):
    assert read("id,x\n5,2,3\n6,1\n7,4\n", size)[0] == [(2, "5,2,3"), "1", "4"]
    assert read('"id","x"\n"1",2,3\n"2",1,4\n', size)[0] == ["3", "4"]


def test_listed_columns_tell_bad_first_lines_from_a_header():
    rows = read('up\nready\nset\n{"ms":1}\n', 1, columns=("ms",))[0]
    assert rows == [(1, "up"), (2, "ready"), (3, "set"), "1"]
    assert read('id,ms\n{"ms":1}\n2,3\n4,5\n', 1, columns=("ms",))[0] == ["", "3", "5"]


def test_a_short_row_between_spaces_is_bad():
    assert read("x  y\n" + "1  2\n" * 250 + "3\n4  5\n")[0][-2:] == [(252, "3"), "5"]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        ('a,b\n1,2\n3,"x\n4,5\n', "line 3: a quote opens in this row and is never closed"),
        ('n,t\n10,"Open\n20,plain\n30,disc 12"\n', "line 2: a quote opens"),
        (f'a,b\n1,2\n3,"{LONG}\n4,5"\n', "line 3: a row may have at most"),
        (b"\xc3\xa9,\xc3\xa9\xc3\xa9\xff\n1,2\n", "line 1: this is not utf-8"),
        ('{"a":\n{"b":\n', "line 1: this line is not one whole JSON object"),
        ('[{"a":1}, {"a":}, {"a":2}]', "this is not valid JSON"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 50)[:-9], "cut short"),
    ],
)
@pytest.mark.parametrize("size", [None, 7])
def test_a_table_still_fails_where_the_next_row_is_in_doubt(data, problem, size):
    with pytest.raises(BuffonError, match=problem):
        read(data, size)


@pytest.mark.parametrize("format", ["csv", "tsv", "jsonl", "json", "arrow", "parquet"])
@pytest.mark.parametrize(
    ("start", "good", "bad"),
    [("a,b\n", '"1",2\n', '"raw",raw,"raw"\n'), ("", '{"a":1,"b":2}\n', "raw\n")],
)
def test_an_output_is_as_if_the_bad_rows_had_never_come(format, start, good, bad):
    def written(text):
        with opened(text) as source:
            source.tolerate_bad_rows()
            encoder = table_encoder(TableShape.of(source.names, source.layout, format=format), True)
            parts = [encoder.header(None)]
            for batch in iter(source.read, None):
                kept = ~np.isin(np.arange(len(batch)), [fault.row for fault in batch.faults])
                parts.append(encoder.encode(Changed(batch, kept, {})))
        encoder.confirm()
        return b"".join([*parts, encoder.finish(True)])

    assert written(start + (good + good + bad) * 150) == written(start + good * 300)
