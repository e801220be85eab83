"""The iterations: each turns the residual of the step's equation into an update."""

from typing import NamedTuple

from ..backends import Array, Backend, Factors, Scalar
from .equation import Linear, Linearization
from .method import Method
from .patterns import irregular
from .polynomial import value_basis
from .sizes import precision

# Up to this many unknowns, one LU of the whole system is cheaper than s small solves.
_WHOLE_SYSTEM = 96
# Only the whole system can tell a short delay from none, which is worth more.
WHOLE_LAGGED_SYSTEM = 600


class Iteration(NamedTuple):
    """An approximate inverse of ``I - X ⊗ hJ``.

    Attributes
    ----------
    correct : callable or None
        Maps a residual to an update, both of shape (n, s). None is the identity.
    error_filter : callable or None
        Applies ``(I - ζ hJ)⁻¹`` to each column. None is the identity.
    momentum : callable or None
        Maps the last update to a part of the next.
    """

    correct: Linear | None = None
    error_filter: Linear | None = None
    momentum: Linear | None = None


class Factorization(NamedTuple):
    """The factors of an implicit iteration. Blended iteration has only the first.

    Attributes
    ----------
    shifted : factors
        Of ``I - ζ hJ``.
    blocks : tuple of factors
        One for each block of the Schur form of X, unless there is `whole`.
    whole : factors or None
        Of ``I - X ⊗ hJ``.
    is_whole : bool or None
        Which of the two holds, if there is room for both, as in machine code.
    """

    shifted: Factors = None
    blocks: tuple[Factors, ...] = ()
    whole: Factors = None
    is_whole: Scalar | None = None

    @property
    def size(self) -> int:
        """The number of matrices factored; Newton's is one, whole or by blocks."""
        return 1 + (bool(self.blocks) or self.whole is not None)


def factorize(
    ops: Backend,
    method: Method,
    blended: bool,
    linearization: Linearization,
    h: Scalar,
    old: Factorization,
) -> Factorization:
    """Factor the matrices of simplified Newton iteration, or of blended iteration."""
    J = linearization.J
    shifted = ops.factor(method.zeta, h, J, old.shifted)
    if blended:
        return Factorization(shifted)

    def whole() -> Factors:
        matrix = ops.kron(_kronecker_terms(ops, method, linearization, h), old.whole)
        return ops.factor(1.0, h, matrix, old.whole)

    def by_blocks() -> tuple[Factors, ...]:
        blocks = method.schur.blocks
        pairs = zip(blocks, old.blocks or (None,) * len(blocks), strict=True)
        return tuple(ops.factor(block.shift, h, J, spent) for block, spent in pairs)

    if old.is_whole is not None:
        return ops.branch(
            linearization.delayed,
            lambda: Factorization(shifted, old.blocks, whole(), True),
            lambda: Factorization(shifted, by_blocks(), old.whole, False),
        )
    limit = _WHOLE_SYSTEM if linearization.lagged is None else WHOLE_LAGGED_SYSTEM
    if ops.dense_order(J) * method.s <= limit:
        return Factorization(shifted, (), whole())
    return Factorization(shifted, by_blocks())


def implicit_iteration(ops: Backend, method: Method, lu: Factorization) -> Iteration:
    """Return the iteration that these factors are for."""

    def theta(b: Array) -> Array:
        return ops.solve(lu.shifted, b)

    def by_blocks(residual: Array) -> Array:
        # Substitute backwards in the Schur form of X, which is stable for any s.
        into, back, blocks = method.schur
        right, solved = ops.dot(residual, ops.constant(into, residual)), []
        for block, factors in zip(blocks[::-1], lu.blocks[::-1], strict=True):
            own, before = right[:, block.columns], block.columns.start
            solved.append(ops.solve(factors, own))
            if before:
                # shift hJ x = x - r, which spares a product with J.
                coupling = ops.constant(block.coupling, residual)
                right = right[:, :before] + ops.dot(solved[-1] - own, coupling)
        joined = ops.xp.concatenate(solved[::-1], axis=1)
        return ops.dot(joined, ops.constant(back, residual))

    def newton(residual: Array) -> Array:
        return ops.branch(
            not lu.blocks if lu.is_whole is None else lu.is_whole,
            lambda: ops.solve_whole(lu.whole, residual),
            lambda: by_blocks(residual),
        )

    if lu.blocks or lu.whole is not None:
        return Iteration(newton, theta)
    blend = method.zeta * method.inverse.T

    def blended(eta: Array) -> Array:
        eta1 = ops.dot(eta, ops.constant(blend, eta))
        return theta(eta1 + theta(eta - eta1))

    return Iteration(blended, theta)


def spectral_radius(ops: Backend, J: Array, like: Array) -> Scalar:
    """Estimate the largest modulus among the eigenvalues of `J`, in any units."""

    def multiply(state: tuple) -> tuple:
        vector, power, radius = state
        vector = J @ vector
        size = ops.largest(abs(vector)) + precision(like.dtype)[1]
        # Average over an even count, since growth alternates in second-order systems.
        root = (size**0.5) ** 0.5
        return vector / size, power + 1, ops.select(power < 2, 1.0, radius * root)

    start = irregular(ops, like)[:, None], 0.0, 1.0
    return ops.loop(lambda state: state[1] < 6, multiply, start)[2]


def _kronecker_terms(
    ops: Backend, method: Method, linearization: Linearization, h: Scalar
) -> list[tuple[Array, Array]]:
    """Return the terms of ``X ⊗ J``, in which a lagged part has an X of its own."""
    J, _, lag, lagged = linearization
    X = ops.constant(method.X.T, J)
    if lagged is None:
        return [(J, X)]
    fraction = lag / ops.select(h == 0, 1.0, h)
    c = ops.xp.maximum(ops.constant(method.nodes, J) - fraction, 0)
    project = ops.constant(method.project.high, J)
    return [(J, X), (lagged, ops.dot(value_basis(ops, c, method.s), project) - X)]
