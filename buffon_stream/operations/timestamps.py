"""Builds the terms of `timestamp`."""

from __future__ import annotations

import numpy as np

from buffon_stream.algebra.domains import Domain
from buffon_stream.algebra.intervals import exact
from buffon_stream.operations import building, rounding, steps
from buffon_stream.operations.building import constant
from buffon_stream.operations.terms import Known, Plain, Step, Term

_PER_SECOND = 10**6
_FIRST, _END = -62_135_596_800, 253_402_300_800  # the first seconds of the years 1 and 10000
_RULE = "a timestamp must lie in the years 1 to 9999, and be given in seconds since 1970"


def _microseconds(seconds: Term) -> Term:
    """Round so many seconds to whole microseconds, with ties to even, and check their range."""
    units = rounding.rounded(building.product([seconds, constant(_PER_SECOND)]), constant(0))
    for relation, bound in (steps.ABOVE + steps.EQUAL, _FIRST), (steps.BELOW, _END):
        operands = [units, Plain(relation), constant(bound * _PER_SECOND), Plain(_RULE)]
        units = Step(steps.checked, operands, np.int64, [0])
    return units


def microseconds_of(time: Term) -> Term:
    """Give the whole microseconds of a term that `timestamp` has made."""
    return time.operands[0]


def timestamp(seconds: Term) -> Term:
    """Give the seconds of a timestamp, which are exactly a whole number of microseconds."""
    if isinstance(seconds, Known):
        years = Domain("within the years 1 to 9999", _FIRST, _END, open_ends=")")
        building.inside("the time", seconds, years)
    return Step(exact.over, [_microseconds(seconds), constant(_PER_SECOND)], np.float64, [0])
