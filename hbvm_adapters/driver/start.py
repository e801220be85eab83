"""The length of the first step."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control
from ..engine.span import shortest, span_between
from ..equations.problem import Problem

# SciPy's solvers start on a quiet problem with a step of 1e-4 in any units, and so see
# an input that comes early in a very long span. Look from about there on, a tenth of a
# decade apart.
_EARLIEST = 1e-3
_RATIO = 10**0.1


def first_step(
    problem: Problem, t: float, y: Array, allowed: Array, t_end: float
) -> float:
    """Choose a length from the state and its slope; NaN if that is not finite."""
    reach = t_end - t
    if math.isinf(reach):
        reach = math.copysign(max(1.0, abs(t)), reach)
    slope = problem.slope(t, y)
    if not numpy_ops.largest(abs(slope)) < math.inf:
        return math.nan
    h = max(
        control.first_step(numpy_ops, y, slope, allowed, abs(reach)), shortest(t, y)
    )
    # The step's own nodes see all but its first hundredth.
    if 0.01 * h <= _EARLIEST or problem.autonomous:
        return h
    c = _RATIO ** np.arange(-math.ceil(math.log(h / _EARLIEST, _RATIO)), 0.0)
    signed = math.copysign(h, reach)
    field = problem.field(span_between(numpy_ops, t, t + signed, signed, y), c)
    slopes = field(numpy_ops.columns(y, len(c)), np.zeros((len(y), 1)))
    moved = (abs(slopes - signed * slope[:, None]) * c > allowed[:, None]).any(axis=0)
    return max(h * float(c[moved.argmax()]), shortest(t, y)) if moved.any() else h
