"""Flows that are killed at seeded points, and edited before each resume.

BUFFON_FUZZ multiplies the number of flows.
"""

import json
import random

import numpy as np
import pytest
from support.broken_flows import NEVER, drawn, rows_in, rows_in_bytes
from support.forked_runs import faulty_runs
from support.fuzzing import SCALE
from support.helpers import tosses, write

ROWS = 600
ENTROPIES = ["entropy.seed = 1", "", 'entropy.source = "bits"']
ORIGINS = [
    'table = "t"\nset.age = "uniform(2^44) + SHIFT"',
    'table = "command"\nset.age = "uniform(2^44) + SHIFT"',
    f'set.id = "uniform(2^44)"\nset.age = "uniform(2^44) + SHIFT"\ncount = {ROWS}',
]
TABLES = [
    'tables.t.path = "t.csv"',
    'tables.command = { command = ["cat", "t.csv"], fresh = false }',
    "",
]


@pytest.fixture(scope="module")
def run():
    with faulty_runs() as run:
        yield run


def pipeline(seed, shifts, places, has_second_stage, rate):
    """A shift changes a formula, but leaves the low bits of its noise as they were drawn."""
    origin = seed // 3 % 3
    first = ORIGINS[origin].replace("SHIFT", f"{shifts[0]} * 2^44")
    lines = [ENTROPIES[seed % 3], TABLES[origin], "[outputs.a]", first, f"rate = {rate}"]
    lines.append(f"to = {json.dumps(['a.csv', *places])}")
    if has_second_stage:
        lines += ["[outputs.b]", 'table = "a"', 'to = "b.csv"']
        lines.append(f'set.extra = "uniform(2^44) + {shifts[1]} * 2^44"')
    return write("p.toml", "\n".join(["version = 2", *lines]))


@pytest.mark.parametrize("seed", range(6 * SCALE))
def test_no_edit_has_a_row_released_with_two_noises(seed, run, here):
    generator, shifts, sent = random.Random(seed), [1, 1], []
    write("t.csv", "id,age\n" + "".join(f"{n},0\n" for n in range(ROWS)))
    np.packbits(tosses(8_000_000 if seed % 3 == 2 else 8, seed=seed)).tofile("bits")
    for is_last in [False] * 5 + [True]:
        if generator.random() < 0.4:
            shifts[generator.randrange(2)] += 1
        places = [place for place in ("-", "a.jsonl") if is_last or generator.random() < 0.6]
        has_second_stage = is_last or generator.random() < 0.6
        path = pipeline(seed, shifts, places, has_second_stage, 10**6 if is_last else 1500)
        when = NEVER if is_last else generator.randrange(3, 60)
        done = run("kill", when, "run", path, "--resume", "--accept-changes")
        print(shifts, places, has_second_stage, when, done.returncode, done.stderr)
        assert done.returncode in (0, -9)
        sent += drawn(rows_in_bytes(done.stdout))
    first, second = drawn(rows_in("a.csv")), drawn(rows_in("b.csv"))
    assert len(first) == len({row[0] for row in first}) == ROWS
    for others in sent, drawn(rows_in("a.jsonl")), [(*row[:2], None) for row in second]:
        assert len(set(others)) == len(others) and set(others) <= set(first)
    noise = [row[1] % 2**44 for row in first] + [row[2] % 2**44 for row in second]
    assert len(set(noise)) == len(noise), "some bits were used twice"
