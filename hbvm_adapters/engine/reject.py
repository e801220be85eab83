"""What follows an attempt that will not do. It is in `State.trial` and `.verdict`."""

from math import inf

from ..backends import Backend, Scalar
from . import control, strategy
from .span import shortest
from .state import Limits, Settings, State, Status

# A smooth problem is seldom rejected with an error above this, or twice in a row.
_SUSPICIOUS = 20.0
# Nor does it often miss round-off by more than this factor.
_WIDE_MISS = 1e4
# At a corner the error falls like a lower power of h than this; if smooth, faster.
ALGEBRAIC = 6
# After this many retries with such a fall, the supervisor looks for the corner.
_MISSES = 2
# A fixed step is tried again from rest, and then with this many new Jacobians, each
# along the last iterate.
_RELINEARIZATIONS = 5


def request(ops: Backend, settings: Settings, limits: Limits, state: State) -> Scalar:
    """Return what to ask of the supervisor before `reject`, or `Status.RUNNING`."""
    policy, verdict, trial = limits.policy, state.verdict, state.trial
    if settings.fixed:
        return ops.select(verdict.accurate, Status.INEXACT, Status.RUNNING)
    again = trial.retries > 0
    inaccurate = (verdict.error > _SUSPICIOUS) & policy.search_early
    inaccurate = inaccurate | (again & (verdict.error > 1))
    renewable = strategy.may_renew(ops, policy, state)
    diverging = (again | policy.search_early) & ops.negate(renewable)
    suspicious = ops.select(verdict.converged, inaccurate, diverging)
    suspicious = suspicious & verdict.finite & policy.may_search
    rough = _is_algebraic(ops, state) & (trial.misses + 1 >= _MISSES)
    rough = rough | ((verdict.excess > _WIDE_MISS) & policy.search_early)
    position = state.position
    rough = rough | (abs(trial.h) < 100 * shortest(position.t, position.y))
    return ops.select(
        verdict.accurate,
        ops.select(rough, Status.INEXACT, Status.RUNNING),
        ops.select(suspicious, Status.JUMP, Status.RUNNING),
    )


def _is_algebraic(ops: Backend, state: State) -> Scalar:
    """Tell whether a shorter step has lowered the miss of round-off as at a corner."""
    trial = state.trial
    ratio = abs(trial.h) / ops.maximum(trial.missed, abs(trial.h))
    fall = state.verdict.excess / ops.maximum(trial.excess, 1.0)
    # A stiff transient leaves the same error in every step that is far longer.
    transient = state.strategy.implicit & (fall > ratio**0.5)
    return (trial.missed > 0) & (fall > ratio**ALGEBRAIC) & ops.negate(transient)


def reject(ops: Backend, settings: Settings, limits: Limits, state: State) -> State:
    """Prepare another attempt, or give up."""
    trial = state.trial
    state = state._replace(trial=trial._replace(retries=trial.retries + 1))
    if settings.fixed:
        return _restarted(ops, limits, state)
    return ops.either(
        state.verdict.converged,
        lambda: _after_error(ops, settings, limits, state),
        lambda: _after_divergence(ops, settings, limits, state),
    )


def shrunk(ops: Backend, state: State, factor: Scalar) -> State:
    """Shorten the step, or fail if it is as short as can be."""
    position, length = state.position, abs(state.trial.h)
    cause = ops.select(state.verdict.finite, Status.TOO_SMALL, Status.NONFINITE)
    stuck = length <= 1.5 * shortest(position.t, position.y)
    return state._replace(
        controller=state.controller._replace(h=length * factor),
        trial=state.trial._replace(length=0.0, longest=0.0),
        status=ops.select(stuck, cause, Status.RUNNING),
    )


def _after_error(
    ops: Backend, settings: Settings, limits: Limits, state: State
) -> State:
    verdict, trial = state.verdict, state.trial
    factor, missed = verdict.factor, verdict.accurate
    if settings.check_quadrature or settings.check_polynomial:
        bound = control.error_factor(ops, settings.method.s, verdict.excess)
        if settings.check_quadrature:
            k = settings.method.k
            bound = control.quadrature_factor(ops, k, verdict.excess)
        bound = ops.select(trial.missed > 0, bound * bound, bound)
        bound = ops.maximum(bound, control.MIN_SHRINK)
        factor = ops.select(missed & (bound < factor), bound, factor)
        noted = trial._replace(
            misses=trial.misses + ops.select(_is_algebraic(ops, state), 1.0, 0.0),
            excess=verdict.excess,
            missed=abs(trial.h),
        )
        state = state._replace(trial=ops.either(missed, lambda: noted, lambda: trial))
    # A second failure shows that the error does not follow its order.
    bound = ops.select(trial.retries > 1, 0.5, 1.0)
    return shrunk(ops, state, ops.minimum(factor, bound))


def _after_divergence(
    ops: Backend, settings: Settings, limits: Limits, state: State
) -> State:
    policy, verdict = limits.policy, state.verdict
    waste = verdict.sweeps * settings.method.k
    # NaN is no sign of stiffness, but it may come from a poor Jacobian.
    new, again = ops.either(
        verdict.finite | (state.jacobian is not None),
        lambda: strategy.after_failure(ops, policy, state, waste),
        lambda: (state, False),
    )
    factor = ops.select(verdict.finite, control.DIVERGED_SHRINK, control.MIN_SHRINK)
    return ops.either(again, lambda: new, lambda: shrunk(ops, new, factor))


def _restarted(ops: Backend, limits: Limits, state: State) -> State:
    """Try a fixed step by the next means that the options allow."""
    trial, finite = state.trial, state.verdict.finite
    new, again = ops.either(
        trial.restarts == 0,
        lambda: strategy.after_failure(ops, limits.policy, state, inf),
        lambda: (state, False),
    )

    def last_resort() -> State:
        from_rest = trial.restarts == 0
        # The Jacobian at the start may be too far from those inside the step.
        along = new.strategy.implicit & finite & ops.negate(from_rest)
        along = along & (trial.restarts <= _RELINEARIZATIONS)
        gamma = ops.xp.where(along, trial.gamma, 0)
        cause = ops.select(finite, Status.NO_CONVERGENCE, Status.NONFINITE)
        jacobian = new.jacobian and new.jacobian._replace(stale=along)
        return new._replace(
            trial=trial._replace(
                gamma=gamma, reusable=True, restarts=trial.restarts + 1
            ),
            strategy=new.strategy._replace(trust_guess=along),
            jacobian=jacobian,
            status=ops.select(from_rest | along, Status.RUNNING, cause),
        )

    return ops.either(again, lambda: new, last_resort)
