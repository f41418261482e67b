"""`bs.default_rng` as a stand-in: NumPy's conventions, seeds, copies, memory and interrupts."""

# ruff: noqa: SIM905 (as lists, the calls would take a line each)
import collections
import copy
import gc
import inspect
import itertools
import math
import os
import pickle
import subprocess
import sys
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import buffon_stream as bs

NAMES = {"np": np, "pd": pd, "nan": math.nan, "inf": math.inf, "F": Fraction}
LAWS = """uniform(0,{}) normal({}) normal(0,{}) laplace({},{}) gumbel({}) logistic({}) lognormal({})
exponential({}) rayleigh({}) gamma({},{}) standard_gamma({}) beta({},1) chisquare({}) pareto({})
power({}) weibull({}) triangular(0,{},1) standard_t({}) poisson({}) binomial(3,{}) geometric({})
negative_binomial(2,{}) logseries({}) dirichlet({}) multinomial(3,{})""".split()
WHOLE = "binomial({},.5) hypergeometric({},2,1) integers({}) multinomial({},[.5,.5])".split()
INTEGERS = """0 1 -1 True [1] [[1],[1,1]] None 1j 10**400 np.int8(1) np.array(1) pd.Series([1,0])
np.array([1,1],'>i4') np.ones((2,4),'u1')[:,::2] np.broadcast_to(1,(2,3)) np.zeros((0,2),int)"""
REALS = "0.5 -inf [] np.float32(.5) np.full(2,.5,'>f8') np.full(2,.5,'f4') np.ma.array([.5,.5])"
SIZED = """random({}) standard_cauchy({}) poisson(1,{}) normal([1],1,{}) integers(0,5,{})
choice(5,{}) choice([[1,2],[3,4]],{},axis=1) choice(['a','b'],{})
choice(2,{},p=[.5,.5]) choice(99,{},False) dirichlet([1,2],{}) multinomial(2,[.5,.5],{})""".split()
SIZES = "None 0 () (2,0) [2] np.int8(2) np.array(2) np.array([2,1]) -1 2.0".split()
CALLS = """random(True) integers([0],5,2)
random(dtype='f4') random(2,np.float32) random(dtype=int) random(dtype='>f8')
random(out=np.empty(())) random(out=[1.]) random(out=np.empty(4)[::2]) random(out=np.empty(3,'f4'))
random(3,out=np.empty(4)) standard_gamma([1,2],out=np.empty(3)) integers(5,dtype=int)
integers(2,dtype=bool) integers(5,dtype=float) integers(300,dtype='u1') integers(0,0,0)
integers(5,5) integers(5,endpoint=None) integers([1,2],[3,4,5]) integers(inf) integers(2**64)
integers(np.ones(1,'u8'),np.array([5],'i1')) uniform(1,0) uniform(0,nan) poisson(nan) poisson(1e19)
normal(nan) normal(nan,-1) binomial(2**63,.5) hypergeometric(1,1,3) negative_binomial(1e18,1e-3)
triangular(0,0,0) multinomial(2,[.6,.6,0]) multinomial([1,2],[.5,.5],(3,2)) choice([1,2],axis=1)
choice([],0) choice([]) choice(2.0) choice(2,p=1) choice(2,p=[nan,1]) choice(2,p=[.5,.6])
choice(2,2,False,[1,0]) choice(2,3,False) choice(np.zeros(3,'i4,f8')) choice(np.zeros((2,0)),3)
permutation(-1) permutation(2.5) permutation([1,2],1) permutation(np.ma.array([1,2],mask=[0,1]))
permutation(np.zeros((0,3))) shuffle(3) shuffle((1,2)) shuffle(np.array(1)) shuffle(np.zeros(3),1)
shuffle(np.broadcast_to(1,3)) permuted([]) permuted([1,2],axis=1) permuted([1],out=np.zeros(2))
permuted([1.5],out=np.zeros(1,int)) permuted([1],out=[1]) bytes(3) bytes(None) spawn(-1)""".split()


@pytest.fixture
def rng():
    return bs.default_rng(12)


def called(rng, call):
    return eval(f"rng.{call}", NAMES | {"rng": rng})


def outcome(rng, call):
    try:
        result = called(rng, call)
    except Exception as error:
        return error
    return type(result), getattr(result, "dtype", None), getattr(result, "shape", None)


def each(forms, values):
    return [form.replace("{}", value) for form in forms for value in values]


