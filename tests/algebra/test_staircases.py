"""Staircases enclose their formulas, as mpmath works them out, and bad formulas are refused."""

import hashlib
import json
import random
import re
from fractions import Fraction
from functools import partial
from pathlib import Path

import mpmath
import pytest

from buffon_stream.algebra.envelopes.formulas import X, as_formula, call
from buffon_stream.algebra.envelopes.staircases import staircase
from buffon_stream.algebra.symbolic.forms import PI
from buffon_stream.errors import ExpressionError

STORED = json.loads((Path(__file__).parents[1] / "stored" / "staircases-1.json").read_text())
IN_MPMATH = {"abs": abs, "min": min, "max": max, "lgamma": mpmath.loggamma} | {
    name: getattr(mpmath, name)
    for name in (
        *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf"),
        *("asin", "acos", "atan", "asinh", "acosh", "atanh", "erfinv", "zeta", "floor", "ceil"),
    )
}
IN_FORMULAS = {name: partial(call, name) for name in IN_MPMATH}
IN_FORMULAS |= {"x": X, "k": X, "pi": as_formula(PI), "N": lambda text: as_formula(Fraction(text))}

# Each is a formula and its ends. A formula of k is on the integers.
ORDINARY = [
    "exp(-x**4 + x**2)",
    "x**(1/2 - 1)/(1 + x)**3; 0; inf",
    "x**(-1/2)*(1 - x)**(-1/2); 0; 1",
    "exp(-(x - 1e6)**2*1e6)",
    "exp(x - exp(x))",
    "exp(-x)/(1 + exp(-x))**2",
    "sin(x)**2/x**2",
    "max(0, 1 - abs(x))",
    "-log(x); 0; 1",
    "x**999*exp(-x); 0; inf",
    "exp(-x**2/2); 1000; inf",
    "exp(1e6*cos(x)); -pi; pi",
    "exp(-log(x)**2/2)/x; 0; inf",
    "(1 + x**2/3)**-2",
    "cos(x)**-0.5; -pi/2; pi/2",
    "x**3/(exp(x) - 1); 0; inf",
    "1 - cos(x); -1; 7",
    "1/(1 + k**3); 0; inf",
    "k**-1.1; 1; inf",
    "exp(k*log(30) - lgamma(k + 1)); 0; inf",
    "exp(k*log(30) - lgamma(k + 1)); 1e6; inf",
    "exp(lgamma(k) - lgamma(k + 2.5)); 1; inf",
    "(1/2)**abs(k)",
    "1/k; 1; 1e12",
]


def compiled(text):
    return compile(re.sub(r"(?<![\w.])(\d+\.?\d*(e-?\d+)?)", r"N('\1')", text.strip()), "", "eval")


def parts_of(case):
    return [*case.split(";"), "-inf", "inf"][:3]


def built(case):
    f, *ends = parts_of(case)
    low, high = (None if "inf" in e else eval(compiled(e), IN_FORMULAS).number for e in ends)
    return staircase(eval(compiled(f), IN_FORMULAS), low, high, "k" in f, "k" if "k" in f else "x")


def real(number):
    return mpmath.mpf(number.numerator) / number.denominator


def assert_encloses(case, points, bits=400):
    """Check the rule of a trial at random points of random cells, and all along each curve."""
    steps, rng = built(case), random.Random(case)
    codes = [compiled(part) for part in parts_of(case)]
    with mpmath.workprec(bits):
        names = IN_MPMATH | {"N": mpmath.mpf, "pi": +mpmath.pi, "inf": mpmath.inf}
        low, high = (eval(code, names) for code in codes[1:])
        unit = mpmath.ldexp(1, steps.scale)

        def f(x):
            x = mpmath.floor(x) if steps.on_integers else x
            return eval(codes[0], names, {"x": x, "k": x}) if low <= x <= high else 0

        for cell in [*steps.cells[:1], *steps.cells[-1:], *rng.choices(steps.cells, k=points)]:
            u = rng.choice([rng.random(), 1e-9, 1 - 1e-9])
            x = mpmath.ldexp(cell.position + mpmath.mpf(u), cell.exponent)
            assert cell.sure <= mpmath.ldexp(f(x), cell.exponent) / unit <= cell.weight, (case, x)
        for end in steps.ends:
            power, reach = real(end.power), real(end.reach)
            anchor = 0 if power < 0 else low if reach > 0 else high
            for _ in range(points // 4):
                stretch = 1 + mpmath.mpf(2) ** rng.uniform(-20, 12)
                u = stretch ** (-1 / abs(power))
                x = anchor + reach * u**power
                assert f(x) * abs((x - anchor) * power) / u <= end.weight * unit, (case, x)


def digest_of(case):
    steps = built(case)
    ends = [(end.anchor.key, *map(str, end[1:])) for end in steps.ends]
    return hashlib.sha256(json.dumps([steps.scale, steps.cells, ends]).encode()).hexdigest()[:16]


@pytest.mark.parametrize("case", ORDINARY)
def test_a_staircase_encloses_its_formula_closely(case):
    assert_encloses(case, points=100)
    steps = built(case)
    assert steps.sure_share > 0.96
    assert 2**30 < steps.total <= 2**32
    assert steps.is_never_negative


@pytest.mark.parametrize(
    "case",
    [
        "exp(-x**2)/(1 + (x*sin(x))**2)",
        "sin(x - 0.1)**2/(x - 0.1)**2; -1; 1",
        "(x - 0.1)**-0.5*(0.7 - x)**-0.3; 0.1; 0.7",
        "x**-0.999*exp(-x); 0; inf",
        "x**(pi - 4)*exp(-x**pi); 0; inf",
        "exp(-5000 - x**2)*(1 + erf(3*x))",
        "exp(-asinh(x)**2/2)/sqrt(1 + x**2)",
        "exp(-x**2/0.18) + exp(-(x - 1000)**2/0.18)",
        "acos(x)*abs(atanh(x/2)) + erfinv(x/2)**2 + ceil(3*x)**2; -1; 1",
        "k**k*exp(-lgamma(k + 1) - 2*k); 0; inf",
        "(2 + (-1)**k)/k**2; 1; inf",
    ],
)
def test_an_awkward_formula_is_enclosed(case):
    assert_encloses(case, points=60)


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["x", "x", "(x - 1)", "(x + 0.1)", "0.3", "pi"])
    a, b = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    calls = [f"{name}({a})" for name in ("sin", "cos", "tanh", "erf", "atan", "asinh", "floor")]
    pairs = [f"({a} + {b})", f"({a} - {b})", f"({a}*{b})", f"max({a}, {b})", f"min({a}, {b})"]
    others = [f"({a}/(1 + {b}**2))", f"abs({a})**1.5", f"lgamma(0.2 + abs({a}))"]
    return rng.choice(calls + 2 * pairs + others)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_formula_is_enclosed(seed):
    formula = random_formula(random.Random(seed), depth=2)
    assert_encloses(f"(0.01 + abs({formula}))*exp(-abs(x))", points=60)


