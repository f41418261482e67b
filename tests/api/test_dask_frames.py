"""`bs.apply` on a Dask data frame: one release, whatever Dask does with it."""

import copy
import hashlib
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import buffon_stream as bs

NOISE = {"x": "x + normal()"}
STORED = Path(__file__).parent.parent / "stored" / "dask-frames-1.json"


def people(count=40):
    rows = np.arange(count)
    return pd.DataFrame({"id": rows + 100, "x": rows % 7 / 2, "name": [f"n{k}" for k in rows]})


def lazy_frame(parts, meta=None):
    """Make a frame of these very partitions, which are read from the list at each computation."""
    meta = parts[0].iloc[:0] if meta is None else meta
    with dask.config.set({"dataframe.convert-string": False}):
        reads = [dask.delayed(lambda k=k: parts[k])() for k in range(len(parts))]
        return dd.from_delayed(reads, meta=meta, verify_meta=False)


def partitions(frame):
    return dask.compute(*frame.to_delayed())


@pytest.mark.parametrize("source", ["pandas", "parquet"])
def test_every_view_shows_the_same_noise(source, tmp_path):
    table = dd.from_pandas(people(), 4)
    if source == "parquet":  # small files, which Dask fuses when few columns are read
        table.assign(a=1, b=2, c=3, d=4).to_parquet(tmp_path)
        table = dd.read_parquet(tmp_path)[["id", "x"]] + 0
        assert table.optimize().npartitions < 4
    lazy = bs.apply(table, NOISE)
    whole = lazy.compute()
    assert lazy.npartitions == 4 and list(whole.id) == list(people().id)
    assert (whole.x != people().x).all()
    assert_series_equal(lazy.x.compute(), whole.x)
    assert_frame_equal(lazy.partitions[3].compute(), whole[30:])
    assert_frame_equal(lazy.partitions[[2, 1]][["x"]].compute()[:10], whole[20:30][["x"]])
    assert_frame_equal(lazy.head(3), whole.head(3))
    assert_frame_equal(lazy.tail(3), whole.tail(3))
    assert_frame_equal(lazy[lazy.id > 125].compute(), whole[whole.id > 125])
    copies = lazy.persist(), copy.deepcopy(lazy), pickle.loads(pickle.dumps(lazy))
    for same in (lazy, lazy.repartition(npartitions=2), *copies):
        assert_frame_equal(same.compute(), whole)


def test_a_repartitioned_frame_and_the_schedulers():
    table = dd.from_pandas(people(), 3).repartition(npartitions=8)
    lazy = bs.apply(table, {"y": "gamma(x + pi, 1) + poisson(exp(x))", "z": "exp(-x)"})
    whole = lazy.compute(scheduler="threads", num_workers=8)
    assert_frame_equal(lazy.compute(scheduler="sync"), whole)
    assert_frame_equal(lazy.tail(2), whole.tail(2))


def test_partitions_and_calls_share_no_bits():
    table = lazy_frame([pd.DataFrame({"x": np.zeros(500)})] * 4)
    first, second = bs.apply(table, NOISE), bs.apply(table, NOISE)
    assert dask.base.tokenize(first) != dask.base.tokenize(second)
    assert pd.concat(dask.compute(first, second)).x.nunique() == 4000
    assert stats.kstest(bs.apply(table, NOISE, seed=1).compute().x, "norm").pvalue > 1e-3


def test_rows_in_another_order_keep_their_noise_and_changed_rows_share_none():
    rows = people().assign(tags=[[k, {"a": object()}] for k in range(40)])
    parts = [rows]
    lazy = bs.apply(lazy_frame(parts), NOISE, keep="3/4")
    first = lazy.compute().set_index("id").x
    parts[0] = rows.sample(frac=1, random_state=1).reset_index(drop=True)
    again = lazy.compute()
    assert list(again.id) == [k for k in parts[0].id if k in first.index]
    assert_series_equal(again.set_index("id").x.sort_index(), first)
    for changed in (rows.replace({"name": {"n3": "m3"}}), rows.replace({"id": {139: 140}})):
        parts[0] = changed
        noise = (lazy.compute().x - rows.x).dropna().round(9)
        assert set(noise).isdisjoint((first - rows.set_index("id").x).dropna().round(9))


def test_rows_that_are_alike_keep_their_noise_by_their_labels():
    parts = [pd.DataFrame({"x": np.zeros(30)})]
    lazy = bs.apply(lazy_frame(parts), NOISE)
    first = lazy.compute()
    parts[0] = parts[0][::-1]
    assert_frame_equal(lazy.compute(), first[::-1])


