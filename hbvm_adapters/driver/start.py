"""The length and a forecast of the first step."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control
from ..engine.span import shortest, span_between
from ..engine.state import Trial
from ..equations.failure import Cause, StepFailure
from ..equations.problem import Problem
from .degree import DEGREES, choose_first_degree
from .integrator import Integrator

# SciPy's solvers start on a quiet problem with a step of 1e-4 in any units, and so see
# an input that comes early in a very long span. Look from about there on, a tenth of a
# decade apart.
_EARLIEST = 1e-3
_RATIO = 10**0.1
# To find the modes of the switches takes a step of this many shortest ones.
_SWITCH_ROOM = 2.0**20
# The Legendre coefficients of exp(c x) on [0, 1] are about these times xʲ.
_EXPONENTIAL = np.array(
    [1 / (math.perm(2 * j, j) * math.sqrt(2 * j + 1)) for j in range(DEGREES[-1] + 2)]
)


def choose_first_step(run: Integrator, t_end: float) -> None:
    """Set the length of the first step, and if it ends the run, its degree too."""
    t, _, y = run.state.position[:3]
    h, forecast = _first_step(run.problem, t, y, run.tolerance, t_end)
    if math.isnan(h):
        raise StepFailure(t, Cause.NONFINITE)
    run.set_step(h)
    if forecast is not None and h <= run.max_step:
        choose_first_degree(run, forecast)
        line = np.zeros_like(run.state.trial.gamma)
        line[:, 0] = forecast[:, 0]
        run.state = run.state._replace(trial=Trial(line, t_end - t, True))


def _first_step(
    problem: Problem, t: float, y: Array, allowed: Array, t_end: float
) -> tuple[float, Array | None]:
    """Choose a length, which is NaN if the slope is not finite.

    If the step reaches `t_end`, also guess its first coefficient and the others' sizes.
    """
    reach = t_end - t
    if math.isinf(reach):
        reach = math.copysign(max(1.0, abs(t)), reach)
    slope = problem.slope(t, y)
    if not numpy_ops.largest(abs(slope)) < math.inf:
        return math.nan, None
    h = control.first_step(numpy_ops, y, slope, allowed, abs(reach))
    # A state that rests on a switch is rounding error, and tells no time scale.
    least = shortest(t, y)
    if problem.state_locks is not None:
        least = max(least, min(_SWITCH_ROOM * least, 1e-3 * abs(reach)))
    h, forecast = max(h, least), None
    if 1e-3 * abs(reach) <= h < abs(reach):
        h, forecast = _lengthened(problem, t, y, slope, allowed, h, reach)
    shorter = _before_input(problem, t, y, slope, allowed, math.copysign(h, reach))
    return shorter, forecast if shorter == abs(t_end - t) else None


def _lengthened(
    problem: Problem,
    t: float,
    y: Array,
    slope: Array,
    allowed: Array,
    h: float,
    reach: float,
) -> tuple[float, Array | None]:
    """Lengthen a cautious step `h`, if the slope changes slowly over a short span."""
    size = abs(y) + allowed + 1e-300
    size = np.where(y == 0, np.maximum(size, abs(y).max()), size)
    speed = numpy_ops.largest(abs(slope) / size)
    # On a quiet start, nothing tells how soon something will happen.
    if not speed * abs(reach) > 1e-6 or (y.any() and speed * abs(reach) > 1):
        return h, None
    ahead = math.copysign(h, reach)
    change = abs(problem.slope(t + ahead, y + ahead * slope) - slope) / h
    rate = max(numpy_ops.largest(change / size) / speed, speed * y.any())
    if not rate * h < 1:
        return h, None
    h = abs(reach) / max(1.0, rate * abs(reach))
    growth = _EXPONENTIAL * (rate * h) ** np.arange(len(_EXPONENTIAL))
    forecast = np.outer(h * (abs(slope) + h * change), growth)
    forecast[:, 0] = math.copysign(h, reach) * slope
    return h, forecast


def _before_input(
    problem: Problem, t: float, y: Array, slope: Array, allowed: Array, signed: float
) -> float:
    """Return the length of a `signed` step, or less if an input comes early in it."""
    h = abs(signed)
    # The step's own nodes see all but its first hundredth.
    if 0.01 * h <= _EARLIEST or problem.autonomous:
        return h
    c = _RATIO ** np.arange(-math.ceil(math.log(h / _EARLIEST, _RATIO)), 0.0)
    field = problem.field(span_between(numpy_ops, t, t + signed, signed, y), c)
    slopes = field(numpy_ops.columns(y, len(c)), np.zeros((len(y), 1)))
    moved = (abs(slopes - signed * slope[:, None]) * c > allowed[:, None]).any(axis=0)
    return max(h * float(c[moved.argmax()]), shortest(t, y)) if moved.any() else h
