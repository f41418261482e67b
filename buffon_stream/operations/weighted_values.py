"""Builds the term of `one_of`, which draws only from the value that it picks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial

from buffon_stream.algebra.domains import NOT_NEGATIVE, POSITIVE
from buffon_stream.algebra.intervals import exact
from buffon_stream.algebra.intervals.balls import sign
from buffon_stream.algebra.symbolic.forms import ZERO, Form
from buffon_stream.graph.catalogue import require
from buffon_stream.laws.kernels import integer_laws
from buffon_stream.machines.known_coins import coin
from buffon_stream.operations import building
from buffon_stream.operations.building import constant
from buffon_stream.operations.operation_nodes import task_of
from buffon_stream.operations.terms import Known, Task, Term

_WIDEST_GRID = 4096  # points, unless there are even more values
_LARGEST_PART = 500  # steps, beyond which a part of the list becomes a task


def _is_in_first(weights: Sequence[Term], count: int, is_whole_list: bool) -> Term:
    """Make the coin that says whether the pick is among the first `count` of these weights."""
    forms = [weight.form for weight in weights if isinstance(weight, Known)]
    if len(forms) == len(weights) and sign(whole := sum(forms, ZERO)):
        return Task(coin(sum(forms[:count], ZERO) / whole))
    if is_whole_list:
        weights = [building.inside("a weight", weight, NOT_NEGATIVE) for weight in weights]
    total = building.folded(exact.plus, weights)
    if is_whole_list:
        total = building.inside("the sum of the weights", total, POSITIVE)
    first = building.folded(exact.plus, weights[:count]) if count else constant(0)
    return building.tossed(building.product([first], [total]))


def _by_halves(values: Sequence[Term], weights: Sequence[Term], is_whole_list: bool = True) -> Term:
    """Toss for one half of the values, and then go on within that half."""
    if len(values) == 1 and (not is_whole_list or isinstance(weights[0], Known)):
        return values[0]
    half = (len(values) + 1) // 2
    first = _by_halves(values[:half], weights[:half], False)
    second = _by_halves(values[half:], weights[half:], False) if values[half:] else first
    picked = building.chosen(_is_in_first(weights, half, is_whole_list), first, second)
    if picked.size > _LARGEST_PART and picked.is_always_whole and not picked.columns:
        picked.text = "a part of one_of"
        return Task(task_of(picked))
    return picked


def _from_one_index(values: Sequence[Fraction], weights: Sequence[Form]) -> Term | None:
    """Pick among known numbers with a single draw, if they lie on a short and even grid."""
    low, scale = min(values), math.lcm(*(value.denominator for value in values))
    step = Fraction(math.gcd(*(int((value - low) * scale) for value in values)) or 1, scale)
    points = int((max(values) - low) / step) + 1
    if points > max(_WIDEST_GRID, 2 * len(values)):
        return None
    masses = [ZERO] * points
    for value, weight in zip(values, weights, strict=True):
        masses[int((value - low) / step)] += weight
    is_even = all(mass == masses[0] for mass in masses)
    index = integer_laws.uniform(points) if is_even else integer_laws.choice(masses)
    used = [point for point, mass in enumerate(masses) if mass != ZERO]
    index.as_steps = partial(
        _by_halves, list(map(constant, used)), [Known(masses[point]) for point in used]
    )
    offset = Task(index) if step == 1 else building.product([constant(step), Task(index)])
    return building.arithmetic(exact.plus, constant(low), offset)


def one_of(values: Sequence[Term], weights: Sequence[Term] | None) -> Term:
    """Make a draw from one of the values, which is picked in proportion to its weight."""
    require(bool(values), "one_of needs at least one value")
    weights = [constant(1)] * len(values) if weights is None else weights
    counts = f"{len(values):,} and {len(weights):,}"
    require(len(weights) == len(values), f"give as many weights as values, and not {counts}")
    is_random = any(weight.is_random for weight in weights)
    require(not is_random, "a weight must be a known number or a formula of columns, and no draw")
    for weight in weights:
        building.inside("a weight", weight, NOT_NEGATIVE)
    places = [n for n, w in enumerate(weights) if not isinstance(w, Known) or sign(w.form)]
    require(bool(places), "at least one weight must be positive")
    values, weights = [values[n] for n in places], [weights[n] for n in places]
    numbers = [value.rational for value in values if value.rational is not None]
    forms = [weight.form for weight in weights if isinstance(weight, Known)]
    if len(numbers) == len(forms) == len(values):
        if quick := _from_one_index(numbers, forms):
            return quick
        scale = math.lcm(*(number.denominator for number in numbers))
        if scale > 1 and max(map(abs, numbers)) * scale < 1 << 62:  # channels carry only integers
            units = _by_halves([constant(number * scale) for number in numbers], weights)
            return building.product([units], [constant(scale)])
    picked = _by_halves(values, weights)
    # The result is a law, also where its values are coins or there is only one.
    if not picked.is_random:
        return building.arithmetic(exact.plus, picked, Task(integer_laws.uniform(1)))
    return building.product([picked]) if picked.is_coin else picked
