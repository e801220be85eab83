"""The loop over steps."""

from collections.abc import Callable
from math import inf
from typing import Any

from ..backends import Array, Backend, Scalar
from . import prepare, strategy, switching
from .accept import accept
from .attempt import Attempt, attempt
from .equation import Equation
from .judge import judge
from .reject import reject, request
from .span import Span
from .state import Limits, Policy, Record, Settings, State, Status
from .target import find_target


def integrate(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    state: State,
    record: Any,
    proceed: Callable[[State], Scalar],
) -> tuple[State, Any]:
    """Take steps while ``proceed(state)`` holds, up to `limits.t_end`.

    The loop also ends at any `Status` but RUNNING. It writes each accepted step into
    `record`, a `Record` or None; `proceed` must see to it that there is room.
    """

    def body(carried: tuple[State, Record | None]) -> tuple[State, Record | None]:
        state, record = carried
        reading = equation.reading(record)
        span = prepare.plan(ops, settings, reading, limits, state)
        new = _advance(ops, settings, reading, limits, state, span)
        moved = new.work.accepted > state.work.accepted
        record = ops.either(
            moved,
            lambda: reading.accepted(settings, limits, record, state, span, new),
            lambda: record,
        )
        if record is None:
            return new, None
        record = noted(ops, record, state.rows, span, new.position.gamma, moved)
        return new._replace(rows=state.rows + ops.select(moved, 1, 0)), record

    return ops.loop(
        lambda carried: is_running(carried[0], limits) & proceed(carried[0]),
        body,
        (state, record),
    )


def is_running(state: State, limits: Limits) -> Scalar:
    """Tell whether there is more to do."""
    return (state.status == Status.RUNNING) & (state.position.t != limits.t_end)


def noted(
    ops: Backend, record: Any, row: Scalar, span: Span, gamma: Array, keep: Scalar
) -> Any:
    """Write a step into `row`, which stays unused unless `keep`."""
    step = ops.select(keep, span.t, inf), span.t_low, span.h, span.y, gamma
    columns = (ops.put(column, row, x) for column, x in zip(record, step, strict=False))
    return record._replace(**dict(zip(Record._fields, columns, strict=True)))


def _advance(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    old: State,
    span: Span,
) -> State:
    """Make one attempt, and draw the consequences."""
    select, policy = ops.select, limits.policy
    guess = prepare.first_guess(ops, settings, old, span)
    state = old
    if settings.state_switches:
        state = switching.settled(ops, settings, equation, limits, old, span, guess)
    state = prepare.equipped(ops, settings, equation, state, span, guess)
    solver = prepare.make_solver(ops, settings, limits, state)
    start = prepare.make_start(ops, settings, limits, state, span, guess)
    tried = attempt(ops, settings.method, equation, span, solver, start)
    judgement = judge(ops, settings, equation, limits, state, span, tried)
    verdict, _, atol = judgement

    work = state.work._replace(attempts=state.work.attempts + 1)
    state = state._replace(verdict=verdict, atol=atol, work=work)
    # The spacing of t may leave no room for the fixed step, or for the longest.
    if settings.fixed:
        possible = (span.end - span.t) / span.h > 0
    else:
        # SciPy's solvers stretch a first step to the spacing, and fail on the second.
        possible = (abs(span.h) <= limits.step) | (span.t == limits.t0)
    cut = inf
    if not settings.fixed:
        cut = equation.cut(settings, limits, state, span, tried, guess)
    usable = (
        verdict.accurate & ops.negate((verdict.excess > 1) | (cut < inf)) & possible
    )
    target = find_target(
        ops, settings, equation, limits, state, span, tried, guess, usable
    )
    fraction = ops.minimum(target.fraction, cut)
    ok = usable & (fraction == inf) & ops.negate(target.turned)

    def refuse() -> State:
        waiting = _waiting(ops, settings, state, span, tried, guess)
        status = request(ops, settings, limits, waiting)
        cramped = Status.BELOW_SPACING if settings.fixed else Status.TOO_SMALL
        status = select(possible, status, cramped)

        def to_target() -> State:
            trial = waiting.trial
            trial = trial._replace(
                reusable=True,
                length=fraction * abs(span.h),
                longest=ops.maximum(trial.longest, abs(span.h)),
                landings=trial.landings + 1,
                doubted=target.doubted,
            )
            return waiting._replace(trial=trial, work=state.work)

        def consult() -> State:
            return ops.either(
                status == Status.RUNNING,
                lambda: reject(ops, settings, limits, waiting),
                lambda: waiting._replace(status=status),
            )

        return ops.either(
            target.turned,
            lambda: switching.turned_at_start(ops, state),
            lambda: ops.either(fraction < inf, to_target, consult),
        )

    def move() -> State:
        new = accept(ops, settings, limits, state, span, tried, judgement)
        return switching.after_step(ops, state, new, span, target)

    def conclude() -> State:
        new = ops.either(ok, move, refuse)
        if new.jacobian is not None and settings.exact and not settings.fixed:
            new = strategy.reviewed_damping(
                ops, settings, policy, new, span, judgement, tried
            )
        switch = _outdates(ops, settings, policy, old, new) & (
            new.status == Status.RUNNING
        )
        return new._replace(status=select(switch, Status.SWITCH, new.status))

    return ops.either(
        equation.declined(), lambda: old._replace(status=Status.DECLINED), conclude
    )


def _waiting(
    ops: Backend,
    settings: Settings,
    state: State,
    span: Span,
    tried: Attempt,
    guess: Array,
) -> State:
    """Keep an attempt that will not do."""
    verdict, work, gamma = state.verdict, state.work, tried.solution.gamma
    failed = ops.negate(verdict.converged)
    # After a divergence, a jump is looked for along the guess.
    gamma = gamma if settings.fixed else ops.select(failed, guess, gamma)
    return state._replace(
        trial=state.trial._replace(gamma=gamma, h=span.h, reusable=verdict.converged),
        work=work._replace(
            diverged=work.diverged + ops.select(failed, 1, 0),
            troubled=work.troubled + ops.select(failed & verdict.finite, 1, 0),
        ),
    )


def _outdates(
    ops: Backend, settings: Settings, policy: Policy, old: State, new: State
) -> Scalar:
    """Tell whether an attempt calls for other settings, or for another policy."""
    if settings.iteration == "auto":
        return False
    was, now = old.strategy, new.strategy
    switch = (was.damped != now.damped) | (was.implicit != now.implicit)
    switch = switch | (new.controller.h < policy.least_step)
    if settings.accelerated:
        return switch | ops.negate(new.verdict.converged)
    return switch | (policy.may_accelerate & strategy.is_held_back(now))
