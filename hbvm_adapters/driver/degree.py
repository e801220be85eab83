"""A lower degree, for steps that are far shorter than the solution would allow.

They end a short span or stop at a corner, or `max_step` holds them back.
"""

from ..backends import Array, numpy_ops
from ..engine.error import reach
from ..engine.judge import round_off

DEGREES = (3, 6, 10)
"""Exact on steps of about 0.001, 0.1 and 1 radian. Each takes a compilation."""


def lowest_degree(y: Array, gamma: Array, ratio: float, atol: Array) -> int | None:
    """Return the first degree that is exact on `ratio` times the step `gamma`."""
    sizes = abs(gamma)
    # With this margin, the controller has no wish to shorten the step.
    allowed = 0.05 * round_off(numpy_ops, abs(y) + ratio * sizes.sum(axis=1), atol)
    for s in DEGREES:
        neglected = reach(s) * ratio ** (s + 1) * sizes[:, s : s + 2]
        if neglected.size and (neglected.sum(axis=1) <= allowed).all():
            return s
    return None


def next_degree(s: int) -> int | None:
    """Return the next of `DEGREES`, if there is one."""
    return next((higher for higher in DEGREES if higher > s), None)
