"""Samples the Poisson, binomial, hypergeometric and discrete Gaussian laws under one envelope.

Let g(j) be the log of the mass at j steps from the mode, over the mode's. In each law, a step
outwards multiplies the mass by at most 1/(1 + i/v) after i steps, where v is about the variance.
For the Gaussian that is exp(-i/v) ≤ 1/(1 + i/v). The others divide by factorials. One that is (C -
1)! at the mode gives C/(C + i) or less, and their product is at most 1/(1 + i/v) for 1/v = Σ 1/C.

As log(1 + x) ≥ 2x/(2 + x), it follows that g(j) ≤ -J*(J - 1)/(2v + J), where J = |j|.

The envelope is 1 up to 2w, and then halves every w. At J = t*w with t ≥ 2 it needs
J*(J - 1) ≥ (t - 1)*log(2)*(2v + J). Since t**2 ≥ 4*(t - 1), w**2 ≥ 0.347*v + 0.85*w is enough, and
w ≥ 0.6*√v + 1 gives that with 3% of v to spare.

v and the mode are worked out in plain floats, which every CPU rounds alike. So the first step from
the mode may raise the mass, by a factor under 1 + 2**-48. Then g(j) gains under J*2**-48, with w
below 2**32. `_MARGIN` covers that up to J = 2**38, and beyond it the spare 3% of a term that grows
as J.
"""

from __future__ import annotations

from flint import arb

from buffon_stream.algebra.intervals import float_balls
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    leave_to_arb_unless,
    less,
    log1p,
    log_of_power_of_two,
    root,
    rough,
    stirling_rest,
)
from buffon_stream.algebra.intervals.float_series import Table
from buffon_stream.lanes import lowest, take
from buffon_stream.lanes.traced_floats import apart, in_floats
from buffon_stream.laws.samplers.float_shortcuts import is_clearly_positive, leans_positive
from buffon_stream.laws.samplers.selections import below
from buffon_stream.laws.samplers.ziggurats import standard_exponential

_MARGIN = 2.0**-10
_RUN_FLIPS = 8  # searched at once for the head that ends a run
_EXACT = 1 << 52  # a float holds every integer near those below this
_SHORT = 1 << 31  # the product of two integers below this is far from overflowing
ABSENT = 0  # in place of a factorial that a law does not have
_SMOOTH = 8  # from here on, a factorial is close enough to its parabola to try that first
TABULATED = 2048  # log Γ(n) is looked up for each n below this
_LOG_GAMMAS = Table(lambda n: arb(max(n, 1)).lgamma(), TABULATED)


def step_width(spread: float) -> int:
    """Give the width w of the envelope's steps, where `spread` is √v."""
    return int(0.6 * spread) + 2


def propose(flip: Flips, width: int) -> tuple[int, Real]:
    """Draw an offset j under the envelope, and a level. Keep j if the level + g(j) is positive."""
    cell, run, further = below(flip, 6 * width), take(flip, _RUN_FLIPS), 0
    while run == 0:
        run, further = take(flip, _RUN_FLIPS), further + _RUN_FLIPS
    further += lowest(run)
    if further | width >= _SHORT:
        leave_to_arb_unless((further + 3.0) * width < 2.0**63 - 2.0**20)
    is_beyond = (cell >= 4 * width) * 1  # it is multiplied in, as a CPU could not foresee a branch
    j = (cell >> 1) + is_beyond * further * width
    lift = log_of_power_of_two(is_beyond * (further + 1)) - _MARGIN
    return j ^ -(cell & 1), rough(standard_exponential(flip)) + lift


@apart
def bend(c: int, j: int) -> Real:
    """Give log(Γ(c + j)/Γ(c)) - j*log(c), in a form that does not cancel."""
    if c == ABSENT:
        return rough(0.0)
    leave_to_arb_unless(c * 1.0 + j < 2.0**63 - 2.0**20)
    main = (rough(c + j) - 0.5) * log1p(rough(j) / c) - j
    return main + (stirling_rest(c + j) - stirling_rest(c))


def _inverse(c: int) -> float:
    return 0.0 if c == ABSENT else 1.0 / (c * 1.0)