def test_a_dask_frame_is_no_batch():
    with pytest.raises(bs.UsageError, match="Give it to apply"):
        next(bs.apply_batches([dd.from_pandas(people(), 2)], NOISE))


def test_after_a_shuffle():
    lazy = bs.apply(dd.from_pandas(people(), 4).shuffle("name", ignore_index=True), NOISE)
    first, second = (lazy.compute().set_index("id").sort_index() for _ in range(2))
    assert len(first) == 40
    assert_frame_equal(first, second)


def test_nothing_is_computed_by_the_call_and_only_what_is_asked_for_later():
    parts = [people(), people()]
    table = lazy_frame(parts)
    parts.pop()  # reading the second would now fail
    lazy = bs.apply(table, NOISE)
    assert len(lazy.partitions[0].compute()) == 40
    with pytest.raises(bs.ExpressionError, match="xx"):
        bs.apply(table, {"x": "xx + normal()"})


def seeded_digests():
    rows = people().assign(
        at=pd.date_range("2026-01-01", periods=40, tz="Europe/Paris"),
        n=pd.array([None, *range(39)], "Int64"),
        kind=pd.Categorical(["a", "b"] * 20),
    )
    sets = NOISE | {"n": "n + discrete_gaussian(2)"}
    digests = {}
    for stream in (1, 2):
        table = dd.from_pandas(rows, 4)
        new = bs.apply(table, sets, keep="9/10", seed=7, stream=stream).compute()
        values = new[["id", "x", "n"]].to_numpy("<f8", na_value=-1e9)
        digests[f"stream {stream}"] = hashlib.sha256(values.tobytes()).hexdigest()
    return digests


def test_a_seed_gives_the_stored_samples():
    assert seeded_digests() == json.loads(STORED.read_text())


def test_the_key_of_a_partition_is_the_documented_one():
    digest = hashlib.sha256(b"1 rows" + np.array([2.5], "<f8").tobytes()).hexdigest()
    identity = json.dumps(["buffon-stream", "dask partition", "7", 1, digest])
    row = pd.DataFrame({"x": [2.5]})
    expected = bs.apply(row, NOISE, seed=hashlib.sha256(identity.encode()).hexdigest())
    assert_frame_equal(partitions(bs.apply(lazy_frame([row, row]), NOISE, seed=7))[1], expected)


def test_the_key_is_not_shown():
    lazy = bs.apply(dd.from_pandas(people(), 2), NOISE, seed="very-secret")
    graph = dict(lazy.optimize().dask)
    assert "very-secret" not in f"{lazy!r} {lazy.expr!r} {lazy.expr.tree_repr()} {graph!r}"


def test_every_partition_has_the_dtypes_of_meta():
    whole = pd.DataFrame({"n": [1, 2], "text": ["1", "2"], "ok": [True, False]})
    whole["kind"] = pd.Categorical(["a", "b"])
    widened = whole.assign(n=[3, np.nan], text=["0.5", None], ok=[None, True])
    sets = {"n": "n + poisson(0)", "text": "2*text", "ok": "not ok", "new": "poisson(1)"}
    lazy = bs.apply(lazy_frame([whole, widened, whole[:0]]), sets, keep="1")
    expected = ["Int64", "float64", "boolean", "category", "int64"]
    for frame in (lazy, *partitions(lazy)):
        assert list(map(str, frame.dtypes)) == expected
    assert not lazy.kind.cat.known
    new = lazy.compute()
    assert new.n.tolist() == [1, 2, 3, pd.NA] and new.ok.tolist() == [False, True, pd.NA, False]
    assert new.text.fillna(-1).tolist() == [2, 4, 1, -1]
    with pytest.raises(bs.RunError, match="partition 1, the results for 'n' do not fit int64"):
        bs.apply(lazy_frame([whole, whole.assign(n=0.25)]), {"n": "2*n"}).compute()


