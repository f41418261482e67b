"""`help()` on a public name is enough to use it, and what it says is true."""

import asyncio
import doctest
import inspect
import pickle
import pydoc
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import trio
from support.public_names import public_things

import buffon_stream as bs

THINGS = public_things()


def section(doc, heading):
    found = re.search(rf"^{heading}:\n((?:    .*\n)+)", doc + "\n", re.M)
    return found[1] if found else ""


def outcome_of_examples(doc):
    """How many failed, and how many ran."""
    test = doctest.DocTestParser().get_doctest(doc, {"bs": bs}, "help", None, 0)
    return doctest.DocTestRunner().run(test)


@pytest.mark.parametrize("name", THINGS)
def test_help_is_complete_and_its_example_runs(name, here):
    thing = THINGS[name]
    doc, is_class = inspect.getdoc(thing), inspect.isclass(thing)
    if not (is_class and issubclass(thing, Exception)):
        arguments = [p for p in inspect.signature(thing).parameters if p != "self"]
        assert re.findall(r"^    (\w+): \S", section(doc, "Args"), re.M) == arguments
    if not is_class:
        assert section(doc, "Returns") and section(doc, "Raises")
    if inspect.iscoroutinefunction(thing) or inspect.isasyncgenfunction(inspect.unwrap(thing)):
        assert "cancel" in section(doc, "Stopping")
    assert not re.search(r"\b(lanes?|dealt|kernel)\b", doc)
    assert max(map(len, doc.splitlines())) <= 100
    example = section(doc, "Example")
    assert ("input" if name == "bs.var" else name.rpartition(".")[2]) in example
    assert outcome_of_examples(doc) == (0, example.count(">>>"))


def test_the_package_has_a_guide():
    assert outcome_of_examples(bs.__doc__) == (0, 2)
    named = re.findall(r"^    (\w+(?:, \w+)*)  ", bs.__doc__, re.M)
    assert len(named) > 5 and set(", ".join(named).split(", ")) <= set(bs.__all__)


def test_help_shows_real_signatures():
    def shown(thing):
        return pydoc.render_doc(thing, renderer=pydoc.plaintext)

    assert "rama() -> 'Expression'" in shown(bs.rama)
    assert "chance of heads is 1/pi" in shown(bs.rama)
    assert "bias: a coin's chance of heads" in shown(bs.even)
    assert "p: A number or an array. It must be from 0 to 1" in shown(bs.default_rng().binomial)
    assert [p.default for p in inspect.signature(bs.normal).parameters.values()] == [0, 1]
    assert inspect.signature(bs.aio.send).parameters["rate"].default is None
    assert inspect.signature(bs.blocks).return_annotation.startswith("ContextManager[")


@pytest.mark.parametrize("name", ["integers", "race", "integral", "two_coin", "gamma"])
def test_a_default_may_be_written_out(name):
    given = {"low": 6, "coins": [bs.flip, 0.25], "body": bs.var("w"), "w": "w", "shape": 2}
    given |= {"x": bs.flip, "y": 0.25} if name == "two_coin" else {}
    function = getattr(bs, name)
    signature = inspect.signature(function)
    call = signature.bind(**{key: given[key] for key in given.keys() & signature.parameters.keys()})
    expected = bs.sample(function(*call.args), 50, seed=1).tolist()
    call.apply_defaults()
    assert bs.sample(function(*call.args), 50, seed=1).tolist() == expected
    assert bs.sample(function(**call.arguments), 50, seed=1).tolist() == expected


def test_the_results_keys_are_explained(here):
    results = {
        bs.verify: bs.verify("flip", 100),
        bs.explain: bs.explain("flip"),
        bs.cost: bs.cost("flip", 1),
        bs.send: trio.run(bs.send, "flip", "out.txt", 1),
    }
    for function, result in results.items():
        assert [key for key in result if f'"{key}"' not in function.__doc__] == []


def test_machines_pickle_by_name():
    assert pickle.loads(pickle.dumps(bs.poisson)) is bs.poisson


def test_a_users_machine_is_there_also_when_it_comes_late():
    program = '''
import inspect
import buffon_stream as bs
from buffon_stream.lanes import Coin, toss
from buffon_stream.machines.catalogue import BOUNDED, kernel, named

assert bs.rama() is not None and "differ" not in dir(bs)

@named("beyond", BOUNDED)
@kernel("{0} + {1} - 2*{0}*{1}", lambda p, q: p + q - 2 * p * q)
def differ(p: Coin, q: Coin, lanes: int) -> int:
    """p + q - 2*p*q"""
    return toss(p, lanes) ^ toss(q, lanes)

assert "differ" in dir(bs) and list(inspect.signature(bs.differ).parameters) == ["p", "q"]
assert bs.differ.__doc__.startswith("p + q - 2*p*q") and bs.sample(bs.differ(1, q=0), 5).all()
'''
    subprocess.run([sys.executable, "-c", program], check=True)