@pytest.mark.parametrize(
    "calls",
    [each(LAWS + WHOLE, INTEGERS.split()), each(LAWS, REALS.split()), each(SIZED, SIZES), CALLS],
    ids=["integers", "reals", "sizes", "others"],
)
def test_results_and_refusals_are_numpys(calls, rng):
    differences = []
    for call in calls:
        ours, numpys = outcome(rng, call), outcome(np.random.default_rng(1), call)
        if isinstance(numpys, Exception):
            is_alike = isinstance(ours, type(numpys)) and isinstance(ours, bs.BuffonError)
        else:
            is_alike = ours == numpys
        differences += [(call, ours, numpys)] * (not is_alike)
    assert not differences


def test_signatures_start_as_numpys():
    for name in set(vars(bs.Generator)) & set(vars(np.random.Generator)):
        if name[0] != "_":
            ours, numpys = (
                [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
                for f in (getattr(bs.Generator, name), getattr(np.random.Generator, name))
            )
            assert ours[1 : len(numpys)] == numpys[1:], name


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("poisson([0, -0.0] * 300)", [0] * 600),
        ("normal(3, [0, -0.0] * 300)", [3] * 600),
        ("binomial(2**63 - 1, [0, 1])", [0, 2**63 - 1]),
        ("bernoulli(np.array([0, 1, -0.0] * 9999))", [False, True, False] * 9999),
        ("geometric(1)", 1),
        ("normal([inf, 1, F(1, 3), -inf], [1, nan, 0, 1])", [math.inf, math.nan, 1 / 3, -math.inf]),
        ("lognormal([-inf, inf, nan])", [0, math.inf, math.nan]),
        ("multinomial([5, 7], [[0, 1, 0], [0, 0, 0]])", [[0, 5, 0], [0, 0, 7]]),
        ("dirichlet([0, 2])", [0, 1]),
        ("choice(3, 3, False, logits=[0, 1e308, -1e308])", [1, 0, 2]),
        ("choice(3, 3, False, weights=[1e-100, 1e308, 5e-324])", [1, 0, 2]),
        # Rounded to the nearest float first, each low end would be 2**53 + 4.
        ("uniform([2**53 + 3, 0.0], [2**53 + 3, 0.0])", [2**53 + 2, 0]),
        ("uniform(np.array([2**53 + 3] * 2), 2**53 + 4)", [2**53 + 2] * 2),
        ("uniform(pd.DataFrame({0: [2**53 + 3], 1: [2.0**53 + 2]}), 2**53 + 4)", [[2**53 + 2] * 2]),
        ("integers([2**63 + 1, 0.0], [2**63 + 2, 1], dtype='u8')", [2**63 + 1, 0]),
    ],
)
def test_sure_results(rng, call, expected):
    np.testing.assert_equal(np.asarray(called(rng, call)).tolist(), expected)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("poisson([[1, 2], [-3, 4]])", r"lam\[1, 0\] is -3"),
        ("binomial(np.array([1, 2.0**63]), 0.5)", r"n\[1\] is 9.2"),
        ("binomial(2.5, 0.5)", "n is 2.5, but it must be a whole"),
        ("integers([3, 2.5])", r"high\[1\] is 2.5"),
        ("integers([0, 5], 5)", r"high\[1\] is 5, but it must be above low"),
        ("exponential(inf)", "scale is inf"),
        ("normal([nan, 10**400])", r"loc\[1\] is out of range"),
        ("normal(np.ma.array([1, 2], mask=[0, 1]))", "masked"),
        ("bernoulli(np.append(np.zeros(5000), nan))", r"p\[5000\] is nan"),
        ("poisson(np.append(np.ones(5000), [-0.0, -5e-324]))", r"lam\[5001\] is -5e-324"),
        ("choice(2, logits=[-inf, -inf])", "no item"),
    ],
)
def test_an_error_names_the_element(rng, call, words):
    with pytest.raises(ValueError, match=words):
        called(rng, call)


def test_a_missing_method(rng, monkeypatch):
    monkeypatch.delattr(bs.Generator, "zipf")  # as if NumPy had just added it
    with pytest.raises(AttributeError, match="no exact zipf"):
        rng.zipf(2)


@pytest.mark.parametrize("size", [300, 40_000])
@pytest.mark.parametrize("dtype", "i1 u1 i2 u2 i4 u4 i8 u8".split())
def test_integers_reach_the_ends_of_each_type(rng, dtype, size):
    least, most = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    for box in (lambda end: end, lambda end: [[end], [end]]):
        for low in (least, most - 2):
            drawn = rng.integers(box(low), box(low + 3), (2, size), dtype)
            assert set(drawn.ravel().tolist()) == {low, low + 1, low + 2}
        drawn = rng.integers(box(least), most, (2, size), dtype, endpoint=True)
        quarters = (drawn.ravel().astype(object) - least) * 4 // (most - least + 1)
        assert_law(quarters.tolist(), dict.fromkeys(range(4), 1 / 4))


