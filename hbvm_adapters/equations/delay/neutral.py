"""Where a neutral equation has no solution, or two, or one that iteration misses."""

from typing import TYPE_CHECKING

import numpy as np

from ...backends import Array, numpy_ops
from ...engine.patterns import irregular
from ...engine.span import Span
from ..failure import Cause, StepFailure

if TYPE_CHECKING:
    from .problem import DelayProblem

# A delay reads a jump if it misses it by this part of what it has swept in a step.
_CLOSE = 1e-4
# A delay has vanished if it is this short against the time elapsed.
_VANISHED = 1e-6
# The relative change in a finite difference.
_INCREMENT = 1e-7
# A slope that the equation returns to within this fraction is meant as its solution.
_CONSISTENT = 1e-3
_POWERS = 8


def _neutral_reads(problem: "DelayProblem", times: Array, states: Array) -> Array:
    """Return the times that the variable neutral delays read, near the present."""
    rises = problem.tables.rises
    if rises is None:
        return np.empty((0, len(times)))
    t, y = times.item(0), states[:, 0]
    problem.past.renew()
    problem.inputs(Span(t, 0.0, t, 1.0, y, t, t), times - t, states, 0 * y[:, None])
    return problem.read_times(times, states)[rises == 0]


def reads_present(problem: "DelayProblem", t: float, y: Array) -> bool:
    """Tell whether a neutral delay vanishes at the end of the solution."""
    if not problem.is_neutral:
        return False
    variable = t - _neutral_reads(problem, np.array([t]), y[:, None])
    lags = np.append(variable, problem.model.lags.neutral)
    return bool((lags <= problem.margin(t) + _VANISHED * (t - problem.t0)).any())


def check_convergence(
    problem: "DelayProblem", t: float, y: Array, failed: bool
) -> None:
    """Raise if a vanishing delay makes the slope implicit, and iteration is repelled.

    Unless the steps have `failed`, that matters only for a slope that solves the
    equation: the iteration would leave it for another.
    """
    if not reads_present(problem, t, y):
        return
    arriving = problem.arriving_slope(t)
    slope = problem.slope(t, y, arriving)
    size = abs(arriving).max() or abs(slope).max() or 1.0
    if not np.isfinite(slope).all():
        return
    if not failed and abs(slope - arriving).max() > _CONSISTENT * size:
        return
    change, growth = irregular(numpy_ops, y), 1.0
    for _ in range(_POWERS):
        step = _INCREMENT * size
        change = (problem.slope(t, y, arriving + step * change) - slope) / step
        growth = abs(change).max()
        if not 0 < growth < np.inf:
            break
    if growth >= 1 or (failed and growth > 0) or (failed and t > problem.t0):
        raise StepFailure(t, Cause.VANISHING)


def check_continuation(problem: "DelayProblem", t: float, y: Array, h: float) -> None:
    """Raise if a delay reads a jump in the slope that it cannot pass, after a step `h`.

    The slope on each side of the jump moves the time that is read. If both move it
    towards the jump, no solution goes on; if both move it away, two do.
    """
    rises, (times, orders, _) = problem.tables.rises, problem.tables.points
    if rises is None or rises.all():
        return
    jumps = times[(orders <= 1) & (times < t - problem.margin(t))]
    if not len(jumps):
        return
    back = np.array([0.0, -1e-3 * h])
    states = y[:, None] + np.outer(problem.arriving_slope(t), back)
    for j, (when, earlier) in enumerate(_neutral_reads(problem, t + back, states)):
        jump = jumps[abs(jumps - when).argmin()]
        if not abs(when - jump) <= 1e3 * _CLOSE * abs(when - earlier) + problem.margin(
            t
        ):
            continue
        # The gradient of the time that is read, in time and state.
        point = np.append(t, y)
        steps = _INCREMENT * np.append(jump - t, np.where(y == 0, 1, abs(y)))
        moved = point[:, None] + np.eye(len(point), len(point) + 1, 1) * steps[:, None]
        reads = _neutral_reads(problem, moved[0], moved[1:])[j]
        changes = reads[1:] - reads[0]
        if not (size := changes.dot(changes)) > 0:
            continue
        rates = []
        for side in (-1, 1):
            distance = jump - when + side * (size**0.5 + 4 * problem.margin(t))
            beside = point + steps * changes * (distance / size)
            slope = problem.slope(beside.item(0), beside[1:], problem.arriving_slope(t))
            rates.append((changes / steps).dot(np.append(1, slope)))
        if rates[0] * rates[1] < 0:
            raise StepFailure(t, Cause.ENDS if rates[0] > 0 else Cause.NOT_UNIQUE)
