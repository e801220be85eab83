"""The back end for JAX, where the cost is the number of kernels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import Array, Factors, Scalar, T, numpy_ops

# Up to this many multiplications, a fused loop beats XLA's matrix product on a CPU.
_SMALL_PRODUCT = 2048
_SMALL_MATRIX = 48
# On a CPU, JAX 0.10 skips NaN in the maximum of a few thousand entries or more.
_PLAIN_REDUCTION = 256

xp: Any = jnp
select: Any = jnp.where
maximum: Any = jnp.maximum
minimum: Any = jnp.minimum
negate: Any = jnp.logical_not


def loop(proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
    # Scalars travel in one vector, so that one kernel computes them all.
    leaves, structure = jax.tree.flatten(x)
    common = next(leaf.dtype for leaf in leaves if np.ndim(leaf))
    # Single precision would stop counting at 2^24.
    kinds = "bfi" if common == np.float64 else "bf"
    alone = [np.ndim(v) == 0 and jnp.result_type(v).kind in kinds for v in leaves]
    types = [jnp.result_type(v) for v, a in zip(leaves, alone, strict=True) if a]
    types = [common if dtype.kind == "f" else dtype for dtype in types]
    if not types:
        return lax.while_loop(proceed, body, x)

    def pack(x: T) -> tuple[Array, list[Array]]:
        pairs = list(zip(alone, jax.tree.leaves(x), strict=True))
        scalars = [jnp.full(len(types), v, common) for scalar, v in pairs if scalar]
        vector = scalars[0]
        for lane, value in zip(
            np.eye(len(types), dtype=bool)[1:], scalars[1:], strict=True
        ):
            vector = lax.select(lane, value, vector)
        return vector, [v for scalar, v in pairs if not scalar]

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
    if isinstance(test, bool):
        return yes() if test else no()
    like = jax.eval_shape(no)

    def typed() -> T:
        return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), yes(), like)

    return lax.cond(test, typed, no)


def rarely(test: Scalar, compute: Callable[[], T], default: T) -> T:
    # A loop, since under vmap a branch would always run both sides.
    state = test, default
    return lax.while_loop(lambda x: x[0], lambda _: (False, compute()), state)[1]


def either(test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if isinstance(test, bool):
        return yes() if test else no()
    return jax.tree.map(lambda a, b: a if a is b else select(test, a, b), yes(), no())


def largest(a: Array, axis: int | None = None) -> Scalar:
    if a.size <= _PLAIN_REDUCTION:
        return jnp.max(a, axis)
    return jnp.where(jnp.isnan(a).any(axis), jnp.nan, jnp.max(a, axis))


def largest_by_row(a: Array) -> Array:
    return largest(a, 1)


def both_largest(a: Array, b: Array) -> tuple[Scalar, Scalar]:
    lowest = tuple(np.asarray(-np.inf, x.dtype) for x in (a, b))
    return lax.reduce(
        (a, b), lowest, lambda x, y: tuple(map(lax.max, x, y)), range(a.ndim)
    )


def columns(vector: Array, count: int) -> Array:
    return vector[:, None]


def zeros(like: Array, count: int) -> Array:
    return jnp.zeros((len(like), count), like.dtype)


def index(like: Array) -> Array:
    return np.arange(len(like), dtype=float)


def integers(a: Array) -> Array:
    return a.astype("int32")


def total(a: Array) -> Array:
    return jnp.sum(a, axis=-1)


def blend(weights: Array, a: Array) -> Array:
    return dot(weights[None], a)[0]


def scalars(a: Array) -> list[Scalar]:
    return list(a)


def search(ascending: Array, values: Array) -> Array:
    values, size = jnp.asarray(values), len(ascending)
    width = int(size**0.5) + 1
    if values.size * width > _SMALL_PRODUCT:
        return jnp.searchsorted(ascending, values, "right", method="scan_unrolled")

    # Bisection takes a kernel for each halving. Find the block, and then the entry.
    def count(first: Array, offsets: Array) -> Array:
        rows = first[..., None] + np.expand_dims(offsets, tuple(range(values.ndim)))
        below = ascending[jnp.minimum(rows, size - 1)] <= values[..., None]
        return (below & (rows < size)).sum(-1, dtype="int32")

    offsets, zero = np.arange(width, dtype="int32"), jnp.zeros(values.shape, "int32")
    first = width * count(zero, width * (offsets + 1) - 1)
    return first + count(first, offsets)


def constant(a: Array, like: Array) -> Array:
    dtype = jnp.finfo(like.dtype).dtype
    return a.astype(dtype) if isinstance(a, jax.Array) else np.asarray(a, dtype)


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


def put(old: Array, row: Scalar, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(old, jnp.asarray(value, old.dtype), row, 0)


def by_columns(block: Callable[[Array], Array], count: Scalar, old: Array) -> Array:
    # The count may be traced, but shapes are not.
    return block(np.arange(count if old is None else old.shape[1], dtype=float))


trace: Any = jnp.trace
dense_order = len
kron = numpy_ops.kron


def factor(shift: complex, h: Scalar, matrix: Array, old: Factors) -> Factors:
    dtype = matrix.dtype
    if jnp.iscomplexobj(shift):
        dtype = np.promote_types(dtype, np.complex64)
    scaled = jnp.asarray(shift, dtype) * (h * matrix).astype(dtype)
    shifted = jnp.eye(len(matrix), dtype=dtype) - scaled
    # Complex matrices come several at a time, and each loop is slow to compile.
    if len(matrix) <= _SMALL_MATRIX and dtype == matrix.dtype:
        return _invert(shifted)
    if jax.default_backend() == "cpu":
        # Batched LAPACK calls that run side by side can deadlock XLA's thread pool.
        return jax.custom_batching.sequential_vmap(jnp.linalg.inv)(shifted)
    return jnp.linalg.inv(shifted)


def solve(factors: Factors, b: Array) -> Array:
    if not jnp.iscomplexobj(factors):
        return dot(factors, b)
    x = dot(factors, lax.complex(b[:, 0], b[:, 1]))
    return jnp.stack([x.real, x.imag], axis=1)


def solve_whole(factors: Factors, b: Array) -> Array:
    return solve(factors, b.reshape(-1, 1)).reshape(b.shape)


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
