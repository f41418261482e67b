"""Any expression or argument gives a result or a BuffonError. BUFFON_FUZZ multiplies their number."""

import copy
import hashlib
import inspect
import logging
import math
import random
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from support.fuzzing import MARKS, SCALE, mutants, survives
from support.helpers import graph, tosses
from support.reference import ROWS, SMOOTH

import buffon_stream as bs
from buffon_stream.planner.stream_versions import for_stream

pytestmark = MARKS
OF_LAWS = [
    "poisson(3) - poisson(2)", "abs(integers(-5, 7)*3 // 2) % 4 + max(geometric(0.3), 1)", "-1 < normal() < 1",
    "1 + 2*laplace(0, 1/3)", "binomial(poisson(5), 1/3)", "poisson(gamma(2, 3))", "exp(random())", "beta(1, 2)**2",
    "cond(1/4, normal(0, 10), normal())", "total(logarithmic(1/2), poisson(2))", "truncated(poisson(3), 1, 10)",
    "truncated(normal(), 0, 1)", "x + poisson(3) == 0", "hypergeometric(5, 4, 3)", "triangular(0, 1, 3)",
]  # fmt: skip
OF_COLUMNS = [
    "n + discrete_gaussian(2)", "a + laplace(0, p)", "cond(1/2, flip, yes)", "binomial(n, p)", "poisson(n*p)",
    "1/(1 + exp(-a - 2*p))", "bernstein(p, [0, p])", "min(a, n) % 7 >= `p`", "total(exponential(p), n)", "choice([1, p])",
    "ballot(p/2)", "even(p)",
]  # fmt: skip
COLUMNS = {"n": [0, 3, 40], "a": [-2.5, 0.0, 1e300], "p": [0.25, 0.5, 1e-3], "yes": [True, False, True]}  # fmt: skip
WORDS = [
    "<", "<=", "==", "!=", "//", "`", "normal()", "poisson(3)", "random()", "2**63", "1e-400", "a", "n", "p",
    "total", "truncated", "cond", "min", "abs", "gamma", "erf", "erfinv", "tan", "acosh", "integers",
]  # fmt: skip


def texts(seeds, count):
    return (data.decode(errors="replace") for data in mutants(seeds, count, WORDS))


def grafts(seeds, count):
    """These parse, so they reach further. Numbers, functions and operators give way to others."""
    generator = random.Random(SCALE)
    atoms = ["0", "1", "2", "-1", "0.5", "pi", "1e-30", "2**62", "flip", *seeds]
    kinds = {
        r"(?<![\w.])\d[\w.]*(?![\w.-])|\b[xanp]\b": [f"({atom})" for atom in atoms],
        r"\w+(?=\()": re.findall(r"\w+(?=\()", " ".join(seeds)),
        r" [-+] |\*+|/+": [" + ", " - ", "*", "/", "**", " // ", " % ", " < "],
    }
    for _ in range(count * SCALE):
        text = generator.choice(seeds)
        for pattern in generator.choices(list(kinds), [3, 1, 1], k=generator.randint(1, 2)):
            if places := list(re.finditer(pattern, text)):
                start, end = generator.choice(places).span()
                text = text[:start] + generator.choice(kinds[pattern]) + text[end:]
        yield text


def plan(text):
    return [for_stream(graph(text), version) for version in (1, 2)]


def test_expressions():
    seeds = [row.expression for row in ROWS]
    seeds += ["poisson(3*x)", "binomial(5, 1/3)", "race([x, flip], [1, 2])", "discrete_laplace(2)",
              "choice([1, 2])", "geometric(1/2)", "logarithmic(1/2)", "uniform(6)"] * 4  # fmt: skip
    assert survives(plan, texts(seeds, 1200))
    assert survives(bs.explain, texts(seeds, 100))


def test_grammars():
    seeds = ["Y = H Y Y Y | T", "S = H A S | T; A = T | H A A"]
    assert survives(
        lambda data: graph(bs.grammar(bs.flip, data.decode(errors="replace"))), mutants(seeds, 1000)
    )


def test_smooth_formulas():
    seeds = [*SMOOTH, "min(x, 1/2)", "2*asin(x)/pi", "erf(x*y)"]
    assert survives(plan, [*texts(seeds, 30), *grafts(seeds, 8)])


def test_formulas_of_laws(here):
    """The bits run out, so that even a law that draws again for ever gives an answer."""
    (here / "bits").write_bytes(hashlib.shake_256(b"bits").digest(2000))

    def read(text):
        inputs = {name: tosses(500) for name in graph(text).inputs}
        assert len(bs.sample(text, 3, entropy="bits", inputs=inputs, stream=2)) == 3

    assert survives(read, [*texts(OF_LAWS, 300), *grafts(OF_LAWS, 100)])
    assert survives(bs.explain, grafts(OF_LAWS, 10))


