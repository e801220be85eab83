"""The solver's state: the engine's `Memory` as one vector.

diffrax selects between an old and a new state leaf by leaf, and each leaf costs every
step a kernel. The order of the entries is that of a native `Program`.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backends import Array, Scalar
from ...engine.single import Memory, blank_memory


class State(eqx.Module):
    """What one step leaves for the next. None of it carries derivatives.

    Attributes
    ----------
    vector : array
        As from `packed`.
    replayed : float
        As from `replay.differentiated`.
    mark : array
        As from `replay.mark`.
    s : int
        The degree of the step polynomial.
    """

    vector: Array
    replayed: Scalar
    mark: Array
    s: int = eqx.field(static=True)

    @property
    def memory(self) -> Memory:
        """The vector's fields."""
        return unpacked(self.vector, self.s)


def length(n: int, s: int) -> int:
    """Count the entries of the vector for `n` unknowns."""
    return sum(map(np.size, jax.tree.leaves(blank_memory(n, s))))


def packed(memory: Memory) -> Array:
    """Lay the fields end to end, behind any axes of a batch."""
    batch, dtype = memory.gamma.shape[:-2], memory.gamma.dtype
    leaves = (jnp.asarray(leaf).astype(dtype) for leaf in jax.tree.leaves(memory))
    leaves = (x if x.ndim else jnp.broadcast_to(x, batch) for x in leaves)
    return jnp.concatenate([x.reshape(*batch, -1) for x in leaves], axis=-1)


def unpacked(vector: Array, s: int) -> Memory:
    """Undo `packed`."""
    *batch, size = vector.shape
    n, start = (size - length(0, s)) // (length(1, s) - length(0, s)), 0

    def field(like: Any) -> Array:
        nonlocal start
        shape, dtype = np.shape(like), np.result_type(like)
        first, start = start, start + math.prod(shape)
        entries = jax.lax.slice_in_dim(vector, first, start, axis=-1)
        entries = entries.reshape((*batch, *shape))
        return entries if dtype.kind == "f" else entries.astype(dtype)

    return jax.tree.map(field, blank_memory(n, s))
