"""The noise in a slope, measured as by Moré and Wild.

Over a stretch that is short enough, all that a cubic cannot follow is noise: rounding,
cancellation, single precision. No step is short enough to lower it, so the tests for
round-off allow for it. See "Estimating computational noise", SIAM J. Sci. Comput. 33,
1292 (2011).
"""

from functools import cache, reduce

import numpy as np

from ..backends import Array, Backend, Scalar, numpy_ops
from .attempt import Attempt
from .equation import Equation, Linear
from .patterns import shaken
from .polynomial import slope_basis, value_basis
from .sizes import precision
from .span import Span

# Rounding errors at evenly spaced points can line up, so these are not.
_POINTS = np.sqrt(np.arange(2, 10)) - 2
# On this part of a step, a smooth defect is a cubic to within the precision, whose size
# in bytes is the key. The state still moves by many units of single precision.
_STRETCH = {4: 1e-3, 8: 2e-4}


@cache
def _tables(s: int, places: tuple[float, ...], stretch: float) -> tuple[Array, ...]:
    """Return the nodes and their dither, the two bases, and the residual of cubics."""
    nodes = np.add.outer(places, stretch * _POINTS).ravel()
    cubics = np.vander(_POINTS, 4)
    residual = np.eye(len(_POINTS)) - cubics @ np.linalg.pinv(cubics)
    bases = (basis(numpy_ops, nodes, s) for basis in (value_basis, slope_basis))
    dither = np.cos(np.arange(len(nodes)) ** 2)
    return nodes, dither, *bases, np.kron(np.eye(len(places)), residual)


def slope_noise(
    ops: Backend,
    equation: Equation,
    span: Span,
    gamma: Array,
    error_filter: Linear | None = None,
    places: tuple[float, ...] = (0.4,),
) -> Array:
    """Bound the noise in h times each component's slope, along a step's polynomial.

    It is the least that is seen at these fractions of the step.
    """
    tables = _tables(gamma.shape[1], places, _STRETCH[gamma.dtype.itemsize])
    nodes, dither, values, slopes, residual = (ops.constant(x, gamma) for x in tables)
    # A state or a time that stands still on this stretch is rounded all the same.
    states = shaken(ops, span.y[:, None] + ops.dot(gamma, values))
    nodes = nodes + (precision(gamma.dtype)[0] * span.t / span.h) * dither
    defect = equation.field(span, nodes)(states, gamma) - ops.dot(gamma, slopes)
    noise = ops.dot(defect, residual)
    if error_filter is not None:
        noise = error_filter(noise)
    count = len(_POINTS)
    parts = (abs(noise)[:, j * count : (j + 1) * count] for j in range(len(places)))
    noise = 2 * reduce(ops.xp.minimum, map(ops.largest_by_row, parts))
    return ops.xp.where(noise < np.inf, noise, 0)


def measured_noise(
    ops: Backend, equation: Equation, span: Span, attempt: Attempt
) -> tuple[Array, Scalar]:
    """Return the noise that each component of a solved step may have.

    Also returns the largest noise over the largest component.
    """
    gamma, scale = attempt.solution.gamma, attempt.sizes.scale

    def at(place: float) -> Array:
        return slope_noise(ops, equation, span, gamma, attempt.error_filter, (place,))

    def confirmed() -> Array:
        # Now and then the stretch holds a corner, but never two stretches.
        second = at(0.7)
        lone = 1e3 * ops.largest(second) < ops.largest(first)
        return ops.select(lone, second, first)

    first, size = at(0.4), ops.largest(scale)
    rounding = 1e3 * precision(gamma.dtype)[0] * size
    noise = ops.branch(ops.largest(first) > rounding, confirmed, lambda: first)
    # What reaches the others has been integrated, which smooths it.
    shared = passed_on(ops, 0.03 * noise, scale)
    return ops.xp.maximum(noise, shared), ops.largest(noise) / size


def passed_on(ops: Backend, noise: Array, scale: Array) -> Array:
    """Add what the noise in one component may do to the others."""
    return noise + (ops.largest(noise) / ops.largest(scale)) * scale
