"""Making diffrax's replay of a solve take the very steps of its forward pass.

A reverse derivative recomputes steps from checkpoints, in code that XLA may round
differently. If that moves a step, the derivative is that of steps which do not join up.
`coarsened` keeps last bits from moving a step, and `checked` turns the derivative into
NaN if they have done so all the same. `pinned` only makes that rarer. A step in
machine code needs no pin, but the controller around it is still XLA's.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...backends import Array, Scalar
from ...engine.sizes import precision


def coarsened(error: Array) -> Array:
    """Round an estimate of the error to a power of 2."""
    return lax.reduce_precision(error, jnp.finfo(error.dtype).nexp, 0)


def mark(t: Scalar) -> Array:
    """Return the mark of a step that ends at `t`. Sums of marks still tell the time."""
    return jnp.stack([jnp.ones_like(t), t]).astype(float)


@eqx.filter_custom_jvp
def checked(y: Array, old: Array, new: Array, h: Scalar) -> tuple[Array, Array]:
    """Return `y` and the `new` mark; in reverse, check that the steps join up.

    Each step hands back the `old` mark that it started from, as that mark's cotangent.
    The step before compares this with its own, and if they differ, spoils the cotangent
    of `y`. Forward derivatives pass unchanged.
    """
    return y, new


@checked.def_jvp
def _checked_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (y, old, new, h), (dy, dmark, _, _) = primals, tangents
    if dy is None:
        return checked(*primals), (None, None)
    old, new, h = lax.stop_gradient((old, new, h))
    eps = precision(y.dtype)[0]
    # A gap of this part of a step changes the derivative by about as little.
    allowed = eps ** (1 / 3) * abs(h).astype(new.dtype) + 16 * eps * abs(new[1])

    def backward(_: Any, cotangent: Array) -> Array:
        dy, (count, total) = cotangent[:-2], cotangent[-2:]
        apart = abs(total - count * new[1]) > count * allowed
        return jnp.concatenate([jnp.where(apart, jnp.nan, dy), old])

    dmark = jnp.zeros_like(old) if dmark is None else dmark
    # The one public way to give a linear map a transpose of its own, also under vmap.
    both = lax.custom_linear_solve(
        lambda x: x,
        jnp.concatenate([dy.astype(old.dtype), dmark]),
        lambda _, x: x,
        backward,
    )
    return checked(*primals), (both[:-2].astype(y.dtype), both[-2:])


@jax.custom_jvp
def differentiated(inputs: Any) -> Scalar:
    """Return 1 if a derivative is being taken through `inputs`, and otherwise 0."""
    return jnp.zeros((), "float32")


@differentiated.defjvp
def _differentiated_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    return jnp.ones((), "float32"), jnp.zeros((), "float32")


def pinned(x: Scalar, needed: Scalar) -> Scalar:
    """Return `x`, and if `needed`, keep the loops around it from becoming one kernel.

    Such a kernel rounds differently, and XLA may make one of the forward pass but not
    of the replay. It leaves a loop alone if that holds a sort, and drops this one if
    `needed` is the constant 0, so a plain solve keeps its speed.
    """
    return jnp.where(needed > 0, lax.sort(jnp.stack([x, x + 1]))[0], x)
