"""Coins that are Python objects. Each is tossed no more than the dealer asks."""

from __future__ import annotations

import inspect
import itertools
import time
from collections.abc import (
    AsyncIterable,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Set,
    Sized,
)
from typing import Any

import numpy as np
import trio

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import InputFormatError, SourceEnded, UsageError
from buffon_stream.runtime.nurseries import call_user
from buffon_stream.runtime.sharing import in_thread
from buffon_stream.sources.decoding import checked
from buffon_stream.sources.spellings import toss_of_value
from buffon_stream.sources.watching import Watch

_TIME_SLICE = 0.02  # seconds spent on a user's code before the run can be cancelled
_ARRAY_PIECE = 1 << 20
_SCALARS = (bool, int, float, str, np.generic)


def takes_a_count(function: Callable[..., Any]) -> bool:
    """A callable with one required argument is asked for that many tosses at once."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    required = [p for p in parameters if p.default is p.empty and p.kind in positional]
    if len(required) > 1:
        raise UsageError("a coin's function must take no argument, or the number of tosses")
    return bool(required)


def async_tosser(coin: Any) -> Callable[[int], Awaitable[Any]] | None:
    """For an async coin, what gives its next item when so many tosses are wished for."""
    if inspect.isasyncgenfunction(coin):
        coin = coin()
    if isinstance(coin, AsyncIterable):
        items = aiter(coin)
        return lambda _: anext(items)
    if inspect.iscoroutinefunction(coin):
        return coin if takes_a_count(coin) else lambda _: coin()
    return None


class PythonCoin:
    """A callable, an array, an iterable or an async iterable. An item is a toss, or many."""

    is_stalled = False

    def __init__(self, coin: Any, label: str, watch: Watch, is_inline: bool) -> None:
        """`is_inline` runs users' plain functions in Trio's thread, and not in a worker."""
        self._label = label
        self._watch = watch
        self._is_inline = is_inline
        self._fails_early = False  # `sample` refuses a bad array however little of it is needed
        self._is_function = callable(coin)
        self._count = self._wish = 0
        self._failure: Exception | None = None
        self._next_async = async_tosser(coin)
        self._items: Iterator[Any] = iter(())
        if self._next_async:
            return
        if inspect.isgeneratorfunction(coin) and not takes_a_count(coin):
            self._items = coin()
        elif isinstance(coin, Mapping | set | frozenset | bytes | bytearray):
            raise UsageError(f"{label} cannot be a {type(coin).__name__}. Give a list or an array")
        elif hasattr(coin, "__array__") or isinstance(coin, list | tuple):
            self._items = self._pieces(coin)
            self._fails_early = is_inline
        elif isinstance(coin, Iterable):
            self._items = iter(coin)
        elif callable(coin):
            call = (lambda: coin(self._wish)) if takes_a_count(coin) else coin
            self._items = itertools.starmap(call, itertools.repeat(()))
        else:
            raise UsageError(
                f"{label} must be a callable, an array, an iterable or a path, not "
                f"{type(coin).__name__}. For a coin of known bias, write coin(c) in the expression"
            )

    def _pieces(self, coin: Any) -> Iterator[Any]:
        if not isinstance(coin, Sized) or getattr(coin, "shape", None) == ():
            raise UsageError(f"{self._label} is a single value, not a row of tosses")
        rows = coin if isinstance(coin, list | tuple | np.ndarray) else np.asarray(coin)
        return (rows[start : start + _ARRAY_PIECE] for start in range(0, len(rows), _ARRAY_PIECE))

    async def read(self, wish: int) -> Bits:
        while not (bits := await self._read(wish)):
            await trio.lowlevel.checkpoint()
        return bits

    async def _read(self, wish: int) -> Bits:
        if self._failure:
            raise self._failure
        self._wish = wish
        if self._next_async:
            items = await self._gather_async(self._next_async)
        elif self._is_inline:
            await trio.lowlevel.checkpoint()
            items = self._gather()
        else:
            items = await in_thread(self._gather, abandon=True)
        if not items:
            raise self._failure or SourceEnded(
                f"{self._label} ran out after {self._count:,} tosses"
            )
        return self._watch.see(self._bits(items))

    def _gather(self) -> list[Any]:
        items, deadline = [], time.monotonic() + _TIME_SLICE
        try:
            for item in self._items:
                items.append(item)
                is_batch = not isinstance(item, _SCALARS)
                if is_batch or len(items) == self._wish or time.monotonic() > deadline:
                    break
        except Exception as failure:  # the tosses before it are still good
            self._failure = failure
        return items

    async def _gather_async(self, next_item: Callable[[int], Awaitable[Any]]) -> list[Any]:
        """One item, so that a toss never waits for a later one that may not come."""
        try:
            return [await call_user(next_item, self._wish)]
        except (StopAsyncIteration, trio.EndOfChannel):
            return []

    def _bits(self, items: list[Any]) -> Bits:
        """The tosses up to the first fault, which is kept for the next read."""
        if isinstance(items[-1], _SCALARS):
            return self._good_start(items)[0]
        batch = items.pop()
        bits, is_whole = self._good_start(items)
        if not is_whole:
            return bits
        if not isinstance(batch, Sized):
            lazy, batch = batch, []
            try:
                batch.extend(lazy if isinstance(lazy, Iterable) else [lazy])
            except Exception as failure:
                self._failure = failure
        more, _ = self._good_start(batch)
        if not more and self._is_function and not self._failure:
            problem = f"{self._label} gave an empty batch after {self._count:,} tosses"
            self._failure = SourceEnded(problem)
        return Bits.join([bits, more])

    def _good_start(self, row: Any) -> tuple[Bits, bool]:
        """The tosses that a row starts with, and whether those are all of it."""
        try:
            if np.ma.is_masked(row):
                raise InputFormatError(f"{self._label} has masked values, which are not tosses")
            bits, is_whole = checked(self._array(row), self._label, self._count), True
        except InputFormatError as failure:
            if self._fails_early:
                raise
            tosses = map(toss_of_value, row if getattr(row, "ndim", 1) == 1 else ())
            good = list(itertools.takewhile(lambda toss: toss is not None, tosses))
            is_row = not isinstance(row, Mapping | Set | bytes)
            bits, is_whole = Bits.from_bools(np.array(good * is_row, bool)), False
            self._failure = failure
        self._count += bits.count
        return bits, is_whole

    def _array(self, items: Any) -> Any:
        try:
            values = np.asarray(items)
        except ValueError:
            values = np.empty((2, 2))
        if values.dtype.kind == "U" and isinstance(items, list | tuple):
            values = np.array(items, object)  # NumPy would turn the numbers among them into text
        if values.ndim > 1 and values.size != len(values):
            raise InputFormatError(f"{self._label} must give one row of tosses, not a table")
        return values.reshape(-1)

    def close(self) -> None:
        """The object is the caller's, so it stays open."""
