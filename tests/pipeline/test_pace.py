"""`pace`, `start`, `row()` and `time()`, on Trio's mock clock wherever a row must wait."""

import json
import random
from fractions import Fraction
from itertools import accumulate
from pathlib import Path

import pandas as pd
import pytest
import trio
from support.forked_runs import faulty_runs
from support.helpers import buffon_here, write

import buffon_stream as bs
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.session import clocks
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options
from buffon_stream.session.stages import Stage, StagePlace

pytestmark = pytest.mark.usefixtures("here")
START, PAST = 1577836800, 'start = "2020-01-01T00:00:00Z"'
STAMPS = 'set.id = "row()"', 'set.t = "time()"'


def pipeline(*lines, seed=1, to="a.jsonl"):
    head = ["version = 2", *[f"entropy.seed = {seed}"] * bool(seed), "[outputs.a]", f'to = "{to}"']
    return write("p.toml", "\n".join([*head, *lines]))


def column(name, path="a.jsonl"):
    return [json.loads(line)[name] for line in Path(path).read_text().splitlines()]


def run(*lines, flag="--force", status=0, **how):
    return buffon_here("run", pipeline(*lines, **how), flag, status=status)


@pytest.mark.parametrize(("pace", "gap"), [('"1/3"', "1/3"), ("0.5", "1/2"), ('"1/2"', "1/2")])
def test_a_known_pace_is_so_many_seconds_and_dropped_rows_take_theirs(pace, gap):
    run(f"pace = {pace}", PAST, 'keep = "row() % 3 > 0"', "count = 90", *STAMPS)
    assert column("id") == [k for k in range(90) if k % 3]
    assert column("t") == [float(START + (k + 1) * Fraction(gap)) for k in column("id")]


@pytest.mark.parametrize(
    "start",
    ['"2020-01-01T09:00:00+09:00"', "2020-01-01T00:00:00Z", "2020-01-01", '"2020-01-01 00:00"'],
)
def test_a_start_is_text_or_a_time_of_toml_and_with_no_zone_is_utc(start):
    run("pace = 2", f"start = {start}", "count = 1", *STAMPS)
    assert column("t") == [START + 2]


def test_a_named_machine_may_use_the_row_and_the_time():
    machines = "[machines]", 'twice = "2*age"', f'age = "time() - {START} + row()"'
    sets = 'set.x = "twice + 1"', "set.age = 5", 'set.y = "age"'
    run("pace = 10", PAST, "count = 3", *sets, *machines)
    assert (column("x"), column("y")) == ([21, 43, 65], [5, 5, 5])


def test_a_pace_changes_no_other_seeded_value():
    others = 'keep = "1/2"', 'set.x = "integers(1000)"', 'where = "integers(9) > 2"', "count = 80"
    run(*others)
    alone = column("x")
    run(*others, 'pace = "exponential()"', PAST)
    assert column("x") == alone


@pytest.mark.parametrize("seed", [1, None])
@pytest.mark.parametrize("more", [(), ("[outputs.b]", 'table = "a"', 'to = "b.jsonl"', *STAMPS)])
def test_numbers_and_sums_go_on_after_a_resume(seed, more):
    lines = 'pace = "(row() + 1)/7"', PAST, 'keep = "row() % 2 == 0"', *STAMPS
    for count in 13, 14, 50:
        run(*lines, f"count = {count}", *more, flag="--resume", seed=seed)
    sums = list(accumulate(Fraction((k + 1) / 7) for k in range(50)))
    assert column("id") == list(range(0, 50, 2))
    assert column("t") == [float(START + total) for total in sums[::2]]
    if more:  # a later stage counts the rows that reach it, and sees when they were due
        assert (column("id", "b.jsonl"), column("t", "b.jsonl")) == (list(range(25)), column("t"))


def test_sums_go_on_after_a_kill_inside_a_block():
    """The later stage's rate puts the flow's cut inside the blocks of the first."""
    lines = 'pace = "(row() + 1)/7"', PAST, "count = 900", *STAMPS
    later = "[outputs.b]", 'table = "a"', 'to = "b.jsonl"', "rate = 2200", 'set.u = "time()"'
    times = [float(START + s) for s in accumulate(Fraction((k + 1) / 7) for k in range(900))]
    with faulty_runs() as broken:
        for seed in 1, None:
            path = pipeline(*lines, *later, seed=seed)
            broken("kill", 150, "run", path, "--force")
            buffon_here("run", path, "--resume", "--set", "outputs.b.rate=1e9")
            assert column("t") == column("u", "b.jsonl") == times


