"""Loops and branches under `jax.vmap`, where the members of a batch disagree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...backends import Array, Scalar, T, jax_ops


def mapped(function: Callable[..., Array], *inputs: Array) -> Array:
    """Apply `function` along the first axis, in a loop if it cannot be vectorized."""
    try:
        return jax.vmap(function)(*inputs)
    except (NotImplementedError, ValueError):
        # As with a callback. A fault of the function's own is raised again below.
        pass
    return lax.map(lambda x: function(*x), inputs)


def hoisted(compute: Callable[[], T]) -> tuple[Callable[[list], T], list]:
    """Trace `compute` once. Return it as a function of its closure, and that."""
    # Unlike JAX's own conversion, this one hoists integers too.
    arrays, rest = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return lambda x: eqx.combine(jax.tree.unflatten(structure, x), rest)(), leaves


def only_if(needed: Scalar, compute: Callable[[], T], default: T) -> T:
    """Return ``compute()`` if `needed`, and otherwise `default`.

    In a large batch some member nearly always needs it. So on a CPU, those members are
    computed one by one, and the others cost nothing.
    """
    if jax.default_backend() != "cpu":
        return jax_ops.rarely(needed, compute, default)
    # A batching rule must get the closure as arguments. `jit` saves tracing it twice.
    evaluate, closure = hoisted(jax.jit(compute))

    @jax.custom_batching.custom_vmap
    def single(needed: Scalar, arrays: Any, default: T) -> T:
        return jax_ops.rarely(needed, lambda: evaluate(arrays), default)

    @single.def_vmap
    def batch(size: int, batched: list, needed: Scalar, arrays: Any, default: T) -> Any:
        def spread(has_axis: bool, x: Any) -> Any:
            return x if has_axis else lax.broadcast(x, (size,))

        needed = spread(batched[0], needed)
        results = jax.tree.map(spread, batched[2], default)

        def member(state: tuple) -> tuple:
            waiting, results = state
            i = waiting.argmax()
            own = _member(batched[1], arrays, i)
            result = single(waiting[i], own, jax.tree.map(lambda x: x[i], results))
            results = jax.tree.map(lambda x, new: x.at[i].set(new), results, result)
            return waiting.at[i].set(False), results

        _, results = lax.while_loop(lambda x: x[0].any(), member, (needed, results))
        return results, jax.tree.map(lambda _: True, results)

    return single(jnp.asarray(needed), closure, jax.tree.map(jnp.asarray, default))


def in_turns(function: Callable[[Any], T], inputs: Any) -> T:
    """Return ``function(inputs)``; under `vmap`, for one member after another.

    That suits an iteration whose own work fills a CPU's vector lanes. No member waits
    for the slowest, and each stays in the cache.
    """

    @jax.custom_batching.custom_vmap
    def single(inputs: Any) -> T:
        return function(inputs)

    @single.def_vmap
    def batch(size: int, batched: list, inputs: Any) -> Any:
        members = jnp.arange(size)
        results = lax.map(lambda i: single(_member(batched[0], inputs, i)), members)
        return results, jax.tree.map(lambda _: True, results)

    return single(inputs)


def _member(batched: Any, arrays: Any, i: Scalar) -> Any:
    def pick(has_axis: bool, x: Array) -> Array:
        if not has_axis:
            return x
        return lax.dynamic_index_in_dim(
            x, i, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(pick, batched, arrays)


class _Batched:
    """JAX's back end, with a rare branch that stays rare in a batch."""

    rarely = staticmethod(only_if)

    def __getattr__(self, name: str) -> Any:
        return getattr(jax_ops, name)


batched_ops: Any = _Batched()
