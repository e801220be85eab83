"""A step's polynomial as one of diffrax's local interpolations."""

from typing import Any

import jax
import jax.numpy as jnp
from diffrax import AbstractLocalInterpolation

from ...backends import Array, Scalar, jax_ops
from ...engine.polynomial import increment


class StepInterpolation(AbstractLocalInterpolation):
    """The polynomial of one step. `gamma` is like `y0`, with degrees on a last axis."""

    # diffrax declares these abstract in a way that mypy reads as class variables.
    t0: Scalar  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]
    y0: Any
    gamma: Any

    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> Any:
        """Return the state at `t0`, or the increment from `t0` to `t1`."""
        if t1 is None:
            return jax.tree.map(
                lambda y, g: y + self._increment(g, t0), self.y0, self.gamma
            )
        return jax.tree.map(
            lambda g: self._increment(g, t1) - self._increment(g, t0), self.gamma
        )

    def _increment(self, gamma: Array, t: Scalar) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            width = self.t1 - self.t0
            c = jnp.asarray((t - self.t0) / jnp.where(width == 0, 1, width))
        c = c.astype(jnp.finfo(gamma.dtype).dtype)
        rows = gamma.reshape(-1, gamma.shape[-1])
        with jax.numpy_dtype_promotion("standard"):
            return increment(jax_ops, rows, c[None]).reshape(gamma.shape[:-1])
