"""Making diffrax's replay of a solve take the very steps of its forward pass.

A reverse derivative recomputes steps from checkpoints. XLA compiles a small loop as one
kernel, which rounds differently, and may do that to the forward pass but not to the
replay. Rounding shifts the error estimate and so the steps, and the derivative is then
that of steps which do not join up.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Scalar


@jax.custom_jvp
def differentiated(inputs: Any) -> Scalar:
    """Return 1 if a derivative is being taken through `inputs`, and otherwise 0."""
    return jnp.zeros((), "float32")


@differentiated.defjvp
def _differentiated_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    return jnp.ones((), "float32"), jnp.zeros((), "float32")


def pinned(x: Scalar, needed: Scalar) -> Scalar:
    """Return `x`, and if `needed`, keep the loops around it from becoming one kernel.

    XLA leaves a loop alone if it holds a sort. It drops this one if `needed` is the
    constant 0, so a plain solve keeps its speed.
    """
    return jnp.where(needed > 0, lax.sort(jnp.stack([x, x + 1]))[0], x)
