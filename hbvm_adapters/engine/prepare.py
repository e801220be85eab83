"""What an attempt needs: its span, its guess, and the means to iterate."""

from math import inf

from ..backends import Array, Backend, Scalar
from . import control, polynomial
from .attempt import Solver, Start
from .equation import Equation, frozen
from .jacobian import Jacobian, factored, point_on, renewed
from .judge import allowed_error
from .partition import find_partition
from .sizes import precision
from .span import Span, land, land_on_grid, rounding, shortest
from .state import Limits, Position, Settings, State
from .stopping import Goal, dithered_relaxation
from .strategy import damps_in_place
from .switching import before_switch

_FINER = 1e-6


def span_to(
    ops: Backend, limits: Limits, position: Position, end: Scalar, h: Scalar
) -> Span:
    """Describe the step from `position` to `end`, whose exact length is `h`."""
    t, y, most = position.t, position.y, 0.25 * abs(h)
    lead = lag = rounding(ops, limits.t0, t, end, y)
    if limits.overshoot is not None:
        lag = ops.maximum(lag, limits.overshoot.time)
    sign = ops.select(h < 0, -1.0, 1.0)
    first, last = (
        t + sign * ops.minimum(lead, most),
        end - sign * ops.minimum(lag, most),
    )
    earliest, latest = ops.minimum(first, last), ops.maximum(first, last)
    return Span(t, position.t_low, end, h, y, earliest, latest)


def plan(
    ops: Backend, settings: Settings, equation: Equation, limits: Limits, state: State
) -> Span:
    """Describe the next step."""
    position = state.position
    t, eps = position.t, precision(position.y.dtype)[0]
    wanted = (
        limits.step if settings.fixed else ops.minimum(state.controller.h, limits.step)
    )
    stop = equation.next_stop(t, limits.t_end, wanted)
    sign = ops.select(stop < t, -1.0, 1.0)
    if settings.fixed:
        end, h = land_on_grid(ops, limits.t0, sign * limits.step, t, stop, eps)
        return span_to(ops, limits, position, end, h)
    least = shortest(t, position.y)
    length = ops.maximum(wanted, least)
    end = land(ops, t, sign * length, stop)
    # Rounding must not take a step beyond the longest.
    back = sign * eps * ops.maximum(abs(t), abs(end))
    beyond = (abs(end - t) > limits.step) & (limits.step >= least)
    end = ops.select(beyond, end - back, end)
    # The spacing of t must not limit how closely a step lands on a switch.
    h = sign * ops.maximum(state.trial.length, least)
    targeted = state.trial.length > 0
    exact = targeted & (abs(h + position.t_low) < abs(stop - t))
    end = ops.select(exact, t + (h + position.t_low), ops.select(targeted, stop, end))
    last, on_switch = end, None
    if settings.time_switches:
        last, on_switch = before_switch(ops, equation.time_locks, limits.t0, t, end)
    h = ops.select(exact & (last == end), h, last - t)
    return span_to(ops, limits, position, last, h)._replace(on_switch=on_switch)


def extrapolated(ops: Backend, position: Position, h: Scalar) -> Array:
    """Guess the coefficients of a step `h` from those of the last."""
    # With no last step, or one in the other direction, the guess is zero.
    ratio = ops.maximum(h / ops.select(position.h == 0, inf, position.h), 0.0)
    return polynomial.extrapolate(ops, position.gamma, position.profile, ratio)


def first_guess(ops: Backend, settings: Settings, state: State, span: Span) -> Array:
    """Guess from an earlier attempt at this step, or else from the last step."""
    trial = state.trial

    def reused() -> Array:
        if settings.fixed:
            return trial.gamma
        return polynomial.restrict(ops, settings.method, trial.gamma, span.h / trial.h)

    return ops.branch(
        trial.reusable, reused, lambda: extrapolated(ops, state.position, span.h)
    )


def make_start(
    ops: Backend,
    settings: Settings,
    limits: Limits,
    state: State,
    span: Span,
    guess: Array,
) -> Start:
    """Say how far to iterate from `guess`."""
    dither, overshoot = state.position.dither, limits.overshoot
    extra = None if overshoot is None else overshoot.error
    if settings.exact:
        # Fixed steps are how very long runs are made, where a tiny bias adds up.
        relaxation = dithered_relaxation(ops, dither) if settings.fixed else None
        goal = Goal(iteration_tol=extra, atol=state.atol, relaxation=relaxation)
        return Start(guess, goal, dither)
    left = control.ITERATION_TOL * allowed_error(ops, limits, state.atol, span, guess)
    if settings.state_switches:
        # Which side of a switch a brief step takes may be far below the tolerance.
        left = left * ops.select(state.trial.doubted, _FINER, 1.0)
    return Start(
        guess, Goal(iteration_tol=left if extra is None else left + extra), dither
    )


def fresh_jacobian(
    ops: Backend, equation: Equation, state: State, span: Span, guess: Array
) -> Jacobian:
    """Renew the Jacobian for this step."""
    assert state.jacobian is not None
    # The middle of the step is nearest to all its stages, if the guess is good.
    c = ops.select(state.strategy.trust_guess, 0.5, 0.0)
    return renewed(ops, equation, point_on(ops, span, guess, c), state.jacobian)


def equipped(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    state: State,
    span: Span,
    guess: Array,
) -> State:
    """Bring the Jacobian and its factors, or else the partition, up to date."""
    if (old := state.jacobian) is not None:
        jacobian = ops.branch(
            old.stale,
            lambda: fresh_jacobian(ops, equation, state, span, guess),
            lambda: old,
        )
        blended = settings.iteration == "blended"
        jacobian = factored(ops, settings.method, blended, span.h, jacobian)
        return state._replace(jacobian=jacobian)
    if state.partition is None:
        return state
    steps = state.work.accepted

    def look() -> State:
        # A partition can come and go, so look again, ever more rarely.
        slopes = frozen(ops, equation, span, 0.5, guess)
        partition = find_partition(ops, slopes, span.y)
        strategy = state.strategy._replace(
            partitioned=ops.largest(abs(partition.gain)) > 0,
            next_partition=4.0 * steps + 1,
        )
        return state._replace(partition=partition, strategy=strategy)

    return ops.branch(steps >= state.strategy.next_partition, look, lambda: state)


def make_solver(
    ops: Backend, settings: Settings, limits: Limits, state: State
) -> Solver:
    """Say how to solve the step."""
    patient = settings.fixed
    if settings.fixed and settings.iteration == "fixed_point":
        patient = ops.negate(limits.policy.may_switch)
    strategy = state.strategy
    return Solver(
        settings.iteration,
        patient,
        state.partition,
        state.jacobian,
        strategy.implicit,
        strategy.partitioned,
        strategy.damped if damps_in_place(settings, limits.policy) else None,
        decay_rate=limits.policy.decay_rate if settings.accelerated else None,
    )
