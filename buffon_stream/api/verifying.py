"""`verify`, which checks a machine against its formula and reports as a dictionary."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

from buffon_stream.api.keywords import Formula, Seed
from buffon_stream.api.reports import as_run, planned, require_biases, warnings_if_it_halts
from buffon_stream.api.requests import OUTPUT_NAME, Request
from buffon_stream.api.sampling import collected
from buffon_stream.api.shared_help import BAD_EXPRESSION, INTERRUPTED, documented
from buffon_stream.checks.verify.reference_semantics import as_typed
from buffon_stream.checks.verify.verdicts import check
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.catalogue import require
from buffon_stream.graph.nodes import Node, substituted
from buffon_stream.hints import Number, Whole
from buffon_stream.language.expressions import Expression, expression
from buffon_stream.language.syntax.parser import parse
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.machines.known_coins import known
from buffon_stream.planner.scope import Scope, ignore_warning
from buffon_stream.planner.stream_versions import for_stream
from buffon_stream.runtime.segments import Output
from buffon_stream.session.quantities import sample_count


def _with_known_coins(root: Node, biases: Mapping[str, Fraction]) -> Node:
    return substituted(root, {name: known(bias) for name, bias in biases.items()})


def _is_one_toss(scope: Scope, formula: Expression) -> bool:
    with suppress(ExpressionError), planning():
        reading = scope.reading
        return reading.is_formula_in_coins(formula) and not reading.counts_tosses(formula)
    return False


@documented(Raises=BAD_EXPRESSION, Stopping=INTERRUPTED)
def verify(
    expr: Formula,
    n: Number = 1_000_000,
    *,
    seed: Seed = 1,
    biases: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    tosses: Number = 1_000_000,
    stream: Whole | None = None,
) -> dict[str, Any]:
    """Check an expression's machine and samples against its formula, worked out separately.

    Args:
        n: How many samples to test, at least 100.
        seed: An integer or text for those samples, or None for fresh bits.
        tosses: About how many tosses to follow through the machine's own code, with exact
            fractions. More give a narrower bracket.

    Returns:
        A dict, as `buffon verify --json` prints it.
        "ok": whether it passed. A right machine fails with a chance under "false_alarm".
        "problems", "untested": sentences on what failed, and on what could not be checked.
        "formula", "value": what was checked, and its chance of heads or its mean.
        "lower", "upper": a proven bracket on the chance of "outcome", which is heads or a law's
            commonest value. "exact_lower" and "exact_upper" are the same as fractions, in text.
            All five are None for a law of reals.
        "samples", "mean", "standard_error": of the samples that were tested.

    Example:
        >>> report = bs.verify("x*x", 100, biases={"x": "1/2"})
        >>> report["ok"], report["exact_lower"], report["exact_upper"]
        (True, '1/4', '1/4')
    """
    root, exact, promises = planned(expr, biases, bounds)
    require_biases(root, exact)
    require(sample_count(n) >= 100, "a test needs at least 100 samples")
    entropy = as_run(_with_known_coins(root, exact), seed, stream).entropy
    # The version chooses its graph for the unknown coins, as in a real run, and only once.
    root = for_stream(root, entropy.keys.version)
    warnings_if_it_halts(root, exact)
    request = Request(Output(OUTPUT_NAME, _with_known_coins(root, exact)), sample_count(n), entropy)
    whole = parse(expr) if isinstance(expr, str) else expression(expr)
    scope = Scope(None, promises, ignore_warning)
    with planning():
        whole = scope.in_numbers(whole)
    typed = partial(as_typed, whole, exact, partial(_is_one_toss, scope))
    return check(typed, root, exact, collected(request), sample_count(tosses))
