"""What the driver does when the loop stops with a `Status`, or a run stalls."""

import math
from collections.abc import Callable

import numpy as np

from ..backends import numpy_ops
from ..backends.native.machine import Unavailable
from ..engine import prepare, switching
from ..engine.accept import with_capped_atol
from ..engine.reject import reject
from ..engine.span import Stop
from ..engine.state import Status
from ..equations.failure import Cause, Roughness, StepFailure
from . import exactness, fallback, jumps
from .integrator import Integrator
from .pace import Stall
from .reshape import with_stale_jacobian


def respond(run: Integrator) -> None:
    """Get the loop ready to go on, or raise `StepFailure`."""
    pending, run.pending = run.pending, None
    if pending is not None:
        _stalled(run, pending)
        run.state = run.state._replace(status=Status.RUNNING)
    while (status := run.state.status) != Status.RUNNING:
        run.state = run.state._replace(status=Status.RUNNING)
        _RESPONSES[status](run)


def _inexact(run: Integrator) -> None:
    """After an attempt that misses round-off, end on a corner, shorten, or loosen."""
    if run.settings.fixed:
        exactness.add_nodes(run)
        return
    trial = run.state.trial._replace(misses=0.0, missed=0.0)
    run.state = run.state._replace(trial=trial)
    context = run.problem, run.settings, run.limits, run.state
    with run.problem.model.locked(run.settings.state_switches):
        stop, smooth = jumps.search_miss(*context)
    if not smooth:
        exactness.count_corner(run)
    if (not smooth and run.loose_steps) or _stops_at(run, stop):
        _retry(run)
        return
    shorter = reject(numpy_ops, run.settings, run.limits, run.state)
    if shorter.status == Status.RUNNING:
        run.state = shorter
    else:
        exactness.loosen(run)
        _retry(run)


def _suspected_jump(run: Integrator) -> None:
    """After an attempt that may hold a jump, go short, end on the jump, or reject."""
    problem, state, h = run.problem, run.state, run.state.trial.h
    if fallback.if_noisy(run, h) or (
        state.trial.retries and fallback.if_chattering(run, h)
    ):
        # The failures were no sign of stiffness.
        strategy = state.strategy._replace(slowdowns=0.0, waste=0.0)
        run.state = state._replace(strategy=strategy)
        return
    found = jumps.search_attempt(
        problem, run.settings, run.limits, state, run.after_jump
    )
    if problem.model.switches is None and any(_stops_at(run, x) for x in found):
        _retry(run)
    else:
        run.state = reject(numpy_ops, run.settings, run.limits, state)


def _stops_at(run: Integrator, stop: Stop | None) -> bool:
    """Take the result of a search, and tell whether it is a jump not yet tried."""
    if stop is None or (run.jump and stop.t == run.jump.t):
        run.futile_searches += 1
        return False
    run.jump, run.futile_searches = stop, 0
    return True


def _retry(run: Integrator) -> None:
    trial = run.state.trial
    trial = trial._replace(retries=trial.retries + 1, length=0.0, longest=0.0)
    run.state = run.state._replace(trial=trial)


def _chatter(run: Integrator) -> None:
    """Slide or step short, if the modes keep changing at one point."""
    model, trial = run.problem.model, run.state.trial
    assert model.switches is not None
    try:
        slides = model.traced is not None and model.switches.allow_sliding()
    except Unavailable as error:
        model.leave_machine_code(error)
        return
    if slides:
        run.problem.jacobian.forget(model.switches.sparsity)
        # A state that is held at 0 is no measure of what is small, but its slope is.
        t, _, y = run.state.position[:3]
        moved = 1e-6 * abs(run.limits.t_end - run.t0) * abs(run.problem.slope(t, y))
        state = run.state._replace(peak=max(run.state.peak, moved.max()))
        run.state = with_capped_atol(numpy_ops, run.options.atol, state)
    elif not model.switches.may_turn_again(trial.turns % switching.NUDGE):
        if trial.turns < switching.NUDGE and run.state.position.h:
            run.state = run.state._replace(trial=trial._replace(turns=switching.NUDGE))
        else:
            fallback.go_short(run, Roughness.CHATTER)


def _declined(run: Integrator) -> None:
    run.declined, run.state = True, with_stale_jacobian(run.state)


def _too_small(run: Integrator) -> None:
    """Fail, unless the steps have collapsed onto a jump that cannot be crossed."""
    t, finite = run.state.position.t, run.state.verdict.finite
    left = run.limits.t_end - t
    reach = math.copysign(min(abs(left), 1e-3 * abs(t - run.t0)), left)
    if not (finite and reach and fallback.if_chattering(run, reach)):
        raise StepFailure(t, Cause.TOO_SMALL if finite else Cause.NONFINITE)


def _below_spacing(run: Integrator) -> None:
    raise StepFailure(run.state.position.t, Cause.BELOW_SPACING)


def _unsolved(run: Integrator) -> None:
    """Fail, and tell a NaN of the function from one that divergence has made."""
    state, problem, cause = run.state, run.problem, Cause.NONFINITE
    run.set_step(abs(state.trial.h))
    if run.settings.fixed:
        problem.domain_error, method, y = None, run.settings.method, state.position.y
        span = prepare.plan(numpy_ops, run.settings, problem, run.limits, state)
        field = problem.field(span, method.nodes)
        slopes = field(numpy_ops.columns(y, method.k), np.zeros((len(y), method.s)))
        if np.isfinite(slopes).all():
            cause = run.obstacle or Cause.FIXED_STEP
    raise StepFailure(state.position.t, cause)


_RESPONSES: dict[int, Callable[[Integrator], None]] = {
    # Every call is configured anew.
    Status.SWITCH: lambda run: None,
    Status.INEXACT: _inexact,
    Status.JUMP: _suspected_jump,
    Status.CHATTER: _chatter,
    Status.DECLINED: _declined,
    Status.TOO_SMALL: _too_small,
    Status.BELOW_SPACING: _below_spacing,
    Status.NONFINITE: _unsolved,
    Status.NO_CONVERGENCE: _unsolved,
}


def _stalled(run: Integrator, stall: Stall | Roughness) -> None:
    if isinstance(stall, Roughness):
        fallback.go_short(run, stall)
    elif stall is Stall.CRAWLING:
        _too_small(run)
    elif stall is Stall.PILE_UP:
        fallback.go_short(run, Roughness.PILE_UP)
    elif stall is Stall.STAIRS:
        if switches := run.problem.model.switches:
            switches.unlock()
    elif run.obstacle is not None:
        raise StepFailure(run.state.position.t, run.obstacle)
    else:
        fallback.go_short(run, Roughness.OTHER)
