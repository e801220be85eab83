"""PyTree states as one real vector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...backends import Array


class Layout:
    """How the leaves of a state, real or complex, lie in a real vector.

    Attributes
    ----------
    dtype : dtype
        The vector's: the most precise among the leaves.
    size : int
    coarsest : float
        The largest machine epsilon among the leaves.
    """

    def __init__(self, state: Any) -> None:
        leaves = jax.tree.leaves(state)
        self._structure: Any = jax.tree.structure(state)
        self._shapes = [jnp.shape(leaf) for leaf in leaves]
        self._dtypes = [_inexact(jnp.result_type(leaf)) for leaf in leaves]
        infos = [jnp.finfo(dtype) for dtype in self._dtypes or [jnp.result_type(float)]]
        # Half precision is too coarse to sum the stages in.
        self.dtype = min(
            [*infos, jnp.finfo("float32")], key=lambda info: float(info.eps)
        ).dtype
        self.coarsest = max(float(info.eps) for info in infos)
        self._sizes = [
            math.prod(shape) * (2 if _is_complex(dtype) else 1)
            for shape, dtype in zip(self._shapes, self._dtypes, strict=True)
        ]
        self.size = sum(self._sizes)

    def flatten(self, state: Any, name: str = "terms") -> Array:
        """Return the vector for a PyTree like the state, which `name` has given."""
        try:
            leaves = self._structure.flatten_up_to(state)
        except ValueError as error:
            raise ValueError(f"`{name}` must give a PyTree like the state.") from error
        parts = [] if leaves else [jnp.zeros(0, self.dtype)]
        for leaf, shape, dtype in zip(leaves, self._shapes, self._dtypes, strict=True):
            leaf = jnp.asarray(leaf)
            if leaf.shape != shape and not leaf.size == math.prod(shape) == 1:
                raise ValueError(
                    f"`{name}` must give the state's shape, {shape}; got {leaf.shape}."
                )
            if _is_complex(leaf.dtype) and not _is_complex(dtype):
                raise TypeError(
                    f"`{name}` gives complex values, but the state is real."
                )
            parts += [leaf.real, leaf.imag] if _is_complex(dtype) else [leaf]
        return jnp.concatenate([part.ravel().astype(self.dtype) for part in parts])

    def unflatten(self, vector: Array) -> Any:
        """Return the PyTree for a vector. Further axes stay last in every leaf."""
        leaves, start = [], 0
        for shape, dtype, size in zip(
            self._shapes, self._dtypes, self._sizes, strict=True
        ):
            leaf = vector[start : start + size]
            if _is_complex(dtype):
                leaf = lax.complex(leaf[: size // 2], leaf[size // 2 :])
            leaves.append(leaf.reshape(shape + vector.shape[1:]).astype(dtype))
            start += size
        return self._structure.unflatten(leaves)


def _is_complex(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def _inexact(dtype: Any) -> Any:
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)
