"""Writes what `help()` says of the language's functions and machines.

A declared law's help follows from its declaration. Other names have their notes here.
"""

from __future__ import annotations

from collections.abc import Sequence
from inspect import Parameter
from typing import NamedTuple

from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.symbolic.forms import Form
from buffon_stream.graph.catalogue import CATALOGUE, Entry, Scaled
from buffon_stream.graph.nodes import Node
from buffon_stream.helptext import completed
from buffon_stream.lanes import Coin
from buffon_stream.laws.families import FAMILIES
from buffon_stream.machines.integrals import Name
from buffon_stream.machines.permutation_classes import Permutations
from buffon_stream.operations.terms import End, Term


class _Kind(NamedTuple):
    """What an argument of one kind is, as a Python type and in words."""

    type: str
    meaning: str


_OPERAND = "Expression | Number"
_ANY = _Kind(_OPERAND, "A known number, a coin or a law.")
_COIN = _Kind(_OPERAND, "A coin, or a known number from 0 to 1. In the formula it is its bias.")
_KINDS: dict[object, _Kind] = {  # by the annotations of `planner.argument_kinds`
    Node: _COIN,
    Coin: _COIN,
    Form: _Kind(_OPERAND, "A known number."),
    int: _Kind(_OPERAND, "A whole number."),
    Term: _ANY,
    End: _Kind(_OPERAND, "An end of the range: a known number, a law, or an infinity."),
    Scaled: _Kind(_OPERAND, "A known number from 0 up, such a number times a coin, or a law."),
    str: _Kind("str", "Text."),
    Name: _Kind("Expression | str", 'The variable, as bs.var("w") makes it.'),
    Permutations: _Kind(
        "str | Callable[[tuple[int, ...]], object]",
        'A class of permutations: "all", "sorted", "cyclic", "alternating_even",\n'
        '"alternating_odd", or a function that says whether a tuple of ranks is in it.',
    ),
    list[Node]: _Kind(f"Iterable[{_OPERAND}]", "A list of coins."),
    list[Form]: _Kind(f"Iterable[{_OPERAND}]", "A list of known numbers."),
    list[Term]: _Kind(f"Iterable[{_OPERAND} | str]", "A list of words, or of numbers and laws."),
}
_KINDS |= {annotation | None: kind for annotation, kind in _KINDS.items()}  # type: ignore[operator]


class _Notes:
    """An example's arguments, the type of its samples, and the meanings of unusual parameters."""

    def __init__(self, example: str, dtype: str = "bool", /, **meanings: str) -> None:
        self.example, self.dtype, self.meanings = example, dtype, meanings


