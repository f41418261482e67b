"""The search that turns a formula into a machine. What it knows is in `rules`."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from buffon_stream.algebra.balls import is_probability, sign
from buffon_stream.algebra.forms import Form, Unknown
from buffon_stream.algebra.polynomials import as_ratio
from buffon_stream.algebra.ranges import UNIT, Range, bounds
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import Node, Source
from buffon_stream.language.rules import RULES, Found, stretch
from buffon_stream.machines.combinators import all_of
from buffon_stream.machines.numbers import known

_RESPELLED_DEGREE = 16


def _fits(found: Found) -> bool:
    try:
        return is_probability(found.scale)
    except ExpressionError:  # a scale that is 1 in disguise: another rule may still do
        return False


def _size(found: Found) -> Form:
    return found.scale * sign(found.scale)


class Planner:
    def __init__(self, promises: Mapping[str, Range]) -> None:
        self._promises = promises
        self._found: dict[Form, Found | None] = {}

    def promised(self, unknown: Unknown) -> Range:
        coin = unknown.coin
        return self._promises.get(coin.name, UNIT) if isinstance(coin, Source) else UNIT

    def bounds(self, form: Form) -> Range | None:
        """Where an input in the form has a promise."""
        if all(self.promised(coin) == UNIT for coin in form.coins):
            return None
        return bounds(form, self.promised)

    def coin(self, form: Form) -> Node | None:
        """A machine whose bias is the form."""
        found = self.scaled(form)
        if found and _fits(found):
            return all_of([known(found.scale), found.coin])
        return stretch(self, form, found) if found else None

    def scaled(self, form: Form) -> Found | None:
        """The form as a known number times a coin.

        The first rule whose number is a probability wins. Failing that, the smallest number does.
        """
        if form not in self._found:
            self._found[form] = None  # a rule that leads back here gets nothing
            try:
                self._found[form] = self._search(form)
            except BaseException:
                del self._found[form]
                raise
        return self._found[form]

    def _search(self, form: Form) -> Found | None:
        # Equal rational functions get equal machines, however they were written.
        ratio = as_ratio(form, _RESPELLED_DEGREE)
        spellings = dict.fromkeys([ratio.factored(), ratio.expanded()] if ratio else [form])
        best = None
        for rule in RULES:
            for found in (found for spelling in spellings for found in rule(self, spelling)):
                if _fits(found):
                    return found
                if best is None or sign(_size(found) - _size(best) * Fraction(1023, 1024)) < 0:
                    best = found
        return best