def test_a_seed_and_a_start_give_the_same_rows_across_a_resume():
    lines = 'pace = "exponential(1/200)"', PAST, 'keep = "1/2"', *STAMPS
    run(*lines, "count = 90")
    whole = Path("a.jsonl").read_text()
    run(*lines, "count = 37")
    run(*lines, "count = 90", flag="--resume")
    assert Path("a.jsonl").read_text() == whole
    other = [line.replace("2020", "2021") for line in lines]
    assert "has changed" in run(*other, "count = 99", flag="--resume", status=2).stderr


@pytest.mark.parametrize(
    ("lines", "repeats"),
    [((), False), (("pace = 0",), False), (("pace = 0", PAST), True)],
)
def test_rows_that_follow_the_wall_clock_are_never_made_again(lines, repeats):
    run(*lines, *STAMPS, "count = 3")
    state = json.loads(Path("p.toml.checkpoint").read_text())["state"]
    assert state["recipes"]["a"]["repeats"] is repeats


@pytest.mark.parametrize("entropy", ["seed = 1", 'source = "bits.bin"'])
def test_how_far_it_draws_ahead_changes_no_row(entropy, monkeypatch):
    Path("bits.bin").write_bytes(random.Random(1).randbytes(200_000))
    lines = 'pace = "exponential()"', PAST, 'keep = "1/2"', 'set.x = "normal()"', "count = 60"
    results = []
    for seconds in -1e12, 1e12:  # a row at a time, or as many as it likes
        monkeypatch.setattr(clocks, "_AHEAD", seconds)
        run(*lines, *STAMPS, "[entropy]", entropy, seed=None)
        results.append(Path("a.jsonl").read_text())
    assert results[0] == results[1]


def test_rows_that_a_crash_cost_take_the_mean_gap():
    assert StagePlace(6, 6, {}, "2").moved_to(10) == StagePlace(10, 10, {}, "10/3")


def test_a_recorded_table_is_replayed_by_its_gaps():
    table = write("t.csv", 'gap\n0.1\n2\n-1\nsoon\n""\n0.25\n')
    flags = "--pace", "gap", "--start", "2020-01-01", "--set", "t = time()", "--set", "n = row()"
    buffon_here("apply", table, *flags, "-o", "a.jsonl", "--on-error", "skip")
    assert column("n") == [0, 1, 5]
    assert column("t") == [START + 0.1, START + 2.1, START + 2.35]
    for cell, cause in ("-1", "a gap must be from 0"), ('""', "a value is missing"):
        write(table, f"gap\n1\n{cell}\n")
        error = buffon_here("apply", table, *flags, status=1).stderr
        assert "line 3" in error and cause in error


def test_frames_are_numbered_and_a_users_own_names_win(monkeypatch):
    monkeypatch.setattr(clocks, "wall_time", lambda: 12.5)
    frame = pd.DataFrame({"row": [7, 8, 9], "time": [1, 2, 3]})
    changed = bs.apply(frame, {"n": "row() + row", "t": "time() + time"}, where="row() != 1")
    assert (list(changed.n), list(changed.t)) == ([7, 11], [13.5, 15.5])
    write("own.py", "import buffon_stream as bs\n@bs.machine\ndef time():\n    return True\n")
    run('set.t = "time()"', "count = 2", "[machines.time]", 'python = "own:time"')
    assert column("t") == [1, 1]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (('machine = "flip"', "pace = 1"), "For plain samples use rate"),
        (('machine = "row()"',), "has a value only in a row"),
        (('machine = "n"', "[machines]", 'n = "row()"'), "'n' uses row() or time()"),
        (('set.x = "time(1)"',), "takes no arguments"),
        (("pace = -1", *STAMPS), "a gap must be from 0"),
        (('pace = "time()"', *STAMPS), "pace cannot use time()"),
        (('pace = "id"', *STAMPS), "unknown name 'id'"),
        ((PAST, *STAMPS), "add such as pace"),
        (("pace = 1", 'start = "Monday"', *STAMPS), "With no zone, it is UTC"),
    ],
)
def test_check_names_what_is_wrong(lines, message):
    assert message in buffon_here("check", pipeline(*lines), status=2).stderr


