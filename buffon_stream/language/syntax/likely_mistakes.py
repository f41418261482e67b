"""Suggests what a mistaken name or call probably meant."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator

from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.symbolic.form_text import bracketed
from buffon_stream.errors import ExpressionError, near_miss
from buffon_stream.graph.catalogue import CATALOGUE
from buffon_stream.language.expressions import Expression

# Other libraries' names, for which the nearest spelling would be the wrong law, or none.
_ELSEWHERE = {
    **dict.fromkeys(["randint", "randrange", "dice", "die"], "integers"),
    **dict.fromkeys(["gauss", "gaussian", "randn", "rnorm"], "normal"),
    **dict.fromkeys(["rand", "runif"], "random"),
    **{"expon": "exponential", "rexp": "exponential", "categorical": "choice"},
}
_MOST_ARGUMENTS = 20


def unknown_machine(name: str, others: Collection[str] = ()) -> ExpressionError:
    """Make the error for a name that nothing has, with the nearest name that something does."""
    if name in ("row", "time"):
        return ExpressionError(
            f"{name}() takes no arguments, and has a value only in a row: use it in the keep, set "
            "or where of a table or of an output"
        )
    hint = near_miss(_ELSEWHERE.get(name, name), [*CATALOGUE, *FUNCTIONS, *others])
    return ExpressionError(f"unknown machine {name!r}.{hint or ' See `buffon machines`.'}")


def _guesses(call: Expression) -> Iterator[tuple[str, str]]:
    """Yield what a call may have meant, each as the start of a sentence and a formula."""
    name, words = call.value, [operand.as_typed() for operand in call.operands]
    if name in ("uniform", "random") and len(words) == 2:
        low, high = map(bracketed, words)
        yield f"For a whole number from {low} to below {high}, write", f"integers({low}, {high})"
        scaled = f"{high}*random()" if low == "0" else f"{low} + ({high} - {low})*random()"
        yield "For a real number between them, write", scaled.removeprefix("1*")
        return
    if name == "log" and len(words) == 2:
        yield "For another base, write", "log({})/log({})".format(*words)
    yield "For a list, write", f"{name}([{', '.join(words)}])"
    for place, (a, b) in enumerate(itertools.pairwise(call.operands)):
        is_close = a.place and b.place and b.place.start == a.place.end + 1
        if is_close and words[place][-1].isdigit() and words[place + 1][0].isdigit():
            decimal = ".".join(words[place : place + 2])
            joined = ", ".join([*words[:place], decimal, *words[place + 2 :]])
            yield f"Decimals take a point: write {decimal}, as in", f"{name}({joined})"


def for_arguments(call: Expression, has_meaning: Callable[[str], bool]) -> str:
    """Give up to two hints for a call with too many arguments. Each suggests a valid formula."""
    if call.keywords or not isinstance(call.value, str) or len(call.operands) > _MOST_ARGUMENTS:
        return ""
    hints = (f" {lead} {text}." for lead, text in _guesses(call) if has_meaning(text))
    return "".join(itertools.islice(hints, 2))
