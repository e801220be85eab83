"""The noise in a slope, measured as by Moré and Wild.

Over a stretch that is short enough, all that a cubic cannot follow is noise: rounding,
cancellation, single precision. No step is short enough to lower it, so the tests for
round-off allow for it. See "Estimating computational noise", SIAM J. Sci. Comput. 33,
1292 (2011).
"""

from functools import cache

import numpy as np

from ..backends import Array, Backend, Scalar, numpy_ops
from .equation import Equation, Linear
from .patterns import shaken
from .polynomial import slope_basis, value_basis
from .sizes import precision
from .span import Span

# Rounding errors at evenly spaced points can line up, so these are not.
_POINTS = np.sqrt(np.arange(2, 10)) - 2
# A thousandth of a step moves the state by many units of single precision, and seldom
# holds a corner.
_NODES = 0.4 + 1e-3 * _POINTS


@cache
def _tables(s: int) -> tuple[Array, Array, Array]:
    """Return the two bases at the nodes, and the residual of fitting a cubic."""
    cubics = np.vander(_POINTS, 4)
    residual = np.eye(len(_POINTS)) - cubics @ np.linalg.pinv(cubics)
    bases = (basis(numpy_ops, _NODES, s) for basis in (value_basis, slope_basis))
    return next(bases), next(bases), residual


def slope_noise(
    ops: Backend,
    equation: Equation,
    span: Span,
    gamma: Array,
    error_filter: Linear | None = None,
) -> Array:
    """Bound the noise in h times each component's slope, along a step's polynomial."""
    values, slopes, residual = (ops.constant(x, gamma) for x in _tables(gamma.shape[1]))
    # A state or a time that stands still on this stretch is rounded all the same.
    states = shaken(ops, span.y[:, None] + ops.dot(gamma, values))
    spacing = precision(gamma.dtype)[0] * span.t / span.h
    nodes = _NODES + spacing * np.cos(np.arange(len(_NODES)) ** 2)
    defect = equation.field(span, nodes)(states, gamma) - ops.dot(gamma, slopes)
    noise = ops.dot(defect, residual)
    if error_filter is not None:
        noise = error_filter(noise)
    noise = 2 * ops.largest_by_row(abs(noise))
    return ops.xp.where(noise < np.inf, noise, 0)


def relative_noise(ops: Backend, noise: Array, scale: Array) -> Scalar:
    """Return the largest noise, relative to the largest component."""
    return ops.largest(noise) / ops.largest(scale)


def passed_on(ops: Backend, noise: Array, scale: Array) -> Array:
    """Add what the noise in one component may do to the others."""
    return noise + relative_noise(ops, noise, scale) * scale
