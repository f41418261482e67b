"""The help that public functions share: their common arguments, errors and ways of stopping."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from buffon_stream.api.keywords import with_defaults
from buffon_stream.helptext import completed

F = TypeVar("F", bound=Callable[..., Any])

_MEANINGS = {
    "expr": """A coin or a law: text such as "pi/4", "exp(-x)" or "poisson(3)", or an Expression.
`buffon machines` lists the names that it may use.""",
    "n": """How many samples: 1e6 will do. Without it, they go on until a source of bits or
tosses ends, if one does.""",
    "seed": """An integer or text, which makes the samples repeatable. 42 and "42" are the same.""",
    "stream": """1 or 2: the version of the way that bits become samples. Both are exact, and 2 is
often faster. A seed gives the same samples for ever under each. The default is 1 with a
seed or a file of bits, and otherwise 2.""",
    "entropy": """In place of a seed, where fair bits come from: "aes" (the default, with keys from
the system), "os", "rdseed" (the CPU's), or the path of a file or a device.""",
    "stretch": "Whether an `entropy` file, device or rdseed gives only keys for AES.",
    "debias": 'For an `entropy` file or device whose bits are biased: "von-neumann" or "peres".',
    "entropy_format": 'That of an `entropy` file, if it is unclear: "packed", "text" and so on.',
    "inputs": """The coins of unknown bias that are named in the expression, as in {"x": coin}.
Each is a function that tosses once, an array or iterable of tosses, a path, a
`Command` or an `Input`.""",
    "workers": "How many threads make samples. It changes none, and helps only with millions.",
    "dask": "The address of a Dask scheduler, whose cluster then makes the samples.",
    "record": "The path of a new tape to write.",
    "replay": "The path of a tape to read in place of all sources, which repeats that run.",
    "block_size": """About the most samples to make at a time: it is rounded up, by under 64. It
never changes them.""",
    "format": """For a path or an address: "text", "packed", "npy", "csv", "jsonl", "arrow" or
"parquet". The default follows the path's suffix, or else is text.""",
    "rate": "The most samples a second.",
    "backlog": "For a Redis stream, the most entries that may wait unread. The default is 1,000.",
    "pipeline": "The path of the pipeline.",
    "resume": "Whether to go on where the last run stopped or crashed.",
    "accept_changes": "Whether a resumed run may go on although a formula has changed.",
    "force": "Whether to start afresh, and replace the output files and tape that exist.",
    "set": """Formulas that replace or add columns, in order, as in {"age": "age + poisson(2)"}.
They name columns, and each row gets draws of its own. A missing value gives a missing
result. A list of (name, formula) pairs will do too.""",
    "keep": """A formula for each row's chance of being kept, as in "9/10" or "age > 17". It sees
the columns as they were before `set`.""",
    "where": """A condition that a row must meet to be kept, as in "age > 17 and not smoker". It
sees the columns as they are after `set`, those to be dropped too.""",
    "drop": "A column, or a list of them, to leave out of the result.",
    "biases": """The bias to work with for each unknown coin, as in {"x": "1/3"}.""",
    "bounds": """The least and greatest bias that each unknown coin can have, as in
{"x": (0, 0.4)}. Some formulas, such as 2*x, are possible only within bounds.""",
}
_OF_TABLES = {"stream": _MEANINGS["stream"].partition(" The default")[0] + " The default is 2."}
_OF_PIPELINES = {
    "seed": "An integer or text, in place of the pipeline's own source of fair bits.",
    "stream": "1 or 2, in place of the pipeline's own version of the way that bits become samples.",
}

BAD_EXPRESSION = """\
ExpressionError: An expression cannot be read, or there is no way to sample it exactly.
UsageError: Another argument is bad."""
BAD_RUN = f"""{BAD_EXPRESSION}
InputFormatError: An input gives something that is not a toss.
SourceEnded: An input, a file of bits or a tape ends too soon.
HealthError: The bits of a file or device are plainly not fair.
RunError: Anything else fails on the way. An error in your own function reaches you unchanged."""
BAD_TABLE = f"""{BAD_RUN}
A cell that a formula reads and is no number is an InputFormatError. A row where a formula
fails is a RunError. Both give the row's position, from 0."""
STATISTICS = """\
A dict of statistics, as `--stats` writes them: "samples", "mean", "flips_per_sample",
"tosses_per_sample", "entropy_bits", "stream" and "version", and under "outputs" the figures
of each output."""
BAD_PIPELINE = f"""{BAD_RUN}
A bad pipeline is a UsageError too, as is an output file that exists, without `resume` or
`force`. If an output fails, the others still finish, and then its error is raised."""
INTERRUPTED = "Ctrl-C stops it and raises KeyboardInterrupt. Nothing goes on running."


def documented(settings: type | None = None, **sections: str) -> Callable[[F], F]:
    """Complete a docstring, and spell out for `inspect.signature` the keywords of `**settings`."""

    def complete(function: F) -> F:
        signature = inspect.signature(function)
        parameters = list(signature.parameters.values())
        if settings:
            types = {key: hint.__forward_arg__ for key, hint in settings.__annotations__.items()}
            parameters[-1:] = [
                inspect.Parameter(
                    key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=types[key]
                )
                for key, default in with_defaults({}, settings).items()
            ]
        result = signature.return_annotation
        if hasattr(function, "__wrapped__"):  # by `contextmanager` or its async twin
            result = result.replace("Iterator[", "ContextManager[", 1)
        vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation=result)
        names = [parameter.name for parameter in parameters]
        special = _OF_TABLES if "keep" in names else _OF_PIPELINES if "resume" in names else {}
        function.__doc__ = completed(function.__doc__, names, _MEANINGS | special, **sections)
        return function

    return complete
