"""Copies, pickles, forks and threads: no bits are shared by accident, and no lock stays held."""

import contextlib
import copy
import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import flint
import numpy as np
import pytest

import buffon_stream as bs
from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.lanes.task_parts import LazyTable
from buffon_stream.language.syntax.recursion_limit import room_to_recurse

COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@bs.machine
def differ(x, flip):
    return x() != flip()


def draws(machine, count, **given):
    return [machine.draw(**given) for _ in range(count)]


@pytest.mark.parametrize("duplicate", COPIES)
def test_an_unseeded_copy_takes_new_bits(duplicate):
    coin = bs.compile("flip")
    coin.draw()
    assert draws(duplicate(coin), 128) != draws(coin, 128)


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize(
    ("formula", "given"),
    [
        ("poisson(c)", {"c": 3}),
        ("normal()", {}),
        (differ("pi/4"), {}),
        ("two_coin(x, y, c, d)", {"x": lambda: 1, "y": lambda: 1, "c": 1.5, "d": 2}),
    ],
)
def test_a_seeded_copy_goes_on_from_the_same_place(formula, given, duplicate):
    whole, machine = draws(bs.compile(formula, seed=1), 1500, **given), bs.compile(formula, seed=1)
    for start in range(0, 1500, 375):
        twin = duplicate(machine)
        assert draws(machine, 375, **given) == whole[start : start + 375]
        assert draws(twin, 375, **given) == whole[start : start + 375]
        machine = twin


def test_a_copy_keeps_the_spare_bits_of_each_plan():
    machine = bs.compile("coin(1/k)", seed=1)
    for k in range(2, 80):
        machine.draw(k=k)
    twin, later = copy.copy(machine), [*range(40, 2, -1), *range(2, 80)]
    assert [twin.draw(k=k) for k in later] == [machine.draw(k=k) for k in later]


def test_an_exception_skips_to_the_next_kib():
    whole = draws(bs.compile("flip", seed=1), 8192 + 64)
    machine = bs.compile("flip", seed=1)
    machine.draw()
    twin = copy.copy(machine)
    for each in (machine, twin):
        with pytest.raises(bs.UsageError):
            each.draw(unknown=1)
        assert draws(each, 64) == whole[8192:]


async def test_streams_are_not_copied():
    async with bs.open_stream("flip") as channel:
        with bs.blocks("flip") as iterator:
            for stream in (channel, iterator):
                assert copy.copy(stream) is stream
                for duplicate in COPIES[1:]:
                    with pytest.raises(bs.UsageError, match="cannot be copied"):
                        duplicate(stream)


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize("seed", [None, 1])
def test_a_dask_array_holds_no_bits(seed, duplicate):
    lazy = bs.to_dask("flip", 128, seed=seed)
    assert np.array_equal(lazy.compute(), duplicate(lazy).compute()) == (seed is not None)


@pytest.mark.filterwarnings("ignore:This process")
def test_a_fork_while_another_thread_holds_every_lock():
    holding, may_leave = threading.Event(), threading.Event()
    settings = sys.getrecursionlimit(), flint.ctx.prec

    def entry(index):
        if index == 0:
            with room_to_recurse(), precision(999):
                holding.set()
                may_leave.wait()
        return index

    def in_the_child():
        assert (sys.getrecursionlimit(), flint.ctx.prec) == settings
        assert table[1] == 1
        assert len(bs.sample("pi/4", 10)) == 10

    table, child = (
        LazyTable(entry),
        multiprocessing.get_context("fork").Process(target=in_the_child),
    )
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as cleanup:
        cleanup.callback(may_leave.set)
        pool.submit(table.__getitem__, 0)
        holding.wait()
        child.start()
        cleanup.callback(child.kill)
        child.join(30)
    assert child.exitcode == 0


FORK_IN_AN_IMPORT = """
import os, signal, sys, threading
import buffon_stream as bs
threading.Thread(target=lambda: bs.sample("flip", 1)).start()
while "numpy" not in sys.modules:
    pass
if not os.fork():
    signal.alarm(30)
    os._exit(len(bs.sample("flip", 7)))
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


FORK_IN_A_CACHED_PROPERTY = """
import functools, os, signal, sys, threading
import buffon_stream as bs
from buffon_stream.graph.nodes import Machine
for member in vars(Machine).values():
    if isinstance(member, functools.cached_property):
        (holder := threading.Thread(target=member.lock.acquire)).start()
        holder.join()
if not os.fork():
    signal.alarm(20)
    os._exit(len(bs.sample("flip", 7)))
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="a cached property has no lock there")
def test_a_fork_while_another_thread_works_out_a_cached_property():
    child = subprocess.run([sys.executable, "-c", FORK_IN_A_CACHED_PROPERTY], check=False)
    assert child.returncode == 7


def test_a_fork_while_another_thread_takes_its_first_sample():
    assert subprocess.run([sys.executable, "-c", FORK_IN_AN_IMPORT], check=False).returncode == 7


def test_threads_that_plan_and_sample_at_once():
    def run(k):
        texts = f"exp(-1/{k})", f"poisson(pi*{k})", f"discrete_gaussian({k}*sqrt(2))"
        return [bs.sample(text, 30, seed=k).tolist() for text in texts]

    settings, interval = (sys.getrecursionlimit(), flint.ctx.prec), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(run, range(2, 8)))
    finally:
        sys.setswitchinterval(interval)
    assert together == list(map(run, range(2, 8)))
    assert (sys.getrecursionlimit(), flint.ctx.prec) == settings
