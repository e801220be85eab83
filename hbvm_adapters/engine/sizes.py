"""How large things are over a step, in a way that does not depend on units."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar


class Sizes(NamedTuple):
    """The sizes of a step's polynomial.

    Attributes
    ----------
    coefficients : array, shape (n, s)
        ``abs(gamma)``.
    scale : array, shape (n,)
        The size of each component, which sets its round-off. Never zero.
    profile : array, shape (s,)
        The size of each degree, relative to `scale` and averaged over the components
        that move. It sums to less than 1.
    """

    coefficients: Array
    scale: Array
    profile: Array


@cache
def precision(dtype: np.dtype) -> tuple[float, float]:
    """Return the machine epsilon of `dtype` and its smallest normal number."""
    return float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny)


def bend(ops: Backend, profile: Array) -> Scalar:
    """Measure how far the slope is from straight: 0.03 for a radian of a sine."""
    return ops.total(profile[2:]) / (ops.total(profile[:2]) + 1e-30)


def magnitude(ops: Backend, y: Array, gamma: Array) -> Array:
    """Return the size of each component over a step."""
    return abs(y) + ops.total(abs(gamma))


def measure(ops: Backend, y: Array, gamma: Array) -> Sizes:
    """Measure the polynomial of a step that starts at `y`."""
    eps, tiny = precision(gamma.dtype)
    coefficients = abs(gamma)
    scale = abs(y) + ops.total(coefficients) + tiny
    # A component that is only the others' rounding error has no shape worth following.
    weights = 1 / (scale + eps**0.5 * ops.largest(scale))
    profile = ops.dot(weights[None], coefficients)[0]
    return Sizes(coefficients, scale, profile / ops.maximum(ops.total(profile), 1.0))
