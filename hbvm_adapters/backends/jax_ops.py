"""The backend for JAX, where the cost is the number of kernels."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from . import Array, Scalar, T

# Up to this many multiplications, a fused loop beats XLA's matrix product on a CPU.
_SMALL_PRODUCT = 8192

xp: Any = jnp
select: Any = jnp.where
maximum: Any = jnp.maximum
minimum: Any = jnp.minimum


def loop(proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
    return lax.while_loop(proceed, body, x)


def branch(test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return lax.cond(test, yes, no)


def largest(a: Array) -> Scalar:
    return jnp.max(a)


def total(a: Array) -> Array:
    return jnp.sum(a, axis=-1)


def search(ascending: Array, values: Array) -> Array:
    return jnp.searchsorted(ascending, values, side="right", method="scan_unrolled")


def constant(a: Array, like: Array) -> Array:
    precision = jnp.finfo(like.dtype).dtype
    if np.iscomplexobj(a):
        return np.asarray(a, np.promote_types(precision, np.complex64))
    return np.asarray(a, precision)


def dot(a: Array, b: Array) -> Array:
    if a.size * b.shape[1] <= _SMALL_PRODUCT:
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def legendre(x: Array, count: int) -> Array:
    values = [jnp.ones_like(x), x]
    for j in range(1, count - 1):
        values.append(((2 * j + 1) * x * values[j] - j * values[j - 1]) / (j + 1))
    return jnp.stack(values[:count])


def is_dense(matrix: Array) -> bool:
    return True


def factor(shift: complex, matrix: Array) -> Callable[[Array], Array]:
    scalar = constant(np.asarray(shift), matrix)
    identity = jnp.eye(len(matrix), dtype=scalar.dtype)
    lu = lu_factor(identity - scalar * matrix.astype(scalar.dtype))
    return lambda b: lu_solve(lu, b)
