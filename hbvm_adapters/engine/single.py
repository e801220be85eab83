"""One step of a length that the host has chosen, as diffrax does.

Such a host keeps the tolerance to itself, judges the error that is reported to it, and
forgets whatever an attempt that it rejects has left. It retries a step whose error is
infinite, and heeds the `Ending` only of a step that it accepts.
"""

from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from . import control
from .accept import moved
from .attempt import Attempt, Solver, Start, attempt
from .equation import Equation
from .error import Checks, Samples, local_error, make_checks, reach
from .iterations import Factorization
from .method import Method
from .partition import Partition, confirmed, find_partition
from .patterns import shaken
from .prepare import extrapolated
from .sizes import bend, magnitude, precision
from .span import Span
from .state import Position
from .stopping import Goal, dithered_relaxation
from .strategy import calls_for_damping

# After this many steps, the iteration's bias in single precision nears random rounding.
_LONG_RUN = 1000
# Nine tenths of a step of this many spacings of t round to the same step.
_FEW_SPACINGS = 5.0
# How often each end of a step is sampled again, to see the rounding in its slope.
_SHAKES = 3
# The largest of so few samples is seldom below this part of the rounding's effect.
_SEEN = 0.25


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
    fields = *[0.0] * 4, *flags, np.zeros((n, s)), np.zeros(s), y, y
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
    inset = ops.minimum(2 * _spacing(ops, t0, t1), 0.5 * abs(t1 - t0))
    earliest, latest = ops.minimum(t0, t1) + inset, ops.maximum(t0, t1) - inset
    span = Span(t0, 0.0, t1, t1 - t0, None, earliest, latest)
    return span.times(ops, ops.constant(c, t0))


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
    grain = ops.constant(_spacing(ops, t0, t1) / select(t0 == t1, inf, abs(t1 - t0)), y)
    samples, noise = _sampled(ops, plan.method, equation, span, tried, grain)
    error = _error(ops, plan, tried, samples, noise)
    error, ending, failed = _verdict(ops, step, sizes.scale, error, solved, finite)
    gamma = select(solved, gamma, 0.0)
    new = moved(position, Span(t0, 0.0, t1, t1 - t0, y, t0, t1), gamma, sizes.profile)
    easy = control.is_easy(ops, tried.stiffness * plan.method.radius, sizes.shape)
    memory = Memory(
        t=ops.constant(t1, y),
        h=h,
        dither=new.dither,
        ending=ending,
        solved=solved,
        implicit=solved & tried.implicit,
        failed=failed,
        stiff=ops.negate(easy),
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


@lru_cache(maxsize=256)
def _repeated(method: Method) -> tuple[Checks, Array, Array]:
    """Add copies of both ends to the checks; also give their moves, and differences."""
    checks, ends = make_checks(method), np.tile([0, 1], _SHAKES)
    count, copies = len(checks.nodes), np.arange(len(ends))
    columns = np.concatenate([np.arange(count), ends])
    inward = np.concatenate([np.zeros(count), (1 - 2 * ends) * (3 + copies // 2)])
    pick = np.eye(len(columns))
    # As the defects at the ends are weighed.
    weight = checks.indicators[method.k, 0]
    checks = checks._replace(
        nodes=checks.nodes[columns], basis=checks.basis[:, columns]
    )
    return checks, inward, weight * (pick[:, count:] - pick[:, ends])


def _sampled(
    ops: Backend,
    method: Method,
    equation: Equation,
    span: Span,
    tried: Attempt,
    grain: Scalar,
) -> tuple[Samples, Array]:
    """Sample a solved step, and tell how much of its error is rounding in the slope.

    No step size cures that, and where terms cancel it is far above the slope's own last
    place. It shows when state and time are moved by a few units of round-off, which for
    the time is `grain` in units of the step.
    """
    xp, gamma = ops.xp, tried.solution.gamma
    checks, inward, differences = _repeated(method)
    inward = ops.constant(inward, gamma)
    nodes = ops.constant(checks.nodes, gamma) + grain * inward
    states = span.y[:, None] + ops.dot(gamma, ops.constant(checks.basis, gamma))
    states = xp.where(inward[None] == 0, states, shaken(ops, states))
    slopes = equation.field(span, nodes)(states + 0, gamma)
    changes = ops.dot(slopes, ops.constant(differences, gamma))
    if tried.error_filter is not None:
        changes = tried.error_filter(changes)
    # A switch close to one end is not noise.
    first, last = (ops.largest_by_row(abs(changes)[:, end::2]) for end in (0, 1))
    noise = xp.minimum(xp.maximum(first, last), xp.minimum(first, last) / _SEEN) / _SEEN
    count = len(checks.nodes) - 2 * _SHAKES
    return Samples(states[:, :count], slopes[:, :count]), xp.where(
        noise < inf, noise, 0.0
    )


def _error(
    ops: Backend, plan: Plan, tried: Attempt, samples: Samples, noise: Array
) -> Array:
    """Estimate the error that a polynomial of `plan.degree` makes within the step."""
    xp, gamma, degree = ops.xp, tried.solution.gamma, plan.degree
    error, _ = local_error(ops, make_checks(plan.method), tried, samples)
    if degree < plan.method.s:
        dropped = reach(degree) * gamma[:, degree : degree + 2]
        if tried.error_filter is not None:
            dropped = tried.error_filter(dropped)
        error = xp.maximum(error, ops.largest_by_row(abs(dropped)))
    least = 0.5 * precision(gamma.dtype)[0] * ops.total(tried.sizes.coefficients)
    return xp.maximum(error - noise, least)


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
    short, shortest = h <= _FEW_SPACINGS * spacing, h <= 0.5 * _FEW_SPACINGS * spacing
    estimated = ops.largest(error) < inf
    root = precision(y.dtype)[0] ** 0.5
    exact = ops.largest(error - root * (scale + root * ops.largest(scale))) <= 0
    usable = solved & select(short, exact, estimated)
    error = select(usable & ops.negate(short), error, 0.0)
    error = select(usable | shortest, error, inf)
    # A step that has shrunk to nothing, unlike one that was of no length by choice.
    vanished = (h == 0) & (old.h != 0) & (abs(ops.constant(old.h, t0)) < 1e3 * spacing)
    ending = select(vanished | (shortest & ops.negate(exact)), Ending.TOO_SMALL, 0.0)
    ending = select(solved, ending, Ending.DIVERGED)
    ending = select(
        finite & (estimated | ops.negate(shortest)), ending, Ending.NOT_FINITE
    )
    return error, ending, ops.negate(solved | shortest)
