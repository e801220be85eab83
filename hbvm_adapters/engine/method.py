"""The matrices of HBVM(k, s), section 2.4 of the paper."""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from ..backends import Array, Backend, Scalar
from .quadrature import Quadrature, extended_precision, legendre, rule

_GOLDEN_RATIO = 0.6180339887498949


@dataclass(frozen=True, eq=False)
class ExactMatrix:
    """A matrix known to twice the working precision, as ``high + low``."""

    high: Array
    low: Array
    _neighbours: dict[np.dtype, tuple[Array, ...]] = field(default_factory=dict)

    @classmethod
    def from_decimals(cls, exact: Array) -> "ExactMatrix":
        high = np.ascontiguousarray(exact.astype(float))
        low = exact - np.frompyfunc(Decimal, 1, 1)(high)
        return cls(high, np.ascontiguousarray(low.astype(float)))

    def rounded(self, ops: Backend, phase: Scalar | None, dtype: np.dtype) -> Array:
        """Round each entry up or down, so that the mean over `phase` is exact.

        The same rounding error in every step would make the energy drift linearly.
        """
        if dtype not in self._neighbours:
            near = self.high.astype(dtype)
            gap = (self.high - near) + self.low
            far = np.nextafter(near, np.copysign(np.inf, gap).astype(dtype))
            self._neighbours[dtype] = near, far, (gap / (far - near)).astype(dtype)
        near, far, share = self._neighbours[dtype]
        return near if phase is None else ops.xp.where(phase < share, far, near)


def next_phase(phase: Scalar) -> Scalar:
    """Advance the phase of `ExactMatrix.rounded`, which fills [0, 1) evenly."""
    return (phase + _GOLDEN_RATIO) % 1.0


@dataclass(frozen=True, eq=False)
class Method:
    """HBVM(k, s), in the form ``gamma = f(y + gamma @ integrate) @ project``.

    Attributes
    ----------
    k, s : int
        Numbers of nodes and of coefficients.
    quadrature : str or tuple of float
        The family of the nodes, or the nodes themselves.
    damped : bool
        Whether this is the L-stable variant, of order 2s - 1.
    nodes, weights : ndarray, shape (k,)
        The quadrature rule.
    integrate : ExactMatrix, shape (s, k)
        The transpose of the paper's I_s.
    project : ExactMatrix, shape (k, s)
        The paper's Ω P_s.
    X : ndarray, shape (s, s)
        The paper's X_s.
    """

    k: int
    s: int
    quadrature: Quadrature
    damped: bool
    nodes: Array
    weights: Array
    integrate: ExactMatrix
    project: ExactMatrix
    X: Array

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """Triangular T and unitary U with X = U T Uᴴ; conjugate pairs are adjacent."""
        return scipy.linalg.rsf2csf(*scipy.linalg.schur(self.X))

    @cached_property
    def zeta(self) -> float:
        """The smallest modulus among the eigenvalues of X."""
        return float(abs(np.diag(self.schur[0])).min())

    @cached_property
    def radius(self) -> float:
        """The spectral radius of X: fixed-point iteration needs h |λ| radius < 1."""
        return float(abs(np.diag(self.schur[0])).max())


@lru_cache(maxsize=256)
def make_method(
    k: int, s: int, quadrature: Quadrature = "gauss", damped: bool = False
) -> Method:
    """Generate the matrices of a method whose arguments are already checked."""
    with extended_precision():
        c, b = rule(quadrature, k)
        P = legendre(c, s + 1)
        X = _integration_matrix(s)
        if damped:
            # This gives the stability function of Radau IIA, for any rule.
            X[s, s - 1] = Decimal(0)
            X[s - 1, s - 1] += 1 / Decimal(4 * s - 2)
        integrate = X.T @ P
        if not damped:
            integrate[:, c == 0] = integrate[1:, c == 1] = Decimal(0)
        return Method(
            k=k,
            s=s,
            quadrature=quadrature,
            damped=damped,
            nodes=c.astype(float),
            weights=b.astype(float),
            integrate=ExactMatrix.from_decimals(integrate),
            project=ExactMatrix.from_decimals((P[:s] * b).T),
            X=X[:s].astype(float),
        )


def butcher_matrix(k: int, s: int, quadrature: Quadrature) -> Array:
    """Return I_s P_sᵀ Ω, rounded once."""
    method = make_method(k, s, quadrature)
    decimals: Any = np.frompyfunc(Decimal, 1, 1)
    with extended_precision():
        integrate, project = (
            decimals(m.high) + decimals(m.low)
            for m in (method.integrate, method.project)
        )
        return (integrate.T @ project.T).astype(float)


def integration_matrix(s: int) -> Array:
    """Return the paper's X̂_s, which maps a slope's coefficients to its integral's."""
    with extended_precision():
        return _integration_matrix(s).astype(float)


def _integration_matrix(s: int) -> Array:
    X = np.full((s + 1, s), Decimal(0), dtype=object)
    X[0, 0] = Decimal("0.5")
    for j in range(1, s + 1):
        xi = 1 / (2 * Decimal(4 * j * j - 1).sqrt())
        X[j, j - 1] = xi
        if j < s:
            X[j - 1, j] = -xi
    return X
