"""`rng.sample` tries sines on floats first, which spares Arb and changes no seeded sample."""

from unittest import mock

import numpy as np
import pytest

import buffon_stream as bs
from buffon_stream.generator import formula_values

# The first few put a formula on an end of its domain, or too near one for the wider balls.
ANGLES = np.r_[0, 1e-300, 1e-12, 1e22, np.pi, np.pi / 2 + 1e-13, np.linspace(0.1, 20, 500)]


@pytest.mark.parametrize(
    "text", ["(1 + sin(x))/2", "poisson(1 + cos(x))", "cos(x)**2", "1/(2 + lgamma(x + 1))"]
)
def test_floats_serve_most_rows_and_give_arbs_samples(text, monkeypatch):
    monkeypatch.setattr(
        formula_values, "_on_arb", on_arb := mock.Mock(wraps=formula_values._on_arb)
    )
    quick = bs.default_rng(1).sample(text, x=ANGLES)
    assert on_arb.call_count < 30
    monkeypatch.setattr(formula_values, "_FIRST_BY_FLOATS", ())
    assert bs.default_rng(1).sample(text, x=ANGLES).tolist() == quick.tolist()
    assert on_arb.call_count > 500
