"""Flows that are killed, or whose disk fails, at seeded points end with each row once.

BUFFON_FUZZ multiplies the number of flows.
"""

import pytest
from support.broken_flows import BrokenFlow
from support.forked_runs import faulty_runs
from support.fuzzing import SCALE
from support.redis_streams import redis as redis


@pytest.fixture(scope="module")
def run():
    with faulty_runs() as run:
        yield run


@pytest.mark.parametrize("seed", range(14 * SCALE))
def test_a_broken_flow_ends_with_each_row_once(seed, run, redis):
    BrokenFlow(seed, redis).break_and_check(run, breaks=4)