@pytest.mark.parametrize("case", ORDINARY)
def test_a_staircase_is_the_one_that_was_released(case):
    assert digest_of(case) == STORED[case]


@pytest.mark.parametrize(
    ("case", "area"),
    [
        ("x**(1/2 - 1)/(1 + x)**3; 0; inf", mpmath.beta(0.5, 2.5)),
        ("x**(-1/2)*(1 - x)**(-1/2); 0; 1", mpmath.pi),
        ("exp(-(x - 1e6)**2*1e6)", mpmath.sqrt(mpmath.pi / 1e6)),
        ("sin(x)**2/x**2", mpmath.pi),
        ("x**999*exp(-x); 0; inf", mpmath.factorial(999)),
        ("k**-1.1; 1; inf", mpmath.zeta(1.1)),
        ("(1/2)**abs(k)", 3),
    ],
)
def test_the_pieces_leave_no_hole_and_hold_the_whole_area(case, area):
    steps = built(case)
    assert steps.sure_share < area / mpmath.ldexp(steps.total, steps.scale) < 1
    edges = [[(c.position + i) * Fraction(2) ** c.exponent for c in steps.cells] for i in (0, 1)]
    assert edges[0][1:] == edges[1][:-1]
    for end in steps.ends:
        assert end.anchor.rational + end.reach in (edges[0][0], edges[1][-1])


def test_a_zero_that_intervals_cannot_settle_leaves_nothing_sure_around_it():
    steps = built("x**2 - 2*x/3 + 1/9; 0; 1")
    assert not steps.is_never_negative
    (cell,) = (c for c in steps.cells if c.position == int(2**-c.exponent / 3))
    assert cell.sure == 0


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("x; -1; 1", "negative at x = -"),
        ("(x - 1/3)**2 - 1e-20; 0; 1", r"negative at x = 0\.333333333"),
        ("exp(-x**2)*(1e6 - x)", r"negative at x = \d{7}"),
        ("5 - k; 0; 6", "negative at k = 6"),
        ("1/x; 1; inf", "integral diverges in the tail beyond x = "),
        ("1/(x*log(x)); 2; inf", "integral diverges in the tail"),
        ("exp(-x)", "diverges in the tail beyond x = -"),
        ("1/k; 1; inf", "sum diverges in the tail beyond k = "),
        ("tan(x); 0; pi/2", "diverges at x = pi/2"),
        ("abs(x - 0.3)**-0.5; -1; 1", "pole at x = 3/10, inside its range"),
        ("abs(x**2 - 2)**-0.5; 0; 3", r"cannot bound the formula near x = 1\.41421356"),
        ("sin(x)**2; 0; inf", "cannot bound the formula as x goes to inf.*Give a finite range"),
        ("max(0, -x); 0; inf", "is 0 on the whole of its range"),
        ("log(x); -1; 1", "no value at x = -"),
        ("exp(-x**2)*sqrt(100 - x)", r"no value at x = 1\d\d"),
        ("1/k**2; 0; inf", "no value at k = 0: it divides by zero"),
        ("zeta(x); 2; 3", "no way to bound zeta"),
        ("x; 1; 1", "is empty"),
        ("k; 0.2; 0.8", "holds no integer"),
        ("exp(-x); 0; exp(1e9)", "an end of the range is beyond"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(case, message):
    with pytest.raises(ExpressionError, match=message):
        built(case)
