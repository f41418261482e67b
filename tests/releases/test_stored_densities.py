"""Seeded samples of `density` and `pmf`, by each route. Never regenerate densities-1.json."""

import hashlib
import json

import numpy as np
import pytest
from support.helpers import ROOT

import buffon_stream as bs
from buffon_stream.planner.scope import Scope

STORED = json.loads((ROOT / "tests/stored/densities-1.json").read_text())


def digests(text):
    """Of the samples, and of a table's graph. The name `a` is a number or a column."""
    row = {"a": 0.5} if "a" in set(bs.parse(text).names()) else {}
    compiled, columns = bs.compile(text, seed=1), {name: [0.5] * 12 for name in row}
    routes = [
        bs.default_rng(1).sample(text, 20_000, **row),
        bs.default_rng(1).sample(text, 12, **columns),
        [compiled.draw(**row) for _ in range(12)],
        bs.apply({"other": [0] * 12, **columns}, {"y": text}, seed=1)["y"],
        [] if row else bs.sample(text, 1000, seed=1),
    ]
    samples = hashlib.sha256(np.concatenate(routes).astype("<f8").tobytes()).hexdigest()
    return [samples[:16], Scope().with_columns(row).machine(text).digest[:16]]


@pytest.mark.parametrize("text", STORED)
def test_samples_and_graphs_stay(text):
    assert digests(text) == STORED[text]