def draw(expr, **given):
    return bs.compile(expr).draw(**given)


RNG = bs.default_rng(1)
ERRORS = [
    (bs.sample, bs.ExpressionError, lambda: bs.sample("1 +", 1)),
    (bs.sample, bs.UsageError, lambda: bs.sample("flip", -1)),
    (bs.sample, bs.InputFormatError, lambda: bs.sample("x", 1, inputs={"x": [2]})),
    (bs.sample, bs.SourceEnded, lambda: bs.sample("x", 2, inputs={"x": [1]})),
    (bs.sample, bs.HealthError, lambda: bs.sample("1/3", 9, entropy="zeros.bin")),
    (bs.poisson, bs.ExpressionError, lambda: bs.poisson({})),
    (bs.poisson, bs.RunError, lambda: bs.sample(bs.poisson(bs.random() - 2), 1)),
    (bs.log, bs.RunError, lambda: bs.sample(bs.log(bs.random() - 2), 1)),
    (bs.rama, bs.ExpressionError, lambda: bs.sample(bs.rama(1), 1)),
    (bs.Expression, TypeError, lambda: 0 < bs.normal() < 1),
    (bs.Expression, bs.ExpressionError, lambda: bs.flip + None),
    (bs.parse, bs.ExpressionError, lambda: bs.parse("1 +")),
    (bs.Input, bs.UsageError, lambda: bs.Input([1], max=2)),
    (bs.Command, bs.UsageError, lambda: bs.Command("ls -l")),
    (bs.explain, bs.ExpressionError, lambda: bs.explain("2*x")),
    (bs.cost, bs.UsageError, lambda: bs.cost("x")),
    (bs.cost_series, bs.ExpressionError, lambda: bs.cost_series("sorted", 1)),
    (bs.to_dask, bs.ExpressionError, lambda: bs.to_dask("x", 1)),
    (bs.verify, bs.UsageError, lambda: bs.verify("flip", 99)),
    (bs.apply, bs.InputFormatError, lambda: bs.apply({"a": ["z"]}, {"a": "a + 1"})),
    (bs.apply, bs.RunError, lambda: bs.apply({"a": [-1]}, {"a": "poisson(a)"})),
    (bs.run, bs.UsageError, lambda: bs.run("absent.toml")),
    (bs.pick, bs.UsageError, lambda: bs.pick([1, 2], 2, weights=[1, 0])),
    (bs.input, bs.ExpressionError, lambda: bs.input("pi")),
    (bs.graph, bs.ExpressionError, lambda: bs.graph({"a": (bs.flip, 1, 0)}, "b")),
    (bs.machine, bs.UsageError, lambda: bs.machine(lambda *coins: True)),
    (bs.machine, bs.RunError, lambda: bs.sample(bs.machine(lambda: 2)(), 1)),
    (bs.compile, bs.ExpressionError, lambda: bs.compile("rama(1)")),
    (bs.compile, bs.UsageError, lambda: bs.compile("flip", seed=0.5)),
    (bs.Compiled.draw, bs.UsageError, lambda: draw("x")),
    (bs.Compiled.draw, bs.ExpressionError, lambda: draw("x", x=2)),
    (bs.Compiled.draw, bs.InputFormatError, lambda: draw("x", x=lambda: 2)),
    (bs.Compiled.draw, bs.SourceEnded, lambda: draw("x", x=bs.Input(iter([])))),
    (bs.default_rng, bs.ParameterError, lambda: bs.default_rng(0.5)),
    (bs.default_rng, bs.UsageError, lambda: bs.default_rng(entropy="absent.bin")),
    (RNG.normal, bs.ParameterError, lambda: RNG.normal(0, -1)),
    (bs.default_rng, bs.HealthError, lambda: bs.default_rng(entropy="zeros.bin")),
    (RNG.normal, bs.SourceEnded, lambda: bs.default_rng(entropy="fair.bin").normal(size=99)),
    (RNG.geometric, bs.RunError, lambda: RNG.geometric(1e-300)),
    (RNG.sample, bs.ExpressionError, lambda: RNG.sample("poison(3)")),
    (RNG.shuffle, NotImplementedError, lambda: RNG.shuffle([[1]], axis=1)),
    (RNG.spawn, bs.UsageError, lambda: bs.default_rng(entropy="fair.bin").spawn(1)),
]


