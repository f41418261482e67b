"""A table whose spec lists its columns."""

import os
import threading

import pytest

from buffon_stream.errors import InputFormatError, UsageError
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.sources.tables.row_parser import RowParser
from buffon_stream.sources.tables.table_reader import open_table
from tests.support.table_samples import opened, outcome, table


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_silent_table_of_json_has_its_names_at_once():
    os.mkfifo("events")
    writer = os.open("events", os.O_RDWR)
    with open_table(TableSpec("events", format="jsonl", columns=("user", "ms"))) as source:
        (watchdog := threading.Timer(20, source.close)).start()
        assert source.names == ["user", "ms"]
        source.want(["ms"])
        os.write(writer, b'{"ms": 7}\n')
        assert source.read().numbers("ms").values.tolist() == [7]
        watchdog.cancel()
    os.close(writer)


@pytest.mark.parametrize("data", ['{"a": 1}\n{"b": 2}\n', '[{"a": 1}, {"b": 2}]'])
def test_the_first_event_does_not_fix_the_columns(data):
    assert table(data, ["b", "a"], columns=("b", "a")) == [["b", "a"], [None, 1], [2, None]]


def test_a_key_that_is_not_listed_is_a_new_key():
    with opened('{"a": 1, "b": 2}\n', columns=("a",)) as source:
        pieces = RowParser(source, [], (), False, True).pieces(source.read(), None)
        with pytest.raises(InputFormatError, match="line 1: the key 'b' is not listed in columns"):
            next(pieces)


def test_a_header_must_have_each_listed_column():
    assert table("a,b\n1,2\n", columns=("b",)) == [["a", "b"], ["1", "2"]]
    (error,) = table("age,b\n1,2\n", columns=("b", "agee"))
    assert "t has no column 'agee', which columns lists" in error


def test_they_name_the_columns_of_a_table_with_no_header():
    assert table("1,2\n3,4\n", ["y"], header=0, columns=("x", "y")) == [
        ["x", "y"],
        ["1", 2],
        ["3", 4],
    ]
    (error,) = table("1,2,3\n", header=0, columns=("x", "y"))
    assert "t has 3 columns, but columns lists 2" in error


@pytest.mark.parametrize("format", [None, "jsonl", "json", "csv"])
@pytest.mark.parametrize("data", ["", "\n"])
def test_an_empty_live_table_has_no_rows(data, format):
    assert outcome(data, ["a"], lambda: 5, format=format, columns=("a", "b")) == [["a", "b"]]


def test_they_are_checked_and_are_in_no_fingerprint():
    assert TableSpec("t", columns=["a"]).stored_fields("t") == TableSpec("t").stored_fields("t")
    for columns in ([], "ab", ["a", 1], ["a", "a"]):
        with pytest.raises(UsageError, match="columns"):
            TableSpec("t", columns=columns)
