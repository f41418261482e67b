"""`as_numpy`: its methods, the C functions under it, and its copies, forks and children."""

import copy
import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import buffon_stream as bs
from buffon_stream.generator.engine import Engine

COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def stream(seed, count):
    return np.frombuffer(bs.default_rng(seed).bytes(8 * count), "<u8")


def next_of(adapter):
    """Draw by each of the ways in which a library may."""
    bits = adapter.bit_generator
    seeded = np.random.default_rng(bits.seed_seq.spawn(1)[0]).bytes(16)
    return [bits.random_raw(2).tobytes(), adapter.bytes(16), seeded, adapter.spawn(1)[0].bytes(16)]


def in_a_fork(work):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            os.write(writer, pickle.dumps(work()))
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(child, 0)
    with open(reader, "rb") as pipe:
        return pickle.load(pipe)


@pytest.fixture
def bits_file(tmp_path):
    (path := tmp_path / "bits.bin").write_bytes(np.random.default_rng(1).bytes(5000))
    return path


def test_every_method_is_ours_on_the_same_stream():
    rng, twin = bs.default_rng(1), bs.default_rng(1)
    adapter = rng.as_numpy()
    assert isinstance(adapter, np.random.Generator)
    assert np.random.default_rng(adapter) is adapter
    for name in set(dir(np.random.Generator)) & set(dir(rng)) - {"spawn"}:
        assert name[0] == "_" or getattr(adapter, name) == getattr(rng, name)
    assert [adapter.normal(), rng.normal(), adapter.discrete_laplace(9)] == [
        twin.normal(), twin.normal(), twin.discrete_laplace(9),
    ]  # fmt: skip


def test_a_method_that_we_lack_is_not_numpys(monkeypatch):
    monkeypatch.delattr(bs.Generator, "gumbel")
    with pytest.raises(AttributeError, match="no exact gumbel"):
        bs.default_rng(1).as_numpy().gumbel()


def test_the_c_functions_deal_the_streams_words():
    bits, words = bs.default_rng(1).as_numpy().bit_generator, stream(1, 5003).tolist()
    c = bits.ctypes
    assert c.next_uint64(c.state) == words[0]
    assert c.next_uint32(c.state) == words[1] % 2**32
    assert c.next_double(c.state) == (words[2] >> 11) / 2**53
    assert bits.random_raw(5000).tolist() == words[3:]


def test_threads_that_take_no_lock_get_no_word_twice():
    rng = bs.default_rng(1)
    shared = rng.as_numpy().bit_generator

    def draw(number):
        if number == 0:
            return np.frombuffer(b"".join(rng.bytes(800) for _ in range(3000)), "<u8")
        if number == 1:
            return rng.as_numpy().bit_generator.random_raw(300_000)
        # These two take different locks, and both let go of the GIL.
        if number == 2:
            return shared.random_raw(300_000)
        return np.random.Generator(shared).integers(2**64, size=300_000, dtype=np.uint64)

    with ThreadPoolExecutor(4) as pool:
        words = np.sort(np.concatenate(list(pool.map(draw, range(4)))))
    assert (words[1:] != words[:-1]).all()
    whole = np.sort(stream(1, 2_000_000))
    assert (whole[np.searchsorted(whole, words)] == words).all()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_an_exception_in_a_refill_gives_no_junk_and_is_raised_afterwards(monkeypatch, failure):
    expected, calls, take = (stream(1, 5000) >> 11) / 2**53, [], Engine.take_bytes

    def fail_twice(engine, count):
        calls.append(count)
        if len(calls) in (2, 3):
            raise failure
        return take(engine, count)

    monkeypatch.setattr(Engine, "take_bytes", fail_twice)
    inexact, out = np.random.Generator(bs.default_rng(1).as_numpy().bit_generator), np.zeros(5000)
    with pytest.raises(failure):
        inexact.random(out=out)
        os.getpid()
    assert (out == expected).all()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(inexact.random).result(60)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_a_real_signal_gives_no_junk():
    inexact, out = (
        np.random.Generator(bs.default_rng(1).as_numpy().bit_generator),
        np.zeros(1 << 21),
    )
    earlier = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, 0.002)
            while True:
                inexact.random(out=out)
    finally:
        signal.signal(signal.SIGPROF, earlier)
    assert out.all()
    assert len(np.unique(out)) == len(out)


