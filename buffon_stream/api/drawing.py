"""Single draws, for loops whose coins and parameters change at every step.

A draw takes one of four routes. `two_coin` of four names is unrolled, and `two_coin` with other
weights is replayed by `TwoCoinDrawer`. Other expressions are planned once for each set of numbers.
Without a seed, only the first set is planned, and later ones go to a `Stepper`.

Each plan keeps the unused bits of its last fair byte. Seeded draws depend on those bits, so they
are part of a copy's state. After a fork or an exception they are dropped, never used again.
"""

from __future__ import annotations

import math
import warnings
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from buffon_stream.algebra.intervals.formula_ranges import UNIT, Range
from buffon_stream.algebra.numpy_scalars import plain, unboxed
from buffon_stream.analysis.endless_loops import halting
from buffon_stream.api.draw_copies import FairBytes, picklable
from buffon_stream.api.keywords import Formula, Seed
from buffon_stream.api.shared_help import documented
from buffon_stream.api.two_coin_draws import (
    KEPT_PLANS,
    NO_BITS,
    Numbers,
    TwoCoinDrawer,
    toss_of,
    two_coin_draw,
    two_coin_names,
)
from buffon_stream.errors import BuffonWarning, InputFormatError, SourceEnded, UsageError, near_miss
from buffon_stream.formats.text.toss_spellings import shown
from buffon_stream.hints import Number
from buffon_stream.lanes.interpreter import Port
from buffon_stream.language.expressions import (
    INF,
    Expression,
    expression,
    is_infinite,
    with_infinite_ends,
)
from buffon_stream.language.syntax.parser import parse
from buffon_stream.planner.given_numbers import GivenNumbers, column_type
from buffon_stream.planner.scope import CONSTANTS, Scope, check_calls, ignore_warning
from buffon_stream.planner.stream_versions import replanned
from buffon_stream.platforms import on_fork
from buffon_stream.runtime.executors.scalar import Sample, scalar_machine
from buffon_stream.sources.estimates.estimate_tosses import digit, item_place, problem_with
from buffon_stream.sources.specs import Entropy, Input

if TYPE_CHECKING:
    from buffon_stream.generator.varying_parameters import Stepper

_ALIVE: weakref.WeakSet[Compiled] = weakref.WeakSet()
_ENDED = object()
_MIN, _MAX = "\0min", "\0max"  # after a coin's name, they name its promise among a plan's numbers
_INFINITE = "\0inf"  # after a name, it marks the sign of an infinite end of a range
_VAST = "\0float"  # after a number's name, it marks a float that is whole but beyond int64
Unused: TypeAlias = list[tuple[Numbers, int, int]]  # each plan's spare fair bits, and their count


class _Plan(NamedTuple):
    draw: Callable[[], Sample]
    flip: Port


def _spare_bits(plan: _Plan | int) -> tuple[int, int]:
    """Give a plan's unused fair bits, and their count."""
    if isinstance(plan, _Plan):
        return plan.flip.window, plan.flip.held
    count = plan.bit_length() - 1
    return plan ^ 1 << count, count


def _exact(name: str, value: Any) -> tuple[int, int]:
    """Return a number's numerator and denominator.

    A float is taken at its exact binary value, since it was computed and not typed.
    """
    if type(value) is int or (type(value) is float and math.isfinite(value)):  # the quick way
        return value.as_integer_ratio()
    if isinstance(value := plain(value), int | Fraction) or (
        isinstance(value, float | np.floating | Decimal) and math.isfinite(value)
    ):
        return value.as_integer_ratio()
    raise UsageError(f"{name} must be a finite number or a function to toss, not {shown(value)}")


def _as_given(value: Any, top: int, bottom: int) -> int | float | Fraction:
    if isinstance(value, float):
        return float(value)
    return top if bottom == 1 else Fraction(top, bottom)


