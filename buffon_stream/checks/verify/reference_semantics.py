"""What an expression means, worked out from its own tree, for `verify` to hold a machine against.

It uses no normal form, no plan and no machine's `value`, so a fault in those cannot hide here.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from flint import arb

from buffon_stream.algebra.functions import FUNCTIONS  # for their names alone
from buffon_stream.algebra.intervals.balls import as_ball, precision
from buffon_stream.checks.verify import stated_laws, typed_densities
from buffon_stream.checks.verify.distributions import (
    Distribution,
    by_weight,
    certain,
    listed,
    mixture,
    of_family,
)
from buffon_stream.checks.verify.reference_arithmetic import (
    NAN,
    OPERATIONS,
    Number,
    Unknown,
    exact,
)
from buffon_stream.checks.verify.reference_integrals import area, area_with_error, elementwise
from buffon_stream.checks.verify.transforms import Transforms
from buffon_stream.graph.catalogue import CATALOGUE, REGISTERED
from buffon_stream.language.expressions import INF, Expression, Graph
from buffon_stream.language.syntax.call_arguments import bind
from buffon_stream.language.syntax.recursion_limit import room_to_recurse
from buffon_stream.laws.families import FAMILIES, FAMILY_OF
from buffon_stream.laws.textbook import TEXTBOOK
from buffon_stream.machines.custom import Custom
from buffon_stream.operations.law_names import SECTION

BITS = 256
_CLAIM_ERROR = 1e-6  # allowed to the float that a user's machine claims
_CONSTANTS = {"pi": arb.pi, "e": arb.const_e, "euler": arb.const_euler}
_WHOLE_OPERATIONS = "sum", "minus", "product"
_ROUNDINGS = "floor", "ceil", "round"
_EXTREMES = "min", "max", "abs", "clip", *_ROUNDINGS
_TAKE_A_BIAS = {"poisson": "rate", "geometric": "x", "logarithmic": "x", "binomial": "x"}


class NotInTheManual(Unknown):
    """A machine that was added to the catalogue. All that is known of it is its own `value`."""


@dataclass(frozen=True)
class Bias:
    """The bias of a coin or a formula. In an integral it is an array, one axis per variable."""

    of: Number


Meaning: TypeAlias = Any  # a known number, a `Bias` or a `Distribution`


def _by_name(claim: Callable[..., arb], names: list[str], *arguments: Any) -> arb:
    return claim(**dict(zip(names, arguments, strict=True)))


def _claimed(claim: Callable[..., float], *biases: arb) -> arb:
    try:
        return arb(float(claim(*map(float, biases))), _CLAIM_ERROR)
    except (ArithmeticError, ValueError):
        return NAN


def _toss(chance: Number) -> Distribution:
    bias = as_ball(chance)
    return by_weight({0: float(1 - bias), 1: float(bias)}, float(bias.rad()))


def _is_arithmetic(part: Expression) -> bool:
    is_function = part.kind == "call" and part.value in FUNCTIONS
    return is_function or part.kind in (*_WHOLE_OPERATIONS, "over", "power")


def _is_built_in(name: str) -> bool:
    """Tell a built-in name from a user's, by how often it has been registered.

    Those of `SECTION` never are, and the other built-in names are once.
    """
    if CATALOGUE[name].section == SECTION:
        return True
    is_listed = name in ("coin", *FAMILY_OF, *stated_laws.COINS, *_Reader.SPECIAL)
    return is_listed and [entry.name for entry in REGISTERED].count(name) == 1


@dataclass(frozen=True)
class _Setting:
    """The biases at which a formula is read.

    `nudge` moves each coin inwards, by a share of its own, to step off a singular point.
    """

    biases: Mapping[str, Fraction]
    is_one_toss: Callable[[Expression], bool]
    nudge: Fraction = Fraction(0)


class _Reader:
    """Works out each part of an expression as a known number, a `Bias` or a `Distribution`."""

    SPECIAL = "integral", "choice", "race", "von_neumann"

    def __init__(
        self, setting: _Setting, variables: Mapping[str, Any] | None = None, points: int = 0
    ) -> None:
        self._setting, self._variables, self._points = setting, variables or {}, points
        self._meanings: dict[Expression, Meaning] = {}
        self.laws = Transforms()

    def meaning(self, part: Expression) -> Meaning:
        if part not in self._meanings:
            self._meanings[part] = self._find_meaning(part)
        return self._meanings[part]

    def _number(self, part: Expression) -> Number:
        found = self.meaning(part)
        return found.of if isinstance(found, Bias) else found

    def _coin(self, bias: Number, name: object) -> Bias:
        if not (nudge := self._setting.nudge):
            return Bias(bias)
        towards = Fraction(zlib.crc32(str(name).encode()) | 1, 1 << 32)
        moved = elementwise(partial(OPERATIONS["product"], 1 - nudge), bias)
        return Bias(elementwise(partial(OPERATIONS["sum"], nudge * towards), moved))

    def _find_meaning(self, part: Expression) -> Meaning:
        match part.kind, part.value:
            case "number", number:
                return number
            case "name", name if name in self._variables:
                return self._coin(self._variables[name], name)
            case "name", name if name in _CONSTANTS:
                return _CONSTANTS[name]()
            case (("name" | "call"), "flip"):
                return self._coin(Fraction(1, 2), "flip")
            case "name", name:  # an input has no bias only if it cancels out, as in x - x
                return self._coin(self._setting.biases.get(name, Fraction(1, 3)), name)
            case "operator", operators if operators[0] not in ("//", "%"):
                return self._compared(part)
            case "call", name if name not in FUNCTIONS:
                return self._called(part)
        return self._operated(part)

    def _operated(self, part: Expression, as_law: bool = False) -> Meaning:
        name = part.value[0] if part.kind == "operator" else part.value or part.kind
        meanings = list(map(self.meaning, part.operands))
        has_tosses = (part.kind == "operator" or name in _ROUNDINGS) and Bias in map(type, meanings)
        if as_law or has_tosses or Distribution in map(type, meanings):
            apply, operands = partial(self.laws.applied, name), list(map(self._law, part.operands))
        else:
            apply, operands = (
                partial(elementwise, OPERATIONS[name]),
                list(map(self._number, part.operands)),
            )
        is_chain = name in ("sum", "product", "min", "max")
        result = reduce(apply, operands) if is_chain else apply(*operands)
        is_coin = not isinstance(result, Distribution) and Bias in map(type, meanings)
        return Bias(result) if is_coin else result

    def _compared(self, part: Expression) -> Meaning:
        if {Bias, Distribution}.isdisjoint(map(type, map(self.meaning, part.operands))):
            numbers = list(map(self._number, part.operands))
            links = zip(part.value, numbers, numbers[1:], strict=False)
            return math.prod(OPERATIONS[relation](a, b) for relation, a, b in links)
        chance, error = self.laws.chance(part.value, list(map(self._law, part.operands)))
        return Bias(arb(chance, error + 1e-10))

    def _counts_heads(self, part: Expression) -> bool:
        found = self.meaning(part)
        if not isinstance(found, Bias | Distribution):
            return isinstance(exact(found), int)
        if isinstance(found, Distribution) or not _is_arithmetic(part):
            return True
        return part.kind in _WHOLE_OPERATIONS and all(map(self._counts_heads, part.operands))

    def _law(self, part: Expression) -> Distribution:
        """Read a part beside a law, where a coin is 0 or 1 and a formula may be one coin."""
        found = self.meaning(part)
        if isinstance(found, Distribution):
            return found
        if not isinstance(found, Bias):
            return certain(exact(found))
        is_sum = _is_arithmetic(part) and self._counts_heads(part)
        is_formula = _is_arithmetic(part) or (part.kind == "call" and part.value in _EXTREMES)
        if is_sum or (is_formula and not self._setting.is_one_toss(part)):
            law: Distribution = self._operated(part, as_law=True)
            return law
        return _toss(found.of)

    def _parameter(self, part: Expression) -> Distribution:
        """Read a law's parameter in which a coin stands for its bias."""
        if not isinstance(found := self.meaning(part), Bias):
            return self._law(part)
        return certain(exact(found.of))

    def _called(self, call: Expression) -> Meaning:
        callee = call.value
        if isinstance(callee, Graph):
            return self._stated_bias(partial(stated_laws.absorption, callee), *call.operands)
        if isinstance(callee, Custom):
            if not callee.value:
                raise Unknown(f"the machine {callee.name} claims no value")
            coins = bind(call, callee.usage, callee.signature).values()
            return self._stated_bias(partial(_claimed, callee.value), *coins)
        if not _is_built_in(callee):
            raise NotInTheManual(f"the machine {callee} is not built in")
        given = bind(call, CATALOGUE[callee].usage, CATALOGUE[callee].signature)
        if callee in _EXTREMES:
            in_order = tuple(given.values()) if call.keywords else call.operands
            return self._operated(Expression("call", callee, in_order))
        if callee == "cond" and not all(map(self._is_a_bias, (given["p"], given["q"]))):
            pick = as_ball(self._number(given["r"]))
            sides = (float(pick), self._law(given["p"])), (float(1 - pick), self._law(given["q"]))
            return mixture(sides, self.laws.budget, float(pick.rad()))
        if callee in stated_laws.COINS:
            claim = partial(_by_name, stated_laws.COINS[callee], list(given))
            return self._coin(self._stated_bias(claim, *given.values()).of, call)
        if callee in ("density", "pmf"):
            return self._typed_law(callee, given)
        if callee in self.SPECIAL:
            return getattr(self, f"_{callee}")(**given)
        return self._of_laws(callee, given)

    def _is_a_bias(self, part: Expression) -> bool:
        found = self.meaning(part)
        return isinstance(found, Bias) or (
            not isinstance(found, Distribution) and 0 <= exact(found) <= 1
        )

    def _stated_bias(self, claim: Callable[..., arb], *arguments: Expression) -> Bias:
        def argument(part: Expression) -> Any:
            if part.kind in ("text", "object"):
                return part.value
            return [as_ball(self._number(item)) for item in part.operands]

        is_fixed = [part.kind in ("text", "object", "list") for part in arguments]
        fixed = {n: argument(part) for n, part in enumerate(arguments) if is_fixed[n]}

        def at(*numbers: Number) -> arb:
            return claim(*(fixed[n] if n in fixed else as_ball(x) for n, x in enumerate(numbers)))

        numbers = [0 if n in fixed else self._number(part) for n, part in enumerate(arguments)]
        return Bias(elementwise(at, *numbers))

    def _integral(self, body: Expression, w: Expression, x: Expression | None = None) -> Bias:
        def heights(variables: Mapping[str, Any], points: int) -> Number:
            return _Reader(self._setting, variables, points)._number(body)

        end = 1 if x is None else self._number(x)
        area_on = partial(area, heights, self._variables, w.value, end)
        return Bias(area_on(self._points) if self._variables else area_with_error(area_on, body))

    def _typed_law(self, name: str, given: Mapping[str, Expression]) -> Distribution:
        def end(key: str) -> Any:
            if key not in given:
                return 0 if (name, key) == ("pmf", "low") else None
            return (
                None if given[key].unsigned()[1].value == INF else exact(self._number(given[key]))
            )

        formula = given["f"], given["x" if name == "density" else "k"].value, self._number
        function, marks = typed_densities.curve(*formula), typed_densities.roots(*formula)
        return typed_densities.typed_law(function, marks, end("low"), end("high"), name == "pmf")

    def _choice(self, weights: Expression) -> Distribution:
        return stated_laws.index_by_weight(
            [as_ball(self._number(weight)) for weight in weights.operands]
        )

    def _race(self, coins: Expression, weights: Expression | None = None) -> Distribution:
        shares = [as_ball(self._number(coin)) for coin in coins.operands]
        for index, weight in enumerate(() if weights is None else weights.operands):
            shares[index] *= as_ball(self._number(weight))
        return stated_laws.index_by_weight(shares)

    def _von_neumann(self, order: Expression, x: Expression) -> Distribution:
        return stated_laws.schema_law(order.value, self._number(x), self.laws.budget)

    def _one_of(self, values: Expression, weights: Expression | None = None) -> Distribution:
        shares = [arb(1)] * len(values.operands)
        if weights is not None:
            shares = [as_ball(self._number(weight)) for weight in weights.operands]
        whole = sum(shares, arb(0))
        pairs = zip(shares, values.operands, strict=True)
        sides = [(float(share / whole), self._law(value)) for share, value in pairs if share > 0]
        return mixture(sides, self.laws.budget, float(whole.rad() / whole))

    def _bound(self, end: Expression | None, infinity: float) -> Distribution | float:
        """Read an end of a range, which is this infinity if it is absent or infinite."""
        if end is None or (rest := end.unsigned()[1]).kind == "infinity":
            return infinity
        is_inf = rest.kind == "name" and rest.value == "inf" and "inf" not in self._setting.biases
        return infinity if is_inf else self._law(end)

    def _truncated(self, given: dict[str, Expression]) -> Distribution:
        """Give the law of `truncated`, or of `truncated_normal`, which has no argument `law`."""
        ends = self._bound(given.get("low"), -math.inf), self._bound(given.get("high"), math.inf)
        if "law" in given:
            return self.laws.truncated(self._law(given["law"]), *ends)
        defaults = {"loc": 0, "scale": 1}
        return self.laws.mixed(
            lambda *at: self.laws.truncated(of_family("normal", at, self.laws.budget), *ends),
            [self._law(given[key]) if key in given else certain(n) for key, n in defaults.items()],
        )

    def _of_laws(self, name: str, given: dict[str, Expression]) -> Meaning:
        if name in ("truncated", "truncated_normal"):
            return self._truncated(given)
        if name == "one_of":
            return self._one_of(**given)
        if name == "toss":
            return _toss(self._number(given["c"]))
        if name in ("coin", "bernoulli"):
            [part] = given.values()
            if not isinstance(law := self.meaning(part), Distribution):
                return self._coin(self._number(part), part)
            toss = self.laws.mixed(lambda p: listed({0: float(1 - p), 1: float(p)}), [law])
            return Bias(arb(1 - toss.cdf(0, False), toss.error + 1e-10))
        laws = {
            key: (self._parameter if _TAKE_A_BIAS.get(name) == key else self._law)(part)
            for key, part in given.items()
        }
        if name == "total":
            return self.laws.total(**laws)
        if name == "integers" and "high" not in laws:
            laws = {"low": certain(0), "high": laws["low"]}
        family = FAMILY_OF.get(name, name)
        if family not in TEXTBOOK:
            raise NotInTheManual(f"no textbook law is known for {name}")
        parameters = [
            laws.get(key) or certain(FAMILIES[family].defaults[key])
            for key in CATALOGUE[name].signature.parameters
        ]
        return self.laws.mixed(lambda *at: of_family(family, at, self.laws.budget), parameters)


