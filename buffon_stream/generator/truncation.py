"""Checks the arguments of `Generator.truncated_normal`, whose bounds may be infinite."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from buffon_stream.algebra.domains import COUNT, FINITE, POSITIVE, Domain
from buffon_stream.generator.engine import Engine
from buffon_stream.generator.method_help import documented
from buffon_stream.generator.methods import Method
from buffon_stream.generator.parameters import as_floats_or_exact, checked, refuse, result_shape
from buffon_stream.laws.families import Family
from buffon_stream.laws.samplers.ranged_laws import HAS_HIGH, HAS_LOW, normal_within

F = TypeVar("F", bound=Callable[..., Any])

_LOW = Domain("a number, or -inf", -math.inf)
_HIGH = Domain("a number, or inf", high=math.inf)
_DOMAINS = {"loc": FINITE, "scale": POSITIVE, "low": FINITE, "high": FINITE, "ends": COUNT}
_METHOD = Method(Family("truncated_normal", normal_within, _DOMAINS))
_MEANINGS = {
    "loc": "The mean before truncation: a number or an array. It must be finite.",
    "scale": "The standard deviation before truncation. It must be finite and positive.",
    "low": "The least value, in the units of the samples. It may be -inf.",
    "high": "The greatest value, which must be above `low`. It may be inf.",
    "size": "The shape of the result. By default it is that of the parameters, broadcast.",
}
_RETURNS = """\
An array of float64, or a float if there is no shape to give it.
Each is an exact real, rounded once."""
_EXAMPLE = """\
>>> samples = bs.default_rng(1).truncated_normal(0, 1, [0, 5, 1000], float("inf"))
>>> (samples >= [0, 5, 1000]).tolist()
[True, True, True]"""


def documented_method(method: F) -> F:
    """Complete the help of `truncated_normal`."""
    return documented(method, _MEANINGS, Returns=_RETURNS, Example=_EXAMPLE)


def truncated_normal(engine: Engine, size: Any, loc: Any, scale: Any, low: Any, high: Any) -> Any:
    """Draw normals within bounds. The sampler is told which ends exist, and gets 0 for the rest."""
    loc, scale = checked("loc", loc, FINITE), checked("scale", scale, POSITIVE)
    low = as_floats_or_exact(checked("low", low, _LOW))
    high = as_floats_or_exact(checked("high", high, _HIGH))
    low, high = (
        end if end.dtype == object else end.astype(float, copy=False) for end in (low, high)
    )
    result_shape(size, [array.shape for array in (loc, scale, low, high)])
    if np.any(is_empty := low >= high):
        refuse("high", high, is_empty, "above low, or the range is empty")
    ends: Any = 0
    values = [loc, scale]
    for end, flag, infinity in (low, HAS_LOW, -math.inf), (high, HAS_HIGH, math.inf):
        is_finite = np.asarray(end != infinity, bool)
        has_all = is_finite.all()
        ends = ends + (flag if has_all else flag * is_finite)
        values.append(end if has_all else np.where(is_finite, end, 0))
    values.append(np.asarray(ends, np.int64))
    return _METHOD.draw(engine, size, [v if v.ndim else v.item() for v in values])
