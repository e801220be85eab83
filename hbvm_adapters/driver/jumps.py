"""Locate a jump or a kink in the slope along a trial step.

The search looks at the defect f(u) - u' of the step's polynomial u. When the spacing
is halved, its fourth differences fall by 16 where the slope is smooth, by 2 at a kink,
and not at all at a jump.
"""

import math
from collections.abc import Callable

import numpy as np

from ..backends import Array
from .problem import Span, Stop

Defect = Callable[[Array], Array]
"""Maps fractions of the step (m,) to defects (n, m), in units of the tolerance."""

_STENCIL = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# A kink is located well enough once the differences are this small.
_NEGLIGIBLE = 0.05
# The fall over three halvings that proves smoothness; 512 would be a jump in f'''.
_SMOOTH_FALL = 1200.0
_LEVELS = 60


def locate(defect: Defect, span: Span, s: int, slack: float) -> Stop | None:
    """Return a stop at the first clear jump or kink in a step, if there is one.

    `slack` is the error, in units of the tolerance, that overshooting a jump may cause.
    """
    c = np.linspace(0, 1, max(2 * s, 12) + 1)
    values = defect(c)
    peaks: list[float] = []
    next_bisection = 2
    for level in range(_LEVELS):
        sizes = abs(values @ _differences(len(c)))
        windows = sizes.max(axis=0)
        peaks.append(float(windows.max()))
        if not peaks[-1] < math.inf or (level < 3 and peaks[-1] < _NEGLIGIBLE):
            return None
        if level >= 3 and peaks[-1] * _SMOOTH_FALL < peaks[-4]:
            return None
        first = int((windows >= 0.5 * peaks[-1]).argmax())
        c, values = c[first : first + 5], values[:, first : first + 5]
        if peaks[-1] < _NEGLIGIBLE:
            order = 1 + max(1, round(math.log2(peaks[-4] / peaks[-1]) / 3))
            return _inside(span, Stop(span.t + span.h * float(c[2]), order))
        if level >= next_bisection and peaks[-1] > 0.6 * peaks[-3]:
            row = int(sizes[:, first].argmax())
            if stop := _bisect(defect, span, row, c, values[row], slack):
                return _inside(span, stop)
            next_bisection = level + 6
        c, values = _halve(defect, c, values)
    return None


def _differences(count: int) -> Array:
    matrix = np.zeros((count, count - 4))
    for i in range(count - 4):
        matrix[i : i + 5, i] = _STENCIL
    return matrix


def _halve(defect: Defect, c: Array, values: Array) -> tuple[Array, Array]:
    finer, more = np.empty(9), np.empty((len(values), 9))
    finer[::2], finer[1::2] = c, 0.5 * (c[:-1] + c[1:])
    more[:, ::2], more[:, 1::2] = values, defect(finer[1::2])
    return finer, more


def _bisect(
    defect: Defect, span: Span, row: int, c: Array, values: Array, slack: float
) -> Stop | None:
    """Narrow a jump in one component down to neighbouring times; None if it is none."""
    changes = np.diff(values)
    i = int(abs(changes - np.median(changes)).argmax())
    (a, b), (left, right) = c[i : i + 2].tolist(), values[i : i + 2].tolist()
    height = abs(right - left)
    for _ in range(_LEVELS):
        middle = 0.5 * (a + b)
        if not a < middle < b or _adjacent(span, a, b):
            break
        value = defect(np.array([middle])).item(row)
        if abs(value - left) < abs(value - right):
            a, left = middle, value
        else:
            b, right = middle, value
        # A steep ramp flattens out, and a pole grows.
        if not 0.3 * height < abs(right - left) < 3 * height:
            return None
    margin = min(slack / (height or 1.0), 1e-6) * abs(span.h)
    return Stop(span.times(np.array(b)).item(), 1, margin)


def _adjacent(span: Span, a: float, b: float) -> bool:
    start, end = span.h * a + span.t, span.h * b + span.t
    return start == end or math.nextafter(start, end) == end


def _inside(span: Span, stop: Stop) -> Stop | None:
    return stop if min(span.t, span.end) < stop.t < max(span.t, span.end) else None
