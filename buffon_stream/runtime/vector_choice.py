"""Choosing the vector kernels with which to try a sampler's rows.

A vector kernel serves one likely path, which may depend on the arguments: a gamma variate of a
small shape takes another path than one of a large shape. A kernel that does not suit its rows
gives up after a few dozen of them. So the kernels that are known are simply tried in turn, and a
new path is sought only when enough rows have gone without one to repay the search.

None of this can change a sample.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from buffon_stream.errors import choose_from
from buffon_stream.lanes.compiled_frame import Entry
from buffon_stream.lanes.frame_layout import Shape
from buffon_stream.laws.samplers.sampler import Reals, Sampler

FEWEST_ROWS = 48  # in a call, below which vectors are not tried
_WORTH_A_SEARCH = 1 << 17  # rows. A search takes some milliseconds
_WORTH_COMPILING = 1 << 20  # rows. Compiling takes a tenth of a second or so, once on a computer
_MOST_KERNELS = 4  # for one sampler and layout
_ROW_KINDS = {"real", "whole", "row"}
Aside: TypeAlias = Callable[[Callable[[], Any]], Any]  # runs slow work where it holds up no other


class _Kernels:
    """The vector kernels of one sampler, for one layout of its arguments. The best comes first."""

    def __init__(self) -> None:
        self.known: tuple[Entry, ...] = ()
        self.unserved_rows = 0
        self.next_search = _WORTH_A_SEARCH


_kernels: dict[tuple[Any, ...], _Kernels] = {}


def _layout(value: Any) -> tuple[Any, int]:
    """Say how an argument lies in memory, and how many parts each of its numbers has."""
    if isinstance(value, np.ndarray):
        return {0: "shared", 8: "packed"}.get(value.strides[0], "spread"), 1
    if isinstance(value, Reals):
        return "spread" if len(value.balls) > 1 else "shared", 3
    return "shared", 1


def vector_cap() -> str:
    """Read BUFFON_VECTORS, which names the widest instructions that may be used."""
    cap = os.environ.get("BUFFON_VECTORS") or "avx512"
    choose_from("BUFFON_VECTORS", cap, ("off", "avx2", "avx512"))
    return cap


def _search(
    sampler: Sampler, shape: Shape, values: Sequence[Any], cap: str, may_compile: bool
) -> Entry | None:
    """Find the likely path at these arguments, and give its kernel."""
    from buffon_stream.lanes.jit.code_cache import vector_entry, vector_unit
    from buffon_stream.lanes.likely_path import TRIAL_ROWS, Argument, likely_path

    def argument(kind: str, value: Any) -> Argument:
        if kind == "array":
            return Argument("shared", [value])
        rows = value.balls if isinstance(value, Reals) else np.reshape(value, (-1, 1))
        trials = rows[np.arange(TRIAL_ROWS) * len(rows) // TRIAL_ROWS]
        return Argument(_layout(value)[0], list(trials.T))

    kinds = _ROW_KINDS | {"array"} if sampler.arrays_start_with_length else _ROW_KINDS
    if not vector_unit(cap) or not kinds.issuperset(sampler.kinds):
        return None
    arguments = list(map(argument, sampler.kinds, values))
    path = likely_path(shape.children[-1], arguments, sampler.takes_bare_floats)
    return vector_entry(path, cap, may_compile) if path else None


def candidates(
    sampler: Sampler,
    shape_of: Callable[[Sampler], Shape],
    values: Sequence[Any],
    count: int,
    aside: Aside,
) -> Iterator[Entry]:
    """Yield the kernels to try on these rows. The caller stops as soon as one has finished them."""
    key = sampler, (cap := vector_cap()), *map(_layout, values)
    kernels = _kernels.get(key) or _kernels.setdefault(key, _Kernels())
    for place, entry in enumerate(known := kernels.known):
        if place:
            kernels.known = entry, *known[:place], *known[place + 1 :]
        yield entry
    kernels.unserved_rows += count
    if kernels.unserved_rows >= kernels.next_search:
        kernels.next_search = max(2 * kernels.unserved_rows, _WORTH_COMPILING)
        may_compile = kernels.unserved_rows >= _WORTH_COMPILING
        found = aside(partial(_search, sampler, shape_of(sampler), values, cap, may_compile))
        if found and found not in known:
            kernels.known = found, *known[: _MOST_KERNELS - 1]
            kernels.unserved_rows, kernels.next_search = 0, _WORTH_A_SEARCH
            yield found
