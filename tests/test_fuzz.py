"""Every reader gives a result or a BuffonError. BUFFON_FUZZ multiplies the number of inputs."""

import gzip
import io
import os
import random
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, graph, tosses
from reference import ROWS
from test_file_kinds import ours
from test_inputs import SAME_TOSSES
from test_pipelines import GOOD

import buffon_stream as bs
from buffon_stream.pipeline.loading import load_pipeline

SCALE = int(os.environ.get("BUFFON_FUZZ", "1"))
WORDS = [
    *"()[],=+-*/^%.\"'|;{}\n\t\r\0 ²πé\ufeff", "**", "0", "1", "2", "-1", "1/2", "1e9", "1e-9", "1e400", "x",
    "flip", "pi", "e", "exp(", "log(", "sqrt(", "poisson(", "choice([", "integral(", "zeta(", "H", "T",
    "true", "nan", "inf", "[]", "{}", '""', "1979-05-27", "discrete_gaussian(", "binomial(", "race([",
]  # fmt: skip
pytestmark = [
    pytest.mark.filterwarnings("ignore::buffon_stream.BuffonWarning"),
    pytest.mark.timeout(300 * SCALE),
]


def mutants(seeds, count):
    generator = random.Random(SCALE)
    for _ in range(count * SCALE):
        seed = generator.choice(seeds)
        pieces = re.findall(rb"\w+|\W", seed.encode() if isinstance(seed, str) else seed)
        for _ in range(generator.randint(1, 3)):
            at = min(generator.randrange(len(pieces) + 1), generator.choice([30, 10**6]))
            new = generator.choice(
                [generator.choice(WORDS).encode()] * 4 + [generator.randbytes(2), b""]
            )
            pieces[at : at + generator.choice([0, 1, 1, 1, 4])] = [new]
        yield b"".join(pieces)


def survives(read, inputs):
    outcomes = set()
    for data in inputs:
        try:
            read(data)
            outcomes.add("read")
        except bs.BuffonError:
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(data) from error
    assert "refused" in outcomes
    return "read" in outcomes


def test_expressions():
    seeds = [row.expression for row in ROWS]
    seeds += ["poisson(3*x)", "binomial(5, 1/3)", "race([x, flip], [1, 2])", "discrete_laplace(2)",
              "choice([1, 2])", "geometric(1/2)", "logarithmic(1/2)", "uniform(6)"] * 4  # fmt: skip
    assert survives(lambda data: bs.explain(data.decode(errors="replace")), mutants(seeds, 2500))


def test_grammars():
    seeds = ["Y = H Y Y Y | T", "S = H A S | T; A = T | H A A"]
    assert survives(
        lambda data: graph(bs.grammar(bs.flip, data.decode(errors="replace"))), mutants(seeds, 2000)
    )


def stored(path, read):
    def store_and_read(data):
        path.write_bytes(data)
        read(path)

    return store_and_read


def test_pipelines(here):
    states = '[machines.g.states]\na = { toss = "x", heads = "a", tails = 1 }\n'
    assert survives(
        stored(here / "p.toml", load_pipeline),
        mutants([GOOD, GOOD + 'rotate = "1 MB"\nrate = 5\n' + states], 2000),
    )


@pytest.mark.parametrize("column", [None, "clicked", 2])
def test_coin_files(here, column):
    seeds = [data[:300] for data in SAME_TOSSES.values()]
    seeds += [ours("arrow", tosses(20), "clicked", is_file) for is_file in (True, False)]
    seeds += [ours("parquet", tosses(20), "clicked"), gzip.compress(b"clicked\n1\n0\n", mtime=0)]
    seeds += [
        '[{"id": 5, "clicked": 1},\n{"id": 6, "clicked": 0}]',
        '"clicked"\n"1" 0\n"2" 1\n',
    ] * 2
    np.save(file := io.BytesIO(), tosses(20))

    def read(path):
        bs.sample("x", inputs={"x": bs.Input(path, column=column)})

    assert survives(stored(here / "coin", read), mutants([*seeds, *[file.getvalue()] * 3], 600))


def test_tapes(here):
    bs.sample("machin()", 20, record="t")
    survives(
        stored(here / "u", lambda path: bs.sample("machin()", replay=path)),
        mutants([(here / "t").read_bytes()], 500),
    )


def test_checkpoints(here):
    shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-1", here, dirs_exist_ok=True)
    path = here / "p.toml.checkpoint"
    survives(
        stored(path, lambda _: bs.run("p.toml", resume=True)), mutants([path.read_bytes()], 500)
    )
