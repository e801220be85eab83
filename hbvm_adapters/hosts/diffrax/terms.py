"""Which of diffrax's terms the solver can take."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import AbstractBrownianPath, AbstractPath, AbstractTerm, ODETerm

from ...backends import Scalar


def control(terms: AbstractTerm, t0: Scalar, t1: Scalar) -> Any:
    """Return the control over a step, which must grow evenly with time."""
    _refuse_paths(terms)
    increment = terms.contr(t0, t1)
    if _is_linear(terms, t0):
        return increment
    early = terms.contr(t0, t0 + 0.25 * (t1 - t0))
    rounding = 32 * jnp.finfo(jnp.result_type(t0)).eps * (abs(t0) + abs(t1)) / (t1 - t0)
    uneven = [
        (
            abs(4 * a - b) > (1e-9 + rounding).astype(jnp.result_type(abs(b))) * abs(b)
        ).any()
        for a, b in zip(jax.tree.leaves(early), jax.tree.leaves(increment), strict=True)
    ]
    return eqx.error_if(
        increment,
        jnp.array(uneven).any(),
        "HBVM needs `terms` whose control is proportional to t1 - t0. Write the "
        "equation as an `ODETerm`.",
    )


def _is_linear(terms: AbstractTerm, t: Scalar) -> bool:
    """Tell whether the control is linear in the times, and so needs no test.

    JAX can transpose a function only if each of its operations is linear.
    """

    def transposed(t: Scalar) -> Any:
        return jax.linear_transpose(lambda a, b: terms.contr(a, b), t, t)(
            terms.contr(t, t)
        )

    try:
        jax.eval_shape(transposed, t)
    except Exception:
        return False
    return True


def _refuse_paths(term: AbstractTerm) -> None:
    """Raise if a path drives `term`, or any term that it holds."""
    if isinstance(term, ODETerm):
        return
    parts = jax.tree.leaves(
        term,
        is_leaf=lambda x: x is not term and isinstance(x, AbstractTerm | AbstractPath),
    )
    if any(isinstance(part, AbstractBrownianPath) for part in parts):
        raise ValueError(
            "HBVM solves ordinary differential equations, but `terms` is driven by "
            "Brownian motion. Use a solver for stochastic equations, such as "
            "`diffrax.Heun`."
        )
    if isinstance(getattr(term, "control", None), AbstractPath):
        raise ValueError(
            "HBVM cannot reach its order on a `ControlTerm` in `terms`, which gives "
            "one increment of the control for a whole step. Pass `term.to_ode()`."
        )
    for part in parts:
        if isinstance(part, AbstractTerm):
            _refuse_paths(part)