def _promises_in(numbers: Numbers) -> dict[str, Range]:
    """Return the bounds on each coin's bias that are stored among a plan's numbers."""
    known = {name: Fraction(top, bottom) for name, top, bottom in numbers}
    coins = [name.removesuffix(_MIN) for name in known if name.endswith(_MIN)]
    return {name: (known[name + _MIN], known[name + _MAX]) for name in coins}


class Compiled:
    """An expression to draw from one sample at a time, with `draw`. `bs.compile` makes one.

    Use one in one thread at a time. A copy or pickle of a seeded one goes on from the same place.
    Any other takes new bits.

    Args:
        formula: Text or an Expression.
        seed: An integer or text, which makes the draws repeatable.

    Example:
        >>> bs.Compiled("1 - x").draw(x=lambda: True)
        False
    """

    def __init__(self, formula: Formula, seed: Seed = None) -> None:
        self._expression = parse(formula) if isinstance(formula, str) else expression(formula)
        check_calls(self._expression)
        self._formula = formula if isinstance(formula, str) else self._expression
        self._names = sorted(set(self._expression.names()) - set(CONSTANTS))
        self._ends = self._expression.names_of_ends()
        self._seed = Entropy.of(None, seed, None).seed
        self._coins: dict[str, Callable[[], Any]] = {}
        # The last used comes last. Numbers that a `TwoCoinDrawer` used have only their spare bits.
        self._plans: OrderedDict[Numbers, _Plan | int] = OrderedDict()
        self._meanings: dict[tuple[str, ...], GivenNumbers] = {}
        self._steppers: dict[GivenNumbers, Stepper] = {}
        self._has_leaked = False
        self._estimates = Counter[str]()  # read so far, under each name
        self._two_coin = two_coin_names(self._expression)
        self._two_coin_drawer = TwoCoinDrawer.of(self._expression)
        self.__setstate__((0, []))
        _ALIVE.add(self)

    def __getstate__(self) -> tuple[int, Unused]:
        if self._seed is None:
            return 0, []
        unused = [(key, *_spare_bits(plan)) for key, plan in self._plans.items()]
        return self._fair.position, unused

    def __setstate__(self, state: tuple[int, Unused]) -> None:
        position, unused = state
        self._fair = FairBytes(self._seed, position)
        self._bytes = iter(self._fair)
        for numbers, window, held in unused:
            flip = self._plan(numbers).flip
            flip.window, flip.held = window, held

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (picklable(self._formula), self._seed), self.__getstate__()

    def __copy__(self) -> Compiled:
        twin = Compiled(self._formula, self._seed)
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, _: object) -> Compiled:
        return self.__copy__()  # an expression never changes, so it can be shared

    def _forget_bits(self) -> None:
        self._fair.drop_chunk()
        self._bytes = iter(self._fair)
        self._plans.clear()
        self._steppers.clear()

    def _with_ends(self, numbers: Numbers) -> Expression:
        """Give the expression with the infinite ends that are stored among a plan's numbers."""
        marked = [(name, sign) for name, sign, _ in numbers if name.endswith(_INFINITE)]
        signs = tuple((name.removesuffix(_INFINITE), sign) for name, sign in marked)
        return with_infinite_ends(self._expression, signs) if signs else self._expression

    def _plan(self, numbers: Numbers) -> _Plan:
        """Return the plan for these numbers, and make it if it is not among those kept."""
        if isinstance(kept := self._plans.get(numbers, NO_BITS), _Plan):
            self._plans.move_to_end(numbers)
            return kept
        known = {name: Fraction(top, bottom) for name, top, bottom in numbers}
        values = {
            name: int(known[name]) if known[name].denominator == 1 else known[name]
            for name in self._names
            if name in known
        }
        values |= {name: known[name] for name in values if name + _VAST in known}
        coins = [
            name for name in self._names if name not in values and name + _INFINITE not in known
        ]
        scope = Scope(coins, _promises_in(numbers), ignore_warning).with_numbers(values)

        def toss(name: str, _: int) -> tuple[int, int]:
            return toss_of(name, self._coins[name]()), 1

        ports = {name: Port(partial(toss, name)) for name in coins}
        ports["flip"] = Port(lambda _: (next(self._bytes), 8))
        root = halting(scope.machine(self._with_ends(numbers)))
        is_seeded = self._seed is not None
        machine = scalar_machine(
            root if is_seeded else replanned(root), ports, keeps_stream=is_seeded
        )
        self._plans[numbers] = plan = _Plan(machine, ports["flip"])
        self._plans.move_to_end(numbers)
        plan.flip.window, plan.flip.held = _spare_bits(kept)
        if len(self._plans) > KEPT_PLANS:
            self._plans.popitem(last=False)
        return plan

    @documented()
    def draw(self, /, **given: Number | Callable[[], object] | Input) -> Any:
        """One exact sample. It tosses each coin only as often as it needs to.

        Args:
            given: A keyword for each name in the expression. It is a number, taken at its exact
                value, or a coin: a function that tosses once. An `Input` of such a function, or of
                an iterator, can also say what the coin's bias lies between.

        Returns:
            A bool for a coin, and an int or a float for a law.

        Raises:
            UsageError: A name is missing or unknown, or is given something else.
            ExpressionError: There is no way to sample the expression with these values.
            InputFormatError: A coin gives something that is not a toss.
            SourceEnded: An iterator runs out.

        Stopping:
            After Ctrl-C or any error, it can draw again. With a seed it then skips some bits, so
            its later draws are not those of an undisturbed run.

        Example:
            >>> import random
            >>> coin = bs.Input(lambda: random.random() < 0.2, max=0.25)
            >>> bs.compile("c*x").draw(c=2, x=coin) in (False, True)
            True
        """
        try:
            if self._two_coin and len(given) == 4:
                try:
                    x, y, c, d = self._two_coin(given)
                    (p, q), (r, s) = c.as_integer_ratio(), d.as_integer_ratio()
                except (KeyError, AttributeError, ValueError, OverflowError):
                    return self._draw_converted(given)
                if not type(p) is type(q) is type(r) is type(s) is int:  # NumPy's would wrap
                    p, q, r, s = int(p), int(q), int(r), int(s)
                if p > 0 < r and callable(x) and callable(y):
                    return two_coin_draw(self._bytes, x, y, top := p * s, top + r * q)
            if self._two_coin_drawer:
                plans = None if self._seed is None else self._plans
                sample = self._two_coin_drawer.draw(given, self._bytes, plans)
                if sample is not None:
                    return sample
            return self._draw(given)
        except BaseException:
            self._forget_bits()  # an interrupt may have ended their iterator
            raise

    def _draw_converted(self, given: dict[str, Any]) -> Any:
        """Draw again with NumPy's scalars converted to Python's.

        With a seed, NumPy's integers keep to the planned machine, which spends other bits.
        """
        convert = plain if self._seed is None else unboxed
        converted = {name: convert(value) for name, value in given.items()}
        is_new = any(type(converted[name]) is not type(given[name]) for name in given)
        return self.draw(**converted) if is_new else self._draw(given)

    def _draw(self, given: dict[str, Any]) -> Any:
        """Check the arguments, and draw by a plan or by a `Stepper`."""
        if INF in self._ends:
            given = {INF: math.inf, **given}
        if len(given) != len(self._names) or any(name not in given for name in self._names):
            for name in set(given) - set(self._names):
                raise UsageError(f"the expression has no {name!r}.{near_miss(name, self._names)}")
            raise UsageError(f"draw needs {', '.join(n for n in self._names if n not in given)}")
        promises = []
        if inputs := {name: coin for name, coin in given.items() if isinstance(coin, Input)}:
            given = given | {name: self._tosser(name, coin) for name, coin in inputs.items()}
            promises = [
                (name + end, *bound.as_integer_ratio())
                for name, coin in sorted(inputs.items())
                if coin.promise != UNIT
                for end, bound in zip((_MIN, _MAX), coin.promise, strict=True)
            ]
            if self._two_coin and not promises:
                return self.draw(**given)
        self._coins = given
        numbers, types, vast, ends = [], {}, [], []
        for name in self._names:
            value = given[name]
            if name in self._ends and is_infinite(value):
                ends.append((name + _INFINITE, 1 if value > 0 else -1, 1))
            elif not callable(value):
                top, bottom = _exact(name, value)
                numbers.append((name, top, bottom))
                types[name] = column_type(value)
                if bottom == 1 and abs(top) >> 63 and types[name] is np.float64:
                    vast.append((name + _VAST, 1, 1))
        meaning = self._meaning(tuple(types), (*promises, *ends))
        key = (*numbers, *promises, *vast, *ends)
        # A seed's draws are the planned machine's. Without one, only the first numbers are planned.
        if self._seed is not None or promises or vast or not self._plans or key in self._plans:
            sample = self._plan(key).draw()
        else:
            row = {name: _as_given(given[name], top, bottom) for name, top, bottom in numbers}
            sample = self._stepper(meaning).draw(row)
        if not self._has_leaked and (leak := meaning.leak_in(sample, types)):
            self._has_leaked = True
            warnings.warn(leak, BuffonWarning, stacklevel=3)
        return meaning.converted(sample, types)

    def _meaning(self, columns: tuple[str, ...], marks: Numbers) -> GivenNumbers:
        """Read the expression once for each choice of columns, promises and infinite ends."""
        key = columns
        for name, sign, _ in marks:
            key += (f"{name}{sign}" if name.endswith(_INFINITE) else name,)
        if key not in self._meanings:
            whole = self._with_ends(marks)
            names = set(whole.names()).difference(columns)
            coins = [name for name in self._names if name in names]
            meaning = GivenNumbers(whole, columns, coins, _promises_in(marks))
            for warning in meaning.warnings:
                warnings.warn(warning, BuffonWarning, stacklevel=4)
            self._meanings[key] = meaning
        return self._meanings[key]

    def _tosser(self, name: str, coin: Input) -> Callable[[], Any]:
        """Return a function that tosses an `Input` once, also one that gives estimates."""
        source = coin.source
        if not (isinstance(source, Iterator) or callable(source)):
            raise UsageError(
                f"a draw keeps no place in an input, so {name} must be a function or an iterator. "
                "For an array, make iter(array) once"
            )

        def toss() -> Any:
            value = source() if callable(source) else next(source, _ENDED)
            if value is _ENDED:
                raise SourceEnded(f"input {name} ran out")
            if not coin.estimates:
                return value
            index = self._estimates[name]
            self._estimates[name] += 1
            if problem := problem_with(value):
                raise InputFormatError(f"{item_place(f'input {name}', index)}: {problem}")
            place = 0
            while not (byte := next(self._bytes)):
                place += 8
            return digit(plain(value), place + (byte & -byte).bit_length())

        return toss

    def _stepper(self, meaning: GivenNumbers) -> Stepper:
        if meaning not in self._steppers:
            from buffon_stream.generator.engine import Engine
            from buffon_stream.generator.varying_parameters import Stepper

            def toss(name: str) -> int:
                return toss_of(name, self._coins[name]())

            self._steppers[meaning] = Stepper(Engine(Entropy.of(None, None, None)), meaning, toss)
        return self._steppers[meaning]


@documented()
def compile(expr: Formula, *, seed: Seed = None) -> Compiled:
    """Prepare an expression for single draws, in a loop whose coins and numbers keep changing.

    Returns:
        A `Compiled`. Its `draw(name=...)` takes a number or a coin for each name in the
        expression, gives one sample, and starts no thread or event loop.

    Raises:
        ExpressionError: The expression cannot be read, or misuses a machine. What depends on its
            names is checked by `draw`.
        UsageError: The seed is bad.

    Example:
        >>> accept = bs.compile("two_coin(x, y, c, d)", seed=1)  # c*x / (c*x + d*y)
        >>> accept.draw(x=lambda: True, y=lambda: False, c=1.5, d=2)
        True
    """
    return Compiled(expr, seed)


def _after_fork() -> None:
    for compiled in _ALIVE:
        compiled._forget_bits()


on_fork(after_in_child=_after_fork)
