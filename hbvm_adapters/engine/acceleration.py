"""Fixed-point iteration with momentum, for diffusion on a grid too large to factor.

If the eigenvalues of J lie between -λ and 0, the second-order Richardson iteration
(Polyak's heavy ball) converges on any step, in about sqrt(hλ) sweeps for each digit.
Plain iteration needs hλ sweeps, over many short steps. The two parameters are functions
of the matrix X: with ``Q = (I + sqrt(I + hλX))⁻¹``, they are 4Q² and (I - 2Q)².
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..backends import Array, Backend, Scalar, numpy_ops
from .iterations import Iteration
from .method import Method
from .patterns import irregular

MOST_DEGREE = 10
"""Above this s, the eigenvectors of X are too ill-conditioned."""

LONGEST = 20.0
"""The largest hλ times the radius of X. The rate of convergence is then about 0.7."""

# The power method falls short by a few percent, and λ may grow until the next estimate.
_POWERS, _MARGIN = 12, 1.2


def accelerated_iteration(ops: Backend, method: Method, stiffness: Scalar) -> Iteration:
    """Return the iteration for a step whose hλ is `stiffness`."""
    real, imag, vectors, turned, inverse = _eigenbasis(method)
    # Machine code has no complex numbers, so these are in their two parts.
    x, y = 1 + stiffness * real, stiffness * imag
    a = (0.5 * ((x * x + y * y) ** 0.5 + x)) ** 0.5
    b = 0.5 * y / a
    norm = (1 + a) * (1 + a) + b * b
    p, q = (1 + a) / norm, -b / norm

    def square(p: Array, q: Array) -> Callable[[Array], Array]:
        scaled = (p * p - q * q)[None] * vectors + (2 * p * q)[None] * turned
        matrix = ops.dot(scaled, inverse)
        return lambda r: ops.dot(r, matrix)

    return Iteration(square(2 * p, 2 * q), momentum=square(1 - 2 * p, -2 * q))


@lru_cache(maxsize=16)
def _eigenbasis(method: Method) -> tuple[Array, ...]:
    """Tabulate f(Xᵀ) = (vectors · Re f(μ) + turned · Im f(μ)) @ inverse."""
    values, vectors = np.linalg.eig(method.X.T)
    lower = values.imag < 0
    basis = np.where(lower, vectors.imag, vectors.real)
    turned = np.where(lower, vectors.real, -vectors.imag)
    return values.real.copy(), values.imag.copy(), basis, turned, np.linalg.inv(basis)


def decay_rate(slope: Callable[[Array], Array], y: Array) -> float:
    """Bound the rate of the fastest decay near `y`, by the power method.

    The result is 0 if the fastest mode is not one that simply decays.
    """
    vector = 1e-7 * (abs(y).max() or 1.0) * irregular(numpy_ops, y)
    base, size = slope(y), np.linalg.norm(vector)
    for _ in range(_POWERS):
        before, vector = vector, slope(y + vector) - base
        if not 0 < (rate := np.linalg.norm(vector) / size) < np.inf:
            return 0.0
        vector = vector / rate
    return _MARGIN * float(rate) if before @ vector < -0.95 * size * size else 0.0
