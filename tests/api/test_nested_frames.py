"""Nested fields in the tables that `apply` takes."""

import copy

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import buffon_stream as bs

USERS = [
    {"name": "Ann", "age": 34, "geo": {"lat": 51.5}},
    None,
    {"name": "Bo", "age": 7, "geo": None},
]
KINDS = {
    "lists": copy.deepcopy,
    "pandas": pd.DataFrame,
    "pandas with structs": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "table": lambda columns: pa.Table.from_pandas(pd.DataFrame(columns)),
    "batch": pa.record_batch,
}


def lists(table):
    if isinstance(table, pd.DataFrame):
        return pa.Table.from_pandas(table, preserve_index=False).to_pydict()
    return pa.table(table).to_pydict()


@pytest.fixture(params=KINDS)
def table(request):
    return KINDS[request.param]({"user": USERS, "id": [1, 2, 3]})


def test_fields_are_read_set_and_dropped(table):
    sets = {"user.age": "user.age + 1", "new": {"n": "id * 2"}}
    result = bs.apply(table, sets, drop="user.name", where="user.geo.lat > 50")
    assert type(result) is type(table)
    assert lists(result) == {
        "user": [{"age": 35, "geo": {"lat": 51.5}}],
        "id": [1],
        "new": [{"n": 2}],
    }
    assert lists(table) == {"user": USERS, "id": [1, 2, 3]}


def test_a_null_parent_stays_null_unless_a_field_is_set_in_it(table):
    dropped = lists(bs.apply(table, drop=["user.name", "user.geo"]))
    assert dropped["user"] == [{"age": 34}, None, {"age": 7}]
    changed = lists(bs.apply(table, {"user.age": "user.age + 1"}, drop=["user.name", "user.geo"]))
    assert changed["user"] == [{"age": 35}, {"age": None}, {"age": 8}]


def test_a_dotted_name_of_no_field_is_still_a_new_column(table):
    assert list(lists(bs.apply(table, {"user.score": "id"}))) == ["user", "id", "user.score"]


def test_a_parent_that_holds_no_fields_is_refused(table):
    with pytest.raises(bs.InputFormatError, match=r"so it has no field 'id\.x'"):
        bs.apply(table, {"id": {"x": "2"}})


def test_pandas_reads_a_changed_table_of_arrow():
    frame = KINDS["pandas with structs"]({"user": USERS})
    result = bs.apply(pa.Table.from_pandas(frame), {"user.age": "2"}, drop="user.name").to_pandas()
    assert list(result) == ["user"] and result["user"][0] == {"age": 2, "geo": {"lat": 51.5}}


def test_a_field_may_be_text(table):
    result = bs.apply(table, {"user.name": 'cond(user.name == "Ann", "A", "B")'})
    assert [user["name"] for user in lists(result)["user"]] == ["A", None, "B"]
