"""One call of the engine's loop: as machine code if it can be, and else on NumPy."""

from ..backends import numpy_ops
from ..engine import prepare, switching
from ..engine.loop import integrate
from ..engine.span import Stop
from ..engine.state import State
from ..equations.steps import Steps
from .configuration import configure, steps_until_review
from .integrator import Integrator
from .reshape import on_numpy

# While steps go on failing, the pace is judged after this many attempts.
_ATTEMPTS_PER_CALL = 100
# Machine code has only dense factors, which beat SuperLU's up to about this order.
_LARGEST_DENSIFIED = 64


def call_loop(run: Integrator, stop: Stop) -> Steps | None:
    """Run the loop towards `stop`, and return the steps that it has taken."""
    machine = run.machine if _suits_machine(run, stop) else None
    configure(run, stop)
    run.before = run.state
    with run.problem.model.locked(run.settings.state_switches):
        if machine is None:
            return _step_on_numpy(run, 1 if stop.overshoot else _ATTEMPTS_PER_CALL)
        _supply_jacobian(run)
        most = steps_until_review(run)
        run.state, steps = machine.run(run.settings, run.limits, run.state, most)
    return steps


def _suits_machine(run: Integrator, stop: Stop) -> bool:
    """Tell whether machine code has the nodes and factors for the next steps."""
    source = run.problem.jacobian
    if run.declined or stop.overshoot or run.nodes.first_miss:
        return False
    if not run.state.strategy.implicit or source.n <= _LARGEST_DENSIFIED:
        return True
    return not (source.sparse or source.may_be_sparse)


def _step_on_numpy(run: Integrator, attempts: int) -> Steps | None:
    """Take one step, if so many attempts lead to one."""
    before = on_numpy(run.state)
    accepted, last = before.work.accepted, before.work.attempts + attempts

    def proceed(state: State) -> bool:
        return state.work.accepted == accepted and state.work.attempts < last

    run.state, _ = integrate(
        numpy_ops, run.settings, run.problem, run.limits, before, None, proceed
    )
    if run.state.work.accepted == accepted:
        return None
    return Steps.between(before.position, run.state.position)


def _supply_jacobian(run: Integrator) -> None:
    """Take the Jacobian that is due, if machine code cannot."""
    state, problem, settings = run.state, run.problem, run.settings
    if state.jacobian and state.jacobian.stale and problem.jacobian.needs_python:
        context = numpy_ops, settings, problem, run.limits, state
        span = prepare.plan(*context)
        guess = prepare.first_guess(numpy_ops, settings, state, span)
        if settings.state_switches:
            switching.settled(*context, span, guess)
        jacobian = prepare.fresh_jacobian(numpy_ops, problem, state, span, guess)
        run.state = state._replace(jacobian=jacobian)
