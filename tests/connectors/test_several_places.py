"""Sharing one output's settings among its places."""

from datetime import timedelta

import pytest

from buffon_stream import advice
from buffon_stream.connectors.destinations import destinations_of
from buffon_stream.errors import UsageError
from buffon_stream.formats.batches import Layout
from buffon_stream.formats.table_shapes import TableShape

REDIS = "redis://127.0.0.1:1/0?stream=s"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.iterdir())


def test_each_place_takes_the_settings_that_it_can():
    hour = timedelta(hours=1)
    found = destinations_of(["a/b.parquet", "c.dat", "-", REDIS], None, "csv", ";", hour, 5)
    assert [(d.to, d.format, d.separator, d.rotate, d.backlog) for d in found] == [
        ("a/b.parquet", "parquet", None, hour, None),
        ("c.dat", "csv", ";", hour, None),
        ("-", "csv", ";", None, None),
        (REDIS, "csv", ";", None, 5),
    ]


def test_samples_always_have_a_format_and_a_lone_place_has_the_given_one():
    assert [d.format for d in destinations_of(["a.npy", "-"], True)] == ["npy", "text"]
    assert destinations_of(["a.npy"], True, "csv")[0].format == "csv"
    assert destinations_of(["a.xlsx"], None, "csv")[0].format == "csv"


@pytest.mark.parametrize(("table", "separator"), [("csv", ";"), ("jsonl", ",")])
def test_a_place_in_its_tables_format_takes_a_shared_separator_if_it_can(table, separator):
    to = destinations_of(["a.csv", "-"], None, separator=";")[1]
    shape = TableShape.of(
        ["x"], Layout(table), (), (), to.to, to.format, to.separator, to.is_separator_optional
    )
    assert (shape.format, shape.separator) == (table, separator)


@pytest.mark.parametrize(
    ("places", "is_coin", "settings", "key", "words"),
    [
        (["-"], True, {"rotate": 9}, "rotate", "only a file can rotate, and - is not one"),
        (["-", REDIS], None, {"rotate": 9}, "rotate", "none of these places"),
        (["a", "b"], None, {"backlog": 9}, "backlog", "only a Redis stream"),
        (["a.csv", "b.json"], None, {"format": "arrow"}, "format", "no place would be written"),
        (["a.csv", "-"], None, {"format": "npy"}, "format", "a table's format"),
        (["a.json", "b.pq"], None, {"separator": ";"}, "separator", "json or parquet has no"),
        (["a.bin", "-"], False, {}, "to", "holds only coins"),
        (["a.xlsx", "-"], None, {}, "to", "cannot be written as .xlsx"),
        (["a.csv", "./a.csv"], None, {}, "to", "named twice"),
        (["-", "/dev/stdout"], None, {}, "to", "named twice"),
    ],
)
def test_a_refusal_names_its_key(places, is_coin, settings, key, words):
    with pytest.raises(UsageError, match=words) as caught:
        destinations_of(places, is_coin, **settings)
    assert advice.keys_of(caught.value) == (key,)
