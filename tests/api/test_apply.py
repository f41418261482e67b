"""bs.apply and its streaming forms."""

import asyncio
import copy
import io
import sqlite3
import subprocess
import sys
import threading
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.stats
import trio
from support.helpers import assert_bias, assert_follows, buffon_here

import buffon_stream as bs

NOISE = {"age": "age + discrete_gaussian(2)"}
KINDS = {
    "lists": dict,
    "pandas": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "table": pa.table,
    "batch": pa.record_batch,
}


def lists(table):
    if isinstance(table, dict):
        return {k: v if isinstance(v, list) else v.tolist() for k, v in table.items()}
    return pa.table(table.reset_index(drop=True) if hasattr(table, "iloc") else table).to_pydict()


def ages(n=3000):
    return pd.DataFrame({"id": np.arange(n), "age": np.arange(n) % 70})


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_kind_comes_back(kind):
    columns = {"zip": ["007", "1", "2", "3"], "n": [1, None, 3, 4], "name": list("abcd"), "ok": [True, True, False, True]}  # fmt: skip
    table = KINDS[kind](copy.deepcopy(columns))
    sets = {"n": "n + 1", "big": "n > 2", "half": "n / 2"}
    result = bs.apply(table, sets, keep="ok", drop=["name", "ok"])
    assert type(result) is type(table)
    assert list(lists(result).items()) == [
        ("zip", ["007", "1", "3"]),
        ("n", [2, None, 5]),
        ("big", [False, None, True]),
        ("half", [1.0, None, 2.5]),
    ]
    assert [type(values[0]) for values in lists(result).values()] == [str, int, bool, float]
    assert lists(table) == columns


@pytest.mark.parametrize("kind", KINDS)
def test_no_rows_and_none_kept(kind):
    table = KINDS[kind]({"age": [1, 2]})
    nothing = bs.apply(table, {"k": "poisson(age)"}, keep=0)
    assert lists(nothing) == lists(bs.apply(nothing, {"k": "poisson(age)"})) == {"age": [], "k": []}
    assert np.asarray(bs.apply(nothing, {"k": "flip"})["k"]).dtype.kind == "b"


def test_pandas_keeps_its_index_and_types():
    frame = pd.DataFrame(
        {"age": [1, 2, 3], "town": pd.Categorical(list("aba")), 7: np.float32([1, 2, 3]), "at": pd.date_range("2020", periods=3, tz="UTC")},
        index=pd.Index(["x", "x", "y"], name="key"),
    )  # fmt: skip
    before = frame.copy()
    result = bs.apply(frame, {"age": "2*age"}, keep="age != 2")
    expected = before.iloc[[0, 2]].assign(age=[2, 6], town=pd.Categorical(["a", "a"]))
    pd.testing.assert_frame_equal(result, expected)
    bs.apply(frame, {"k": "flip"}).iloc[0, 0] = 99
    pd.testing.assert_frame_equal(frame, before)


def test_arrow_keeps_its_types_and_metadata():
    columns = {"s": pa.array(["a", "b"], pa.string_view()), "d": pa.array(["1", "2"]).dictionary_encode()}  # fmt: skip
    table = pa.table(columns, metadata={"x": "y"})
    result = bs.apply(table, {"self": "d + 1"}, keep="d == 2")
    assert result.to_pydict() == {"s": ["b"], "d": ["2"], "self": [3]}
    assert result.drop_columns("self").schema.equals(table.schema, check_metadata=True)