_ONE, _TWO = "bs.flip", "bs.flip, bs.coin(0.3)"
_EPS = """A known number between 0 and 1. You vouch for the inequality above. If it is
false, the samples are not exact."""
_BELOW_ONE = "A coin, or a known number or law below 1."
_POSITIVE = "A positive known number, or a law."
_NOT_A_COIN = "A known number or a law."
_WEIGHTS = "A list of known numbers from 0 up, which need not sum to 1."
_NOTES = {
    **dict.fromkeys(["rama", "bbp", "machin", "mgl", "pi8", "euler_gamma"], _Notes("")),
    **dict.fromkeys(["compl", "square", "even"], _Notes(_ONE)),
    **dict.fromkeys(["conj", "disj", "mean"], _Notes(_TWO)),
    "coin": _Notes("0.3", c="A known number from 0 to 1."),
    "bernoulli": _Notes("0.3", p="A known number from 0 to 1, a coin, or a law within that range."),
    "toss": _Notes("bs.flip", "int64", c="A coin, or a known number from 0 to 1."),
    "cond": _Notes(
        "bs.flip, 0.1, bs.rama()",
        r="The coin that chooses: p on heads, and q on tails.",
        p="A coin, a known number or a law.",
        q="The same. If either is a law, or outside [0, 1], the result is the chosen value.",
    ),
    "bernstein": _Notes("bs.flip, [0, 0.5, 0.25]", a="A list of known numbers from 0 to 1."),
    "integral": _Notes(
        'bs.even(bs.var("w")), "w"', body="A coin, in which w stands for a coin of bias w."
    ),
    "two_coin": _Notes(
        f"{_TWO}, 2, 3",
        c="The weight of x: a known number from 0 up.",
        d="That of y. They may not both be 0.",
        beta="A known number from 0 to 1. Below 1, it bounds the mean cost.",
    ),
    "linear": _Notes("bs.coin(0.3), 2, eps=0.25", c="A known number from 0 up.", eps=_EPS),
    "add": _Notes(f"{_TWO}, eps=0.2", eps=_EPS),
    "subtract": _Notes(f"{_TWO}, eps=0.2", eps=_EPS),
    "divide": _Notes("bs.coin(0.1), bs.flip, eps=0.4", eps=_EPS),
    "ballot": _Notes(_ONE, k="A whole number from 1 up."),
    "bridge": _Notes("bs.flip, 3", t="A whole number from 2 up."),
    "grammar": _Notes(
        'bs.flip, "Y = H Y Y | T"',
        rules="Rules with ; between them, of which the first is the start. Each has at most one\n"
        "choice that begins with H and one with T, followed by names of rules.",
    ),
    "von_neumann": _Notes('"sorted", bs.flip', "int64"),
    "vn_value": _Notes('"sorted", bs.flip, 0', a="A whole number from 0 up."),
    "vn_trials": _Notes('"sorted", bs.flip, 1', b="A whole number from 1 up."),
    "vn_polylog": _Notes("2, bs.flip", r="A whole number from 1 up."),
    "poisson": _Notes("3", "int64"),
    "geometric": _Notes("0.3", "int64", x=f"The chance of going on. {_BELOW_ONE}"),
    "logarithmic": _Notes("0.3", "int64", x=_BELOW_ONE),
    "binomial": _Notes(
        "10, 0.3",
        "int64",
        n="A whole number from 0 up, or a law of them.",
        x="A coin, or a known number or law from 0 to 1.",
    ),
    "discrete_laplace": _Notes("2", "int64", scale=_POSITIVE),
    "discrete_gaussian": _Notes("2", "int64", sigma=_POSITIVE),
    "uniform": _Notes(
        "6", "int64", n="A whole number from 1 up, or a law of them. For reals, use random()."
    ),
    "integers": _Notes(
        "1, 7", "int64", low="A whole number, or a law of them.", high="The same, above low."
    ),
    "choice": _Notes("[1, 1, 2.5]", "int64", weights=_WEIGHTS),
    "race": _Notes(f"[{_TWO}]", "int64", weights=f"{_WEIGHTS} By default all are 1."),
    "total": _Notes(
        "bs.uniform(6), 3",
        "int64",
        law="What to draw from.",
        times="A whole number from 0 up, or a law of them.",
    ),
    "truncated_normal": _Notes("0, 1, 5, float('inf')", "float64"),
    "truncated": _Notes("bs.poisson(3), 1, 5", "int64", law="What to draw from."),
    "density": _Notes(
        'bs.exp(-bs.var("x") ** 4), "x"',
        "float64",
        f="A formula in x that is nowhere negative. It need not integrate to 1.",
        x='The variable, as bs.var("x") makes it.',
        low="A known number, or -inf.",
        high="A known number, or inf.",
    ),
    "pmf": _Notes(
        '1 / (1 + bs.var("k") ** 3), "k"',
        "int64",
        f="A formula in k that is nowhere negative. It need not sum to 1.",
        k='The variable, as bs.var("k") makes it.',
        low="The least value: a known number, or -inf.",
        high="The greatest value: a known number, or inf.",
    ),
    "one_of": _Notes(
        "[1, 5, bs.poisson(3)], [2, 1, 1]",
        "int64",
        weights=f"{_WEIGHTS} By default all are 1.",
    ),
    "timestamp": _Notes(
        "bs.integers(86400)", "float64", s="The seconds since 1970: a known number or a law."
    ),
    "abs": _Notes("bs.normal()", "float64"),
    "clip": _Notes("bs.normal(), -1, 1", "float64"),
    "floor": _Notes("bs.normal()", "int64", x=_NOT_A_COIN),
    "ceil": _Notes("bs.normal()", "int64", x=_NOT_A_COIN),
    "round": _Notes(
        "bs.normal(), 2",
        "float64",
        x=_NOT_A_COIN,
        digits="A whole number. At 0 or below, the result is an integer.",
    ),
    "min": _Notes("bs.poisson(3), 2", "int64", more="Any number of others."),
    "max": _Notes("bs.poisson(3), 2", "int64", more="Any number of others."),
}
_SUMMARIES = {  # where the catalogue's line is too short to stand alone
    "integral": "the integral of body's bias, as w goes from 0 to x. Integrals nest",
    "abs": "The absolute value of a. Of a coin, that of its bias",
    "choice": "A random index into weights, from 0, with chances in proportion to them",
    "race": "A random index into coins, from 0, with chances in proportion to weight times bias",
    "von_neumann": "The law P(n) ∝ Pn x**n / n!, where order has Pn permutations of size n",
}
_LIKE_ITS_PARTS = "total", "truncated", "abs", "min", "max", "clip", "round", "cond", "one_of"
_GIVES = {"bool": "a coin", "int64": "a law of integers", "float64": "a law of reals"}
_USE = "Draw from it with `bs.sample`, or use it in another."
_RAISES = """\
ExpressionError: An argument cannot be part of an expression. If one is missing, of the
    wrong kind or out of range, this is raised later, by the call that samples."""
