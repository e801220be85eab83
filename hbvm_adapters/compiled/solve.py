"""The solve of one step, with its choice of iteration compiled in."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ..backends import Array, Scalar, jax_ops
from ..engine import doubts, iterations, polynomial
from ..engine.iterations import FIXED_POINT, Iteration, Lagged, Linear
from ..engine.links import Links, linked
from ..engine.method import Method
from ..engine.solve import Field, Solution, Sweep, solve
from .batching import only_if

Linearize: TypeAlias = Callable[[Array], tuple[Array, Lagged | None]]
"""Maps `gamma` to hJ in the middle of the step, and the part of it that lags."""

# "auto" turns to dense Jacobians only up to this many unknowns.
LARGEST_AUTO = 128
# Up to this many unknowns, the stopping test costs about as much as a sweep.
_TINY = 12
# Fixed-point iteration is tried again once h |λ| ρ(X) may be below this.
_EASY_RATE = 0.2


class Outcome(NamedTuple):
    """A solution, and what it says about the next step.

    Attributes
    ----------
    solution : Solution
    smooth : callable or None
        As in `Iteration`.
    stiff : bool
        Whether the next step should go straight to Newton's method.
    factorizations : int
        None were made in fixed-point iteration.
    """

    solution: Solution
    smooth: Linear | None
    stiff: Scalar
    factorizations: Scalar = 0


def middle_jacobian(
    field_at: Callable[[Array], Field], y: Array, gamma: Array
) -> Array:
    """Return hJ in the middle of the polynomial `gamma`, by autodiff."""
    half = jnp.full(1, 0.5, y.dtype)
    field, middle = field_at(half), polynomial.evaluate(jax_ops, y, gamma, half)[:, 0]
    return jax.jacfwd(lambda state: field(state[:, None], gamma)[:, 0])(middle)


def solve_step(
    method: Method,
    iteration: str,
    sweep: Sweep,
    linearize: Linearize,
    y: Array,
    guess: Array,
    links: Links | None = None,
    *,
    stiff: Scalar = False,
    slack: Array | None = None,
    kick: Scalar | None = None,
    atol: Array | None = None,
    transpose: bool = False,
    patient: bool = True,
    field_at: Callable[[Array], Field] | None = None,
) -> Outcome:
    """Solve ``gamma = sweep(gamma)``.

    Parameters
    ----------
    links : Links, optional
        Their gain includes the factor h.
    stiff : bool
        Whether "auto" should go straight to Newton's method.
    slack, kick, atol
        As in `solve`.
    transpose : bool
        Whether the equation is an adjoint one, which needs transposed iterations.
    patient : bool
        Whether to go on for longer, because no shorter step may follow.
    field_at : callable, optional
        Binds the field to nodes. If given, a Jacobian that masks errors is a failure.
    """

    def run(chosen: Iteration, max_sweeps: int, **options: Any) -> Solution:
        correct = chosen.correct
        if transpose and correct is not None:
            correct = _transposed(correct, guess)
        return solve(
            jax_ops,
            method,
            sweep,
            y,
            guess,
            correct,
            slack,
            max_sweeps,
            kick,
            atol if slack is None else None,
            **options,
        )

    def implicit() -> Outcome:
        # Autodiff gives NaN at a root's or a norm's zero, where 0 serves well enough.
        hJ, lagged = jax.tree.map(
            lambda x: jnp.where(jnp.isfinite(x), x, 0), linearize(guess)
        )
        if iteration == "blended":
            chosen, max_sweeps = iterations.blended(jax_ops, method, hJ), 1000
        else:
            chosen, max_sweeps = iterations.newton(jax_ops, method, hJ, lagged), 100
        assert chosen.smooth is not None
        solution = run(chosen, max_sweeps)
        if field_at is not None:
            outer = field_at(doubts.outer_nodes(method))
            masked = doubts.is_masked(
                jax_ops, method, outer, y, solution.gamma, chosen.smooth
            )
            masked = masked if lagged is None else masked & (lagged.hJ == 0).all()
            solution = solution._replace(converged=solution.converged & ~masked)
        hard = iterations.spectral_radius(jax_ops, hJ) * method.radius > _EASY_RATE
        return Outcome(solution, chosen.smooth, hard, chosen.factorizations)

    if iteration in ("newton", "blended"):
        return implicit()
    simple = FIXED_POINT if links is None else linked(jax_ops, method, *links)
    paired = len(y) <= _TINY and slack is None and y.dtype == "float64"
    if iteration == "fixed_point" or len(y) > LARGEST_AUTO:
        return Outcome(run(simple, 200 if patient else 30, paired=paired), None, stiff)
    first = run(simple, 50 if patient else 30, paired=paired, skip=stiff)
    return _falling_back(first, implicit)


def _transposed(function: Linear, like: Array) -> Linear:
    transposed = jax.linear_transpose(function, like)
    return lambda x: transposed(x)[0]


def _falling_back(first: Solution, implicit: Callable[[], Outcome]) -> Outcome:
    """Keep `first` if it has converged, and otherwise call `implicit`."""
    identity = jnp.eye(len(first.gamma), dtype=first.gamma.dtype)

    def again() -> tuple:
        solution, smooth, stiff, count = implicit()
        assert smooth is not None
        return solution, smooth(identity), stiff, count

    solution, smoothing, stiff, count = only_if(
        ~first.converged, again, (first, identity, False, 0)
    )
    return Outcome(solution, lambda x: jax_ops.dot(smoothing, x), stiff, count)