def test_text_and_timestamps_have_one_dtype_and_stay_with_their_rows():
    whole = pd.DataFrame({"land": ["DE", "US", "FR"], "s": [0, 86400, 1.5]})
    gaps = pd.DataFrame({"land": [None], "s": [np.nan]})
    sets = {"far": 'cond(land == "US", "yes", land)', "at": "timestamp(s)", "k": 'one_of(["a"])'}
    lazy = bs.apply(lazy_frame([whole, gaps, whole[:0]]), sets)
    for frame in (lazy, *partitions(lazy)):
        assert list(map(str, frame.dtypes))[2:] == ["string", "datetime64[us, UTC]", "string"]
    new = lazy.compute()
    assert new.far.tolist() == ["DE", "yes", "FR", pd.NA] and new.k.tolist() == ["a"] * 4
    assert new["at"].iloc[1] == pd.Timestamp("1970-01-02", tz="UTC") and new["at"].iloc[3] is pd.NaT


@pytest.mark.parametrize(
    "arguments",
    [
        {"set": {"user.age": "poisson(3)"}},
        {"set": {"cart": {"items": "poisson(3)"}}},
        {"where": "user.age > 1"},
        {"drop": "user.age"},
    ],
)
def test_nested_fields_are_refused_at_the_call(arguments):
    with pytest.raises(bs.UsageError, match="is a nested field"):
        bs.apply(lazy_frame([pd.DataFrame({"user": [{"age": 3}]})]), **arguments)


def test_keep_where_drop_and_the_index():
    rows = people().set_index("id")
    table = dd.from_pandas(rows, 4)
    arguments = {"set": {"y": "2*x"}, "keep": "id > 104", "where": "y < 5", "drop": "name"}
    lazy = bs.apply(table, **arguments)
    assert lazy.divisions == table.divisions
    assert_frame_equal(lazy.compute(), bs.apply(rows, **arguments))
    dropped, replaced = bs.apply(table, drop="ID"), bs.apply(table, {"id": "-id"})
    assert not dropped.known_divisions and not replaced.known_divisions
    assert dropped.index.name is None and list(dropped.compute().index) == [*range(10)] * 4
    assert list(replaced.compute().index) == list(-rows.index)
    assert replaced.index.dtype == replaced.compute().index.dtype


def test_an_unnamed_index_that_repeats_a_hidden_column_is_refused():
    counted = dd.from_pandas(people().assign(id=range(40)), 4)
    assert list(bs.apply(counted, drop="id").compute().index) == list(range(40))
    table = dd.from_pandas(people().set_index("name", drop=False).rename_axis(None), 2)
    with pytest.raises(bs.UsageError, match="unnamed index repeats the column 'name'"):
        bs.apply(table, drop="name").compute()


@pytest.mark.parametrize(
    ("bad", "error"), [(-1.0, bs.RunError), (np.inf, bs.InputFormatError)], ids=["law", "cell"]
)
def test_a_bad_row_is_named_with_its_partition(bad, error):
    rows = people()
    rows.loc[27, "x"] = bad
    with pytest.raises(error, match="partition 2, the row at position 7,"):
        bs.apply(dd.from_pandas(rows, 4), {"y": "poisson(x)"}).compute()


@pytest.mark.parametrize(
    "setting",
    [
        {"inputs": {"c": np.ones(3)}},
        {"entropy": "os"},
        {"record": "a.tape"},
        {"replay": "a.tape"},
        {"workers": 2},
        {"dask": "tcp://127.0.0.1:1"},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_what_cannot_be_computed_twice_is_refused(setting):
    with pytest.raises(bs.UsageError, match=f"{next(iter(setting))}= cannot go with a Dask frame"):
        bs.apply(dd.from_pandas(people(), 2), NOISE, **setting)


@pytest.mark.parametrize("name", ["row", "time"])
def test_row_and_time_are_refused_and_columns_of_those_names_are_read(name):
    table = dd.from_pandas(pd.DataFrame({name: [3, 4]}), 2)
    with pytest.raises(bs.UsageError, match=rf"{name}\(\) cannot go with a Dask frame"):
        bs.apply(table, where=f"{name}() > 1")
    assert list(bs.apply(table, {"y": f"2*{name}"}).compute().y) == [6, 8]


def test_warnings_come_once(caplog):
    table = lazy_frame([pd.DataFrame({"x": [0.5, np.nan]})] * 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bs.BuffonWarning)
        lazy = bs.apply(table, {"e1": "normal()", "y": "x + e1", "x": "x + poisson(2)"})
        assert len(caught) == 1
        lazy.compute(), lazy.compute()
    assert len(caught) == 2
    assert sum("'x' is missing" in message for message in caplog.messages) == 1


def test_other_frames_import_nothing_of_dask():
    code = "import sys, buffon_stream as bs; bs.apply({'a': [1]}); sys.exit('dask' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
