"""The state at the start, and the length and a forecast of the first step."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control
from ..engine.accept import with_capped_atol
from ..engine.span import shortest, span_between
from ..engine.state import State, Strategy, Trial, at_rest
from ..equations.problem import Problem
from ..options import Options
from .degree import DEGREES

# SciPy's solvers start on a quiet problem with a step of 1e-4 in any units, and so see
# an input that comes early in a very long span. Look from about there on, a tenth of a
# decade apart.
_EARLIEST = 1e-3
_RATIO = 10**0.1
# The Legendre coefficients of exp(c x) on [0, 1] are about these times xʲ.
_EXPONENTIAL = np.array(
    [1 / (math.perm(2 * j, j) * math.sqrt(2 * j + 1)) for j in range(DEGREES[-1] + 2)]
)


def first_state(options: Options, t0: float, y0: Array) -> State:
    """Return the state of the loop before any step. The step's length may be 0."""
    position = at_rest(np, t0, y0, options.scheme.s)
    implicit = options.iteration in ("newton", "blended")
    state = State(
        position,
        control.Controller(options.fixed_step or options.first_step or 0.0),
        Trial(position.gamma),
        options.atol,
        0.0 if options.conserve and options.atol.any() else math.inf,
        Strategy(implicit, options.damping is not False),
    )
    return with_capped_atol(numpy_ops, options.atol, state)


def first_step(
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
    h, forecast = max(h, shortest(t, y)), None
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
