"""Derivatives of a step by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Array, jax_ops
from ..engine.links import Links
from ..engine.method import Method
from ..engine.solve import Sweep
from .solve import Linearize, solve_step


def without_derivatives(function: Callable[[], Any]) -> Any:
    """Call `function`, and keep derivatives out of it, even those it closes over."""
    closed, constants = jax.closure_convert(function)
    return closed(*lax.stop_gradient(constants))


def attach(
    method: Method,
    iteration: str,
    sweep: Sweep,
    linearize: Linearize,
    gamma: Array,
    links: Links | None,
) -> Array:
    """Give the solution `gamma` of ``gamma = sweep(gamma)`` its derivatives.

    The linear equation for a derivative has the matrix of the step's own equation, so
    the same iteration solves it, with no dense matrix unless that iteration has one.
    """
    # With their closures as arguments, the rule below is traced only if it is needed.
    image = eqx.filter_closure_convert(lambda x: sweep(x)[0], gamma)
    jacobian = eqx.filter_closure_convert(linearize, gamma)
    return _root(image, jacobian, gamma, links, method=method, iteration=iteration)


@eqx.filter_custom_jvp
def _root(
    image: Callable,
    jacobian: Linearize,
    gamma: Array,
    links: Links | None,
    **static: Any,
) -> Array:
    return gamma


@_root.def_jvp
def _root_jvp(
    primals: tuple, tangents: tuple, *, method: Method, iteration: str
) -> tuple[Array, Array]:
    image, jacobian, _, links = primals
    # Through `_root` again, so that this rule has derivatives too.
    gamma = _root(*primals, method=method, iteration=iteration)
    if not jax.tree.leaves(tangents[0]):
        return gamma, jnp.zeros_like(gamma)
    _, forcing = eqx.filter_jvp(lambda image: image(gamma), (image,), (tangents[0],))
    if forcing is None:
        return gamma, jnp.zeros_like(gamma)
    _, derivative = jax.linearize(image, gamma)

    def solve(transpose: bool, apply: Callable[[Array], Array], b: Array) -> Array:
        def sweep(x: Array) -> tuple[Array, Array]:
            return x + (b - apply(x)), jnp.zeros((len(b), method.k), b.dtype)

        zero = jnp.zeros(len(b), b.dtype)
        outcome = solve_step(
            method,
            iteration,
            sweep,
            lambda _: jacobian(gamma),
            zero,
            b,
            links,
            transpose=transpose,
        )
        x, _, update, converged, _, stalled, *_ = outcome.solution
        # A component may be nothing but the rounding error of the others.
        spread, size = jax_ops.both_largest(update, abs(x))
        noise = spread <= 16 * jnp.finfo(b.dtype).eps * size
        # An iteration that failed must not pass for a derivative.
        return jnp.where(converged | (stalled & noise), x, jnp.nan)

    solvers = partial(solve, False), partial(solve, True)
    return gamma, lax.custom_linear_solve(
        lambda x: x - derivative(x), forcing, *solvers
    )
