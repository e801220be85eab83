"""One step of a length that the host has chosen, as diffrax does.

Such a host keeps the tolerance to itself, judges the error that is reported to it, and
forgets whatever an attempt that it rejects has left. It retries a step whose error is
infinite, and heeds the `Ending` only of a step that it accepts.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from . import control
from .accept import moved
from .attempt import Attempt, Solver, Start, attempt
from .equation import Equation
from .error import Samples, local_error, make_checks, reach, sample
from .iterations import Factorization
from .method import Method
from .noise import passed_on, slope_noise
from .partition import Partition, confirmed, find_partition
from .prepare import extrapolated
from .sizes import bend, magnitude, precision
from .span import Span
from .state import Position, Strategy
from .stopping import Goal, dithered_relaxation
from .strategy import after_implicit, calls_for_damping

# After this many steps, the iteration's bias in single precision nears random rounding.
_LONG_RUN = 1000
# Nine tenths of a step of this many spacings of t round to the same step.
_FEW_SPACINGS = 5.0
# A fifth of a step of this many rounds to none.
_SHORTEST = 2.5
# No jump is located here, and one must not pass for noise. It cannot be in two places.
_PLACES = 0.3, 0.7
# The lesser of two small samples is seldom below the noise by more than this factor.
_MARGIN = 4.0


class Ending:
    """How a step has ended."""

    SUCCESS, DIVERGED, NOT_FINITE, TOO_SMALL = map(float, range(4))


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
        The largest machine epsilon among the parts of the state.
    """

    method: Method
    degree: int
    iteration: str
    conserve: bool
    may_damp: bool
    coarsest: float


class Memory(NamedTuple):
    """What one step leaves for the next. Before the first, all of it is zero.

    Attributes
    ----------
    t, h, dither, gamma, profile, y_low
        As in `Position`.
    easy : float
        As in `Strategy`.
    ending : float
        An `Ending`.
    solved, implicit : bool
        Whether the step's equation was solved, and whether with a Jacobian.
    failed : bool
        Whether the step has failed, although a shorter one might not.
    stiff, damped : bool
        Whether the next step should be implicit at once, and whether L-stable.
    error : array
        What is reported to the host.
    partition : Partition
    """

    t: Scalar
    h: Scalar
    dither: Scalar
    easy: Scalar
    ending: Scalar
    solved: Scalar
    implicit: Scalar
    failed: Scalar
    stiff: Scalar
    damped: Scalar
    gamma: Array
    profile: Array
    y_low: Array
    error: Array
    partition: Partition


def blank_memory(n: int, s: int) -> Memory:
    """Return the memory before a first step."""
    y, flags = np.zeros(n), [False] * 5
    fields = *[0.0] * 5, *flags, np.zeros((n, s)), np.zeros(s), y, y
    return Memory._make([*fields, Partition(np.zeros(n, "int32"), y)])


class Step(NamedTuple):
    """The step from `t0` to `t1`, with the memory and the state before or after it."""

    t0: Scalar
    t1: Scalar
    after_jump: Scalar
    memory: Memory
    y: Array


def unit_span(y: Array) -> Span:
    """Return a step whose length is the unit of time, as its equation has it."""
    return Span(0.0, 0.0, 1.0, 1.0, y, 0.0, 1.0)


def stage_times(ops: Backend, t0: Scalar, t1: Scalar, c: Array) -> Array:
    """Return the times at the fractions `c`, on this side of jumps at the ends."""
    xp, c = ops.xp, ops.constant(c, t0)
    h, spacing = t1 - t0, _spacing(ops, t0, t1)
    inset = ops.minimum(2 * spacing, 0.5 * abs(h))
    inset = ops.select(h < 0, -inset, inset)
    times = xp.where(c <= 0, t0 + inset, xp.where(c >= 1, t1 - inset, t0 + c * h))
    # On the shortest steps, the rounding of the times is all that tells them apart.
    return ops.select(abs(h) <= _SHORTEST * spacing, t0 + 0.5 * h, times)


