"""`buffon explain` shows a whole pipeline, and starts nothing."""

import json
import re

import pytest
from support.helpers import buffon_here, write

PIPELINE = """
version = 2
entropy.seed = "walrus-seed"
tables.events.command = ["touch", "started", "walrus-token"]
inputs.coin.path = "tosses.txt"
inputs.late = {table = "noisy", column = "is_late"}
[outputs.noisy]
table = "events"
set.ms = "ms + discrete_laplace(100)"
set.is_late = "ms > 500"
drop = ["user"]
on_error = "skip"
rejects = "rejects.jsonl"
to = ["noisy.parquet", "redis://me:walrus-password@127.0.0.1:1/0?stream=noisy"]
rotate = "10 min"
[outputs.slow]
table = "noisy"
where = "ms > 1000"
to = "slow.csv"
[outputs.both]
machine = "coin * late"
to = "-"
"""


@pytest.fixture
def explain(here):
    def explained(*flags):
        write("tosses.txt", "H T")
        text = buffon_here("explain", write("p.toml", PIPELINE), *flags).stdout.decode()
        assert "walrus" not in text
        assert not (here / "started").exists()
        return text

    return explained


def test_the_text_has_every_source_step_and_place(explain, here):
    lines = [line.strip() for line in explain().splitlines()]
    for line in [
        "table events: the command touch (not read: its columns are assumed from the formulas)",
        "input late: column is_late of output noisy",
        "reads table events",
        "set ms = ms + discrete_laplace(100)",
        "drop user",
        f"to {here / 'noisy.parquet'}, as parquet, in parts of 600 s",
        f"rejects to {here / 'rejects.jsonl'}",
        "reads output noisy",
        "where ms > 1000",
        "to standard output, as text",
    ]:
        assert line in lines


def test_the_json_keeps_its_keys_and_gains_the_outline(explain):
    report = json.loads(explain("--json"))
    assert set(report) == {"value", "machines", "outputs", "tables", "inputs"}
    assert report["outputs"]["both"]["inputs"] == ["coin", "late"]
    assert report["outputs"]["slow"]["reads"] == "output noisy"
    assert report["outputs"]["noisy"]["destinations"][1]["place"].startswith("redis://***@")


@pytest.mark.parametrize("style", ["dot", "mermaid"])
def test_a_picture_leads_from_the_table_to_every_place(style, explain):
    text = explain("--graph", style)
    labels = dict(re.findall(r'(n\d+) ?\[(?:label=)?"(.*)"\]', text))
    edges = re.findall(r"(n\d+) --?> (n\d+)", text)

    def places_after(start):
        reached = {box for box, label in labels.items() if label.startswith(start)}
        for _ in labels:
            reached |= {end for begin, end in edges if begin in reached}
        return sum(labels[box].startswith(("to ", "rejects to ")) for box in reached)

    starts = "table events", "output slow", "input late", "input coin"
    assert list(map(places_after, starts)) == [5, 1, 1, 1]
    assert "table of" not in text
