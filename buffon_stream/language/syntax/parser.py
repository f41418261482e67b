"""Reads the text of an expression into a tree. It looks like Python, but is never run as Python.

The parser descends through one method for each level of precedence: `or`, `and`, `not`,
comparisons, sums, products, signs, powers and atoms. It gives no name a meaning. Each node keeps
its place in the text, so that a later error can point at it.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from buffon_stream import limits
from buffon_stream.algebra.functions import SPELLINGS
from buffon_stream.errors import ExpressionError
from buffon_stream.field_paths import FieldPath
from buffon_stream.language.expressions import Expression, Kind, OwnName, Place, expression
from buffon_stream.language.syntax.recursion_limit import room_to_recurse

_STEP = r"(?:[^\W\d²³][^\W²³]*+|`[^`]*+`)"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*(?:_[0-9]+)*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
      | (?P<path>{_STEP}(?:\.{_STEP})++)
      | (?P<name>[^\W\d²³][^\W²³]*)
      | (?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
      | (?P<column>`[^`]*`)
      | (?P<sign>\*\*|//|[<>=!]=|[^\s\ufeff\u200b])""",
    re.VERBOSE,
)
_SYMBOLS = {
    **{"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"},
    **{"≤": "<=", "≥": ">=", "≠": "!="},
    **{"π": "pi", "γ": "euler"},
}
_COMPARISONS = "<", "<=", "==", "!=", ">=", ">"
_OPERAND = re.compile(r"\s*[\w(`.]")
_WORD_FOR_SIGN = {"&": "and", "|": "or", "!": "not", "~": "not"}
_NEGATED = re.compile(r"\s*(?!(?i:and|or)\b)[\w(`.]")
_SUPERSCRIPTS = {"²": 2, "³": 3}


@dataclass(frozen=True, slots=True)
class _Token:
    kind: str  # "number", "name", "path", "column", "text", "end", or the sign itself
    text: str
    start: int
    end: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        word = _SYMBOLS.get(match[0]) or SPELLINGS.get(match[0], match[0])
        yield _Token(
            word if match.lastgroup == "sign" else str(match.lastgroup), word, *match.span()
        )
    while True:
        yield _Token("end", "", len(text), len(text))


def _path(text: str) -> FieldPath:
    return FieldPath.of(step.strip("`") for step in re.findall(_STEP, text))


def parse(text: str, machines: Mapping[str, Any] | None = None) -> Expression:
    """Read a formula, so that it can be combined with others. Nothing is run as Python.

    Args:
        text: Such as "exp(-x)" or "poisson(3) + 1".
        machines: Names for functions that `bs.machine` has made, as in {"mine": mine}.

    Returns:
        An Expression. Its names get their meanings when it is sampled.

    Raises:
        ExpressionError: The text cannot be read. The message points at the place.

    Example:
        >>> bs.sample(1 - bs.parse("2/2"), 2).tolist()
        [False, False]
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ExpressionError(f"an expression may have {limits.EXPRESSION_LENGTH:,} characters")
    with room_to_recurse():
        return _Parser(text, machines or {}).whole()


def as_expression(formula: Any) -> Expression:
    """Make an expression of a whole formula. Text is parsed here, unlike a machine's argument."""
    return parse(formula) if isinstance(formula, str) else expression(formula)


def by_name_alone(machines: Iterable[str]) -> dict[str, str]:
    """Give `parse` the names of machines that a scope will look up, so that none is a keyword."""
    return {name: OwnName(name) for name in machines}


def parse_assignment(
    text: str, machines: Mapping[str, Any] | None = None
) -> tuple[str, Expression]:
    """Read an assignment such as `age = age + 1`, and give its name and its formula."""
    name, sign, _ = itertools.islice(_tokens(text), 3)
    if name.kind not in ("name", "path", "column") or sign.kind != "=":
        raise Place(text, 0, sign.end).error(
            "write NAME = FORMULA, with backticks around a name that has spaces or signs"
        )
    written = text[name.start : name.end]
    column = _path(written) if name.kind == "path" else written.strip("`")
    return column, parse(text[sign.end :].strip(), machines)