_BAD_DRAW = "\nRunError: While sampling, a law among the arguments gives a value out of range."


def type_of(parameter: Parameter) -> str:
    """Give the text of a parameter's Python type."""
    text = _KINDS.get(parameter.annotation, _ANY).type
    return f"{text} | None" if parameter.default is None else text


def _example(expression: str, dtype: str) -> str:
    return f">>> bs.sample({expression}, 10).dtype\ndtype('{dtype}')"


def _of_family(name: str) -> _Notes:
    """Make the notes of a declared law. Its example takes 1, 2, … and 0.5 for a probability."""
    family = FAMILIES[name]
    meanings = {p: f"{_ANY.meaning} It must be {rule}." for p, rule in family.rules.items()}
    example = ", ".join(
        "0.5" if domain.high == 1 else str(place if domain.holds(place) else place + 1)
        for place, domain in enumerate(family.domains.values(), 1)
    )
    return _Notes(example, "float64" if family.rounding else "int64", **meanings)


def _of_machine(entry: Entry, parameters: Sequence[Parameter]) -> str:
    name, summary = entry.name, entry.law.strip().rstrip(".")
    meanings = {p.name: _KINDS.get(p.annotation, _ANY).meaning for p in parameters}
    sections = {"Returns": f"An Expression. {_USE}", "Raises": _RAISES}
    notes = _NOTES.get(name) or (_of_family(name) if name in FAMILIES else None)
    if notes and not entry.is_users:
        meanings |= notes.meanings
        if name not in _LIKE_ITS_PARTS:
            sections["Returns"] = f"An Expression for {_GIVES[notes.dtype]}. {_USE}"
        summary = _SUMMARIES.get(name, summary)
        if notes.dtype == "bool" and not summary.startswith(("A coin", "Heads")):
            summary = f"A coin whose chance of heads is {summary}"
        if any("law" in meaning for meaning in meanings.values()):
            sections["Raises"] += _BAD_DRAW
        sections["Example"] = _example(f"bs.{name}({notes.example})", notes.dtype)
    doc = f"{summary}.\n\nCost of a sample: {entry.cost}."
    return completed(doc, meanings, meanings, **sections)


def _of_function(name: str, parameters: Sequence[Parameter]) -> str:
    function = FUNCTIONS[name]
    meaning = _ANY.meaning if function.takes_coins else _NOT_A_COIN
    use = _USE
    if function.takes_coins:
        use += "\nOf a coin, it is that function of the bias, and of a law, that of each draw."
    return completed(
        f"{function.summary}, exactly.",
        [p.name for p in parameters],
        {p.name: meaning for p in parameters},
        Returns=f"An Expression. {use}\n"
        "To be tossed as a coin, the whole formula must lie from 0 to 1.",
        Raises=_RAISES + _BAD_DRAW,
        Example=_example(f"bs.{name}({function.example}) / 2", "bool"),
    )


def help_of(name: str, parameters: Sequence[Parameter]) -> str:
    """Write the docstring of a function or a machine of the language."""
    entry = CATALOGUE.get(name)
    return _of_machine(entry, parameters) if entry else _of_function(name, parameters)