def test_the_laws_hold_row_by_row():
    n = 40_000
    table = {"rate": np.tile([0.5, 30.0], n // 2), "p": np.full(n, 0.2)}
    result = bs.apply(table, {"k": "poisson(rate)", "c": "cond(1/2, flip, p)"}, keep="1/2", seed=1)
    assert abs(len(result["k"]) - n / 2) < 5 * 100
    for rate in (0.5, 30):
        assert_follows(result["k"][result["rate"] == rate], scipy.stats.poisson(rate))
    assert_bias(result["c"], 0.35)


def test_every_way_in_gives_the_same_samples(here):
    frame, settings = ages(), {"keep": "2/3", "seed": 5}
    frame.to_csv("t.csv", index=False)
    done = buffon_here(
        "apply", "t.csv", "--set", f"age = {NOISE['age']}", "--keep", "2/3", "--seed", 5
    )
    expected = pd.read_csv(io.BytesIO(done.stdout)).to_dict("list")
    for make in KINDS.values():
        assert lists(bs.apply(make(frame.to_dict("list")), NOISE, **settings)) == expected
    for more in ({"stream": 2}, {"block_size": 7}):
        assert bs.apply(frame, NOISE, **settings, **more).to_dict("list") == expected
    assert bs.apply(frame, NOISE, keep="2/3", seed=6).to_dict("list") != expected
    cuts = [0, 0, 1, 1, 70, 2049, 3000]
    parts = [frame[a:b] for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007

    async def arriving():
        for part in parts:
            yield part

    async def gathered(apply_stream, batches):
        async with apply_stream(batches, NOISE, **settings) as stream:
            return [batch async for batch in stream]

    for results in (
        list(bs.apply_batches(parts, NOISE, **settings)),
        trio.run(gathered, bs.apply_stream, parts),
        trio.run(gathered, bs.apply_stream, arriving()),
        asyncio.run(gathered(bs.aio.apply_stream, parts)),
        asyncio.run(gathered(bs.aio.apply_stream, arriving())),
    ):
        assert len(results) == len(parts)
        assert pd.concat(results).to_dict("list") == expected


def test_batches_are_taken_on_demand_in_the_callers_thread():
    cursor = sqlite3.connect(":memory:").execute("values (1), (2), (3)")
    stream = bs.apply_batches(({"n": list(row)} for row in cursor), {"n": "n + 1"})
    assert next(stream)["n"].tolist() == [2]
    assert cursor.fetchone() == (2,)
    stream.close()
    cursor.connection.close()
    assert "buffon" not in [thread.name for thread in threading.enumerate()]


async def test_a_cancelled_wait_loses_no_batch():
    send, receive = trio.open_memory_channel(1)
    async with bs.apply_stream(receive, {"n": "n + 1"}) as stream:
        for n in range(3):
            with trio.move_on_after(0.01):
                await stream.receive()
            await send.send({"n": [n]})
            assert (await stream.receive())["n"].tolist() == [n + 1]


def test_missing_values_are_counted(caplog):
    table = {"a": np.ma.array([1, 2, 3], mask=[0, 1, 0]), "b": np.array([np.nan, 1, 1]), "c": ["1", "NA", Decimal("2.5")]}  # fmt: skip
    result = bs.apply(table, {"a": "a + 1", "c": "2*c"}, keep="b")
    assert lists(result) == {"a": [None, 4], "b": [1, 1], "c": [None, 5]}
    assert result["a"].data[0] != 2
    assert "'a' is missing in 1 of 2 rows" in caplog.text
    assert "1 of 3 rows were not kept" in caplog.text


@pytest.mark.parametrize(
    ("table", "arguments", "words"),
    [
        ({"age": [1]}, {"set": {"age": "agee + 1"}}, "agee"),
        ({"age": [1]}, {"drop": "agee"}, "Did you mean 'age'"),
        ({"age": [1]}, {"set": "age = 1"}, "maps names"),
        ({"age": [1, "x"]}, {"set": NOISE}, "position 1, column 'age'"),
        ({"age": [1.0, np.inf]}, {"set": NOISE}, "position 1.*finite"),
        ({"age": [1, 2**63]}, {"set": NOISE}, "position 1.*too large"),
        ({"age": np.uint64([2**63])}, {"set": NOISE}, "too large"),
        ({"age": np.array([1], "M8[ns]")}, {"set": NOISE}, "datetime64"),
        ({"age": np.ones((2, 2))}, {"set": NOISE}, "2-dimensional"),
        ({"age": [1], "b": [1, 2]}, {"set": NOISE}, "same number of rows"),
        ({"age": 1}, {"set": NOISE}, "an array or a list"),
        ({"r": [1, -1]}, {"set": {"k": "poisson(r)"}}, "position 1"),
        (pd.DataFrame([[1, 2]], columns=["age", "age"]), {"set": NOISE}, "2 columns are named"),
        (pl.LazyFrame({"age": [1]}), {"set": NOISE}, "collect"),
    ],
)
def test_bad_input_is_named(table, arguments, words):
    with pytest.raises(bs.BuffonError, match=words):
        bs.apply(table, **arguments)


@pytest.mark.parametrize("name", ["agee", "ag", "aeg", "ape", " age", "a_ge", "âge", "Agee"])
def test_a_near_miss_is_refused(name):
    table = {"age": [1], "x": [1]}
    for sets in ({name: "age + 1"}, {"step": "age + 1", name: "step"}):
        with pytest.raises(bs.UsageError, match="'age' would go out unchanged"):
            bs.apply(table, sets)
    assert list(bs.apply(table, {name: "age + 1"}, drop="age")) == ["x", name]
    assert list(bs.apply(table, {name: "age + 1", "age": 0})) == ["age", "x", name]


def test_a_name_finds_the_column_of_another_case():
    result = bs.apply({"AGE": [1], "NAME": ["Ann"]}, {"age": "age + 1"}, drop="name")
    assert lists(result) == {"AGE": [2]}


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_that_leads_into_a_nested_column_is_refused(kind):
    with pytest.raises(bs.InputFormatError, match="is nested inside 'user'"):
        bs.apply(KINDS[kind]({"user": [{"age": 34}]}), {"user/age": "poisson(30)"})


def test_other_new_names_are_allowed():
    sets = {"noisy_age": "age + 1", "y": "x + 1", "wage": "x + 2"}
    assert lists(bs.apply({"age": [5], "x": [1]}, sets)) == {"age": [5], "x": [1], "noisy_age": [6], "y": [2], "wage": [3]}  # fmt: skip


def test_a_stream_refuses_new_columns_and_counts_rows_through():
    with pytest.raises(bs.UsageError, match="'Age' is only in some"):
        list(bs.apply_batches([{"age": [1]}, {"age": [1], "Age": [1]}], NOISE))
    with pytest.raises(bs.InputFormatError, match="position 3"):
        list(bs.apply_batches([{"age": [1, 2]}, {"age": [1, "x"]}], NOISE))
    with pytest.raises(bs.UsageError, match="For one table, use apply"):
        bs.apply_batches(ages(), NOISE)


def test_inputs_and_tapes(here):
    frame, sets = ages(200), {"age": "age + poisson(2)", "c": "x"}
    first = bs.apply(frame, sets, inputs={"x": lambda: True}, record="t.tape")
    assert first.c.all()
    assert bs.apply(frame, sets, replay="t.tape").equals(first)
    for n, words in ((201, "has more"), (199, "has only 199")):
        with pytest.raises(bs.RunError, match=words):
            bs.apply(ages(n), sets, replay="t.tape")
    with pytest.raises(bs.SourceEnded):
        bs.apply(frame, sets, inputs={"x": [1] * 50})


def test_dicts_and_pandas_need_no_pyarrow():
    program = """
import sys
sys.modules["pyarrow"] = None
import pandas as pd, buffon_stream as bs
for table in ({"a": ["1", "2"]}, pd.DataFrame({"a": ["1", "2"]})):
    assert bs.apply(table, {"a": "a + 1"})["a"].tolist() == [2, 3]
"""
    subprocess.run([sys.executable, "-c", program], check=True)