def test_formulas_of_columns(here, monkeypatch):
    """A mutant with no column, such as ballot(1), only draws a warning. It is not waited for."""

    def give_up(record):
        if "seem to hang" in record.getMessage():
            raise bs.BuffonError(record.getMessage())

    monkeypatch.setattr(logging.getLogger("buffon_stream"), "filters", [give_up])
    (here / "bits").write_bytes(hashlib.shake_256(b"bits").digest(2000))

    def in_a_table(text):
        assert len(bs.apply(COLUMNS, {"z": text}, entropy="bits")["z"]) == 3

    def in_the_generator(text):
        named = {name: COLUMNS[name] for name in COLUMNS.keys() & re.findall(r"\w+", text)}
        assert bs.default_rng(entropy="bits").sample(text, 3, **named).shape == (3,)

    # A loop on a comparison may never halt, as docs/language.md says.
    formulas = [*texts(OF_COLUMNS, 300), *grafts(OF_COLUMNS, 80)]
    formulas = [text for text in formulas if not re.search(r"(ballot|even)\(.*[<>=]", text)]
    for read in (in_a_table, in_the_generator):
        assert survives(read, formulas)


def arithmetic(generator, depth):
    if depth == 0:
        return generator.choice(["a", "b", "n", "m", "a", "n", "2", "7", "0.1"])
    shape = generator.choice(
        ["A + B", "A - B", "A*B", "A/B", "A // B", "A % B", "-A", "A**2", "abs(A)", "min(A, B)", "max(A, B)",
         "a + (A < B)", "n*(A == B)", "m - (A >= B)"]
    )  # fmt: skip
    return re.sub("[AB]", lambda _: f"({arithmetic(generator, generator.randrange(depth))})", shape)


def test_random_arithmetic_on_columns_is_that_of_fractions():
    generator, right = random.Random(SCALE), 0
    reals, wholes = [0.1, -2.5, 7.0, 1e-20, 2.0**53, 1 / 3], [1, -3, 7, 10, 2**31, 2**53 + 1]
    for _ in range(150 * SCALE):
        text = f"m + ({arithmetic(generator, 3)})"
        row = dict(zip("abnm", generator.choices(reals, k=2) + generator.choices(wholes, k=2), strict=True))  # fmt: skip
        exact = {name: Fraction(value) for name, value in row.items()} | {"F": Fraction}
        try:
            [found] = bs.apply({name: [row[name]] for name in row}, {"z": text})["z"].tolist()
        except bs.BuffonError as error:
            assert re.search("zero|int64", str(error)), (text, row)
            continue
        expected = eval(re.sub(r"(?<!\*\*)\b[\d.]+", r"F('\g<0>')", text), exact)
        assert found == (expected if isinstance(found, int) else float(expected)), (text, row)
        right += 1
    assert right > 100 * SCALE


ARGUMENTS = [
    *[1, 2, 3, 0.5, 0.25, [1, 2], [0.5, 0.5], Fraction(1, 3)] * 4, 0, -1, -0.0, True, 2.5, 5e-324, 1e-300, 1e300,
    2**63, -(2**63), 10**400, math.nan, math.inf, -math.inf, Decimal("0.1"), Decimal("NaN"), 1j, None, "1", b"1", (),
    [], [[]], [[1, 2], [3]], [1, None], [1, "a"], [0, 0], (2, 3), {1: 2}, {1}, range(3), np.float16(0.5), np.uint8(200),
    np.array(2), np.ones((2, 1)), np.array([1, 2], ">i4"), np.array([2**64 - 1], np.uint64), np.float32, np.int8,
    np.ma.masked_equal([1, 2], 2), np.array([Fraction(1, 2), 2**70]), np.datetime64("2020"), np.longdouble(1) / 3,
]  # fmt: skip


VALID_VECTORS = {"colors": [2, 3], "mean": [0, 1], "cov": [[2, 1], [1, 2]]}
WITH_ARGUMENTS = [name for name in dir(bs.Generator) if name[0] != "_" and name != "as_numpy"]


@pytest.mark.parametrize("method", WITH_ARGUMENTS)
def test_the_generators_arguments(method):
    generator, draw = random.Random(f"{method} {SCALE}"), getattr(bs.default_rng(1), method)
    parameters = [p for p in inspect.signature(draw).parameters.values() if p.kind != p.VAR_KEYWORD]

    def calls():
        vectors = VALID_VECTORS if method.startswith("multivariate") else {}
        # Few random triples are valid.
        yield {p: vectors.get(p.name, 2) for p in parameters if p.default is p.empty}
        for _ in range(40 * SCALE):
            chosen = [p for p in parameters if p.default is p.empty or generator.random() < 0.4]
            yield {p: copy.copy(generator.choice(ARGUMENTS)) for p in chosen}

    def call(given):
        by_place = [value for p, value in given.items() if p.kind == p.POSITIONAL_ONLY]
        named = {p.name: v for p, v in given.items() if p.kind != p.POSITIONAL_ONLY}
        try:
            draw(*by_place, **named)
        except NotImplementedError:  # as from NumPy
            assert method == "shuffle" and "axis" in named

    assert survives(call, calls())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda rng: rng.integers(5, endpoint=np.ones(2)), "endpoint must be True or False"),
        (lambda rng: rng.choice(5, replace=np.ones(2)), "replace must be True or False"),
        (lambda rng: rng.shuffle([1, 2], np.ones(2, int)), "axis must be an integer"),
        (lambda rng: rng.bytes(2**63), "length is .*at most"),
        (lambda rng: rng.spawn(2**63), "n_children is .*at most"),
    ],
)
def test_arguments_that_a_long_fuzz_found(call, words):
    with pytest.raises(bs.BuffonError, match=words):
        call(bs.default_rng(1))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_division_by_zero_is_explained_without_numpys_warnings():
    assert bs.explain("7 // poisson(1) + 7 % poisson(1)")["value"] is None
