"""Gives one of our generators NumPy's own types, for libraries that check them.

Pickles hold this module's path, so it cannot move.
"""

from __future__ import annotations

import _thread
import copy
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from buffon_stream.errors import ParameterError, RunError, UsageError
from buffon_stream.platforms import on_fork

_NOTHING_HELD = {"unread": (), "seed_seq": None}
_ALIVE: weakref.WeakSet[StreamBits] = weakref.WeakSet()


class _Lock(_thread.RLock):  # type: ignore[misc]
    """The lock that NumPy takes before it asks for words, which is the last place to raise.

    Raising from `capsule` would crash NumPy, and from `ctypes` would crash Numba.
    """

    is_cut_off = False

    def check(self) -> None:
        if self.is_cut_off:
            raise RunError("a generator on a file or device cannot cross a fork")

    @property  # since a method could be interrupted with the lock held
    def __enter__(self) -> Any:  # type: ignore[override]
        self.check()
        return self.acquire


class StreamBits(np.random.BitGenerator):
    """A NumPy bit generator that takes its words from the stream of `generator`.

    Libraries make more of a type by calling it with a seed, so a subclass says how to do that.
    """

    default_rng: ClassVar[Callable[[Any], Any]]

    def __init__(self, seed: Any = None) -> None:
        from buffon_stream.generator.word_dealer import WordDealer

        self.generator = type(self).default_rng(seed)
        if not self.generator._engine.entropy.is_keyed:
            raise UsageError(
                "as_numpy needs a source that cannot end or fail, since NumPy's C code could not "
                "be told. For a file, a device or rdseed, make the generator with stretch=True"
            )
        super().__init__(np.random.bit_generator.SeedlessSeedSequence())  # type: ignore[arg-type]
        self._dealer = WordDealer(self.capsule, self.generator.bytes)
        self._lock = _Lock()
        self._sequence = seed if isinstance(seed, np.random.SeedSequence) else None
        _ALIVE.add(self)

    @property
    def _is_seeded(self) -> bool:
        return self.generator._engine.entropy.seed is not None

    @property
    def lock(self) -> Any:  # type: ignore[override]
        return self._lock

    def random_raw(self, size: Any = None, output: Any = True) -> Any:
        """Give words of 64 bits from the stream."""
        self._lock.check()
        return super().random_raw(size, output)

    @property
    def seed_seq(self) -> np.random.SeedSequence:
        """A seed for other generators, which is drawn from the stream when it is first read."""
        with self._lock:
            if self._sequence is None:
                entropy = int.from_bytes(self.generator.bytes(32), "little")
                self._sequence = np.random.SeedSequence(entropy, pool_size=8)
            return self._sequence

    _seed_seq = seed_seq  # as SciPy and Dask call it

    def spawn(self, n_children: int) -> list[Self]:
        """Give the bit generators of the generator's next children."""
        return [type(self)(child) for child in self.generator.spawn(n_children)]

    @property
    def state(self) -> Any:
        """The place in a seed's stream. With no seed it holds no bits, and restores none."""
        state = self.generator.__getstate__() | self.__getstate__()
        del state["children"]  # or setting the state would give the same children again
        return {"bit_generator": type(self).__name__, "state": state}

    @state.setter
    def state(self, value: Any) -> None:
        if not isinstance(value, dict) or value.get("bit_generator") != type(self).__name__:
            raise ParameterError(f"the state must be that of a {type(self).__name__}")
        state, children = value["state"], self.generator._children
        self.generator.__setstate__(state | {"children": 0})
        self.generator._children = children
        self.__setstate__(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.generator,), self.__getstate__()

    def __getstate__(self) -> Any:
        """Give what has been taken from the stream and not used up, if it may be used again."""
        if not self._is_seeded:
            return _NOTHING_HELD
        sequence = self._sequence and self._sequence.state
        return {"unread": self._dealer.unread().tolist(), "seed_seq": sequence}

    def __setstate__(self, held: Any) -> None:
        self._dealer.replace_unread(held["unread"])
        self._sequence = held["seed_seq"] and np.random.SeedSequence(**held["seed_seq"])

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def _after_fork(self) -> None:
        locks: Any = self._lock, super().lock  # `random_raw` takes the second
        for lock in locks:
            lock._at_fork_reinit()
        self._lock.is_cut_off = self.generator._engine.entropy.stretch
        if not self._is_seeded:
            self.__setstate__(_NOTHING_HELD)


class NumpyGenerator(np.random.Generator):
    """A `numpy.random.Generator` whose methods are those of the generator under its bits."""

    bit_generator: StreamBits

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"the result of as_numpy has no {name!r}")
        return getattr(self.bit_generator.generator, name)

    def __repr__(self) -> str:
        return f"{self.bit_generator.generator!r}.as_numpy()"

    __str__ = __repr__

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.bit_generator,)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)


def _ours(name: str) -> property:
    return property(lambda self: getattr(self.bit_generator.generator, name))


# Every one is hidden, so that a method of a later NumPy raises and does not sample inexactly.
for _name in vars(np.random.Generator):
    if not _name.startswith("_") and _name not in ("bit_generator", "spawn"):
        setattr(NumpyGenerator, _name, _ours(_name))


def _after_fork() -> None:
    for bits in _ALIVE:
        bits._after_fork()


on_fork(after_in_child=_after_fork)
