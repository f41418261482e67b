"""No raw value gets out by a stray quote, another spelling of a key, nesting or a message."""

import csv
import io
import json
from pathlib import Path

import pyarrow as pa
import pytest
from support.helpers import buffon_here
from support.table_samples import KINDS, columnar, opened, table

from buffon_stream.errors import InputFormatError
from buffon_stream.sources.tables.row_parser import RowParser

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(autouse=True)
def messages_go_to_a_log(monkeypatch):
    monkeypatch.delenv("BUFFON_DEBUG", raising=False)


@pytest.mark.parametrize("separator", "\t,;|")
@pytest.mark.parametrize(
    "text",
    [
        'n,title\n10,"Open\n20,plain\n30,disc 12"\n',
        'n,title\r\n10,"Open\r\n\r\n20,disc 12" wide\r\n',
        'title,n\n"Open,10\ndisc 12",20\n',
        'n,title,more\n10,"Open\n20,plain,x\n30\n40,disc 12"\n',
        'name,title\nAnn,"Open\nBob,plain\nCy,disc 12"\n',
        'n, title\n10, "Open\n20, disc 12"\n',
        'n,title,age,size\n10,"Open,34,disc 12"\n',
        'n,title,name\n10,"Open,"Big" Jo\n',
    ],
)
def test_stray_quotes_swallow_nothing(text, separator):
    text = text.replace(",", separator)
    lines = [line.split(separator) for line in text.splitlines() if line]
    _, error = table(text)
    assert error.startswith("t, line 2: a quote opens") and "--quoting none" in error
    rows = [row + [""] * (len(lines[0]) - len(row)) for row in lines[1:]]
    assert table(text, quoting="none")[1:] == rows
    assert len(table(text, quoting="standard")) == 2


@pytest.mark.parametrize(
    "cell",
    [
        "12 High St\nYork, UK",
        "Flat 2\n12, rue Haute",
        "Dear Al, hello\nand, well, bye\nBo, Cy",
        "York, North\nUK",
        json.dumps({"a": 1, "b": [2, 3]}, indent=1),
    ],
)
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("others", [["7"], ["Al"], ["7", "Al"]])
def test_prose_over_several_lines_is_one_cell(cell, place, others):
    row = [*others[:place], cell, *others[place:]]
    rows, text = [list("abc")[: len(row)], row], io.StringIO()
    csv.writer(text).writerows(rows)
    assert table(text.getvalue()) == rows


def test_plain_quotes_pass_through():
    Path("t.tsv").write_text('"n\ttitle\n10\t"Open\n20\t"plain"\n30\tdisc 12"\n')
    command = "apply", "t.tsv", "--quoting", "none", "--set", '`"n` = `"n` + 1'
    assert buffon_here(*command).stdout == b'"n\ttitle\n11\t"Open\n21\t"plain"\n31\tdisc 12"\n'
    written = buffon_here(*command, "--format", "csv").stdout.decode()
    rows = [['"n', "title"], ["11", '"Open'], ["21", '"plain"'], ["31", 'disc 12"']]
    assert list(csv.reader(io.StringIO(written))) == rows


def guarded(data, changed):
    """Give the number of rows that were read, and then any error."""
    count = 0
    with opened(data) as reader:
        try:
            parser = RowParser(reader, (), changed, False, False)
            for batch in iter(reader.read, None):
                for piece in parser.pieces(batch):
                    count += len(piece)
        except InputFormatError as error:
            return count, str(error)
    return count, None


@pytest.mark.parametrize("before", [1, 300])
@pytest.mark.parametrize("key", ["USER_ID", "user_id ", "userId"])
def test_a_key_in_another_spelling_is_refused(key, before):
    count, error = guarded('{"user_id":1}\n' * before + f'{{"{key}":2}}\n', ["user_id"])
    assert count == before
    assert f"line {before + 1}: this record has the key {key!r} in place of 'user_id'" in error


