"""Reading, setting and dropping nested fields, from each format to each other."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.helpers import buffon_here

from buffon_stream.blocks.rows import Cells, Changed
from buffon_stream.connectors.destinations import table_source_for
from buffon_stream.field_paths import FieldPath
from buffon_stream.formats.released_rows import packed, unpacked
from buffon_stream.formats.table_encoders import table_encoder
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.formats.table_shapes import TableShape

EVENTS = (
    '{"id":1,"user":{"name":"Ann","age":617,"w":1.50,"geo":{"lat":51}},"z":"\\u00e9"}\n'
    '{"user":null,"id":2}\n'
    '{"id":3}\n'
)
CHANGES = "--set", "user.age = user.age + 1", "--drop", "user.name"
USER = pa.struct([("name", pa.string()), ("age", pa.int16()), ("w", pa.float32())])


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.jsonl").write_text(EVENTS)
    users = pa.array([{"name": "Ann", "age": 617, "w": 1.5}, None], USER)
    pq.write_table(pa.table({"user": users, "id": [1, 2]}), "t.parquet")


def applied(*arguments, status=0):
    done = buffon_here("apply", *arguments, status=status)
    return done.stderr if status else done.stdout.decode()


def run(text, status=0):
    Path("p.toml").write_text("version = 2\n" + text)
    return buffon_here("run", "p.toml", "--force", status=status)


def rows(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_json_keeps_its_other_keys_with_their_order_and_text():
    assert applied("t.jsonl", *CHANGES).splitlines() == [
        '{"id":1,"user":{"age":618,"w":1.50,"geo":{"lat":51}},"z":"\\u00e9"}',
        '{"user":{"age":null},"id":2}',
        '{"id":3,"user":{"age":null}}',
    ]
    kept = applied("t.jsonl", "--where", "user.geo.lat > 50", "--drop", "user", "--drop", "z")
    assert kept == '{"id":1}\n'


def test_csv_gets_a_column_and_the_parent_loses_the_field():
    assert applied("t.jsonl", *CHANGES, "--format", "csv").splitlines()[:3] == [
        "id,user,z,user.age",
        '1,"{""w"":1.50,""geo"":{""lat"":51}}",é,618',
        "2,,,",
    ]
    text = applied("t.parquet", *CHANGES, "--format", "csv")
    assert text == 'user,id,user.age\n"{""w"":1.5}",1,618\n,2,\n'


def test_structs_keep_the_types_of_their_other_fields():
    applied("t.parquet", *CHANGES, "--set", "a.b.c = id", "-o", "o.parquet")
    table = pq.read_table("o.parquet")
    assert table["user"].type == pa.struct([("age", pa.int64()), ("w", pa.float32())])
    expected = [
        {"user": {"age": 618, "w": 1.5}, "id": 1, "a": {"b": {"c": 1}}},
        {"user": {"age": None, "w": None}, "id": 2, "a": {"b": {"c": 2}}},
    ]
    assert table.to_pylist() == expected
    applied("t.parquet", *CHANGES, "--set", "a.b.c = id", "-o", "o.jsonl")
    del expected[1]["user"]["w"]
    assert json.dumps(rows("o.jsonl")) == json.dumps(expected)


def test_a_struct_may_lose_every_field_or_every_row():
    applied("t.parquet", *(f"--drop=user.{field.name}" for field in USER), "-o", "o.parquet")
    assert pq.read_table("o.parquet")["user"].to_pylist() == [None, None]
    applied("t.parquet", *CHANGES, "--where", "id > 5", "-o", "none.parquet")
    assert [field.name for field in pq.read_table("none.parquet")["user"].type] == ["age", "w"]


def test_objects_become_structs_whose_fields_widen():
    late = '{"u":{"a":1.5,"b":"x","c":true}}\n'
    Path("w.jsonl").write_text('{"u":{"a":1,"b":2}}\n' * 300 + late)
    applied("w.jsonl", "--set", "u.a = u.a + 1", "-o", "o.parquet")
    *_, before, last = pq.read_table("o.parquet")["u"].to_pylist()
    assert (before, last) == ({"a": 2, "b": "2", "c": None}, {"a": 2.5, "b": "x", "c": True})


def test_a_column_with_the_very_name_wins_and_backticks_stay_flat():
    Path("f.jsonl").write_text('{"a.b":1,"a":{"c":2}}\n')
    sets = "--set", "a.b = a.b + a.c", "--set", "`a.d` = 7"
    assert applied("f.jsonl", *sets) == '{"a.b":3,"a":{"c":2},"a.d":7}\n'
    Path("f.csv").write_text("a.b,x\n1,2\n")
    sets = "--set", "a.b = a.b + 1", "--set", "n.m = 5", "--set", "x.more = 6"
    assert applied("f.csv", *sets, "--format=jsonl") == '{"a.b":2,"x":"2","n":{"m":5},"x.more":6}\n'
    assert "as in set.user.age" in applied("t.jsonl", "--set", "`user.age` = user.age", status=2)


@pytest.mark.parametrize(
    "bad",
    [
        '{"user":[{"name":"Bo"}]}',
        '{"user":"Bo"}',
        '{"user":5}',
        '{"User":{"name":"Bo"}}',
        '{"user":{"Name":"Bo"}}',
        '{"user":{"name":"Bo"},"user.name":"Bo"}',
    ],
)
def test_a_row_that_would_keep_a_raw_value_is_bad(bad):
    Path("b.jsonl").write_text('{"user":{"name":"Ann"}}\n' * 300 + bad + "\n")
    error = applied("b.jsonl", "--drop", "user.name", status=2)
    assert "line 301" in error and "Bo" not in error
    skipping = "--on-error", "skip", "--rejects", "r.jsonl"
    assert applied("b.jsonl", "--drop", "user.name", *skipping) == '{"user":{}}\n' * 300
    assert [reject["row"] for reject in rows("r.jsonl")] == [json.loads(bad)]


@pytest.mark.parametrize("table", ["t.jsonl", "t.parquet"])
@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (["--drop", "user.nmae"], "Did you mean 'user.name'"),
        (["--set", "user.aeg = user.age + 1"], "would go out unchanged"),
        (["--set", "user.age = 5", "--set", "user = 5"], "both 'user' and its field"),
        (["--drop", "user.age", "--set", "copy = user"], "cannot read it whole"),
        (["--set", "id.x = 5"], "so it has no field 'id.x'"),
    ],
)
def test_mistakes_are_named(table, options, problem):
    assert problem in applied(table, *options, status=2)


def test_made_up_rows_are_nested_and_later_stages_see_their_fields():
    run("""
        [outputs.a]
        set.cart.items = "2"
        set.n = "cart.items + 1"
        set.cart.more.total = "n * 2"
        count = 1
        to = ["a.jsonl", "a.csv", "a.parquet"]
        [outputs.b]
        table = "a"
        set.m = "cart.more.total + 1"
        drop = "cart"
        to = "b.jsonl"
    """)
    assert Path("a.jsonl").read_text() == '{"cart":{"items":2,"more":{"total":6}},"n":3}\n'
    assert pq.read_table("a.parquet").to_pylist() == rows("a.jsonl")
    assert Path("a.csv").read_text() == "cart.items,n,cart.more.total\n2,3,6\n"
    assert rows("b.jsonl") == [{"n": 3, "m": 7}]


@pytest.mark.parametrize("table", ["t.jsonl", "t.parquet"])
def test_a_later_stage_and_its_rejects_have_no_raw_field(table):
    stages = f"""
        [tables.t]
        path = "{table}"
        [outputs.a]
        table = "t"
        set.user.age = "user.age + 1"
        drop = ["user.name"]
        [outputs.b]
        table = "a"
        on_error = "skip"
        rejects = "r.jsonl"
        to = "b.jsonl"
    """
    run(stages + 'set.x = "1/(user.age - 618)"')
    (reject,) = rows("r.jsonl")
    assert reject["row"]["user"]["age"] == 618 and "name" not in reject["row"]["user"]
    assert "user.name" in run(stages + 'set.x = "user.name"', status=2).stderr


def test_listed_columns_may_be_nested_or_plain_keys():
    Path("l.jsonl").write_text('{"u":{"a":1,"b":2}}\n{"u.a":3,"u.b":4}\n')
    run("""
        [tables.t]
        path = "l.jsonl"
        columns = ["u.a", "u.b"]
        [outputs.o]
        table = "t"
        set.u.a = "u.a + u.b"
        on_error = "skip"
        to = ["o.jsonl", "o.csv", "o.parquet"]
    """)
    assert rows("o.jsonl") == [{"u": {"a": 3, "b": 2}}, {"u.a": 7, "u.b": 4}]
    assert Path("o.csv").read_text() == "u.a,u.b\n3,2\n7,4\n"
    assert pq.read_table("o.parquet")["u"].to_pylist() == [{"a": 3, "b": 2}, {"a": 7, "b": 4}]


@pytest.mark.parametrize("table", ["c.jsonl", "c.parquet"])
@pytest.mark.parametrize("source", ['table = "t"', 'path = "PATH"'])
def test_a_field_is_a_coin(table, source):
    records = [{"ad": {"click": click}} for click in (True, False, False, True)]
    Path("c.jsonl").write_text("\n".join(map(json.dumps, records)))
    pq.write_table(pa.Table.from_pylist(records), "c.parquet")
    run(f"""
        [tables.t]
        path = "{table}"
        [inputs.x]
        {source.replace("PATH", table)}
        column = "ad.click"
        [outputs.x]
        count = 4
        to = "o.txt"
    """)
    assert Path("o.txt").read_text().split() == ["1", "0", "0", "1"]


@pytest.mark.parametrize("table", ["t.jsonl", "t.parquet"])
def test_estimates_may_be_a_field(table):
    coin = "--input", f"x={table}", "--column", "x=user.w", "--estimates", "x"
    error = buffon_here("sample", "x", "-n", "5", *coin, status=2).stderr
    assert " 1, column 'user.w'" in error  # 1.5 is too large for an estimate


@pytest.mark.parametrize("table", ["t.jsonl", "t.parquet"])
@pytest.mark.parametrize("format", ["jsonl", "csv", "arrow"])
@pytest.mark.parametrize("kept", [None, np.array([True, False])])
def test_the_spool_has_no_raw_field_and_is_written_the_same(table, format, kept):
    age, name = FieldPath.of(["user", "age"]), FieldPath.of(["user", "name"])
    with table_source_for(TableSpec(table)) as source:
        block = Changed(source.read()[:2], kept, {age: Cells(np.array([5, 6]))})
        shape = TableShape.of(source.names, source.layout, [age], [name], format=format)
    data = packed(block, shape, with_cells=True)
    assert not any(raw in data for raw in (b"Ann", b"617", (617).to_bytes(2, "little")))

    def written(rows):
        encoder = table_encoder(shape)
        encoder.confirm()
        return encoder.encode(rows) + encoder.finish(True)

    assert written(unpacked(data)) == written(block)


def test_a_listed_object_keeps_its_other_fields():
    Path("l.jsonl").write_text('{"u":{"geo":{"lat":1,"lon":2}},"a":{"b": 3},"a.b":4}\n')
    run("""
        [tables.t]
        path = "l.jsonl"
        columns = ["u.geo", "a", "a.b"]
        [outputs.o]
        table = "t"
        set.u.geo.lat = "u.geo.lat + 8"
        to = ["o.csv", "o.parquet"]
    """)
    assert Path("o.csv").read_text().splitlines()[1] == '"{""lon"":2}","{""b"": 3}",4,9'
    expected = {"u": {"geo": {"lat": 9, "lon": 2}}, "a": '{"b": 3}', "a.b": 4}
    assert pq.read_table("o.parquet").to_pylist() == [expected]


def test_a_run_resumes_only_with_the_same_nesting():
    pipeline = '[outputs.o]\nset.a.b = "2"\ncount = 2\nto = "o.parquet"\n'
    run(pipeline)
    Path("p.toml").write_text("version = 2\n" + pipeline.replace("a.b", '"a.b"'))
    assert "resume" in buffon_here("run", "p.toml", "--resume", status=2).stderr
    Path("p.toml").write_text("version = 2\n" + pipeline.replace("= 2", "= 3"))
    buffon_here("run", "p.toml", "--resume")
    assert pq.read_table("o.parquet").to_pylist() == [{"a": {"b": 2}}] * 3


@pytest.mark.parametrize("table", ["t.jsonl", "t.parquet"])
def test_a_field_may_be_text(table):
    sets = "--set", 'user.name = cond(user.name == "Ann", "A", "B")', "--where", "id == 1"
    applied(table, *sets, "--set", "log.at = timestamp(0)", "-o", "o.parquet")
    (row,) = pq.read_table("o.parquet").to_pylist()
    assert (row["user"]["name"], row["log"]["at"].year) == ("A", 1970)
