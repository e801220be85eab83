"""Whether an attempt has passed something on which it should have ended."""

from math import inf

from ..backends import Array, Backend, Scalar
from . import switching
from .attempt import Attempt
from .equation import Equation
from .judge import allowed_error
from .probes import missed_pulse
from .span import Span
from .state import Limits, Settings, State
from .switching import Target


def find_target(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    attempt: Attempt,
    guess: Array,
    usable: Scalar,
) -> Target:
    """Look for a pulse along an attempt, and for a switch of the state."""
    gamma, may_pulse, pulse = attempt.solution.gamma, limits.policy.may_pulse, inf

    def probe() -> Scalar:
        allowed = allowed_error(ops, limits, state.atol, span, gamma)
        return missed_pulse(ops, equation, span, attempt, allowed, limits)

    def search() -> Target:
        return switching.find_switch(
            ops, settings, equation, limits, state, span, path, usable & (pulse == inf)
        )

    if not (settings.fixed or state.jacobian is None or may_pulse is False):
        pulse = ops.branch(may_pulse & usable, probe, lambda: inf)
    if not settings.state_switches:
        return Target(pulse)
    path, has_path = switching.best_path(ops, state, span, gamma, guess)
    found = ops.branch(has_path & ops.negate(equation.declined()), search, Target)
    return found._replace(fraction=ops.minimum(found.fraction, pulse))
