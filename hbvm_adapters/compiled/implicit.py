"""Derivatives of a step by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Array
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
    n = len(gamma)

    def solver(transpose: bool) -> Callable[[Callable, Array], Array]:
        def solve_linear(apply: Callable[[Array], Array], b: Array) -> Array:
            def linear_sweep(x: Array) -> tuple[Array, Array]:
                return x + (b - apply(x)), jnp.zeros((n, method.k), b.dtype)

            zero = jnp.zeros(n, b.dtype)
            solution = solve_step(
                method,
                iteration,
                linear_sweep,
                lambda _: without_derivatives(lambda: linearize(gamma)),
                zero,
                b,
                links,
                transpose=transpose,
            ).solution
            # An iteration that failed must not pass for a derivative.
            return jnp.where(solution.converged, solution.gamma, jnp.nan)

        return solve_linear

    def tangent_solve(apply: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(apply, b, solver(False), solver(True))

    return lax.custom_root(
        lambda x: x - sweep(x)[0], gamma, lambda _, x: x, tangent_solve
    )
