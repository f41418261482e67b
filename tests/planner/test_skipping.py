"""Skipping the rows whose values cannot serve, which is decided before anything is drawn."""

import itertools
import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import trio
from support.helpers import buffon_here, write

import buffon_stream as bs
from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.api.frames.frame_kinds import frame_of
from buffon_stream.api.keywords import Settings, with_defaults
from buffon_stream.api.requests import OUTPUT_NAME, Setup
from buffon_stream.blocks.rows import Fault
from buffon_stream.language.syntax.parser import parse, parse_assignment
from buffon_stream.laws.families import FAMILIES
from buffon_stream.operations.formula_sampler import _FormulaSampler
from buffon_stream.planner.scope import Scope
from buffon_stream.planner.table_graphs import columns_read
from buffon_stream.runtime.segments import Output
from buffon_stream.session.table_changes import Changes
from buffon_stream.session.table_rows import Rows, TableEnded

pytestmark = pytest.mark.filterwarnings("ignore::buffon_stream.BuffonWarning")


def planned(names, sets, keep=None, where=None, skips=True):
    assignments = [parse_assignment(text) for text in sets.split(";") if text]
    changes = Changes(assignments, keep and parse(keep), (), where and parse(where), skips)
    return changes.matched_to(Scope(), names).machine(Scope(), OUTPUT_NAME, names)


def run(table, sets, size=1 << 30, seed=1, faults=(), **changes):
    """Give the results of each row that is kept, and the fault of each that is skipped."""
    frame = frame_of(table)
    root = planned(frame.names, sets, **changes)
    whole = replace(frame.batch(columns_read(root), 0), faults=faults)
    batches = [whole[start : start + size] for start in range(0, len(whole), size)]
    kept, rejected, done = {}, {}, 0

    async def next_batch():
        return batches.pop(0) if batches else None

    async def collect(block):
        nonlocal done
        rejected.update({done + fault.row: fault for fault in block.rejected})
        for row in range(len(block)) if block.kept is None else np.flatnonzero(block.kept):
            kept[done + int(row)] = [cells.values[row] for cells in block.columns.values()]
        done += len(block)

    async def main():
        setup = Setup.of(with_defaults({"seed": seed}, Settings))
        request = setup.request(Output(OUTPUT_NAME, root), None, Rows(next_batch))
        async with request.session(True) as session:
            with suppress(TableEnded):
                await request.producer(session).run(collect)

    trio.run(main)
    return kept, rejected


X = [2, -1, 0, 0.5, 7, 1]
TABLE = {"x": X, "n": [3, 3, 0, -2, 2**62, 1], "ok": [True, False, False, True, True, True]}


@pytest.mark.parametrize(
    ("sets", "bad"),
    [
        ("y = poisson(x)", [1]),
        ("y = log(x) + normal()", [1, 2]),
        ("y = normal()/x", [2]),
        ("y = binomial(x, 1/2)", [1, 3]),
        ("y = x**(1/2) + normal()", [1]),
        ("y = 4*n", [4]),
        ("y = 4*n + discrete_gaussian(2) - 1", [4]),
        ("y = 4*n + normal()", []),
        ("y = exp(200*x)", [4]),
        ("y = exp(200*x) + normal()", [4]),
        ("y = cond(x > 0, poisson(x), 0)", []),
        ("y = cond(x > 0, log(x), 0) + normal()", []),
        ("y = cond(1/2, flip, x)", [0, 1, 4]),
        ("y = cond(1/1000000, log(x), 0)", [1, 2]),
        ("y = cond(1/1000000, log(x), 0) + normal()", [1, 2]),
        ("y = cond(1/1000000, 4*n//1, 0) + 1", [4]),
        ("y = cond(ok, log(x), 0)", []),
        ("y = cond(ok, log(x), normal()) + normal()", []),
        ("y = cond(not ok, log(x), 0)", [1, 2]),
        ("y = cond(flip and x > 0, log(x), 0)", []),
        ("y = poisson(cond(ok, poisson(2), x))", [1]),
        ("y = log(cond(ok, 1 + random(), x))", [1, 2]),
        ("z = x - 1; y = poisson(z)", [1, 2, 3]),
        ("z = cond(ok, 1, -1); y = poisson(z)", [1, 2]),
        ("z = normal(); y = z + log(x)", [1, 2]),
        ("x = poisson(3); y = poisson(x)", []),
        ("y = total(poisson(x), min(n, 3))", [1, 3]),
        ("y = total(log(x) + normal(), min(n, 3))", [1, 3]),
        ("y = total(poisson(2), min(n, 3)//1)", [3]),
        ("y = integers(0, n)", [2, 3]),
        ("y = triangular(0, x, 2)", [1, 4]),
        ("y = hypergeometric(1, 1, min(n, 9))", [0, 1, 3, 4]),
        ("y = truncated(normal(), 0, x)", [1, 2]),
        ("y = truncated(poisson(1), 1/4, x)", [1, 2, 3]),
        ("y = choice([x, 0])", [1, 2]),
        ("y = ballot(x)", [0, 1, 4, 5]),
        ("y = cond(x < 1, ballot(x), 0)", [1]),
    ],
)
def test_the_rest_is_as_if_the_bad_rows_were_not_there(sets, bad):
    kept, rejected = run(TABLE, sets)
    assert list(rejected) == bad
    good = [row for row in range(len(X)) if row not in bad]
    clean = {name: [values[row] for row in good] for name, values in TABLE.items()}
    expected, _ = run(clean, sets, skips=False)
    assert kept == dict(zip(good, expected.values(), strict=True))
    assert run(clean, sets) == (expected, {})
    one_by_one, faults = run(TABLE, sets, size=1)
    assert one_by_one == kept
    assert [fault.cause for fault in faults.values()] == [f.cause for f in rejected.values()]