def make_solver(plan: Plan, old: Memory, partition: Partition, h: Scalar) -> Solver:
    """Say how to solve a step `h`, in the unit of `unit_span`."""
    partition = partition._replace(gain=h * partition.gain)
    damped = old.damped if plan.may_damp else None
    return Solver(plan.iteration, partition=partition, stiff=old.stiff, damped=damped)


def take(
    ops: Backend,
    plan: Plan,
    equation: Equation,
    step: Step,
    room: Factorization | None = None,
) -> Step:
    """Take a step. If it fails, the state stays as it was.

    The `equation` is on the `unit_span`, and `room` is as in `Solver`.
    """
    t0, t1, after_jump, old, y = step
    select, span, h = ops.select, unit_span(y), ops.constant(t1 - t0, y)
    y_low, last = select(after_jump, 0.0, old.y_low), select(after_jump, 0.0, old.h)
    position = Position(t0, 0.0, y, y_low, last, old.gamma, old.profile, old.dither)
    ratio = h / select(last == 0, inf, last)
    even = abs(ratio - 1) < 1e-6

    def look() -> Partition:
        field = equation.field(span, np.zeros(3))
        found = find_partition(ops, lambda states: field(states + 0, old.gamma), y)
        return found._replace(gain=found.gain / h)

    partition = ops.branch((old.h == 0) & (h != 0), look, lambda: old.partition)
    solver = make_solver(plan, old, partition, h)._replace(room=room)
    if plan.iteration == "auto":
        # A shorter step is the cheaper cure, unless steps are fixed or it is stiffness
        # that holds them back, which shows in a solution that hardly bends.
        gentle = bend(ops, old.profile) < control.GENTLE
        solver = solver._replace(patient=even | gentle)
    # Constant steps are how very long runs are made.
    long = even
    if y.dtype == np.float32:
        long = even | (abs(t0) > _LONG_RUN * abs(t1 - t0))
    start = _start(ops, plan, position, old.error, h, ratio, long)
    tried = attempt(ops, plan.method, equation, span, solver, start)

    (gamma, _, _, convergence), sizes = tried.solution, tried.sizes
    finite = convergence.finite & (ops.largest(sizes.scale) < inf)
    solved = convergence.converged & finite
    samples = sample(ops, equation, span, make_checks(plan.method), gamma)
    late = span._replace(t=ops.constant(t0 / select(t0 == t1, inf, t1 - t0), y))
    error = _error(ops, plan, equation, late, tried, samples)
    error, ending, failed = _verdict(ops, step, sizes.scale, error, solved, finite)
    gamma = select(solved, gamma, 0.0)
    new = moved(position, Span(t0, 0.0, t1, t1 - t0, y, t0, t1), gamma, sizes.profile)
    strategy = after_implicit(ops, plan.method, Strategy(easy=old.easy), tried, True)
    memory = Memory(
        t=ops.constant(t1, y),
        h=h,
        dither=new.dither,
        easy=select(tried.implicit, strategy.easy, 0.0),
        ending=ending,
        solved=solved,
        implicit=solved & tried.implicit,
        failed=failed,
        stiff=tried.implicit & strategy.implicit,
        damped=calls_for_damping(ops, tried) if plan.may_damp else old.damped,
        gamma=gamma,
        profile=select(solved, sizes.profile, 0.0),
        y_low=new.y_low,
        error=error,
        partition=confirmed(ops, partition, h, *samples),
    )
    # There is no state to go on from after a failure. diffrax's HalfSolver does go on,
    # and heeds neither the ending nor the error, but it tries again if it gets NaN.
    lost = old.failed & (old.t == ops.constant(t0, y))
    return step._replace(memory=memory, y=select(lost, np.nan, new.y))


def _spacing(ops: Backend, t0: Scalar, t1: Scalar) -> Scalar:
    """Return a distance of one or two units in the last place of the times."""
    eps, tiny = precision(t0.dtype)
    return eps * ops.maximum(abs(t0), abs(t1)) + tiny / eps