@pytest.mark.parametrize(("function", "error", "call"), ERRORS)
def test_the_errors_that_help_names(function, error, call, here):
    Path("zeros.bin").write_bytes(bytes(4096))
    Path("fair.bin").write_bytes(np.random.default_rng(1).bytes(64))
    assert error.__name__ in section(inspect.getdoc(function), "Raises")
    with pytest.raises(error):
        call()


def test_your_own_error_reaches_you_unchanged():
    def fail(*_):
        raise error

    error = KeyError("mine")
    for call in (
        lambda: bs.sample("x", 1, inputs={"x": lambda: fail()}),
        lambda: trio.run(bs.send, "flip", fail, 1),
        lambda: asyncio.run(bs.aio.send("flip", fail, 1)),
        lambda: list(bs.apply_batches(map(fail, [1]))),
    ):
        with pytest.raises(KeyError) as caught:
            call()
        assert caught.value is error


def test_nan_passes_where_help_says_so():
    for method in vars(bs.Generator).values():
        if "gives NaN" in (getattr(method, "__doc__", None) or ""):
            first = re.search(r"Args:\n    (\w+)", method.__doc__)[1]
            parameters = list(inspect.signature(method).parameters.values())[2:]
            others = {p.name: 1 for p in parameters if p.default is p.empty}
            assert np.isnan(method(RNG, **{first: np.nan}, **others))


def test_the_advice_in_errors_works(here):
    table = {"a": [1]}

    async def tables():
        yield table

    async def through_the_stream():
        async with bs.apply_stream(tables(), {"a": "a + 1"}) as stream:
            return [batch["a"].tolist() async for batch in stream]

    with pytest.raises(bs.UsageError, match="use apply_stream"):
        bs.apply_batches(tables())
    assert trio.run(through_the_stream) == [[2]]
    with pytest.raises(bs.UsageError, match=r"use apply$"):
        bs.apply_batches(table)
    assert bs.apply(table) == table
    for n in (None, 2**62):
        with pytest.raises(bs.UsageError, match=r"se blocks\(\)"):
            bs.sample("uniform(1)", n)
        with bs.blocks("uniform(1)", n) as stream:
            assert not next(stream).any()
    with pytest.raises(bs.UsageError, match=r"iter\(array\)"):
        draw("x", x=bs.Input(np.ones(3, bool)))
    assert draw("x", x=bs.Input(iter(np.ones(3, bool))))
    with pytest.raises(TypeError, match="Did you mean 'rate'"):
        trio.run(lambda: bs.send("flip", print, 1, rat=1))


# What "Stopping" says. The work's own coin or sink stops it, so nothing depends on timing.

TWO_OUTPUTS = """
outputs.dice = {machine = "uniform(6)", count = 40, rate = 100, to = "dice.npy"}
outputs.other = {machine = "flip", count = 1, to = "other.txt"}
"""


@pytest.fixture
def ctrl_c():
    """A coin that presses it, once. No thread of ours may outlive the test."""

    def threads():
        return {thread for thread in threading.enumerate() if thread.name == "buffon"}

    def press():
        if unpressed:
            signal.pthread_kill(unpressed.pop(), signal.SIGINT)
        return True

    unpressed, before = [threading.main_thread().ident], threads()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press
    signal.signal(signal.SIGINT, handler)
    assert threads() <= before