def _bias(whole: Expression, setting: _Setting, bits: int) -> arb | Distribution:
    with precision(bits), room_to_recurse(), np.errstate(all="ignore"):
        found = _Reader(setting).meaning(whole)
        if isinstance(found, Distribution):
            return found
        return as_ball(found.of if isinstance(found, Bias) else found)


def as_typed(
    whole: Expression, biases: Mapping[str, Fraction], is_one_toss: Callable[[Expression], bool]
) -> arb | Distribution:
    """Work out a coin's bias, or a law whose `cdf` must be used at a precision of `BITS`.

    `is_one_toss` says only how to read a formula in coins beside a law: as one coin, or as
    arithmetic on tosses. Where the formula is undefined, as 0/0 is, its limit is taken.
    """
    setting = _Setting(biases, is_one_toss)
    found: arb | Distribution = NAN
    for bits in (BITS, 8 * BITS):
        found = _bias(whole, setting, bits)
        if isinstance(found, Distribution) or (found.is_finite() and found.rad() < 0.02):
            return found
    near, nearer = (
        _bias(whole, replace(setting, nudge=Fraction(1, 1 << n)), 8 * BITS) for n in (100, 200)
    )
    assert isinstance(near, arb) and isinstance(nearer, arb)
    with precision(BITS):
        limit = nearer + (near - nearer).union(nearer - near)
    if limit.is_finite() and limit.rad() < 1e-5:
        return limit
    if isinstance(found, arb) and found.is_finite() and found.rad() < 0.5:
        return found
    raise Unknown("it is undefined at these biases, and has no limit that could be found")
