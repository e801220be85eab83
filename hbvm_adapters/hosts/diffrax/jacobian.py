"""Jacobians for the implicit iterations, of any function that JAX can trace."""

import jax
import jax.numpy as jnp
from jax import lax

from ...backends import Array, jax_ops
from ...engine.differences import differences, increments
from ...engine.equation import Linear, Point
from .batching import mapped

# "auto" turns to a dense Jacobian up to this many unknowns, where it takes 32 MB and
# half a second to invert. Other devices hold one for every member of a batch.
_LARGEST_ON_CPU = 2048
_LARGEST_ELSEWHERE = 128
# So many columns at a time bound the memory for a field with wide layers.
_COLUMNS = 128


def feasible(iteration: str, size: int) -> str:
    """Return the iteration that a state of this size can afford."""
    limit = _LARGEST_ON_CPU if jax.default_backend() == "cpu" else _LARGEST_ELSEWHERE
    return "fixed_point" if iteration == "auto" and size > limit else iteration


def has_forward_mode(function: Linear, x: Array) -> bool:
    """Tell whether `function` has a JVP, which `custom_vjp` and callbacks do not."""
    # A `custom_vjp` raises only once its tangent is batched or compiled.
    push = jax.vmap(lambda x, v: jax.jvp(function, (x,), (v,))[1], (None, 0))
    try:
        jax.eval_shape(push, x, jax.ShapeDtypeStruct((1, *x.shape), x.dtype))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def jacobian_at(function: Linear, point: Point) -> Array:
    """Differentiate at `point.y`: in forward mode, or else by finite differences."""
    y = point.y
    if not has_forward_mode(function, y):

        def slopes(states: Array) -> Array:
            return mapped(function, states.T).T

        steps = increments(jax_ops, slopes, point, jnp.zeros_like(y))
        J = differences(jax_ops, slopes, y, steps, old=jax_ops.zeros(y, len(y)))
    elif len(y) <= _COLUMNS:
        J = jax.jacfwd(function)(y)
    else:
        numbers = jnp.arange(len(y))

        def column(j: Array) -> Array:
            return jax.jvp(function, (y,), ((numbers == j).astype(y.dtype),))[1]

        J = lax.map(column, numbers, batch_size=_COLUMNS).T
    # Autodiff gives NaN at a root's or a norm's zero, where 0 serves well enough.
    return jnp.where(jnp.isfinite(J), J, 0)
