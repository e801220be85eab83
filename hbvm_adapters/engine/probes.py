"""Looking between the nodes of a stiff step, for a pulse that none of them touches."""

from math import inf

import numpy as np

from ..backends import Array, Backend, Scalar
from . import polynomial
from .attempt import Attempt
from .equation import Equation
from .span import Span
from .state import Limits

# Stability keeps RK45's steps below 3.3 / |λ|, and its nodes half as far apart.
_GAP = 1.5
# To bound the cost, the gap grows with the time elapsed once that holds this many,
_MOST_PER_ELAPSED = 2000.0
# and probing ends where RK45 would have taken some 30,000 steps. If the span holds ten
# times as many, an event must end the run early for RK45 to have served at all.
_HORIZON, _EARLY = 1e5, 1e3
# A filtered defect this far above the tolerance is not the polynomial's own.
_MISSED = 100.0
_BLOCK = np.arange(16.0) + 0.5


def missed_pulse(
    ops: Backend,
    equation: Equation,
    span: Span,
    attempt: Attempt,
    allowed: Array,
    limits: Limits,
) -> Scalar:
    """Return the first fraction of the step at which the equation fails, or infinity.

    Implicit steps can be far longer than the time in which the solution forgets a
    pulse. This looks as closely as an explicit solver is forced to.
    """
    gamma, error_filter = attempt.solution.gamma, attempt.error_filter
    assert error_filter is not None
    length, stiffness = abs(span.h), attempt.stiffness
    elapsed, whole = abs(span.t - limits.t0), abs(limits.t_end - limits.t0)
    hopeless = (stiffness * (whole / length) > 10 * _HORIZON) & (whole < 1e300)
    horizon = ops.select(hopeless, _EARLY, _HORIZON)
    count = ops.minimum(stiffness, horizon) / _GAP
    count = ops.minimum(count, _MOST_PER_ELAPSED * length / (elapsed + length)) // 1
    wanted = (count > gamma.shape[1]) & (stiffness * (elapsed / length) < horizon)
    limit = _MISSED * allowed[:, None]

    def look(state: tuple) -> tuple:
        done, _ = state
        c = ops.xp.minimum(done + _BLOCK, count - 0.5) / count
        states, slopes = polynomial.evaluator(ops, span.y, gamma)(c)
        defect = abs(error_filter(equation.field(span, c)(states, gamma) - slopes))
        first = ops.xp.where(defect > limit, -c[None], -inf)
        return done + len(_BLOCK), -ops.largest(first)

    def proceed(state: tuple) -> Scalar:
        return wanted & (state[0] < count) & (state[1] == inf)

    return ops.loop(proceed, look, (0.0, inf))[1]
