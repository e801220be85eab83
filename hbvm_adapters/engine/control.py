"""Step-size control."""

import math

from ..backends import Array, Backend, Scalar
from .solve import precision

MAX_GROWTH = 10.0
MIN_SHRINK = 0.1
_SAFETY = 0.85

# Events are seen only as sign changes between steps, so a step must turn an oscillation
# by less than pi.
_TURN_AIM = 2.5
_TURN_LIMIT = 2.95

# Beyond this rate of convergence, two shorter steps cost less than one.
_RATE_AIM = 0.3

# A fixed step stretches by up to this fraction rather than leave a sliver.
SLIVER = 1e-3


def default_degree(rtol: float) -> int:
    """Choose s for a relative tolerance."""
    return min(10, max(4, round(2.5 - 0.6 * math.log10(rtol))))


def tolerance(
    ops: Backend, rtol: Array, atol: Array, y: Array, gamma: Array, blur: Scalar
) -> Array:
    """Return the error that each component may have in a step.

    `blur` is the spacing of t as a fraction of the step. No step size can remove the
    error that comes from rounding the stage times.
    """
    allowed = atol + rtol * ops.xp.maximum(abs(y), abs(y + gamma[:, 0]))
    if gamma.shape[1] > 1:
        allowed = allowed + ops.minimum(4 * blur, 1e-4) * abs(gamma[:, 1])
    return allowed + precision(y.dtype)[1]


def acceptable(error: Scalar, turn: Scalar) -> Scalar:
    """Decide on a step from its error, relative to the tolerance, and its turn."""
    return (error <= 1) & (turn <= _TURN_LIMIT)


def accuracy_factor(ops: Backend, s: int, error: Scalar, turn: Scalar) -> Scalar:
    """Return the factor on h that would have made a step just accurate enough."""
    factor = _SAFETY * ops.maximum(error, 1e-30) ** (-1 / (s + 1))
    factor = ops.minimum(factor, _TURN_AIM / ops.maximum(turn, 1e-30))
    return ops.maximum(ops.minimum(factor, MAX_GROWTH), MIN_SHRINK)


def convergence_factor(ops: Backend, rate: Scalar) -> Scalar:
    """Return the factor on h up to which fixed-point iteration stays economical."""
    return ops.maximum(_RATE_AIM / ops.maximum(rate, 1e-30), 0.5)


def predict(ops: Backend, ideal: Scalar, previous: Scalar) -> Scalar:
    """Choose the next step from the last two ideal ones; `previous` may be 0.

    Where the ideal step is falling, as it does towards a close encounter, it will
    fall further. Following the trend avoids most rejections.
    """
    trend = ideal / ops.maximum(previous, ideal)
    return ideal * ops.maximum(trend, 0.4)


def land(ops: Backend, t: Scalar, h: Scalar, stop: Scalar) -> Scalar:
    """Return the end of a step of about `h` from `t` that does not pass `stop`."""
    steps = (stop - t) / h
    halfway = ops.select(steps < 2, t + 0.5 * (stop - t), t + h)
    return ops.select(steps <= 1, stop, halfway)


def land_on_grid(
    ops: Backend, t0: Scalar, h: Scalar, t: Scalar, stop: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the end of the next fixed step, on ``t0 + n h``, and its exact length.

    The length is `h` itself for a whole step, although the ends are rounded.
    """
    rounding = 4 * precision(ops.xp.result_type(t))[0] * (abs(t) + abs(t0) + abs(h))
    margin = ops.minimum(SLIVER + rounding / abs(h), 0.5)
    end = t0 + (((t - t0) / h + margin) // 1 + 1) * h
    end = ops.select((stop - end) / h < margin, stop, end)
    return end, ops.select(abs(end - t - h) <= rounding, h, end - t)


def first_step(
    ops: Backend, y: Array, slope: Array, allowed: Array, span: Scalar
) -> Scalar:
    """Guess a first step from the state and its slope, in any units of t and y."""
    tiny = precision(y.dtype)[1]
    size = abs(y) + allowed
    # A component that starts at zero says nothing about the time scale.
    size = ops.xp.where(y == 0, ops.xp.maximum(size, ops.largest(abs(y))), size)
    speed = ops.largest(abs(slope) / (size + tiny))
    h = ops.minimum(0.1 / (speed + tiny), 1e-2 * span)
    return ops.select((speed > 0) & (ops.largest(abs(y)) > 0), h, 1e-5 * span)
