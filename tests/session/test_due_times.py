"""Due times against sums of fractions."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest

from buffon_stream.session.due_times import DueTimes

RANDOM = np.random.default_rng(5)
GAPS = {
    "exponential": RANDOM.exponential(1 / 200, 700),
    "of every size": 10.0 ** RANDOM.uniform(-320, 6, 300),
    "tenths": np.full(300, 0.1),
    "ties": np.full(300, 2.0**-23),
    "just past ties": np.tile([2.0**-23, 5e-324], 100),
    "whole": np.arange(300),
    "zeros": np.zeros(5),
    "a third": Fraction(1, 3),
    "a ten-thousandth": Fraction(1, 10_000),
    "a known tie": Fraction(3, 2**23),
    "none": Fraction(0),
}


@pytest.mark.parametrize("name", GAPS)
@pytest.mark.parametrize("start", ["0", "1767225600", "1767225600.000001", "-1", "-1/3"])
def test_each_time_is_the_exact_sum_rounded_once(name, start):
    gaps, start = GAPS[name], Fraction(start)
    each = [gaps] * 500 if isinstance(gaps, Fraction) else list(map(Fraction, gaps.tolist()))
    for before in Fraction(0), Fraction(2, 7):
        sums = list(accumulate(each, initial=before))
        due = DueTimes(start, before, 40, len(each), gaps)
        assert due.times.tolist() == [float(start + total) for total in sums[1:]]
        assert [due.elapsed_after(40 + n) for n in range(0, len(sums), 9)] == sums[::9]


@pytest.mark.parametrize("gaps", [RANDOM.exponential(1 / 200, 1 << 16), Fraction(1, 10_000)])
def test_floats_settle_the_rows_of_a_usual_pace(gaps, monkeypatch):
    monkeypatch.delattr(DueTimes, "elapsed_after")
    assert len(DueTimes(Fraction(1767225600), Fraction(1, 3), 0, 1 << 16, gaps).times) == 1 << 16
