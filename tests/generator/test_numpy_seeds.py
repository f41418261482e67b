"""`default_rng` takes every seed that NumPy's does."""

import json
import pickle

import numpy as np
import pytest
from support.helpers import ROOT

import buffon_stream as bs

STORED = ROOT / "tests" / "stored"
SEEDS = json.loads((STORED / "numpy-seeds-1.json").read_text())
NAMES = vars(np.random) | {"np": np}


def test_seeds_give_their_stored_bits_and_no_two_the_same():
    drawn = {seed: bs.default_rng(eval(seed, NAMES)).bytes(16).hex() for seed in SEEDS}
    assert drawn == SEEDS
    assert len(set(drawn.values())) == len(drawn)


@pytest.mark.parametrize(
    "pair",
    [
        "True, 1",
        "range(3), [0, 1, 2]",
        "default_rng(1), PCG64(1)",
        "RandomState(SFC64(1)), SFC64(1)",
    ],
)
def test_seeds_that_are_one_to_numpy_are_one_to_us(pair):
    first, second = eval(pair, NAMES)
    assert bs.default_rng(first).bytes(16) == bs.default_rng(second).bytes(16)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.PCG64, np.random.RandomState])
def test_a_numpy_generator_never_gives_one_seed_twice(make):
    theirs = make()
    assert bs.default_rng(theirs).bytes(16) != bs.default_rng(theirs).bytes(16)


def test_our_generator_comes_back_from_every_wrapper():
    bits = (adapter := (rng := bs.default_rng()).as_numpy()).bit_generator
    for seed in rng, adapter, bits, np.random.Generator(bits), np.random.RandomState(bits):
        assert bs.default_rng(seed) is rng
    with pytest.raises(bs.ParameterError, match="not both"):
        bs.default_rng(adapter, entropy="os")


def test_a_stored_adapter_goes_on():
    """It was `default_rng(1).as_numpy()`, after 1,020 words and the reading of `seed_seq`."""
    adapter = pickle.loads((STORED / "numpy-adapter-1.pickle").read_bytes())
    fresh = bs.default_rng(1).as_numpy()
    fresh.bit_generator.random_raw(1020)
    stream = bs.default_rng(1).bytes(8 * 1030)
    words = np.frombuffer(stream, "<u8").tolist()
    for bits in adapter.bit_generator, fresh.bit_generator:
        assert bits.seed_seq.entropy == int.from_bytes(stream[8 * 1024 : 8 * 1028], "little")
        assert bits.random_raw(6).tolist() == words[1020:1024] + words[1028:]


def test_a_class_of_bit_generators_is_no_seed():
    with pytest.raises(bs.ParameterError, match="a seed is"):
        bs.default_rng(np.random.PCG64)
