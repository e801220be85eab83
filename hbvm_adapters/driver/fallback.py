"""When short steps take over from the loop, and when they hand back."""

from typing import NamedTuple

from ..backends import Array, numpy_ops
from ..engine.accept import with_capped_atol
from ..engine.control import error_scale
from ..engine.span import Stop
from ..equations.failure import Cause, Roughness, StepFailure
from ..equations.steps import Steps
from . import roughness
from .accuracy import Reason
from .integrator import Integrator
from .short_steps import CALM_STEPS, ShortSteps

# A test for noise at every step costs 8% of a run. So a function is tested less often
# the longer it has behaved, by up to this factor.
_MOST_TRUST = 20


def go_short(run: Integrator, cause: Roughness, warning: str = "") -> None:
    """Take short steps from here on, and say so the first time."""
    problem, h, (t, _, y, *_) = run.problem, run.state.controller.h, run.state.position
    unexplained = cause in (Roughness.CHATTER, Roughness.OTHER)
    if unexplained and roughness.is_singular(problem, t, y, run.tolerance):
        raise StepFailure(t, Cause.SINGULAR)
    scale = abs(t - run.t0) or h
    problem.check_stall(t, y, scale)
    run.short_steps = ShortSteps(problem, t, y, 0.01 * h, scale, run.peak)
    is_first, run.roughness = run.roughness is None, cause
    if is_first:
        run.report(warning or cause.message(t))


def step_short(run: Integrator, stop: Stop) -> Steps:
    """Take short steps, and see whether the loop can take the next."""
    problem, options = run.problem, run.options
    short, cause = run.short_steps, run.roughness
    assert short is not None and cause is not None
    end = problem.next_stop(short.t, stop.t, short.reach)
    # A state that is held at 0 is no measure of what is small.
    atol = options.atol if cause.is_chatter else run.state.atol
    steps = short.step(end, run.max_step, options.rtol, atol)
    run.move(short.t, short.y)
    run.set_step(10 * abs(steps.h[-1]))
    run.state = with_capped_atol(numpy_ops, options.atol, run.state)
    # A long step would look ahead, and so spoil a memory again.
    lasting = cause in (Roughness.MEMORY, Roughness.RUNAWAY)
    if short.calm >= run.calm_steps and not lasting:
        run.calm_steps, short.calm = run.calm_steps + CALM_STEPS, 0
        if roughness.repeats(problem, short.t, short.y, run.tolerance, short.h):
            run.short_steps = None
    run.accuracy.note(steps.t[0], short.t, Reason.SHORT_STEPS)
    problem.accept(steps, stop if short.t == stop.t else None)
    return steps


class Sample(NamedTuple):
    """A point and its slope, which the function should give again later."""

    t: float
    y: Array
    slope: Array


def sample(run: Integrator) -> Sample | None:
    """Sample the present point, if a test for noise and memory is due."""
    problem, (t, _, y) = run.problem, run.state.position[:3]
    if not problem.may_remember or run.short_steps or run.options.fixed_step:
        return None
    least, count = problem.evaluations_per_look, problem.evaluations
    if count < run.tested + min(max(least, count // 8), _MOST_TRUST * least):
        return None
    slope, run.tested = problem.slope(t, y), problem.evaluations
    return Sample(t, y, slope)


# Each of these tests leads to short steps if it finds something, and tells if it has.


def if_changed(run: Integrator, earlier: Sample) -> bool:
    """Test a sample from before the last call; if it has changed, go back to it."""
    (t, y, slope), before = earlier, run.before
    allowed = error_scale(run.options.rtol, before.atol, y)
    if roughness.repeats(run.problem, t, y, allowed, before.controller.h, slope):
        return False
    run.state = run.state._replace(controller=before.controller)
    run.move(t, y)
    go_short(run, roughness.noise_or_memory(run.problem, t, y, allowed))
    return True


def if_noisy(run: Integrator, h: float) -> bool:
    """Test whether noise sets in within the signed time `h`."""
    problem, position = run.problem, run.state.position
    point = problem, position.t + 0.99 * h, position.y, run.tolerance
    if noisy := problem.may_remember and not roughness.repeats(*point, abs(h)):
        go_short(run, roughness.noise_or_memory(*point))
    return noisy


def if_chattering(run: Integrator, h: float) -> bool:
    """Test whether the state meets a jump that it cannot cross, in the signed time."""
    t, _, y = run.state.position[:3]
    if found := roughness.chatters(run.problem, t, y, run.tolerance, h):
        go_short(run, Roughness.CHATTER)
    return found