def width_at_mode(up: int, up2: int, down: int, down2: int) -> int:
    """Give the width of the steps for a law that has these factorials at its mode."""
    ups, downs = _inverse(up) + _inverse(up2), _inverse(down) + _inverse(down2)
    return step_width(root(1.0 / (ups + downs)))


def width_for_one(up: int) -> int:
    """Give `width_at_mode` for a single factorial, mostly without waiting for its two divisions.

    They move the root by under 2**-51 of itself, and `step_width` keeps order.
    """
    spread = root(up * 1.0)
    width = step_width(spread * (1 - 2.0**-48))
    if width == step_width(spread * (1 + 2.0**-48)):
        return width
    return width_at_mode(up, ABSENT, ABSENT, ABSENT)


def offset_from_mode(
    flip: Flips, width: int, tilt: Real, up: int, up2: int, down: int, down2: int
) -> int:
    """Draw an offset j from the mode, with weight (1 + tilt)**j / exp(the sum of four bends). Those
    are the bends of each `up` by j, and of each `down` by -j. The width is `width_at_mode`.

    A bend is Σ log(1 + i/C), over i from 0 to j - 1 or, negated, from j to -1. Each term is within
    i**2 / (2C*(C - J)) of i/C, so the bend is within (J + 1)**3 / (6C*(C - J)) of j*(j - 1)/2C.
    Where every C ≥ 8, the tilt is above -1/2, so its log1p is within tilt**2 of it. Those bounds
    settle most trials, and never change which are kept. The parabola is summed in plain floats, off
    by under 2**-49 * (J + 1)**2 / C. Its bound allows for that, and has 2% to spare for its own.
    """
    ups, downs = _inverse(up) + _inverse(up2), _inverse(down) + _inverse(down2)
    fewest_up, fewest_down = min(up, up2 or up), min(down, down2 or down)
    least = min(fewest_up, fewest_down or fewest_up)
    smooth_reach = min(least, _EXACT) if least >= _SMOOTH else 0
    while True:
        j, level = propose(flip, width)
        if abs(j) < smooth_reach:
            x, size = j * 1.0, abs(j) + 1.0
            parabola = (x * 0.5) * (x * (ups + downs) + (downs - ups))
            bend_doubt = size * size * (ups + downs) * (size / (least - abs(j)) * 0.17 + 2.0**-48)
            room = level - parabola
            # A CPU cannot foresee this branch, so it is taken before the radii are worked out.
            if leans_positive(room):
                if is_clearly_positive(room, tilt, x, bend_doubt):
                    return j
            elif is_clearly_positive(-room, -tilt, x, bend_doubt):
                continue
        elif j <= -fewest_up or (fewest_down != ABSENT and j >= fewest_down):
            continue
        bends = bend(up, j) + bend(up2, j) + bend(down, -j) + bend(down2, -j)
        if less(bends, level + _log_tilt(tilt) * j):
            return j


@apart
def _log_tilt(tilt: Real) -> Real:
    return log1p(tilt)


@in_floats(lambda n: float_balls.rough(_LOG_GAMMAS.at(n)))
def _log_gamma(n: int) -> Real:
    return _LOG_GAMMAS.exact(n)


def _log_gammas(a: int, b: int, c: int, d: int) -> Real:
    return (_log_gamma(a) + _log_gamma(b)) + (_log_gamma(c) + _log_gamma(d))


def offset_by_factorials(flip: Flips, up: int, up2: int, down: int, down2: int) -> int:
    """Draw an offset j with weight 1/(Γ(up + j)*Γ(up2 + j)*Γ(down - j)*Γ(down2 - j)).

    That is `offset_from_mode` where 1 + tilt = down*down2/(up*up2), and it keeps the same trials.
    Every argument that Γ can have must be below `TABULATED`.
    """
    width = width_at_mode(up, up2, down, down2)
    at_mode = _log_gammas(up, up2, down, down2)
    while True:
        j, level = propose(flip, width)
        if j <= -min(up, up2) or j >= min(down, down2):
            continue
        if less(_log_gammas(up + j, up2 + j, down - j, down2 - j) - at_mode, level):
            return j