def test_explain_shows_the_pace_and_its_start():
    text = buffon_here("explain", pipeline('pace = "1/8"', PAST, *STAMPS)).stdout.decode()
    assert "pace 1/8" in text and "start 2020-01-01T00:00:00+00:00" in text


@pytest.fixture
def released(monkeypatch, mock_clock):
    """Put the wall on the mock clock, and list each piece with the time at which it leaves."""
    pieces, hand_on = [], Stage._hand_on

    async def noting(stage, passage):
        pieces.append((clocks.wall_time(), passage.block.due))
        await hand_on(stage, passage)

    async def sleep(seconds):  # time passes only here, however long threads take
        mock_clock.jump(max(seconds, 1e-6))
        await trio.lowlevel.checkpoint()

    monkeypatch.setattr(clocks, "wall_time", lambda: START + mock_clock.current_time())
    monkeypatch.setattr(clocks, "trio", type("Sleeper", (), {"sleep": sleep}))
    monkeypatch.setattr(Stage, "_hand_on", noting)
    return pieces


async def run_here(path, *watchers, **options):
    await run_pipeline(load_pipeline(path), Options(**options), status := Status(), watchers)
    assert not status.failures


@pytest.mark.parametrize(("pace", "count"), [("1/10000", 20_000), ("exponential(3)", 8)])
async def test_no_row_leaves_early_or_late(pace, count, released):
    await run_here(pipeline(f'pace = "{pace}"', f"count = {count}", 'set.id = "row()"'))
    assert sum(len(due) for _, due in released) == count
    assert all(due[-1] <= now < due[0] + 0.03 for now, due in released)
    assert len(released) < 250


async def test_a_slow_pace_is_healthy_and_draws_little_ahead(released, mock_clock, monkeypatch):
    seen = []

    monkeypatch.setattr(Delivery, "is_blocked", False)  # no real disk keeps up with this clock

    async def watch(status):
        while True:
            await trio.sleep(5)
            if stage := status.stages.get("a"):
                drawn = stage.clock.latest.first + len(stage.clock.latest.times)
                seen.append((stage.meter.problem, drawn - stage.place.taken <= 2))

    await run_here(pipeline("pace = 8", "count = 40", *STAMPS), watch)
    assert len(seen) > 40 and set(seen) == {(None, True)}


async def test_a_resume_with_no_start_leaves_out_the_time_that_it_was_down(released, mock_clock):
    await run_here(pipeline("pace = 1", "count = 2", *STAMPS))
    mock_clock.jump(100)
    await run_here(pipeline("pace = 1", "count = 4", *STAMPS), resume=True)
    assert (column("id"), column("t")) == ([0, 1, 2, 3], [START + s for s in (1, 2, 103, 104)])


async def test_under_a_rate_each_row_reads_the_time_in_its_turn(released, mock_clock, monkeypatch):
    async def sleep_until(deadline):
        mock_clock.jump(max(deadline - mock_clock.current_time(), 0))
        await trio.lowlevel.checkpoint()

    monkeypatch.setattr(trio, "sleep_until", sleep_until)
    await run_here(pipeline("rate = 0.5", "count = 30", *STAMPS))
    assert column("t") == pytest.approx([now for now, _ in released], abs=0.1)
    assert column("t")[-1] == pytest.approx(START + 58, abs=0.1)


async def test_a_stop_rushes_out_no_row_of_a_live_table():
    write("t.csv", "gap\n0\n0\n3600\n0\n")
    lines = 'table = "t"', 'pace = "gap"', *STAMPS, "[outputs.b]", 'table = "a"', 'to = "b.jsonl"'

    async def stop(status):
        while status.meters["b"].samples < 2:
            await trio.sleep(0.01)
        scope.cancel()

    with trio.CancelScope() as scope:
        await run_here(pipeline(*lines, "[tables.t]", 'command = ["cat", "t.csv"]'), stop)
    assert [column("id", path) for path in Path().glob("[ab].jsonl*")] == [[0, 1], [0, 1]]
