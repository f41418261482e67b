"""Turns NumPy's kinds of seed into text. Seeded samples depend on every character of it."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from buffon_stream.errors import ParameterTypeError

_MOST_BITS = 8192  # of an integer that is its own text


def bit_generator_of(seed: Any) -> Any:
    """Give the bit generator of a NumPy `Generator` or `RandomState`, or else the seed itself."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return seed._bit_generator  # type: ignore[union-attr]
    return seed


def seed_text(seed: Any) -> Any:
    """Turn a seed that only NumPy's interface takes into text. Any other seed stays as it is."""
    if isinstance(seed, bool):
        return int(seed)
    if isinstance(seed, int) and seed > 0 and seed.bit_length() > _MOST_BITS:
        return f"integer {hashlib.sha256(hex(seed).encode()).hexdigest()}"
    if isinstance(bits := bit_generator_of(seed), np.random.BitGenerator):
        # Drawing moves it on, so it never gives one seed twice. A word has 32 bits or more.
        return f"BitGenerator {bits.random_raw(8).tolist()}"
    if isinstance(seed, list | tuple | range) or (isinstance(seed, np.ndarray) and seed.ndim):
        try:
            seed = np.random.SeedSequence(seed)
        except (TypeError, ValueError) as error:
            raise ParameterTypeError(
                f"a seed's items must be integers from 0 up: {error}"
            ) from None
    if hasattr(seed, "generate_state"):
        return f"SeedSequence {seed.generate_state(8).tolist()}"
    return seed