def _start(
    ops: Backend,
    plan: Plan,
    position: Position,
    error: Array,
    h: Scalar,
    ratio: Scalar,
    long: Scalar,
) -> Start:
    y, dither, guess = position.y, position.dither, extrapolated(ops, position, h)
    left = relaxation = None
    if plan.conserve:
        relaxation = ops.select(long, dithered_relaxation(ops, dither), 0.0)
        relaxation = ops.constant(relaxation, y)
    else:
        # The tolerance is not known, but the last error is below it.
        known = ops.xp.where(error < inf, error, 0.0)
        left = control.ITERATION_TOL * known * ops.minimum(abs(ratio), 1.0)
    if plan.coarsest > precision(y.dtype)[0]:
        rounding = plan.coarsest * magnitude(ops, y, guess)
        left = rounding if left is None else left + rounding
    return Start(guess, Goal(iteration_tol=left, relaxation=relaxation), dither)


def _error(
    ops: Backend,
    plan: Plan,
    equation: Equation,
    span: Span,
    tried: Attempt,
    samples: Samples,
) -> Array:
    """Estimate the error that a polynomial of `plan.degree` makes within the step.

    Noise in the slope does not count, since no step size would cure it.
    """
    xp, gamma, degree = ops.xp, tried.solution.gamma, plan.degree
    eps, (coefficients, scale, *_) = precision(gamma.dtype)[0], tried.sizes

    def estimate(noise: Array | None) -> Array:
        error, _ = local_error(ops, make_checks(plan.method), tried, samples, noise)
        if degree == plan.method.s:
            return error
        dropped = gamma[:, degree : degree + 2]
        if tried.error_filter is not None:
            dropped = tried.error_filter(dropped)
        dropped = ops.largest_by_row(abs(dropped)) - (0.0 if noise is None else noise)
        return xp.maximum(error, reach(degree) * dropped)

    def second_look() -> Array:
        noise = slope_noise(ops, equation, span, gamma, tried.error_filter, _PLACES)
        return estimate(_MARGIN * passed_on(ops, noise, scale))

    # Unlike the error of a smooth solution, noise is not below the last coefficients.
    first = estimate(None)
    last = ops.total(coefficients[:, max(degree - 2, 0) : degree])
    flat = ops.largest(first - 0.5 * reach(degree) * last - 8 * eps * scale) > 0
    error = ops.branch(flat, second_look, lambda: first)
    return xp.maximum(error, 0.5 * eps * ops.total(coefficients))


def _verdict(
    ops: Backend, step: Step, scale: Array, error: Array, solved: Scalar, finite: Scalar
) -> tuple[Array, Scalar, Scalar]:
    """Return the error to report, the `Ending`, and whether to try a shorter step.

    The host would retry a step of a few spacings of t for ever, since a little less
    rounds to the same. So such a step is judged here: it will do if its error is the
    square root of round-off, since then its end is exact.
    """
    select, (t0, t1, _, old, y) = ops.select, step
    h, spacing = abs(t1 - t0), _spacing(ops, t0, t1)
    short, shortest = h <= _FEW_SPACINGS * spacing, h <= _SHORTEST * spacing
    estimated = ops.largest(error) < inf
    root = precision(y.dtype)[0] ** 0.5
    exact = ops.largest(error - root * (scale + root * ops.largest(scale))) <= 0
    usable = solved & select(short, exact, estimated)
    error = select(usable & ops.negate(short), error, 0.0)
    error = select(usable | shortest, error, inf)
    # A step that has shrunk to nothing, unlike one that was of no length by choice.
    vanished = (h == 0) & (old.h != 0) & (abs(ops.constant(old.h, t0)) < 1e3 * spacing)
    stuck = vanished | (shortest & ops.negate(exact))
    ending = select(stuck, Ending.TOO_SMALL, Ending.SUCCESS)
    ending = select(solved, ending, Ending.DIVERGED)
    finite = finite & (estimated | ops.negate(shortest))
    ending = select(finite, ending, Ending.NOT_FINITE)
    return error, ending, ops.negate(solved | shortest)
