"""Rewrites formulas that hold text or timestamps as formulas of numbers alone.

A word becomes a whole number, its *code*, so that graphs stay numeric and compiled. A timestamp is
its seconds in arithmetic, and its whole microseconds where it is a column's value. Each new part
keeps its place in the text, so messages show what was typed.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from enum import Enum
from fractions import Fraction

from buffon_stream.blocks.rows import as_text
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.catalogue import CATALOGUE
from buffon_stream.language.expressions import BINDERS, Expression, at, call, expression

FIRST_CODE = 2  # `cond` would take 0 and 1 for chances
MICROSECONDS = "\0microseconds"  # the callee that gives those of a timestamp. Nobody can type it
_COMPARISONS = "<", "<=", "==", "!=", ">=", ">"


class Sort(Enum):
    """What a formula's values are."""

    NUMBER = "a number"
    TEXT = "text"
    TIMESTAMP = "a timestamp"


class Coder:
    """Rewrites formulas that share their codes. One with no text or timestamp stays as it is.

    `sorts` has the columns that formulas have set. A cell of the table's `own` columns is read as
    text where it meets text, and otherwise as a number.
    """

    def __init__(
        self,
        is_users_machine: Callable[[object], bool],
        own: Collection[str] = (),
        sorts: Mapping[str, Sort] | None = None,
    ) -> None:
        self._is_users_machine, self._own = is_users_machine, frozenset(own)
        self.sorts = dict(sorts or {})
        self.codes: dict[str, int] = {}
        self._found: dict[Expression, Sort | None] = {}
        self._rewritten: dict[tuple[Expression, Sort], Expression] = {}

    def column(self, name: str, whole: Expression) -> Expression:
        """Rewrite the formula that sets a column, and note the column's sort."""
        sort = self.sort(whole) or Sort.NUMBER
        coded = self.coded(whole, sort)
        self.sorts[name] = sort
        self._found, self._rewritten = {}, {}
        return coded

    def number(self, whole: Expression) -> Expression:
        """Rewrite a whole formula that sets no column, and so must give numbers or tosses."""
        if self.sort(whole) is Sort.TEXT:
            with at(whole):
                raise ExpressionError(
                    f"a number or a coin is needed here, not {whole.as_typed()}, which is "
                    "text. Compare it with ==, or make it a table's column with set"
                )
        return self.coded(whole, Sort.NUMBER)

    def sort(self, part: Expression) -> Sort | None:
        """Give a part's sort, or None if it is a table's cell, which may be read as either."""
        if part not in self._found:
            self._found[part] = self._find_sort(part)
        return self._found[part]

    def coded(self, part: Expression, sort: Sort) -> Expression:
        """Rewrite a part that stands where this sort is needed."""
        if (part, sort) not in self._rewritten:
            with at(part):
                self._rewritten[part, sort] = self._rewrite(part, sort)
        return self._rewritten[part, sort]

    def _calls(self, part: Expression, name: str) -> bool:
        return part.kind == "call" and part.value == name and not self._is_users_machine(name)

    def _outcomes(self, part: Expression) -> dict[int, Expression]:
        """Give, by their places, the operands of which the part's value is one."""
        if part.kind == "list":
            return dict(enumerate(part.operands))
        if not (self._calls(part, "cond") or self._calls(part, "one_of")):
            return {}
        parameters = list(CATALOGUE[part.value].signature.parameters)
        names = [*parameters[: len(part.operands) - len(part.keywords)], *part.keywords]
        wanted = parameters[1:] if part.value == "cond" else parameters[:1]
        return {n: part.operands[n] for n, name in enumerate(names) if name in wanted}

    def _find_sort(self, part: Expression) -> Sort | None:
        if part.kind == "text":
            return Sort.TEXT
        if part.kind == "name":
            return self.sorts.get(part.value, None if part.value in self._own else Sort.NUMBER)
        if self._calls(part, "timestamp"):
            return Sort.TIMESTAMP
        if not (outcomes := self._outcomes(part)):
            return Sort.NUMBER
        examples = {sort: each for each in outcomes.values() if (sort := self.sort(each))}
        if len(examples) > 1:
            said = [f"{each.as_typed()} is {sort.value}" for sort, each in examples.items()]
            with at(part):
                raise ExpressionError(f"these values must be of one kind, but {' and '.join(said)}")
        return next(iter(examples), None)

    def _rewrite(self, part: Expression, sort: Sort) -> Expression:
        if part.kind == "text" and sort is Sort.TEXT:
            word = part.value.encode(errors="backslashreplace").decode()
            code = self.codes.setdefault(word, FIRST_CODE + len(self.codes))
            return replace(part, kind="number", value=Fraction(code))
        if part.kind == "name":
            return self._name(part, sort)
        if part.kind == "operator" and part.value[0] in _COMPARISONS:
            return self._comparison(part)
        if part.kind == "call" and part.value in BINDERS:  # its variable hides a column
            bound = {name for _, names in part.parts() for name in names}
            if any(self.sorts.get(name, Sort.NUMBER) is not Sort.NUMBER for name in bound):
                return part
        outcomes = self._outcomes(part)
        if outcomes and part.kind != "list" and sort is Sort.NUMBER:
            self._refuse_text(part)
        sorts = [sort if n in outcomes else Sort.NUMBER for n in range(len(part.operands))]
        part = _with(part, list(map(self.coded, part.operands, sorts)))
        if sort is Sort.TIMESTAMP and not outcomes:
            return replace(call(MICROSECONDS, part), place=part.place)
        return part

    def _refuse_text(self, part: Expression) -> None:
        if self.sort(part) is Sort.TEXT:
            raise ExpressionError(
                f"a number or a coin is needed here, not {part.as_typed()}, which is text. "
                "Text can only be compared, with == and !="
            )

    def _name(self, name: Expression, sort: Sort) -> Expression:
        own_sort = self.sort(name)
        if sort is Sort.TEXT:
            return name if own_sort else replace(name, value=as_text(name.value))
        if sort is Sort.TIMESTAMP and not own_sort:
            raise ExpressionError(
                f"a timestamp is needed here. If the column holds seconds, write "
                f"timestamp({name.as_typed()})"
            )
        self._refuse_text(name)
        if sort is Sort.NUMBER and own_sort is Sort.TIMESTAMP:
            return replace(name / expression(10**6), place=name.place)
        return name

    def _comparison(self, part: Expression) -> Expression:
        sorts = {sort: each for each in part.operands if (sort := self.sort(each))}
        if Sort.TEXT not in sorts:
            sort = Sort.NUMBER
            if all(self.sort(each) is Sort.TIMESTAMP for each in part.operands):
                sort = Sort.TIMESTAMP
            return _with(part, [self.coded(each, sort) for each in part.operands])
        if len(sorts) > 1:
            said = [f"{each.as_typed()} is {sort.value}" for sort, each in sorts.items()]
            raise ExpressionError(f"text can only be compared with text, but {' and '.join(said)}")
        if not {"==", "!="}.issuperset(part.value):
            raise ExpressionError("text has no order. It can only be compared with == and !=")
        return _with(part, [self.coded(each, Sort.TEXT) for each in part.operands])


def _with(part: Expression, operands: list[Expression]) -> Expression:
    """Give a part with these operands, which is the very same part if they are its own."""
    is_same = all(new is old for new, old in zip(operands, part.operands, strict=True))
    return part if is_same else replace(part, operands=tuple(operands))
