"""One attempt at a step: the choice of iteration, the solve, and its second opinion."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from .acceleration import accelerated_iteration
from .damping import with_damping
from .equation import Equation, Linear, Linearization
from .iterations import (
    Factorization,
    Iteration,
    factorize,
    implicit_iteration,
    spectral_radius,
)
from .jacobian import Jacobian, point_on
from .method import Method
from .misleading import reconsidered
from .partition import Partition, explicit_iteration
from .sizes import Sizes, measure
from .solve import Collocation, Solution, collocation, solve
from .span import Span
from .stopping import Goal

# The sweeps after which something else is the better bet: enough to reach round-off at
# a rate of 0.4. A damped step that is solved to a tolerance need not go that far.
_SWEEPS = 40.0
_DAMPED_SWEEPS = 15.0
# With nothing else to try, go on at rates up to 0.93. Blended iteration has such rates
# at any step size, if s is large.
_LAST_RESORT_SWEEPS = 500.0
_BLENDED_SWEEPS = 1000.0
# Beyond this many unknowns a Jacobian costs far more than a step, and "auto" falls back
# on blended iteration, which has one factorization.
LARGE_SYSTEM = 128


class Solver(NamedTuple):
    """How to solve a step, and what earlier steps have left for that.

    Attributes
    ----------
    iteration : {"fixed_point", "newton", "blended", "auto"}
        "auto" falls back from the first on an implicit one within one attempt. It is
        for JAX, whose code cannot be switched between attempts.
    patient : bool
        Whether no shorter step may follow, nor another iteration. Otherwise "auto"
        takes the Jacobian of a large system only if it is `stiff`.
    partition : Partition or None
    jacobian : Jacobian or None
        Ready for this step. With None, an implicit iteration takes its own.
    stiff : bool
        Whether "auto" should go straight to the implicit iteration.
    partitioned : bool
        Whether `partition` may have any gain.
    damped : bool or None
        As in `damping.with_damping`.
    room : Factorization or None
        Where machine code puts the factors, if there is no `jacobian`. With no room for
        blocks, "auto" takes the system to be large.
    decay_rate : float or None
        If given, fixed-point iteration is accelerated for decay up to this rate.
    """

    iteration: str
    patient: Scalar = True
    partition: Partition | None = None
    jacobian: Jacobian | None = None
    stiff: Scalar = False
    partitioned: Scalar = True
    damped: Scalar | None = None
    room: Factorization | None = None
    decay_rate: Scalar | None = None


class Outcome(NamedTuple):
    """A solution, and how it was found.

    Attributes
    ----------
    solution : Solution
    error_filter : callable or None
        As in `Iteration`.
    implicit : bool
        Whether a Jacobian was used.
    stiffness, contraction : float
        If so, the spectral radius of hJ, and minus its trace.
    """

    solution: Solution
    error_filter: Linear | None = None
    implicit: Scalar = False
    stiffness: Scalar = 0.0
    contraction: Scalar = 0.0


class Attempt(NamedTuple):
    """An `Outcome`, with the `Sizes` of its polynomial and its `Goal`."""

    solution: Solution
    error_filter: Linear | None
    implicit: Scalar
    stiffness: Scalar
    contraction: Scalar
    sizes: Sizes
    goal: Goal


class Start(NamedTuple):
    """Where the iteration starts, how far it goes, and how its matrices are rounded."""

    guess: Array
    goal: Goal
    dither: Scalar


class Task(NamedTuple):
    """An equation to solve, on a step `h`.

    Attributes
    ----------
    system : Collocation
    h : float
    linearize : callable
        Returns the `Linearization` for this step.
    reconsider : callable or None
        Takes the last three arguments of `reconsidered`.
    adapt : callable or None
        Changes the map from residuals to updates, as an adjoint equation needs.
    """

    system: Collocation
    h: Scalar
    linearize: Callable[[], Linearization]
    reconsider: Callable[[Solution, Iteration, Scalar], Scalar] | None = None
    adapt: Callable[[Linear], Linear] | None = None


def attempt(
    ops: Backend,
    method: Method,
    equation: Equation,
    span: Span,
    solver: Solver,
    start: Start,
) -> Attempt:
    """Solve one step."""
    guess, goal, dither = start
    method = with_damping(ops, method, solver.damped, span.y)
    field = equation.field(span, method.nodes)
    task = Task(
        collocation(ops, method, field, span.y, dither),
        span.h,
        lambda: equation.linearize(point_on(ops, span, guess, 0.5), None),
        partial(reconsidered, ops, method, equation, span),
    )
    outcome = solve_task(ops, task, solver, guess, goal)
    sizes = measure(ops, span.y, outcome.solution.gamma, goal.iteration_tol)
    return Attempt(*outcome, sizes, goal)


def solve_task(
    ops: Backend, task: Task, solver: Solver, guess: Array, goal: Goal
) -> Outcome:
    """Solve by the iteration that `solver` names, which also limits the sweeps."""
    if solver.iteration in ("newton", "blended"):
        return _solve_implicitly(ops, task, solver, guess, goal)
    if solver.iteration == "auto":
        return _fall_back(ops, task, solver, guess, goal)
    sweeps = ops.select(solver.patient, _LAST_RESORT_SWEEPS, _SWEEPS)
    return Outcome(_solve_explicitly(ops, task, solver, guess, goal, sweeps))


def _fall_back(
    ops: Backend, task: Task, solver: Solver, guess: Array, goal: Goal
) -> Outcome:
    """Try fixed-point iteration, and then an implicit one."""
    room = solver.room
    large = len(guess) > LARGE_SYSTEM if room is None else not room.blocks
    allowed = solver.patient | solver.stiff if large else True
    sweeps = ops.select(allowed, _SWEEPS, _LAST_RESORT_SWEEPS)
    sweeps = ops.select(solver.stiff, 0.0, sweeps)
    first = _solve_explicitly(ops, task, solver, guess, goal, sweeps)
    needed = allowed & ops.negate(first.convergence.converged)
    second = solver._replace(iteration="blended" if large else "newton")
    # A function cannot leave a branch, so the error filter leaves as a matrix.
    by_matrix = room is None and not large
    identity = ops.constant(np.eye(len(guess)), guess) if by_matrix else None

    def again() -> Outcome:
        outcome = _solve_implicitly(ops, task, second, guess, goal)
        assert outcome.error_filter is not None
        matrix = outcome.error_filter(identity) if by_matrix else None
        return outcome._replace(error_filter=matrix)

    zero = ops.constant(0.0, guess)
    outcome = ops.rarely(needed, again, Outcome(first, identity, False, zero, zero))

    def error_filter(x: Array) -> Array:
        if by_matrix:
            return ops.dot(outcome.error_filter, x)
        if room is not None:
            return ops.rarely(needed, lambda: ops.solve(room.shifted, x), x)

        # A large matrix would cost every step its memory, so it is factored again.
        def filtered() -> Array:
            zeta, J = task.system.method.zeta, task.linearize().J
            return ops.solve(ops.factor(zeta, task.h, J, None), x)

        return ops.rarely(needed, filtered, x)

    return outcome._replace(error_filter=error_filter)


def _solve_explicitly(
    ops: Backend, task: Task, solver: Solver, guess: Array, goal: Goal, sweeps: Scalar
) -> Solution:
    method, partition = task.system.method, solver.partition
    if solver.decay_rate is None:
        useful = solver.partitioned
        iteration = explicit_iteration(ops, method, partition, task.h, useful)
    else:
        stiffness, sweeps = abs(task.h) * solver.decay_rate, 2 * sweeps
        iteration = accelerated_iteration(ops, method, stiffness)
    return _iterate(ops, task, iteration, guess, goal._replace(max_sweeps=sweeps))


def _iterate(
    ops: Backend, task: Task, iteration: Iteration, guess: Array, goal: Goal
) -> Solution:
    correct = iteration.correct
    if task.adapt is not None and correct is not None:
        correct = task.adapt(correct)
    return solve(ops, task.system, guess, correct, goal, iteration.momentum)


def _solve_implicitly(
    ops: Backend, task: Task, solver: Solver, guess: Array, goal: Goal
) -> Outcome:
    method, y, _ = task.system
    blended, kept = solver.iteration == "blended", solver.jacobian
    if kept is None:
        linearization = task.linearize()
        room = solver.room or Factorization()
        lu = factorize(ops, method, blended, linearization, task.h, room)
        J = linearization.J
        radius, trace = spectral_radius(ops, J, y), ops.trace(J)
    else:
        linearization, lu = kept.linearization, kept.factors
        radius, trace = kept.radius, kept.trace
    rough = method.damped and goal.iteration_tol is not None
    sweeps = _DAMPED_SWEEPS if rough else _SWEEPS
    sweeps = ops.select(solver.patient, _LAST_RESORT_SWEEPS, sweeps)
    goal = goal._replace(max_sweeps=_BLENDED_SWEEPS if blended else sweeps)
    iteration = implicit_iteration(ops, method, lu)
    solution = _iterate(ops, task, iteration, guess, goal)
    stiffness = abs(task.h) * radius
    if task.reconsider is not None:
        # The test for a mask displaces only the stages, which a lagged part would fool.
        visible = ops.select(linearization.delayed, 0.0, stiffness)
        converged = task.reconsider(solution, iteration, visible)
        ending = solution.convergence._replace(converged=converged)
        solution = solution._replace(convergence=ending)
    return Outcome(solution, iteration.error_filter, True, stiffness, -task.h * trace)
