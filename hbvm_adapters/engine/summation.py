"""Compensated summation, for the state and for time."""

from ..backends import Array


def add(high: Array, low: Array, increment: Array) -> tuple[Array, Array]:
    """Add `increment` to ``high + low``; return the rounded sum and what it lost."""
    increment = increment + low
    total = high + increment
    # Knuth's two-sum, which is exact whichever term is larger.
    added = total - high
    return total, (high - (total - added)) + (increment - added)
