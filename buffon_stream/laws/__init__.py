"""Machines that give numbers.

Importing the package fills `CATALOGUE`, with the coins too.
"""

from buffon_stream.laws import continuous, integers

__all__ = ["continuous", "integers"]