def test_the_layout_of_a_parameter_or_of_out_does_not_matter():
    shapes = np.arange(1.0, 80_001).reshape(2, -1)
    expected = bs.default_rng(1).standard_gamma(shapes)
    layouts = [shapes.astype(kind) for kind in (">f8", "f4", "i4", "O")]
    for given in [*layouts, np.asfortranarray(shapes), shapes.repeat(2, 1)[:, ::2]]:
        assert (bs.default_rng(1).standard_gamma(given) == expected).all()
    for out in (np.empty(shapes.shape, order="F"), shapes):
        assert bs.default_rng(1).standard_gamma(shapes, out=out) is out
        assert (out == expected).all()


def test_single_calls_among_arrays_draw_the_same_stream():
    one, other, rates = bs.default_rng(1), bs.default_rng(1), np.arange(600.0)
    drawn = [[one.poisson(row[0]), *one.poisson(row[1:])] for row in rates.reshape(-1, 3)]
    assert np.ravel(drawn).tolist() == other.poisson(rates).tolist()


def assert_law(samples, law):
    seen = collections.Counter(samples)
    assert set(seen) <= set(law)
    expected = [share * len(samples) for share in law.values()]
    assert stats.chisquare([seen[key] for key in law], expected).pvalue > 1e-5


def shuffled(rng, items):
    rng.shuffle(items)
    return items


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.permutation(4),
        lambda rng: [item for item in shuffled(rng, list(range(30))) if item < 4],
        lambda rng: shuffled(rng, np.arange(8).reshape(4, 2))[:, 0] // 2,
        lambda rng: shuffled(rng, np.array([(n, 0) for n in range(4)], "i4,f8"))["f0"],
        lambda rng: rng.permuted(np.arange(8).reshape(4, 2), axis=0)[:, 1] // 2,
        lambda rng: rng.choice(4, 4, replace=False),
        lambda rng: rng.choice(40, 4, replace=False).argsort(kind="stable"),
    ],
)
def test_orders_are_uniform(rng, draw):
    law = dict.fromkeys(itertools.permutations(range(4)), 1 / 24)
    assert_law([tuple(draw(rng)) for _ in range(2400)], law)


def test_shuffles_keep_what_belongs_together(rng):
    masked = shuffled(rng, np.ma.masked_less(np.arange(50), 20))
    assert (masked.mask == (masked.data < 20)).all()
    table = np.arange(60).reshape(2, 30)
    assert rng.permuted(table, axis=1, out=table) is table
    assert np.sort(table).ravel().tolist() == list(range(60)) != table.ravel().tolist()
    assert len(set(rng.choice(8000, 999, replace=False))) == 999
    with pytest.warns(UserWarning, match="Series"):
        rng.shuffle(pd.Series([1, 2]))


@pytest.mark.parametrize(
    "given",
    [
        {"p": [0.1, 0.2, 0, 0.7]},
        {"weights": [Fraction(1, 3), Fraction(2, 3), 0, Fraction(7, 3)]},
        {"weights": [2e307, 4e307, 0, 14e307]},
        {"logits": [900, 900 + math.log(2), -math.inf, 900 + math.log(7)]},
    ],
)
def test_weighted_draws_are_successive(rng, given):
    p = {0: 0.1, 1: 0.2, 3: 0.7}
    assert_law(rng.choice(4, 5000, **given).tolist(), p)
    law = {(a, b): p[a] * p[b] / (1 - p[a]) for a, b in itertools.permutations(p, 2)}
    assert_law([tuple(rng.choice(4, 2, False, **given)) for _ in range(800)], law)


def test_multinomials_and_bernoullis(rng):
    cells = [cell for cell in itertools.product(range(4), repeat=3) if sum(cell) == 3]
    law = {cell: stats.multinomial.pmf(cell, 3, [0.2, 0.3, 0.5]) for cell in cells}
    for pvals in ([0.2, 0.3, 0.5], [0.2, 0.3, 0], [[0.2, 0.3, 0.5]] * 2):
        drawn = rng.multinomial(3, pvals, (20_000, 2)).reshape(-1, 3)
        assert_law(list(map(tuple, drawn.tolist())), law)
    assert abs(rng.dirichlet([1, 2, 3], 40_000).sum(1) - 1).max() < 1e-15
    for p in (0.001, 0.3, 0.999):
        assert_law(rng.bernoulli(np.full(200_000, p)).tolist(), {True: p, False: 1 - p})


