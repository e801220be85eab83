"""When to use a Jacobian, and when to damp."""

from math import inf

from ..backends import Backend, Scalar
from . import control
from .attempt import Attempt
from .damping import is_dissipative, rings
from .jacobian import aged
from .judge import Judgement, round_off
from .method import Method
from .sizes import bend
from .span import Span
from .state import Policy, Settings, State, Strategy

# One failure of fixed-point iteration means a long step; this many mean stiffness.
_SLOWDOWNS = 3
# A step that has failed takes some five more to grow back to where it will fail again.
_FADING = 0.1
# Fixed-point iteration comes back after this many steps on which it would do well. If a
# Jacobian costs only a few sweeps, wait long enough to bridge a relaxation oscillation.
_EASY_STEPS, _BRIDGE_STEPS = 4.0, 40.0
_CHEAP_JACOBIAN = 100
# An oscillation that limits this many steps is not dying out. Nor will it, if volume
# contracts by less than this many e-foldings in a step.
_RINGING_STEPS, _LEAST_CONTRACTION = 300.0, 0.1


def is_held_back(strategy: Strategy) -> Scalar:
    """Tell whether fixed-point iteration keeps limiting the steps."""
    return strategy.slowdowns >= _SLOWDOWNS


def damps_in_place(settings: Settings, policy: Policy) -> bool:
    """Tell whether `Strategy.damped` takes effect with no change of `Settings`."""
    return settings.iteration == "auto" and policy.may_damp


def calls_for_damping(ops: Backend, attempt: Attempt) -> Scalar:
    """Tell whether the step after this one should be damped."""
    gentle = bend(ops, attempt.sizes.profile) < control.GENTLE
    return is_dissipative(ops, attempt.contraction, gentle)


def is_fresh(policy: Policy, state: State) -> Scalar:
    """Tell whether a new Jacobian at the start of this step would change nothing."""
    if state.jacobian is None:
        return True
    return (state.jacobian.age == 0) | policy.constant_jacobian


def may_renew(ops: Backend, policy: Policy, state: State) -> Scalar:
    """Tell whether a solve that has failed deserves a new Jacobian."""
    if state.jacobian is None:
        return False
    # A Jacobian taken along a guess may be poor even when it is fresh.
    return ops.negate(is_fresh(policy, state)) | state.strategy.trust_guess


def after_failure(
    ops: Backend, policy: Policy, state: State, waste: Scalar
) -> tuple[State, Scalar]:
    """React to a failed solve; also tell whether the same step deserves another try."""
    old = state.strategy._replace(trust_guess=False)
    if state.jacobian is not None:
        again = may_renew(ops, policy, state)
        jacobian = state.jacobian._replace(stale=again)
        return state._replace(strategy=old, jacobian=jacobian), again
    new = ops.either(
        old.implicit, lambda: old, lambda: _slowed_down(ops, policy, old, waste)
    )
    return state._replace(strategy=new), new.implicit != old.implicit


def after_implicit(
    ops: Backend,
    method: Method,
    old: Strategy,
    attempt: Attempt,
    may_switch: Scalar,
    wait: Scalar = _EASY_STEPS,
) -> Strategy:
    """Go back to fixed-point iteration once it would have done well for a while."""
    rate = attempt.stiffness * method.radius
    easy = may_switch & control.is_easy(ops, rate, attempt.sizes.shape)
    count = ops.select(easy, old.easy + 1, 0.0)
    return old._replace(implicit=count < wait, easy=count)


def after_success(
    ops: Backend,
    settings: Settings,
    policy: Policy,
    state: State,
    attempt: Attempt,
    slow: Scalar,
) -> State:
    """Learn from an accepted step, which is `slow` if convergence limits its size."""
    select, method = ops.select, settings.method
    convergence, old = attempt.solution.convergence, state.strategy
    old = old._replace(trust_guess=True)

    def after_explicit() -> Strategy:
        waste = convergence.sweeps * method.k
        faded = ops.maximum(old.slowdowns - _FADING, 0.0)
        # The short steps between two failures are lost too.
        total = select(is_held_back(old), old.waste + waste, 0.9 * old.waste)
        calm = old._replace(waste=total, slowdowns=faded)
        return ops.either(
            slow, lambda: _slowed_down(ops, policy, old, waste), lambda: calm
        )

    cheap = (policy.jacobian_cost < _CHEAP_JACOBIAN) & (state.jacobian is not None)
    wait = select(cheap, _BRIDGE_STEPS, _EASY_STEPS)
    new = ops.either(
        attempt.implicit,
        lambda: after_implicit(ops, method, old, attempt, policy.may_switch, wait),
        after_explicit,
    )
    if damps_in_place(settings, policy):
        new = new._replace(damped=calls_for_damping(ops, attempt))
    if state.jacobian is None:
        return state._replace(strategy=new)
    cost = select(policy.constant_jacobian, inf, policy.renewal_cost)
    blended = settings.iteration == "blended"
    jacobian = aged(ops, method, blended, convergence, cost, state.jacobian)
    return state._replace(strategy=new, jacobian=jacobian)


def reviewed_damping(
    ops: Backend,
    settings: Settings,
    policy: Policy,
    state: State,
    span: Span,
    judgement: Judgement,
    attempt: Attempt,
) -> State:
    """Leave a faint, fast oscillation unresolved, and so undamped, if it lasts.

    Damped steps are exact only if they follow it, which may take any number of them.
    Undamped steps keep its energy instead.
    """
    (verdict, appraisal, atol), old = judgement, state.strategy
    assert state.jacobian is not None
    J, gamma = state.jacobian.linearization.J, attempt.solution.gamma

    def after_damped() -> Scalar:
        limiting = control.error_factor(ops, gamma.shape[1], verdict.excess) < 1.5
        unit = round_off(ops, attempt.sizes.scale, atol)
        found = ops.branch(
            limiting,
            lambda: rings(ops, J, span.h, gamma, unit, appraisal.phase_advance),
            lambda: False,
        )
        may_die = attempt.contraction > _LEAST_CONTRACTION
        more = old.ringing + ops.select(may_die, 1.0, _RINGING_STEPS)
        return ops.select(found, more, ops.maximum(old.ringing - _FADING, 0.0))

    if settings.method.damped:
        ringing = after_damped()
        damped = ringing < _RINGING_STEPS
        # Damping is tried again when the run has taken twice its steps.
        ringing = ringing + ops.select(damped, 0.0, 1.0) * state.work.accepted
    else:
        dissipative = is_dissipative(ops, attempt.contraction, True)
        ringing = old.ringing - ops.select(dissipative, 1.0, 0.0)
        damped = ringing <= 0
    damped = ops.select(policy.may_damp, damped, old.damped)
    return state._replace(strategy=old._replace(ringing=ringing, damped=damped))


def _slowed_down(
    ops: Backend, policy: Policy, old: Strategy, waste: Scalar
) -> Strategy:
    """Note that fixed-point iteration has lost some evaluations.

    Switching once they equal the cost of a Jacobian never wastes more than half.
    """
    total = old.waste + waste
    slowdowns = ops.minimum(old.slowdowns + 1, 2.0 * _SLOWDOWNS)
    persistent = (slowdowns >= _SLOWDOWNS) | (waste == inf)
    switch = policy.may_switch & persistent & (total >= policy.jacobian_cost)
    return old._replace(
        implicit=switch,
        slowdowns=ops.select(switch, 0.0, slowdowns),
        waste=ops.select(switch, 0.0, total),
        easy=0.0,
        # A partition that no longer holds may be the cause.
        next_partition=ops.select(old.partitioned, 0.0, old.next_partition),
    )
