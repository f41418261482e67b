"""What the keys of chained outputs, their destinations and their sources are read as."""

import math
from datetime import timedelta

import pytest

import buffon_stream as bs
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.sources.specs import ColumnOfRows

CHAIN = """\
[tables.clicks]
command = ["tail", "-f", "clicks.jsonl"]
columns = ["user", "ms"]

[inputs.x]
table = "noisy"
column = "hit"
stall_after = "2 min"

[outputs.slow]
table = "noisy"
where = "ms > 1000"
to = ["-", "slow.csv"]
rotate = "10 min"

[outputs.noisy]
table = "clicks"
set.hit = "ms > 5"
on_error = "skip"
rejects = "bad.jsonl"
"""


def loaded(here, text, *overrides):
    (here / "p.toml").write_text(text)
    return load_pipeline("p.toml", overrides)


def refusal(here, text, *overrides):
    with pytest.raises(bs.UsageError) as caught:
        loaded(here, text, *overrides)
    return str(caught.value)


@pytest.mark.parametrize(("version", "patience"), [(1, 5), (2, math.inf)])
def test_either_version_may_use_every_key(here, version, patience):
    pipeline = loaded(here, f"version = {version}\n{CHAIN}")
    assert (pipeline.version, pipeline.entropy.stream) == (version, None)
    assert list(pipeline.tables) == ["noisy", "slow"]
    noisy, slow = pipeline.tables.values()
    assert noisy.table is pipeline.named_tables["clicks"]
    assert (noisy.table.spec.columns, noisy.table.stall_after) == (("user", "ms"), patience)
    assert (noisy.destinations, noisy.rejects) == ((), str(here / "bad.jsonl"))
    assert (noisy.changes.skips_bad_rows, slow.changes.skips_bad_rows) == (True, False)
    assert (slow.table, slow.feeder, list(slow.changes.where.names())) == (None, "noisy", ["ms"])
    places = [(place.to, place.rotate) for place in slow.destinations]
    assert places == [("-", None), (str(here / "slow.csv"), timedelta(minutes=10))]
    assert pipeline.inputs["x"].source == ColumnOfRows("noisy", "hit")
    assert pipeline.stall_after == {"x": 120}


def test_a_table_wins_over_an_output_of_its_name(here):
    text = 'tables.a.path = "a.csv"\noutputs.a.table = "a"\noutputs.b.table = "a"'
    for output in loaded(here, text).tables.values():
        assert (output.table.name, output.feeder) == ("a", None)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("30 s", timedelta(seconds=30)),
        ("1.5h", timedelta(minutes=90)),
        ("250 ms", timedelta(seconds=0.25)),
        ("2 days", timedelta(days=2)),
        ("10 m", 10_000_000),
    ],
)
def test_rotate_is_a_size_or_a_time(here, text, limit):
    pipeline = loaded(here, f'outputs.a = {{machine = "1/2", to = "a.txt", rotate = "{text}"}}')
    assert pipeline.routes[0].destinations[0].rotate == limit


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('table = "clicks"', 'table = "slow"', "cycle: slow -> noisy -> slow (line 11, line 17)"),
        ('"ms > 5"', '"x"', "cycle: x -> noisy -> x (line 6, line 16)"),
        ('table = "clicks"', 'table = "noisy"', "reads itself is a cycle"),
        ('table = "clicks"', 'table = "click"', "no table 'click'. Did you mean 'clicks'?"),
        ('on_error = "skip"', "", "line 20, outputs.noisy.rejects: rejects holds the rows that"),
        ('"skip"', '"skp"', "line 19, outputs.noisy.on_error: on_error must be one of"),
        ('"10 min"', '"10 weeks"', "line 14, outputs.slow.rotate: '10 weeks' is not a size or"),
        ("rejects =", "format =", "line 20, outputs.noisy.format: a table's format must be"),
        ('"10 min"', '"0 s"', "at least 1 ms"),
        ('"2 min"', '"soon"', "line 8, inputs.x.stall_after: 'soon' is not a time"),
        ('command = ["tail", "-f", "clicks.jsonl"]', 'from = "tcp://h:1"', "read from tcp://"),
        ('command = ["tail", "-f", "clicks.jsonl"]', 'from = "a.csv"', "For a file, use path"),
    ],
)
def test_one_mistake_gives_one_error(here, old, new, message):
    errors = refusal(here, CHAIN.replace(old, new))
    assert message in errors
    assert errors.count("p.toml") == 1