@pytest.mark.parametrize("copied", COPIES)
def test_a_copy_repeats_only_a_seed(copied):
    for options in {"seed": 1}, {}, {"entropy": "os"}:
        next_of(adapter := bs.default_rng(**options).as_numpy())
        twin = copied(adapter)
        assert type(twin) is type(adapter)
        same = [a == b for a, b in zip(next_of(twin), next_of(adapter), strict=True)]
        assert same == ["seed" in options] * 4
        bits = adapter.bit_generator
        assert (copied(bits).random_raw() == bits.random_raw()) == ("seed" in options)


@forks
@pytest.mark.parametrize("options", [{"seed": 1}, {}, {"entropy": "os"}])
def test_a_fork_repeats_only_a_seed(options):
    next_of(adapter := bs.default_rng(**options).as_numpy())
    theirs = in_a_fork(lambda: next_of(adapter))
    same = [a == b for a, b in zip(theirs, next_of(adapter), strict=True)]
    assert same == ["seed" in options] * 4


@forks
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_fork_does_not_wait_for_another_threads_lock():
    bits = bs.default_rng(1).as_numpy().bit_generator
    (holder := threading.Thread(target=bits.lock.acquire)).start()
    holder.join()
    assert in_a_fork(lambda: bits.lock.acquire(timeout=1))


def test_the_state_restores_only_a_seed():
    for seed in 1, None:
        adapter = bs.default_rng(seed).as_numpy()
        (bits := adapter.bit_generator).random_raw(5)
        state, first = bits.state, next_of(adapter)
        bits.state = state
        same = [a == b for a, b in zip(first, next_of(adapter), strict=True)]
        assert same[:3] == [seed == 1] * 3
        assert not same[3]  # a child is never given twice
    with pytest.raises(ValueError, match="state must be"):
        bits.state = np.random.PCG64(1).state


def test_children_are_the_generators_own():
    rng, expected = bs.default_rng(1), [child.normal() for child in bs.default_rng(1).spawn(3)]
    children = [*rng.as_numpy().spawn(1), *rng.spawn(1), *rng.as_numpy().spawn(1)]
    assert [child.normal() for child in children] == expected
    assert isinstance(children[0], np.random.Generator)
    seeds = [rng.as_numpy().bit_generator.seed_seq.entropy for _ in range(2)]
    assert seeds[0] != seeds[1]


def test_the_bits_live_as_long_as_their_user_and_no_longer():
    alive = weakref.ref(rng := bs.default_rng(1))
    legacy = np.random.RandomState(rng.as_numpy().bit_generator)
    del rng
    gc.collect()
    assert (legacy.random_sample(3000) == (stream(1, 3000) >> 11) / 2**53).all()
    del legacy
    assert alive() is None


def test_a_source_that_can_end_is_refused(bits_file):
    with pytest.raises(bs.UsageError, match="stretch=True"):
        bs.default_rng(entropy=bits_file).as_numpy()


@forks
def test_a_stretched_source_has_children_but_no_copy_or_fork(bits_file):
    adapter = bs.default_rng(entropy=bits_file, stretch=True).as_numpy()
    assert len(set(next_of(adapter))) == 4
    with pytest.raises(bs.UsageError, match="no copy"):
        copy.copy(adapter)
    bits = adapter.bit_generator

    def refusals():
        calls = adapter.normal, bits.random_raw, np.random.Generator(bits).random
        calls += (lambda: bits.seed_seq,)
        for call in calls:
            with pytest.raises(bs.RunError, match="cannot cross a fork"):
                call()
        return len(calls)

    assert in_a_fork(refusals) == 4


@forks
def test_c_code_that_cannot_be_refused_is_stopped_and_gets_no_word(bits_file):
    program = """
import os, resource, sys, buffon_stream as bs
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
bits = bs.default_rng(entropy=sys.argv[1], stretch=True).as_numpy().bit_generator
bits.random_raw()
if os.fork():
    os.wait()
else:
    print(bits.ctypes.next_uint64(bits.ctypes.state))
"""
    done = subprocess.run([sys.executable, "-c", program, bits_file], capture_output=True)
    assert not done.stdout
    assert b"cannot cross a fork" in done.stderr


def test_numba_is_told_what_to_do_and_is_not_imported():
    program = """
import sys, buffon_stream as bs
bs.default_rng(1).as_numpy().bit_generator.random_raw()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    import numba

    uniform = numba.njit(lambda rng: rng.random())
    with pytest.raises(numba.TypingError, match=r"pass the array.*as_numpy\(\).*inexact"):
        uniform(bs.default_rng(1))
    assert uniform(bs.default_rng(1).as_numpy()) == (int(stream(1, 1)[0]) >> 11) / 2**53
