"""The iterations: each turns the residual of the step's equation into an update."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..backends import Array, Backend, Scalar
from .method import Method
from .polynomial import value_basis
from .sizes import precision

Linear: TypeAlias = Callable[[Array], Array]

# Up to this many unknowns, one LU of the whole system is cheaper than s small solves.
_WHOLE_SYSTEM = 96
# Only the whole system can tell a short delay from none, which is worth more.
_WHOLE_LAGGED_SYSTEM = 600


class Iteration(NamedTuple):
    """An approximate inverse of ``I - X ⊗ hJ``.

    Attributes
    ----------
    correct : callable or None
        Maps a residual to an update, both of shape (n, s). None is the identity.
    smooth : callable or None
        Applies ``(I - ζ hJ)⁻¹`` to each column. None is the identity.
    factorizations : int
        The number of LU factorizations that it took to build.
    """

    correct: Linear | None = None
    smooth: Linear | None = None
    factorizations: int = 0


class Lagged(NamedTuple):
    """The part of hJ that acts on the state a `fraction` of the step earlier."""

    fraction: float
    hJ: Array


FIXED_POINT = Iteration()


def newton(
    ops: Backend, method: Method, hJ: Array, lagged: Lagged | None = None
) -> Iteration:
    """Factor the matrix of simplified Newton iteration, ``I - X ⊗ hJ``."""
    smooth = ops.factor(method.zeta, hJ)
    limit = _WHOLE_SYSTEM if lagged is None else _WHOLE_LAGGED_SYSTEM
    if ops.is_dense(hJ) and len(hJ) * method.s <= limit:
        return Iteration(_solve_whole(ops, method, hJ, lagged), smooth, 2)
    correct, count = _solve_by_blocks(ops, method, hJ)
    return Iteration(correct, smooth, count + 1)


def blended(ops: Backend, method: Method, hJ: Array) -> Iteration:
    """Factor ``I - ζ hJ``, the one matrix that blended iteration needs for any s."""
    theta = ops.factor(method.zeta, hJ)
    blend = ops.constant(method.zeta * np.linalg.inv(method.X).T, hJ)

    def correct(eta: Array) -> Array:
        eta1 = ops.dot(eta, blend)
        return theta(eta1 + theta(eta - eta1))

    return Iteration(correct, theta, 1)


def irregular(n: int) -> Array:
    """Return a fixed vector that no symmetry of a problem is likely to cancel."""
    return np.sin(np.arange(1.0, n + 1) ** 2)


def spectral_radius(ops: Backend, J: Array) -> Scalar:
    """Estimate the largest modulus among the eigenvalues of `J`, in any units."""
    vector = ops.constant(irregular(J.shape[0])[:, None], J)

    def multiply(state: tuple) -> tuple:
        vector, power, radius = state
        vector = J @ vector
        size = ops.largest(abs(vector)) + precision(J.dtype)[1]
        # Average over an even count, since growth alternates in second-order systems.
        return vector / size, power + 1, ops.select(power < 2, 1.0, radius * size**0.25)

    return ops.loop(lambda state: state[1] < 6, multiply, (vector, 0, 1.0))[2]


def _solve_whole(
    ops: Backend, method: Method, hJ: Array, lagged: Lagged | None
) -> Linear:
    def kron(J: Array, X: Array) -> Array:
        size = len(J) * len(X)
        return (J[:, None, :, None] * X[None, :, None, :]).reshape(size, size)

    X = ops.constant(method.X, hJ)
    matrix = kron(hJ, X)
    if lagged is not None:
        c = ops.xp.maximum(ops.constant(method.nodes, hJ) - lagged.fraction, 0)
        project = ops.constant(method.project.high, hJ)
        shifted = ops.dot(value_basis(ops, c, method.s), project).T
        matrix = matrix + kron(lagged.hJ, shifted - X)
    solve = ops.factor(1.0, matrix)
    return lambda residual: solve(residual.ravel()).reshape(residual.shape)


def _solve_by_blocks(ops: Backend, method: Method, hJ: Array) -> tuple[Linear, int]:
    """Substitute backwards in the Schur form of X, which is stable for any s."""
    xp = ops.xp
    shifts = [complex(shift) for shift in np.diag(method.schur[0])]
    solvers: list[Linear] = []
    count = 0
    while len(solvers) < method.s:
        shift = shifts[len(solvers)]
        solvers.append(ops.factor(shift, hJ))
        count += 1
        if shift.imag != 0:
            solvers.append(_conjugate(solvers[-1]))
    T, U = method.schur
    coupling = ops.constant(T / np.diag(T), hJ)
    U = ops.constant(U, hJ)

    def correct(residual: Array) -> Array:
        right = ops.dot(residual.astype(U.dtype), U.conj()).T.copy()
        rows = []
        for j in reversed(range(method.s)):
            rows.append(solvers[j](right[j]))
            # T_jj hJ x_j = x_j - r_j, which spares a product with J.
            right = right[:j] + coupling[:j, j, None] * (rows[-1] - right[j])[None]
        return ops.dot(xp.stack(rows[::-1], axis=1), U.T).real

    return correct, count


def _conjugate(solve: Linear) -> Linear:
    return lambda b: solve(b.conj()).conj()