@pytest.mark.parametrize(
    ("changes", "bad"),
    [
        ({"keep": "x > 0"}, []),
        ({"keep": "ok"}, []),
        ({"keep": "1/1000000"}, [1, 2]),
        ({"keep": "x"}, [0, 1, 4]),
        ({"where": "x > 0"}, [1, 2]),
        ({"where": "1/(x - 7) > y"}, [1, 2, 4]),
    ],
)
def test_only_a_keep_with_nothing_random_spares_a_row(changes, bad):
    assert list(run(TABLE, "y = log(x)", **changes)[1]) == bad


def test_a_missing_value_is_no_fault():
    kept, rejected = run({"x": [None, 1, 0]}, "z = x; y = log(z)")
    assert (list(kept), list(rejected)) == ([0, 1], [2])


def test_a_row_that_was_not_read_takes_no_bits():
    fault = Fault(1, bs.InputFormatError("too many cells"), "line 3", "too many cells")
    kept, rejected = run({"x": [1, 0, 2, -1]}, "y = normal(); z = log(x)", faults=[fault])
    assert rejected[1] == fault
    assert list(rejected) == [1, 3]
    assert [*kept.values()] == [*run({"x": [1, 2]}, "y = normal(); z = log(x)")[0].values()]
    with pytest.raises(bs.InputFormatError, match="too many cells"):
        run({"x": [1, 0]}, "y = x", faults=[fault], skips=False)


def test_only_the_cause_shows_the_value(monkeypatch):
    monkeypatch.delenv("BUFFON_DEBUG", raising=False)
    fault = run({"rate": [1, -77]}, "hits = poisson(rate)")[1][1]
    assert fault.place == "the row at position 1"
    assert fault.cause.startswith(
        "the formula for 'hits' failed where column 'rate' is -77: in poi"
    )
    assert "77" not in str(fault.error)


@pytest.mark.parametrize("sets", ["y = poisson(x + normal())", "x = x + normal(); y = poisson(x)"])
def test_an_error_that_depends_on_a_draw_still_fails(sets):
    with pytest.raises(bs.BuffonError, match="Skipping does not cover this"):
        run({"x": [0] * 19}, sets)


def test_skipping_is_no_part_of_the_digest():
    roots = [planned(["x"], "y = poisson(x)", "1/2", skips=skips) for skips in (True, False)]
    assert roots[0].digest == roots[1].digest


def test_each_bad_row_is_worked_out_once_in_compiled_code_too(monkeypatch):
    calls, word = itertools.count(), _FormulaSampler._word
    monkeypatch.setattr(_FormulaSampler, "_word", lambda *given: next(calls) * 0 + word(*given))
    x = np.where(np.random.default_rng(1).random(6000) < 0.5, -1.5, 2.5)
    kept, rejected = run({"x": x}, "y = poisson(x)", size=2000)
    assert list(rejected) == np.flatnonzero(x < 0).tolist()
    assert next(calls) < 1.1 * len(rejected)
    assert [row[0] for row in kept.values()] == bs.apply({"x": x[x > 0]}, {"y": "poisson(x)"}, seed=1)["y"].tolist()  # fmt: skip


def test_the_command_skips_only_when_asked(here):
    write("t.csv", "x\n2.25\n-1\n6.25\n")
    command = "apply", "t.csv", "--set", "x = sqrt(x)"
    assert buffon_here(*command, "--on-error", "skip").stdout == b"x\n1.5\n2.5\n"
    assert "line 3" in buffon_here(*command, status=1).stderr
    assert "Add --on-error skip" in buffon_here(*command, "--rejects", "r.jsonl", status=2).stderr


def test_a_value_that_a_promise_does_not_allow_is_skipped(here):
    write("t.csv", "k\n1\n9\n2\n")
    coin = "--input", f"x={write('x.txt', '0001' * 5000)}", "--max", "x=1/4"
    flags = "--set", "y = k*x", "--drop", "y", "--on-error", "skip", "--seed", 1
    assert buffon_here("apply", "t.csv", *coin, *flags).stdout == b"k\n1\n2\n"


CALLS = {name: len(f.domains) for name, f in FAMILIES.items() if f.summary}
CALLS |= {f.machine: len(f.domains) for f in FAMILIES.values() if f.machine}
CALLS |= {name: len(function.parameters) for name, function in FUNCTIONS.items()}
CALLS |= {"integers": 2, "bernoulli": 1}


@pytest.mark.parametrize("name", [name for name, count in CALLS.items() if count])
def test_fuzz_finds_no_error_of_a_value_that_escapes(name):
    chance, names = random.Random(name), "abcd"[: CALLS[name]]
    values = [-3, -1, -0.5, 0, 0.25, 0.5, 1, 1, 2, 2.5, 3, 40]
    table = {column: chance.choices(values, k=16) for column in names}
    call = f"{name}({', '.join(names)})"
    around = chance.choice(["{}", "{} + normal()", "cond(1/2, {}, 2)", "1 + cond(1/2, {}, 2)"])
    kept, rejected = run(table, f"y = {around.format(call)}")
    assert sorted([*kept, *rejected]) == list(range(16))
    for row in list(rejected)[:3]:
        with pytest.raises(bs.BuffonError):
            bs.apply({column: table[column][row : row + 1] for column in names}, {"y": call})
