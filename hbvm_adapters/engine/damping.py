"""When a step should be L-stable, and how code that is compiled once can switch."""

from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from .method import Block, ExactMatrix, Method, Schur, make_method

# Damp where volume contracts by this many e-foldings in a step, -h trace(J). That is
# zero in a canonical Hamiltonian system. In other coordinates it is the change in the
# logarithm of a function of the state, and so is small if the step is gentle.
_STRONG_CONTRACTION = 20.0
_CONTRACTION = 2.0


def is_dissipative(ops: Backend, contraction: Scalar, gentle: Scalar) -> Scalar:
    """Tell whether a step's `contraction`, -h trace(J), calls for damping."""
    return contraction > ops.select(gentle, _CONTRACTION, _STRONG_CONTRACTION)


def rings(
    ops: Backend, J: Array, h: Scalar, gamma: Array, unit: Array, phase: Scalar
) -> Scalar:
    """Tell whether a step's last coefficients are those of a fast oscillation.

    J² turns such a mode round. It is fast beside a main motion that advances by
    `phase`. The components are measured in their `unit`.
    """
    tail = ops.total(gamma[:, -2:])
    turned = h * h * (J @ (J @ tail[:, None]))[:, 0] / unit
    tail = tail / unit
    size, turned_size = ops.total(tail * tail), ops.total(turned * turned)
    opposed = -ops.total(tail * turned)
    aligned = opposed * opposed > 0.5 * size * turned_size
    return aligned & (opposed > (3 + 10 * phase) * (3 + 10 * phase) * size)


def with_damping(
    ops: Backend, method: Method, damped: Scalar | None, like: Array
) -> Any:
    """Return `method`, with the tables of its L-stable variant where `damped` holds.

    The variant has the same nodes, so one piece of code serves both.
    """
    return method if damped is None else _Selected(ops, method, damped, like)


class _Selected:
    """Stands in for a `Method` while one step is solved."""

    def __init__(
        self, ops: Backend, method: Method, damped: Scalar, like: Array
    ) -> None:
        self._ops, self._test, self._like = ops, damped, like
        self._plain = method
        self._damped = make_method(method.k, method.s, method.quadrature, True)

    def __getattr__(self, name: str) -> Any:
        # The nodes are the same, and either method's ζ will do for both.
        return getattr(self._plain, name)

    def _pick(self, damped: Any, plain: Any) -> Array:
        dtype = self._like.dtype
        if np.iscomplexobj(plain):
            dtype = np.promote_types(dtype, np.complex64)
        tables = (np.asarray(table, dtype) for table in (damped, plain))
        return self._ops.select(self._test, *tables)

    @property
    def integrate(self) -> "_SelectedMatrix":
        damped, plain = self._damped.integrate, self._plain.integrate
        return _SelectedMatrix(
            self._test, damped, plain, self._pick(damped.high, plain.high)
        )

    @property
    def X(self) -> Array:
        return self._pick(self._damped.X, self._plain.X)

    @property
    def inverse(self) -> Array:
        return self._pick(self._damped.inverse, self._plain.inverse)

    @property
    def schur(self) -> Schur:
        pick, damped, plain = self._pick, self._damped.schur, self._plain.schur
        blocks = tuple(
            Block(b.columns, pick(a.shift, b.shift), pick(a.coupling, b.coupling))
            for a, b in zip(damped.blocks, plain.blocks, strict=True)
        )
        return Schur(
            pick(damped.into, plain.into), pick(damped.back, plain.back), blocks
        )


class _SelectedMatrix(NamedTuple):
    test: Scalar
    damped: ExactMatrix
    plain: ExactMatrix
    high: Array

    def rounded(self, ops: Backend, dither: Scalar | None, dtype: np.dtype) -> Array:
        # A damped step conserves nothing, and so needs no dither.
        damped = self.damped.rounded(ops, None, dtype)
        return ops.select(self.test, damped, self.plain.rounded(ops, dither, dtype))
