"""The solve of one step, with its choice of iteration compiled in."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Array, Scalar, jax_ops
from ..engine import iterations, polynomial
from ..engine.iterations import FIXED_POINT, Iteration, Lagged, Linear
from ..engine.links import Links, linked
from ..engine.method import Method
from ..engine.solve import Field, Solution, Sweep, solve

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
    stiff: Scalar = False,
    slack: Array | None = None,
    kick: Scalar | None = None,
    transpose: bool = False,
    patient: bool = True,
) -> Outcome:
    """Solve ``gamma = sweep(gamma)``. The gain of `links` includes the factor h.

    With `transpose`, the equation is an adjoint one, and the iterations are transposed.
    A `patient` solve goes on for longer, because no shorter step may follow.
    """

    many_cheap_sweeps = len(y) <= _TINY and slack is None and y.dtype == "float64"

    def run(
        chosen: Iteration, start: Array, max_sweeps: int, skip: Scalar = False
    ) -> Solution:
        correct = chosen.correct
        paired = chosen.smooth is None and many_cheap_sweeps
        if transpose and correct is not None:
            transposed = jax.linear_transpose(correct, guess)
            correct = lambda residual: transposed(residual)[0]  # noqa: E731
        return solve(
            jax_ops, method, sweep, y, start, correct, slack, max_sweeps, kick, skip, paired
        )

    if iteration in ("newton", "blended"):
        hJ, lagged = linearize(guess)
        if iteration == "newton":
            chosen = iterations.newton(jax_ops, method, hJ, lagged)
        else:
            chosen = iterations.blended(jax_ops, method, hJ)
        return Outcome(
            run(chosen, guess, 100 if iteration == "newton" else 1000),
            chosen.smooth,
            stiff,
            chosen.factorizations,
        )

    simple = FIXED_POINT if links is None else linked(jax_ops, method, *links)
    if iteration == "fixed_point" or len(y) > LARGEST_AUTO:
        return Outcome(run(simple, guess, 200 if patient else 30), None, stiff)

    identity = jnp.eye(len(y), dtype=y.dtype)

    def newton(state: tuple) -> tuple:
        hJ, lagged = linearize(guess)
        chosen = iterations.newton(jax_ops, method, hJ, lagged)
        assert chosen.smooth is not None
        hard = iterations.spectral_radius(jax_ops, hJ) * method.radius > _EASY_RATE
        return (
            False,
            run(chosen, guess, 100),
            chosen.smooth(identity),
            hard,
            chosen.factorizations,
        )

    first = run(simple, guess, 50 if patient else 30, stiff)
    # A loop that runs at most once: under vmap, a branch would always run both sides.
    state = (~first.converged, first, identity, False, 0)
    _, solution, smoothing, stiff, count = lax.while_loop(
        lambda state: state[0], newton, state
    )
    return Outcome(
        solution, lambda columns: jax_ops.dot(smoothing, columns), stiff, count
    )
