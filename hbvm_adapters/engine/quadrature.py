"""Quadrature rules and Legendre values on [0, 1], in extended precision.

Arrays here hold `Decimal` objects, and are valid under `extended_precision` only.
"""

import decimal
from contextlib import AbstractContextManager
from decimal import Decimal
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import roots_jacobi

from ..backends import Array

Family: TypeAlias = Literal["gauss", "lobatto", "radau"]
Quadrature: TypeAlias = Family | tuple[float, ...]

# Which ends of [0, 1] are nodes.
_ENDS = {"gauss": (0, 0), "lobatto": (1, 1), "radau": (0, 1)}

# A user's nodes are rounded, so their rule is exact only up to this.
_EXACTNESS = 1e-12


def extended_precision() -> AbstractContextManager[decimal.Context]:
    """Work with 40 digits, whatever the caller's decimal context is."""
    return decimal.localcontext(
        decimal.Context(prec=40, rounding=decimal.ROUND_HALF_EVEN, traps=[])
    )


def legendre(c: Array, count: int) -> Array:
    """Return P_j(c_i) for j < count, orthonormal on [0, 1], with shape (count, k)."""
    norms = np.array([Decimal(2 * j + 1).sqrt() for j in range(count)])
    return norms[:, None] * np.array(_classical(2 * c - 1, count))


def rule(quadrature: Quadrature, k: int) -> tuple[Array, Array]:
    """Return the nodes and weights of an interpolatory rule with `k` nodes."""
    if isinstance(quadrature, str):
        return _named_rule(quadrature, k)
    return _custom_rule(quadrature)


def order(quadrature: Quadrature, k: int) -> int:
    """Return the lowest degree that the rule does not integrate exactly."""
    if isinstance(quadrature, str):
        return 2 * k - sum(_ENDS[quadrature])
    with extended_precision():
        c, b = _custom_rule(quadrature)
        moments = abs(legendre(c, 2 * k)[k:] @ b).astype(float)
    inexact = np.flatnonzero(moments > _EXACTNESS * k)
    return k + int(inexact[0]) if inexact.size else 2 * k


def amplification(nodes: tuple[float, ...]) -> float:
    """Return the factor by which the rule on `nodes` can magnify rounding errors."""
    with extended_precision():
        return float(sum(abs(_custom_rule(nodes)[1])))


def _classical(x: Array, count: int) -> list[Array]:
    values = [x * 0 + 1, x]
    for j in range(1, count - 1):
        values.append(((2 * j + 1) * x * values[j] - j * values[j - 1]) / (j + 1))
    return values[:count]


def _decimals(values: Array) -> Array:
    return np.array([Decimal(float(v)) for v in values], dtype=object)


@lru_cache(maxsize=256)
def _named_rule(family: Family, k: int) -> tuple[Array, Array]:
    left, right = _ENDS[family]
    inner = k - left - right
    x = _decimals(roots_jacobi(inner, right, left)[0] if inner else [])
    with extended_precision():
        # The nodes are the roots of L_k, L_k - L_{k-1} or L_k - L_{k-2}. Newton's
        # method doubles the 15 digits that SciPy gives.
        values = _classical(x, k + 1)
        residual, slope = values[k], _derivative(x, values, k)
        if lower := left + right:
            residual = residual - values[k - lower]
            slope = slope - _derivative(x, values, k - lower)
        x = x - residual / slope
        c = np.concatenate([_decimals([0] * left), (x + 1) / 2, _decimals([1] * right)])
        # Christoffel's formula; Lobatto's rule overweights the square of P_{k-1}.
        squares = legendre(c, k) ** 2
        if family == "lobatto":
            squares[-1] = squares[-1] * (k - 1) / (2 * k - 1)
        return c, 1 / squares.sum(axis=0)


def _derivative(x: Array, values: list[Array], j: int) -> Array:
    return j * (x * values[j] - values[j - 1]) / (x * x - 1)


@lru_cache(maxsize=32)
def _custom_rule(nodes: tuple[float, ...]) -> tuple[Array, Array]:
    c = _decimals(nodes)
    x, w = _named_rule("gauss", len(c) // 2 + 1)
    with extended_precision():
        # Each weight is the integral of a Lagrange polynomial, by Gauss's rule.
        gaps = x[:, None] - c
        weights = [
            w @ np.delete(gaps, i, 1).prod(axis=1) / np.delete(c[i] - c, i).prod()
            for i in range(len(c))
        ]
    return c, np.array(weights, dtype=object)
