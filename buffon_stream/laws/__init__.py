"""Holds the laws of numbers: `samplers` for any parameters, and `kernels` for known ones.

Importing the package fills `FAMILIES`, and `CATALOGUE` with the kernels and the coins.
"""

from buffon_stream.laws.kernels import integer_laws, real_variates
from buffon_stream.laws.samplers import (
    count_laws,
    normal_squares,
    real_laws,
    selections,
    von_mises,
    ziggurats,
    zipf,
)

__all__ = [
    "count_laws",
    "integer_laws",
    "normal_squares",
    "real_laws",
    "real_variates",
    "selections",
    "von_mises",
    "ziggurats",
    "zipf",
]