def test_keys_that_are_alike_may_be_different_columns():
    assert guarded('{"x":1,"X":2}\n{}\n', ["x"]) == (2, None)
    assert guarded('{"x":1}\n{"X":2}\n', ["x", "X"]) == (2, None)
    assert guarded('{"x":1,"y":1}\n{"X":2}\n', ["y"]) == (2, None)


NESTED = [
    ("user.age", {"age": 34}),
    ("User/Age", {"name": "Al", "age": 34}),
    ("user.body.age", {"body": {"age": 34}}),
    ("user[0].age", [{"age": 34}]),
    ("user.age", [{"age": 34}]),
]


@pytest.mark.parametrize(("name", "value"), NESTED)
def test_a_nested_value_is_refused(name, value):
    problem = f"{name!r} is nested inside 'user'"
    records = '{"user":null}\n' * 300 + json.dumps({"user": value})
    count, error = guarded(records, [name])
    assert count == 300 and f"line 301: {problem}" in error
    for data in [columnar(kind, pa.table({"user": [value]})) for kind in KINDS]:
        assert problem in guarded(data, [name])[1]
        assert guarded(data, ["user.score"]) == guarded(data, [name, "user"]) == (1, None)
    assert guarded(records, ["user.score"]) == guarded(records, [name, "user"]) == (301, None)


@pytest.mark.parametrize(
    ("records", "formula", "problem"),
    [
        ('{"x":1}\n{"X":617}\n', "x = x + poisson(1)", "line 2: this record has the key 'X'"),
        ('{"user":{"age":617}}\n', "`user.age` = poisson(1)", "line 1: 'user.age' is nested"),
    ],
)
def test_the_command_releases_no_hidden_copy(records, formula, problem):
    Path("t").write_text(records)
    done = buffon_here("apply", "t", "--set", formula, status=2)
    assert problem in done.stderr and "617" not in done.stderr + done.stdout.decode()


@pytest.mark.parametrize("options", [[], ["--estimates", "x"]])
def test_a_coin_from_a_tables_column_quotes_no_cell(options):
    Path("t.csv").write_text("id,age\na,1\nb,617\n")
    command = "sample", "x", "-n", "2", "--input", "x=t.csv", "--column", "x=age", *options
    error = buffon_here(*command, status=2).stderr
    assert "line 3" in error and "617" not in error


def test_a_map_may_hold_any_key():
    column = pa.array([[("age", 34)]], pa.map_(pa.string(), pa.int64()))
    assert "nested inside" in guarded(columnar("file", pa.table({"user": column})), ["user.age"])[1]


@pytest.mark.parametrize(
    ("data", "place"),
    [
        ("x\n1\n617 years\n", "line 3, column 'x'"),
        ("x\n1\n617e999\n", "line 3, column 'x'"),
        ("x\n1\n61700000000000000000000\n", "line 3, column 'x'"),
        ("a;x\n1;1,617\n", "line 2, column 'x'"),
        ("a;x\n1;1,5\n1;617.5\n", "line 3, column 'x'"),
        ("Al,617\nBo,42\n", "line 1"),
        ("Al,617 years\nBo,42 years\n", "no column 'x'"),
        ('{"x":1}\n{"x":617\n', "Expecting ',' delimiter at character 9"),
        ('{"x":1}\n{"x":617},\n', "Remove the comma"),
        ('{"x":1}\n{"x":[617]}\n', "line 2, column 'x'"),
        (columnar("parquet", pa.table({"x": ["1", "617 years"]})), "row 2, column 'x'"),
    ],
    ids=range(11),
)
def test_messages_quote_a_cell_only_on_request(data, place, monkeypatch):
    error = table(data, ["x"])[-1]
    assert place in error and "617" not in error
    monkeypatch.setenv("BUFFON_DEBUG", "1")
    assert "617" in table(data, ["x"])[-1]
