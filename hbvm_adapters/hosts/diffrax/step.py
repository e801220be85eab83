"""One of diffrax's steps, for a state that is a real vector."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax import lax

from ...backends import Array, Scalar, jax_ops
from ...engine import control, summation
from ...engine.attempt import Attempt, Solver, Start, attempt
from ...engine.equation import Equation, Field, Linearization, Point
from ...engine.error import Samples, local_error, make_checks, reach, sample
from ...engine.method import Method, next_dither
from ...engine.partition import Partition, confirmed, find_partition
from ...engine.polynomial import extrapolate
from ...engine.sizes import bend, magnitude, precision
from ...engine.span import Span
from ...engine.stopping import Goal, dithered_relaxation
from ...engine.strategy import calls_for_damping
from . import replay
from .batching import batched_ops, hoisted, in_turns, mapped
from .implicit import attach, without_derivatives
from .jacobian import jacobian_at
from .slope import Slope

# A field that holds this many numbers spends its time on products with them, which a
# whole batch computes faster than its members in turn.
_MANY_WEIGHTS = 1024
# After this many steps, the iteration's bias in single precision nears random rounding.
_LONG_RUN = 1000


class State(NamedTuple):
    """What one step leaves for the next. None of it carries derivatives.

    A state that was stored without the last three fields gets their defaults.

    Attributes
    ----------
    h, gamma, profile, error
        The step, which is 0 if there is none, its polynomial, and its error.
    y_low : array
        What the state lacks of its compensated sum.
    dither : float
    partition : Partition
    stiff, damped : bool
        Whether the next step should be implicit at once, and whether L-stable.
    replayed : float
        As from `replay.differentiated`.
    failed : bool
        Whether the step has failed, although a shorter one might not.
    mark : array
        As from `replay.mark`.
    """

    h: Scalar
    gamma: Array
    profile: Array
    error: Array
    y_low: Array
    dither: Scalar
    partition: Partition
    stiff: Scalar
    replayed: Scalar
    damped: Scalar = np.False_
    failed: Scalar = np.False_
    mark: Array = np.array([1.0, 0.0])


class Plan(NamedTuple):
    """What is compiled into a step.

    Attributes
    ----------
    method : Method
    degree : int
        The s whose error is reported, which may be below the method's.
    iteration : str
    conserve, may_damp : bool
    coarsest : float
        As in `Layout`.
    """

    method: Method
    degree: int
    iteration: str
    conserve: bool
    may_damp: bool
    coarsest: float


class Result(NamedTuple):
    """The end of a step, its error and its coefficients, and what diffrax needs."""

    y: Array
    error: Array
    gamma: Array
    state: State
    result: RESULTS


class TermEquation(eqx.Module, Equation):
    """The equation of one step, whose length is the unit of time."""

    slope: Slope
    t0: Scalar
    t1: Scalar
    control: Any
    y: Array

    @property
    def span(self) -> Span:
        """The step, in that unit."""
        return Span(0.0, 0.0, 1.0, 1.0, self.y, 0.0, 1.0)

    def field(self, span: Span, nodes: Array) -> Field:
        times = self._times(nodes)
        return lambda states, _: mapped(self._increment, times, states.T).T

    def linearize(self, point: Point, old: Array) -> Linearization:
        t = self._times(point.c)
        return Linearization(jacobian_at(lambda y: self._increment(t, y), point))

    def _increment(self, t: Scalar, y: Array) -> Array:
        return self.slope(t, y, self.control)

    def _times(self, nodes: Array) -> Array:
        t0, t1 = self.t0, self.t1
        # Stay on this step's side of a jump at either of its ends.
        inset = 2 * jnp.finfo(t0.dtype).eps * jnp.maximum(abs(t0), abs(t1))
        inset = lax.stop_gradient(jnp.minimum(inset, 0.5 * (t1 - t0)))
        c = jnp.asarray(nodes, t0.dtype)
        inward = jnp.where(c == 0, inset, jnp.where(c == 1, -inset, 0))
        return t0 + c * (t1 - t0) + inward


@eqx.filter_jit
def first_state(equation: TermEquation, unit: Any, s: int) -> State:
    """Return the state for a first step. `unit` is the control over a unit of time."""
    y, span = equation.y, equation.span
    zero = jnp.zeros((), y.dtype)
    slope = equation.field(span, np.zeros(1))(y[:, None], None)

    def partition() -> Partition:
        field = replace(equation, control=unit).field(span, np.zeros(3))
        return find_partition(jax_ops, lambda states: field(states, None), y)

    return State(
        h=zero,
        gamma=jnp.zeros((len(y), s), y.dtype),
        profile=jnp.zeros(s, y.dtype),
        error=jnp.zeros_like(y),
        y_low=jnp.zeros_like(y),
        dither=zero,
        partition=without_derivatives(partition),
        stiff=jnp.array(False),
        replayed=replay.differentiated((y, equation.t1, slope)),
        mark=replay.mark(lax.stop_gradient(equation.t0)),
    )


@eqx.filter_jit
def advance(
    plan: Plan, equation: TermEquation, given: State, made_jump: Scalar
) -> Result:
    """Take one step. If it fails, the state stays as it was."""
    y, t0, t1 = equation.y, equation.t0, equation.t1
    old = lax.stop_gradient(given)
    solve, closure = hoisted(lambda: _solve(plan, equation, old, made_jump))
    closure = lax.stop_gradient(closure)
    solved = in_turns(solve, closure) if _takes_turns(equation) else solve(closure)
    new, error, ok, finite, implicit = solved

    # A rejected step is differentiated too, so a failed one must stay finite.
    safe = replace(
        equation,
        t1=jnp.where(ok, t1, t0),
        control=jax.tree.map(lambda x: jnp.where(ok, x, 0), equation.control),
    )
    solver = _solver(plan, old, jnp.where(ok, new.h, 0))._replace(stiff=ok & implicit)
    gamma = attach(plan.method, safe, safe.span, solver, old.dither, new.gamma)
    y1, y_low = summation.add(y, jnp.where(made_jump, 0, old.y_low), gamma[:, 0])
    y1, mark = replay.checked(y1, given.mark, replay.mark(t1), new.h)

    error, result, failed = _verdict(equation, old, error, ok, finite)
    # There is no state to go on from after a failure. HalfSolver does go on, and heeds
    # neither the result nor the error, but it tries again if its halves give NaN.
    y1 = jnp.where(old.failed & (old.mark[1] == t0.astype(float)), jnp.nan, y1)
    new = new._replace(y_low=lax.stop_gradient(y_low), failed=failed, mark=mark)
    return Result(y1, error, gamma, new, result)


def _takes_turns(equation: TermEquation) -> bool:
    """Tell whether the members of a batch had better solve their steps in turn."""
    # With several devices, the batch may be spread over them.
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    slope = equation.slope
    light = sum(x.size for x in slope.arrays) < _MANY_WEIGHTS
    return alone and light and not slope.program.couples_members


def _solver(plan: Plan, old: State, h: Scalar) -> Solver:
    partition = old.partition._replace(gain=h * old.partition.gain)
    damped = old.damped if plan.may_damp else None
    return Solver(plan.iteration, partition=partition, stiff=old.stiff, damped=damped)


def _start(plan: Plan, y: Array, old: State, ratio: Scalar, long: Scalar) -> Start:
    guess = extrapolate(jax_ops, old.gamma, old.profile, ratio)
    left = relaxation = None
    if plan.conserve:
        relaxation = dithered_relaxation(jax_ops, old.dither)
        relaxation = jnp.where(long, relaxation, 0).astype(y.dtype)
    else:
        # diffrax does not pass on the tolerance, but the last error is below it.
        known = jnp.where(jnp.isfinite(old.error), old.error, 0)
        left = control.ITERATION_TOL * known * jnp.minimum(ratio, 1)
    if plan.coarsest > precision(y.dtype)[0]:
        rounding = plan.coarsest * magnitude(jax_ops, y, guess)
        left = rounding if left is None else left + rounding
    return Start(guess, Goal(iteration_tol=left, relaxation=relaxation), old.dither)


def _solve(
    plan: Plan, equation: TermEquation, old: State, made_jump: Scalar
) -> tuple[State, Array, Scalar, Scalar, Scalar]:
    """Return the next state and the error to report, and how the solve has gone.

    That is whether it has converged, whether it is finite, and whether it was implicit.
    """
    method, span, y = plan.method, equation.span, equation.y
    h = (equation.t1 - equation.t0).astype(y.dtype)
    ratio = h / jnp.where(made_jump | (old.h == 0), jnp.inf, old.h)
    even = abs(ratio - 1) < 1e-6
    solver = _solver(plan, old, h)
    if plan.iteration == "auto":
        # A shorter step is the cheaper cure, unless steps are fixed or it is stiffness
        # that holds them back, which shows in a solution that hardly bends.
        gentle = bend(jax_ops, old.profile) < control.GENTLE
        solver = solver._replace(patient=even | gentle)
    # Constant steps are how very long runs are made.
    long = even
    if y.dtype == jnp.float32:
        long = even | (abs(equation.t0) > _LONG_RUN * (equation.t1 - equation.t0))
    start = _start(plan, y, old, ratio, long)
    tried = attempt(batched_ops, method, equation, span, solver, start)
    (gamma, _, _, ending), sizes = tried.solution, tried.sizes
    samples = sample(jax_ops, equation, span, make_checks(method), gamma)
    finite = ending.finite & jnp.isfinite(sizes.scale).all()
    ok = ending.converged & finite
    error = _error(plan, tried, samples)
    easy = control.is_easy(jax_ops, tried.stiffness * method.radius, sizes.shape)
    new = old._replace(
        h=h,
        gamma=jnp.where(ok, gamma, 0),
        profile=sizes.profile,
        error=error,
        dither=replay.pinned(next_dither(old.dither), old.replayed),
        partition=confirmed(jax_ops, old.partition, h, *samples),
        stiff=~easy,
        damped=calls_for_damping(jax_ops, tried) if plan.may_damp else old.damped,
    )
    return new, replay.coarsened(error, gamma), ok, finite, jnp.asarray(tried.implicit)


def _error(plan: Plan, tried: Attempt, samples: Samples) -> Array:
    """Estimate the error that a polynomial of `plan.degree` makes within the step."""
    gamma, degree = tried.solution.gamma, plan.degree
    error, _ = local_error(jax_ops, make_checks(plan.method), tried, samples)
    if degree < plan.method.s:
        dropped = reach(degree) * gamma[:, degree : degree + 2]
        if tried.error_filter is not None:
            dropped = tried.error_filter(dropped)
        error = jnp.maximum(error, jax_ops.largest_by_row(abs(dropped)))
    return error


def _verdict(
    equation: TermEquation, old: State, error: Array, ok: Scalar, finite: Scalar
) -> tuple[Array, RESULTS, Scalar]:
    """Return the error, the result, and whether a shorter step should be tried.

    An infinite error makes an adaptive controller try again, and a failing result ends
    the run only if the step is accepted. So a step that cannot shrink reports no error.
    """
    eps, tiny = precision(equation.t0.dtype)
    h = abs(equation.t1 - equation.t0)
    shortest = 4 * eps * abs(equation.t0) + tiny / eps
    stalled = (h == 0) & (old.h != 0) & (abs(old.h).astype(h.dtype) < 1e3 * shortest)
    finite = finite & (jnp.isfinite(error).all() | (h > shortest))
    error = jnp.where(
        ok & jnp.isfinite(error), error, jnp.where(h > shortest, jnp.inf, 0)
    )
    result = RESULTS.where(ok, RESULTS.successful, RESULTS.nonlinear_divergence)
    result = RESULTS.where(stalled, RESULTS.dt_min_reached, result)
    return error, RESULTS.where(finite, result, RESULTS.nonfinite), ~ok & (h > shortest)
