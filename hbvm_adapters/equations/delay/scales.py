"""The absolute tolerance of ddeint, whose users give none and use any units."""

import numpy as np

from ...backends import Array, Backend, Scalar
from ...engine.span import Span

# A component's error may be `rtol` times this fraction of its largest size so far.
_FLOOR = 1e-6
# But one that has sunk without changing sign may grow back from any depth, as a
# population does, so it keeps this relative accuracy almost down to underflow.
_SUNK = 1e-3
_DEEP_RTOL = 1e-6
_DEEPEST = 1e-280
# After this many rejections, or on a step this short against the span, a small
# component may be no more than rounding error.
_STUBBORN = 6
_SHORT_STEP = 1e-9

# The rows of the table: the largest size of each component, also in trial steps; its
# least and greatest accepted values; its least tolerance; and whether it starts at 0.
PEAK, _LOW, _HIGH, _LEAST, _FROM_ZERO = range(5)


def first_scales(y0: Array) -> Array:
    """Return the table of the sizes that the real components have shown."""
    return np.array([abs(y0), y0, y0, 0 * y0, y0 == 0])


def scaled_atol(
    ops: Backend,
    scales: Array,
    rtol: Array,
    length: Scalar,
    span: Span,
    gamma: Array,
    rejections: Scalar,
) -> Array:
    """Note a trial step in `scales`, and return its tolerance.

    `length` is that of the whole run.
    """
    xp, y = ops.xp, span.y
    ops.put(scales, PEAK, xp.maximum(scales[PEAK], abs(y + gamma[:, 0])))
    ops.put(scales, _LOW, xp.minimum(scales[_LOW], y))
    ops.put(scales, _HIGH, xp.maximum(scales[_HIGH], y))
    peak, low, high = scales[PEAK], scales[_LOW], scales[_HIGH]
    floor = _FLOOR * rtol * peak

    def relaxed() -> Array:
        rounding = 10 * float(np.finfo(float).eps) * ops.largest(peak)
        ops.put(scales, _LEAST, scales[_FROM_ZERO] * rounding)
        return xp.maximum(100 * floor, scales[_LEAST])

    def usual() -> Array:
        sunk = ((low >= 0) | (high <= 0)) & (abs(y) < _SUNK * xp.maximum(high, -low))
        deep = xp.minimum(floor, _DEEP_RTOL * abs(y) + _DEEPEST)
        return xp.where(sunk, deep, xp.maximum(floor, scales[_LEAST]))

    stubborn = (rejections >= _STUBBORN) | (span.h < _SHORT_STEP * length)
    return ops.branch(stubborn, relaxed, usual)


def undershoot(ops: Backend, scales: Array, rtol: Array, gamma: Array) -> Array:
    """Return how far below zero a polynomial may go where the solution only touches it.

    A root or a fractional power of such a value is NaN, so it is read as zero instead.
    """
    return ops.xp.maximum(100 * rtol * scales[PEAK], 0.05 * ops.total(abs(gamma)))
