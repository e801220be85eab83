"""What follows an attempt that will do."""

from math import inf

from ..backends import Array, Backend, Scalar
from . import acceleration, control, strategy, summation
from .attempt import Attempt
from .control import Controller
from .judge import Judgement
from .method import next_dither
from .span import Span
from .state import Limits, Position, Settings, State, Trial

# In tiny units the default `atol` would pass any step, however meaningless. So while
# conserving energy it stays below this fraction of the largest size so far.
_LARGEST_ATOL = 1e-3
# Keep h, and so the LU factors, while the ideal step is within these ratios of it.
_HOLD = (0.95, 1.2)
# The growth after a rejection. More would only repeat the step that has failed.
_REGROWTH = 3.0
# A fixed step cannot shrink, and is worth a Jacobian beyond this rate of convergence.
_SLOW_RATE = 0.45
# Relative noise above this is more than the rounding of double precision.
_NOISY = 1e-11


def moved(position: Position, span: Span, gamma: Array, profile: Array) -> Position:
    """Return the position at the end of a solved step."""
    y, y_low = summation.add(position.y, position.y_low, gamma[:, 0])
    dither = next_dither(position.dither)
    return Position(span.end, span.end_low(), y, y_low, span.h, gamma, profile, dither)


def with_capped_atol(ops: Backend, atol: Array, state: State) -> State:
    """Let the tolerance in force follow the size of the state, up to `atol`."""

    def watch() -> tuple[Array, Scalar]:
        peak = ops.maximum(state.peak, ops.largest(abs(state.position.y)))
        cap = _LARGEST_ATOL * ops.select(peak > 0, peak, inf)
        over = (peak > 0) & (ops.largest(atol) <= cap)
        return ops.xp.minimum(atol, cap), ops.select(over, inf, peak)

    capped, peak = ops.either(state.peak < inf, watch, lambda: (state.atol, state.peak))
    return state._replace(atol=capped, peak=peak)


def accept(
    ops: Backend,
    settings: Settings,
    limits: Limits,
    state: State,
    span: Span,
    attempt: Attempt,
    judgement: Judgement,
) -> State:
    """Move to the end of a step, and plan the next."""
    verdict = judgement.verdict
    rate, sizes = attempt.solution.convergence.rate, attempt.sizes
    controller = state.controller
    if settings.fixed:
        slow = rate > _SLOW_RATE
    else:
        if settings.accelerated:
            # It is the rate of plain iteration that tells.
            rate = abs(span.h) * limits.policy.decay_rate * settings.method.radius
        slow = control.is_stiff(ops, rate, verdict.factor, sizes.shape)
        controller = _control(ops, settings, limits, state, span, attempt, judgement)
    slow = slow & ops.negate(attempt.implicit)
    policy, work = limits.policy, state.work
    state = strategy.after_success(ops, settings, policy, state, attempt, slow)
    troubled = slow | strategy.is_held_back(state.strategy)
    noisy = verdict.noise > _NOISY
    first_noise = noisy & (work.noise_start == inf)
    state = state._replace(
        position=moved(state.position, span, attempt.solution.gamma, sizes.profile),
        controller=controller,
        trial=Trial(state.trial.gamma),
        work=work._replace(
            accepted=work.accepted + 1,
            troubled=work.troubled + ops.select(troubled, 1, 0),
            noise_start=ops.select(first_noise, span.t, work.noise_start),
            noise_end=ops.select(noisy, span.end, work.noise_end),
        ),
    )
    return with_capped_atol(ops, limits.atol, state)


def _control(
    ops: Backend,
    settings: Settings,
    limits: Limits,
    state: State,
    span: Span,
    attempt: Attempt,
    judgement: Judgement,
) -> Controller:
    (verdict, appraisal, _), policy = judgement, limits.policy
    method, length, factor = settings.method, abs(span.h), verdict.factor

    # The errors alone would allow this much. They grow as the defect has grown.
    room = control.error_factor(ops, method.s, verdict.error)
    # With three nodes for each coefficient, a quadrature error that passes is rounding.
    if settings.check_quadrature and method.k < 3 * method.s:
        room = ops.minimum(
            room, control.quadrature_factor(ops, method.k, verdict.excess)
        )
    if settings.check_polynomial:
        room = ops.minimum(room, control.error_factor(ops, method.s, verdict.excess))
    forecast = room * appraisal.defect_ratio * appraisal.defect_ratio
    factor = ops.minimum(factor, room)
    factor = ops.minimum(factor, ops.select(state.trial.retries > 0, _REGROWTH, inf))
    if settings.accelerated:
        rate = length * policy.decay_rate * method.radius
        factor = ops.minimum(factor, ops.maximum(acceleration.LONGEST / rate, 0.5))
    elif settings.iteration != "blended":
        # With an old Jacobian, a new one is the cure for slow convergence.
        rate, newton = attempt.solution.convergence.rate, settings.iteration == "newton"
        bound = control.convergence_factor(ops, rate, newton)
        fresh = strategy.is_fresh(policy, state)
        factor = ops.select(fresh & (bound < factor), bound, factor)
    new = control.after_acceptance(
        ops, state.controller, length, factor, forecast, attempt.sizes.shape
    )
    if state.jacobian is None:
        return new
    hold = (new.h > _HOLD[0] * length) & (new.h < _HOLD[1] * length)
    return new._replace(h=ops.select(hold, length, new.h))