def test_the_filter_changes_no_sample(monkeypatch):
    def draws():
        rng, p = bs.default_rng(5), [0.1, 0.2, 0.7]
        return [rng.choice(3, 500, p=p), rng.multinomial(9, p, 500), rng.dirichlet(p, 500)]

    expected = draws()
    monkeypatch.setenv("BUFFON_FILTER", "off")
    np.testing.assert_equal(draws(), expected)


def test_seeds_and_children():
    def streams():
        seeds = [1, 2, "one", [1, 2], np.array([2, 1]), *np.random.SeedSequence(1).spawn(2)]
        parent = bs.default_rng(3)
        family = [parent, *parent.spawn(2), *parent.spawn(1), *parent.spawn(1)[0].spawn(2)]
        return [rng.bytes(16) for rng in [*map(bs.default_rng, seeds), *family]]

    assert streams() == streams()
    assert len(set(streams())) == 13
    for seed in (1.5, [-1], "", b"bytes"):
        with pytest.raises(bs.BuffonError, match="seed"):
            bs.default_rng(seed)


def forked_bytes(rng):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            os.write(writer, rng.bytes(16))
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(child, 0)
    with open(reader, "rb") as pipe:
        return pipe.read()


@pytest.mark.parametrize("given", [{"seed": 1}, {}, {"entropy": "os"}, {"entropy": "aes"}])
def test_only_a_seed_repeats_in_a_copy(given):
    rng = bs.default_rng(**given)
    rng.integers(0, 6, 1001)
    copies = [pickle.loads(pickle.dumps(rng)), copy.copy(rng), copy.deepcopy(rng), rng]
    drawn = [forked_bytes(rng), *(each.bytes(16) for each in copies)]
    assert set(map(len, drawn)) == {16}
    assert len(set(drawn)) == (1 if "seed" in given else 5)


def test_a_file_that_ends(tmp_path):
    (path := tmp_path / "bits.bin").write_bytes(data := np.random.default_rng(1).bytes(5000))
    rng = bs.default_rng(entropy=path)
    highest_first = np.unpackbits(np.frombuffer(data[:100], np.uint8))
    assert rng.bytes(100) == np.packbits(highest_first, bitorder="little").tobytes()
    assert forked_bytes(rng) == b""
    with pytest.raises(bs.BuffonError, match="used once"):
        copy.copy(rng)
    for size in (1000, 100_000):
        with pytest.raises(bs.SourceEnded):
            rng.random(size)


def test_threads_share_one_stream(rng):
    expected = bs.default_rng(12).normal(size=4000)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda n: rng.normal(size=n), [None, 9] * 400))
    assert sorted(np.hstack(parts)) == sorted(expected)


def test_a_dropped_generator_is_freed_and_ran_no_thread():
    threads, rng = threading.active_count(), bs.default_rng(1)
    rng.poisson(3, 100_000), rng.normal(size=1000)
    assert threading.active_count() <= threads
    gc.disable()
    try:
        rows = weakref.ref(rng._engine.rows)
        del rng
        assert rows() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "call",
    [
        "normal(np.zeros((2000, 1)), np.ones(2000, 'f4'))",
        "random(4_000_000, 'f4')",
        "integers(-3, 3, 4_000_000, 'i1')",
        "integers(np.zeros((2000, 1), int), np.full(2000, 5), dtype='u1')",
        "bernoulli(np.full(2000, 0.3), (2000, 2000))",
        "multinomial(np.ones(2000, int), [0.5, 0.5], (1000, 2000))",
    ],
)
def test_memory_beyond_the_result_is_bounded(rng, call):
    called(rng, call)
    tracemalloc.start()
    try:
        result = called(rng, call)
        assert tracemalloc.get_traced_memory()[1] - result.nbytes < 6e6
    finally:
        tracemalloc.stop()


INTERRUPTED = """
import os, signal, sys, threading, numpy as np, buffon_stream as bs
rng, out = bs.default_rng(1), np.zeros(10**8)
calls = lambda n: rng.standard_gamma(0.5, out=out[:n]), lambda n: rng.integers(0, 6, 4 * n, "i1")
for call in calls:
    call(100_000)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        try:
            threading.Timer(0.05, os.kill, (os.getpid(), number)).start()
            call(len(out))
        except BaseException as error:
            print(type(error).__name__, out[-1], 0.4 < rng.random(1000).mean() < 0.6)
"""


def test_a_signal_stops_a_long_call_cleanly():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert done.stderr == ""
    assert done.stdout == "KeyboardInterrupt 0.0 True\nSystemExit 0.0 True\n" * 2
