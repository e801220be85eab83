"""The backend for JAX, where the cost is the number of kernels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import Array, Scalar, T

# Up to this many multiplications, a fused loop beats XLA's matrix product on a CPU.
_SMALL_PRODUCT = 8192
_SMALL_MATRIX = 48
# On a CPU, JAX 0.10 skips NaN in the maximum of a few thousand entries or more.
_PLAIN_REDUCTION = 256

xp: Any = jnp
select: Any = jnp.where
maximum: Any = jnp.maximum
minimum: Any = jnp.minimum


def loop(proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
    # Scalars travel in one vector, so that one kernel computes them all.
    leaves, structure = jax.tree.flatten(x)
    alone = [np.ndim(leaf) == 0 for leaf in leaves]
    types = [jnp.result_type(leaf) for leaf in leaves if np.ndim(leaf) == 0]
    common = next(leaf.dtype for leaf in leaves if np.ndim(leaf))
    types = [common if dtype.kind == "f" else dtype for dtype in types]
    lanes = np.arange(len(types), dtype=np.int32)

    def pack(x: T) -> tuple[Array, list[Array]]:
        pairs = list(zip(alone, jax.tree.leaves(x), strict=True))
        scalars = [jnp.full(len(lanes), v, common) for scalar, v in pairs if scalar]
        return lax.select_n(lanes, *scalars), [v for scalar, v in pairs if not scalar]

    def unpack(packed: tuple[Array, list[Array]]) -> T:
        scalars = map(lax.convert_element_type, packed[0], types)
        arrays = iter(packed[1])
        return jax.tree.unflatten(
            structure, [next(scalars if s else arrays) for s in alone]
        )

    def step(packed: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        return pack(body(unpack(packed)))

    return unpack(lax.while_loop(lambda p: proceed(unpack(p)), step, pack(x)))


def branch(test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return lax.cond(test, yes, no)


def either(test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return select(test, yes(), no())


def largest(a: Array) -> Scalar:
    if a.size <= _PLAIN_REDUCTION:
        return jnp.max(a)
    return jnp.where(jnp.isnan(a).any(), jnp.nan, jnp.max(a))


def both_largest(a: Array, b: Array) -> tuple[Scalar, Scalar]:
    lowest = tuple(np.asarray(-np.inf, x.dtype) for x in (a, b))
    return lax.reduce(
        (a, b), lowest, lambda x, y: tuple(map(lax.max, x, y)), range(a.ndim)
    )


def columns(vector: Array, count: int) -> Array:
    return vector[:, None]


def total(a: Array) -> Array:
    return jnp.sum(a, axis=-1)


def blend(weights: Array, a: Array) -> Array:
    return dot(weights[None], a)[0]


def scalars(a: Array) -> list[Scalar]:
    return list(a)


def search(ascending: Array, values: Array) -> Array:
    return jnp.searchsorted(ascending, values, side="right", method="scan_unrolled")


def constant(a: Array, like: Array) -> Array:
    precision = jnp.finfo(like.dtype).dtype
    if np.iscomplexobj(a):
        return np.asarray(a, np.promote_types(precision, np.complex64))
    return np.asarray(a, precision)


def dot(a: Array, b: Array) -> Array:
    if b.ndim == 1:
        return total(a * b[None])
    if a.size * b.shape[1] <= _SMALL_PRODUCT:
        # The barrier keeps XLA from computing `a` again for every column of `b`.
        a = lax.optimization_barrier(a)
        return jnp.sum(a.T[:, :, None] * b[:, None, :], axis=0)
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
    shifted = identity - scalar * matrix.astype(scalar.dtype)
    if len(matrix) <= _SMALL_MATRIX:
        inverse = _invert(shifted)
    elif jax.default_backend() == "cpu":
        # Batched LAPACK calls that run side by side can deadlock XLA's thread pool.
        inverse = jax.custom_batching.sequential_vmap(jnp.linalg.inv)(shifted)
    else:
        inverse = jnp.linalg.inv(shifted)
    return lambda b: dot(inverse, b.reshape(len(b), -1)).reshape(b.shape)


def _invert(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination, since a call to LAPACK splits a kernel."""
    n = len(matrix)
    rows = jnp.arange(n)

    def eliminate(j: Scalar, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, j, 1, keepdims=False)
        best = jnp.where(rows >= j, abs(column), -1).argmax()
        pivot = (
            lax.dynamic_index_in_dim(work, best, 0)
            / lax.dynamic_index_in_dim(column, best)[None]
        )
        work = jnp.where(
            (rows == best)[:, None], lax.dynamic_index_in_dim(work, j, 0), work
        )
        work = work - lax.dynamic_index_in_dim(work, j, 1) * pivot
        return jnp.where((rows == j)[:, None], pivot, work)

    start = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    return lax.while_loop(
        lambda x: x[0] < n, lambda x: (x[0] + 1, eliminate(*x)), (0, start)
    )[1][:, n:]