@pytest.mark.parametrize(
    "call",
    [
        lambda coin: bs.sample("x", inputs={"x": coin}),
        lambda coin: bs.apply({"a": [1] * 9}, keep="x", inputs={"x": coin}),
        lambda coin: list(bs.apply_batches([{"a": [1] * 9}], keep="x", inputs={"x": coin})),
        lambda coin: bs.verify(bs.machine(lambda: coin())(), 100),
    ],
)
def test_ctrl_c_stops_a_blocking_call(call, ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        call(ctrl_c)


def test_a_draw_goes_on_after_ctrl_c(ctrl_c):
    compiled = bs.compile("1 - x", seed=1)
    with pytest.raises(KeyboardInterrupt):
        compiled.draw(x=ctrl_c)
    assert compiled.draw(x=lambda: False) is True


def test_blocks_lose_nothing_to_ctrl_c(ctrl_c):
    tosses, is_caught = [1, 1, 0, 1, 0, 0, 0, 1], threading.Event()

    def coin():
        ctrl_c()
        is_caught.wait()
        yield from tosses

    with bs.blocks("x", inputs={"x": coin()}) as stream:
        with pytest.raises(KeyboardInterrupt):
            next(stream)
        is_caught.set()
        assert np.concatenate(list(stream)).tolist() == tosses
    with pytest.raises(bs.RunError, match="closed"):
        next(stream)


def test_closing_or_dropping_batches_stops_their_thread(ctrl_c):
    closed, dropped = (bs.apply_batches([{"a": [1]}] * 2) for _ in range(2))
    assert next(closed) == next(dropped) == {"a": [1]}
    closed.close()
    del dropped


async def under_trio(start):
    """Runs `start(cancel)`, and says whether the cancel ended it."""
    with trio.CancelScope() as scope:

        async def cancel():
            scope.cancel()

        await start(cancel)
    return scope.cancelled_caught


async def under_asyncio(start):
    async def cancel():
        task.cancel()

    await asyncio.wait([task := asyncio.ensure_future(start(cancel))])
    return task.cancelled()


LOOPS = pytest.mark.parametrize(
    ("api", "cancelled"),
    [
        (bs, lambda start: trio.run(under_trio, start)),
        (bs.aio, lambda start: asyncio.run(under_asyncio(start))),
    ],
    ids=["trio", "asyncio"],
)


@LOOPS
def test_a_cancelled_send_finishes_its_file(api, cancelled, here):
    async def coin(cancel):
        while not Path("out.npy").exists() or Path("out.npy").stat().st_size < 200:
            yield [1, 1, 0, 1, 0, 0, 0, 1]
        await cancel()
        while True:
            yield [1, 1, 0, 1, 0, 0, 0, 1]

    assert cancelled(lambda cancel: api.send("x", "out.npy", inputs={"x": coin(cancel)}))
    samples = np.load("out.npy")
    assert len(samples) > 8 and (samples == np.resize([1, 1, 0, 1, 0, 0, 0, 1], len(samples))).all()


async def test_a_cancelled_send_closes_its_channel():
    sender, receiver = trio.open_memory_channel(0)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(bs.send, "flip", sender)
        await receiver.receive()
        nursery.cancel_scope.cancel()
    with pytest.raises(trio.EndOfChannel):
        receiver.receive_nowait()


def check_that_it_resumes():
    assert len(np.load("dice.npy")) < 40
    bs.run("two.toml", seed=1, resume=True, sinks={"other": len})
    resumed = np.load("dice.npy").tolist()
    with pytest.raises(bs.UsageError, match="exists"):
        bs.run("two.toml", seed=1)
    bs.run("two.toml", seed=1, force=True)
    assert resumed == np.load("dice.npy").tolist()


@LOOPS
def test_a_cancelled_pipeline_resumes(api, cancelled, here):
    def start(cancel):
        async def sink(_):
            await cancel()

        return api.run_async("two.toml", seed=1, sinks={"other": sink})

    Path("two.toml").write_text(TWO_OUTPUTS)
    assert cancelled(start)
    check_that_it_resumes()


def test_a_pipeline_resumes_after_ctrl_c(ctrl_c, here):
    Path("two.toml").write_text(TWO_OUTPUTS)
    with pytest.raises(KeyboardInterrupt):
        bs.run("two.toml", seed=1, sinks={"other": lambda _: ctrl_c()})
    check_that_it_resumes()


@pytest.mark.parametrize("api", [bs, bs.aio], ids=["trio", "asyncio"])
@pytest.mark.parametrize("is_table", [False, True])
def test_a_cancelled_wait_loses_nothing(api, is_table):
    async def main(cancelled, event):
        canceller = []

        async def source():
            await canceller[0]()
            await event.wait()
            yield {"a": [1, 1, 0]} if is_table else [1, 1, 0]

        async def wait(cancel):
            canceller.append(cancel)
            await anext(stream)

        opened = (
            api.apply_stream(source()) if is_table else api.open_stream("x", inputs={"x": source()})
        )
        async with opened as stream:
            assert await cancelled(wait)
            event.set()
            return [item async for block in stream for item in (block["a"] if is_table else block)]

    if api is bs:
        assert trio.run(main, under_trio, trio.Event()) == [1, 1, 0]
    else:
        assert asyncio.run(main(under_asyncio, asyncio.Event())) == [1, 1, 0]