def is_name(text: str) -> bool:
    """Say whether a text can stand as a name just as it is, without backticks."""
    token = next(_tokens(text))
    return token.kind == "name" and token.text == text


class _Parser:
    def __init__(self, text: str, machines: Mapping[str, Any]) -> None:
        self._machines = {name: getattr(m, "custom", m) for name, m in machines.items()}
        self._text = text
        self._rest = _tokens(text)
        self._last = _Token("end", "", 0, 0)
        self._next = next(self._rest)
        self._depth = 0

    def _take(self, *kinds: str) -> _Token | None:
        """Consume the next token and give it, if it is of one of these kinds."""
        if self._next.kind not in kinds:
            return None
        self._last, self._next = self._next, next(self._rest)
        return self._last

    def _error(self, token: _Token, problem: str) -> ExpressionError:
        return Place(self._text, token.start, token.end).error(problem)

    def _made(self, start: int, kind: Kind, value: Any, *operands: Expression) -> Expression:
        """Make a node whose text runs from `start` to the end of the last token."""
        return Expression(kind, value, operands, (), Place(self._text, start, self._last.end))

    def _nested(self, read: Callable[[], Expression]) -> Expression:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise self._error(self._last, f"this is nested more than {limits.NESTING} deep")
        result = read()
        self._depth -= 1
        return result

    def _expect(self, kind: str, opened: _Token | None = None) -> None:
        """Consume a token of this kind, or raise an error that guesses at the mistake."""
        last, token = self._last, self._next
        if self._take(kind):
            return
        if opened and token.kind == "end":
            raise self._error(opened, f"this {opened.text} is never closed")
        if token.kind == "," and last.kind == "number" and (decimals := self._decimals(token)):
            raise self._error(token, f"decimals take a point: write {last.text}.{decimals}")
        if token.kind == "=":
            raise self._error(token, "to compare, write ==")
        if token.kind in ("&", "|"):
            raise self._sign_for_word(token)
        if token.kind in ("name", "path", "(", "number"):
            written = f"{last.text}*{token.text}"
            if token.kind == "(":
                written += "…)"
            raise self._error(token, f"an operator is missing. To multiply, write {written}")
        raise self._error(token, f"{token.text!r} is not expected here")

    def _sign_for_word(self, sign: _Token) -> ExpressionError:
        word = _WORD_FOR_SIGN[sign.kind]
        return self._error(
            sign, f"{sign.text!r} is not expected here. In a condition, write {word}"
        )

    def _decimals(self, comma: _Token) -> str:
        """Give the digits just after a comma, which may have been meant as a decimal point."""
        match = re.compile("[0-9]+").match(self._text, comma.end, comma.end + 30)
        return match[0] if match else ""

    def whole(self) -> Expression:
        if self._next.kind == "end":
            raise ExpressionError("the expression is empty. Try pi/4, or see `buffon machines`")
        result = self._either()
        self._expect("end")
        return result

    def _is_at(self, word: str) -> bool:
        return self._next.kind == "name" and self._next.text.lower() == word

    def _either(self) -> Expression:
        return self._linked("or", "disj", self._both)

    def _both(self) -> Expression:
        return self._linked("and", "conj", self._negation)

    def _linked(self, word: str, machine: str, read: Callable[[], Expression]) -> Expression:
        """Read operands with a word between them, as calls of the machine that it stands for."""
        start, result = self._next.start, read()
        while self._is_at(word):
            self._take("name")
            result = self._made(start, "call", machine, result, read())
        return result

    def _negation(self) -> Expression:
        """Read `not` as a word of the language only before an operand. Elsewhere it is a name."""
        word = self._next
        is_word = self._is_at("not") and word.text not in self._machines
        if not (is_word and _NEGATED.match(self._text, word.end)):
            return self._comparison()
        self._take("name")
        return self._made(word.start, "call", "compl", self._nested(self._negation))

    def _comparison(self) -> Expression:
        start, operands, signs = self._next.start, [self._sum()], []
        while sign := self._take(*_COMPARISONS):
            signs.append(sign.kind)
            operands.append(self._sum())
        return self._made(start, "operator", tuple(signs), *operands) if signs else operands[0]

    def _joined(self, start: int, kind: Kind, operands: list[Expression]) -> Expression:
        return operands[0] if len(operands) == 1 else self._made(start, kind, None, *operands)

    def _sum(self) -> Expression:
        start, terms = self._next.start, [self._product()]
        while sign := self._take("+", "-"):
            term = self._product()
            terms.append(self._made(sign.start, "minus", None, term) if sign.kind == "-" else term)
        return self._joined(start, "sum", terms)

    def _product(self) -> Expression:
        start, factors = self._next.start, [self._signed()]
        while self._next.kind in ("*", "/", "//", "%"):
            left = (
                self._joined(start, "product", factors) if self._next.kind in ("//", "%") else None
            )
            sign = self._next
            self._take(sign.kind)
            factor = self._signed()
            if left is not None:
                factors = [self._made(start, "operator", (sign.kind,), left, factor)]
            elif sign.kind == "/":
                factors.append(self._made(sign.start, "over", None, factor))
            else:
                factors.append(factor)
        return self._joined(start, "product", factors)

    def _signed(self) -> Expression:
        start, negative = self._next.start, False
        while sign := self._take("+", "-"):
            negative ^= sign.kind == "-"
        result = self._power()
        return self._made(start, "minus", None, result) if negative else result

    def _power(self) -> Expression:
        start = self._next.start
        base = self._atom()
        if raised := self._take(*_SUPERSCRIPTS):
            exponent = self._made(raised.start, "number", Fraction(_SUPERSCRIPTS[raised.kind]))
        elif self._take("**"):
            exponent = self._nested(self._signed)
        else:
            return base
        return self._made(start, "power", None, base, exponent)

    def _atom(self) -> Expression:
        token = self._take("number", "name", "path", "column", "text", "(", "[")
        if token is None:
            found = "the expression ends" if self._next.kind == "end" else f"{self._next.text!r} is"
            if self._next.text in ("'", '"', "`"):
                raise self._error(self._next, "this quote is never closed")
            if self._next.kind in ("!", "~"):
                raise self._sign_for_word(self._next)
            raise self._error(self._next, f"{found} where a number, name or bracket should be")
        if token.kind == "number":
            # 25% is a quarter, and 25 % 7 is a remainder.
            is_percent = not _OPERAND.match(self._text, self._next.end) and self._take("%")
            value = self._number(token) / (100 if is_percent else 1)
            return self._made(token.start, "number", value)
        if token.kind in ("text", "column"):
            kind: Kind = "text" if token.kind == "text" else "name"
            return self._made(token.start, kind, token.text[1:-1])
        if token.kind == "(":
            inner = self._nested(self._either)
            self._expect(")", token)
            return inner
        if token.kind == "[":
            return self._nested(lambda: self._items(token, token, "]"))
        if opened := self._take("("):
            return self._nested(lambda: self._items(token, opened, ")"))
        name = str(_path(token.text)) if token.kind == "path" else token.text
        return self._made(token.start, "name", name)

    def _number(self, token: _Token) -> Fraction:
        digits, _, exponent = token.text.lower().replace("−", "-").replace("_", "").partition("e")
        longest = limits.NUMBER_BITS * 3 // 10
        if len(digits) > longest or len(exponent) > 6 or abs(int(exponent or 0)) > longest:
            raise self._error(token, f"a number may have at most {longest:,} digits")
        return Fraction(digits) * Fraction(10) ** int(exponent or 0)

    def _items(self, first: _Token, opened: _Token, closing: str) -> Expression:
        """Read the items of a list, or the arguments of a call, up to the closing bracket."""
        operands: list[Expression] = []
        keywords: list[str] = []
        while self._next.kind != closing and self._next.kind != "end":
            start = self._next
            operands.append(self._either())
            if closing == ")" and operands[-1].kind == "name" and self._take("="):
                keywords.append(operands[-1].value)
                operands[-1] = self._either()
            elif keywords:
                raise self._error(start, "an argument without a name cannot follow one with a name")
            if not self._take(","):
                break
        self._expect(closing, opened)
        place = Place(self._text, first.start, self._last.end)
        if closing == "]":
            return Expression("list", None, tuple(operands), (), place)
        callee = self._machines.get(first.text, first.text)
        return Expression("call", callee, tuple(operands), tuple(keywords), place)
