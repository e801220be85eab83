"""Derivatives of a step by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...backends import Array, Scalar, jax_ops
from ...engine.attempt import Solver, Task, solve_task
from ...engine.damping import with_damping
from ...engine.equation import Equation, Linear, Linearization
from ...engine.jacobian import point_on
from ...engine.method import Method
from ...engine.solve import Collocation, collocation
from ...engine.span import Span
from ...engine.stopping import Goal
from .batching import batched_ops, hoisted
from .jacobian import has_forward_mode


def without_derivatives(function: Callable[[], Any]) -> Any:
    """Call `function`, and keep derivatives out of it, even those it closes over."""
    evaluate, closure = hoisted(function)
    return evaluate(lax.stop_gradient(closure))


def attach(
    method: Method,
    equation: Equation,
    span: Span,
    solver: Solver,
    dither: Scalar,
    gamma: Array,
) -> Array:
    """Give the coefficients `gamma` of a solved step their derivatives.

    The linear equation for a derivative has the matrix of the step's own equation, so
    the same iteration solves it, with no dense matrix unless that iteration has one.
    """
    field = equation.field(span, method.nodes)
    tables = with_damping(jax_ops, method, solver.damped, gamma)
    sweep = collocation(jax_ops, tables, field, span.y, dither).sweep

    def linearize(gamma: Array) -> Linearization:
        return equation.linearize(point_on(jax_ops, span, gamma, 0.5), None)

    # With their closures as arguments, the rules below are traced only if needed.
    image = eqx.filter_closure_convert(lambda x: sweep(x)[0], gamma)
    jacobian = eqx.filter_closure_convert(linearize, gamma)
    arrays, rest = eqx.partition((jacobian, solver, span.h), eqx.is_array)
    means = _Means(method, *eqx.combine(lax.stop_gradient(arrays), rest))
    root = _root if has_forward_mode(image, gamma) else _reverse_root
    return root(image, means, gamma)


class _Means(eqx.Module):
    """The means to solve a linear equation with the matrix of a step's own."""

    method: Method = eqx.field(static=True)
    jacobian: Callable[[Array], Linearization]
    solver: Solver
    h: Scalar

    def solve(self, gamma: Array, transpose: bool, apply: Linear, b: Array) -> Array:
        """Solve ``apply(x) = b``, where `apply` is the matrix or its transpose."""
        method = with_damping(jax_ops, self.method, self.solver.damped, b)

        def sweep(x: Array) -> tuple[Array, Array]:
            return x + (b - apply(x)), jnp.zeros((len(b), method.k), b.dtype)

        system = Collocation(method, jnp.zeros(len(b), b.dtype), sweep)
        adapt = partial(_transposed, like=b) if transpose else None
        task = Task(system, self.h, lambda: self.jacobian(gamma), adapt=adapt)
        outcome = solve_task(batched_ops, task, self.solver, b, Goal())
        x, _, update, ending = outcome.solution
        # A component may be nothing but the rounding error of the others.
        spread, size = jax_ops.both_largest(update, abs(x))
        noise = spread <= 16 * jnp.finfo(b.dtype).eps * size
        # An iteration that failed must not pass for a derivative.
        return jnp.where(ending.converged | (ending.stalled & noise), x, jnp.nan)


@eqx.filter_custom_jvp
def _root(image: Callable, means: _Means, gamma: Array) -> Array:
    return gamma


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    image, means, _ = primals
    # Through `_root` again, so that this rule has derivatives too.
    gamma = _root(*primals)
    if not jax.tree.leaves(tangents[0]):
        return gamma, jnp.zeros_like(gamma)
    _, forcing = eqx.filter_jvp(lambda image: image(gamma), (image,), (tangents[0],))
    if forcing is None:
        return gamma, jnp.zeros_like(gamma)
    _, derivative = jax.linearize(image, gamma)
    solvers = (partial(means.solve, gamma, transpose) for transpose in (False, True))
    return gamma, lax.custom_linear_solve(
        lambda x: x - derivative(x), forcing, *solvers
    )


@eqx.filter_custom_vjp
def _reverse_root(image: Callable, means: _Means, gamma: Array) -> Array:
    """Like `_root`, for a field that has only reverse derivatives."""
    return gamma


@_reverse_root.def_fwd
def _reverse_root_fwd(
    perturbed: Any, image: Callable, means: _Means, gamma: Array
) -> tuple[Array, None]:
    return gamma, None


@_reverse_root.def_bwd
def _reverse_root_bwd(
    _: None, b: Array, perturbed: Any, image: Callable, means: _Means, gamma: Array
) -> Any:
    b = jnp.zeros_like(gamma) if b is None else b
    _, pull = jax.vjp(image, gamma)
    adjoint = means.solve(gamma, True, lambda x: x - pull(x)[0], b)
    varying, rest = eqx.partition(image, perturbed)
    _, pull = jax.vjp(lambda part: eqx.combine(part, rest)(gamma), varying)
    return pull(adjoint)[0]


def _transposed(function: Linear, like: Array) -> Linear:
    transposed = jax.linear_transpose(function, like)
    return lambda x: transposed(x)[0]
