"""One run of a delay equation: its steps, events and impulses."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from ...backends import Array
from ...engine.control import error_scale
from ...equations.delay import neutral
from ...equations.delay.problem import DelayProblem
from ...equations.delay.stability import StabilityWatch
from ...equations.events import Halt, events_in
from ...equations.failure import Cause, Roughness, StepFailure
from ...equations.function import real_view
from ...equations.impulses import piles_up, step_after
from ...equations.steps import Steps
from ...options import warn
from ..fallback import go_short
from ..monitor import Monitor
from ..roughness import chatters
from ..supervisor import Supervisor
from .output import Output

# Nanoseconds to run ahead after an impulse, which cost as much as a call of the loop.
_AHEAD = 2e5
# The failures that a vanishing neutral delay can cause.
_OF_THE_ITERATION = Cause.NONFINITE, Cause.TOO_SMALL, Cause.FIXED_STEP


class Run:
    """Takes a problem from its start to its end, or to a terminal event.

    Parameters
    ----------
    problem : DelayProblem
    t_eval : ndarray or None
    report : callable, optional
        Takes the text of a warning.

    Attributes
    ----------
    supervisor : Supervisor
    output : Output
    monitor : Monitor or None
        For the host to close.
    t, y
        Where the run has come to; `y` is real.
    """

    def __init__(
        self,
        problem: DelayProblem,
        t_eval: Array | None,
        report: Callable[[str], None] = warn,
    ) -> None:
        self.problem, self._impulses = problem, problem.impulses
        self.t, self.y = problem.t0, problem.y0
        self.supervisor = Supervisor(problem, problem.options, self.t, self.y, report)
        self.supervisor.stepwise = bool(self._impulses.events)
        self.output = Output(problem, self.supervisor, t_eval)
        self.monitor = Monitor.of(self.supervisor, problem.t_end)
        self._stability = StabilityWatch(problem, report)
        # The length of the last step, and whether impulses have left the model alone.
        self._h, self._harmless = 0.0, False

    def go(self, ending: Any = (), neighbours: Any = ()) -> bool:
        """Run, and tell whether an event has ended it; or raise `StepFailure`.

        The arguments are those of `Impulses.resume`.
        """
        problem, impulses = self.problem, self._impulses
        try:
            impulses.resume(self.t, self.y, ending, neighbours)
            self._guess_slope()
            while self.t < problem.t_end:
                self._apply_impulses()
                if self._keep(self._advance()):
                    return True
        finally:
            problem.discard(self.t)
        return False

    def observe(self, steps: Steps) -> None:
        """Look at steps that have been taken."""
        self._stability.look(steps, self.supervisor.state, self.problem.t_end)

    def _advance(self) -> Steps:
        problem, t, y = self.problem, self.t, self.y
        if not y.size:
            end = problem.next_stop(t, problem.t_end, 0.0)
            steps = Steps([t, end], [0.0], [end - t], [y, y], [y[:, None]])
            problem.accept(steps, None)
            return steps
        problem.let_loop_jump(self._harmless)
        with np.errstate(all="ignore"):
            if problem.t_end - t > 1e-4 * self._h:
                neutral.check_continuation(problem, t, y, self._h)
        try:
            return self.supervisor.advance(problem.t_end)
        except StepFailure as failure:
            with np.errstate(all="ignore"):
                if failure.cause in _OF_THE_ITERATION:
                    neutral.check_convergence(problem, t, y, failed=True)
                if failure.cause is not Cause.TOO_SMALL or not self._chatters():
                    raise
        go_short(self.supervisor, Roughness.CHATTER)
        return self.supervisor.advance(problem.t_end)

    def _chatters(self) -> bool:
        """Tell whether a variable delay reads a jump that the state cannot get past."""
        problem, t, y = self.problem, self.t, self.y
        allowed = error_scale(problem.options.rtol, problem.options.atol, y)
        h = min(1e-3 * (t - problem.t0), problem.t_end - t)
        return problem.ends_near_jumps and h > 0 and chatters(problem, t, y, allowed, h)

    def _keep(self, steps: Steps) -> bool:
        """Move on through the steps, up to any event that cuts them short.

        Tells whether that has ended the run.
        """
        problem, impulses, count, halt = self.problem, self._impulses, 0, None
        self.observe(steps)
        try:
            count, halt = self._scan(steps)
        except StepFailure as failure:
            count = steps.t.index(failure.t)
            raise
        finally:
            self.t, self.y = steps.t[count], np.array(steps.y[count])
            if halt is not None:
                self.t, self.y = halt.t, real_view(halt.events[0].states[-1]).copy()
            self.output.add(steps, count, self.t)
            if self.monitor is not None:
                self.monitor.update(steps, slice(count), self.t)
        self._h = steps.h[count - 1]
        if halt is not None:
            impulses.triggered = [event for event in halt.events if event.change]
            if any(event.is_over for event in halt.events):
                return True
            if any(piles_up(event, problem.t0) for event in impulses.triggered):
                raise StepFailure(self.t, Cause.PILE_UP)
        if self.t < steps.t[-1]:
            problem.discard(self.t)
            if (machine := self.supervisor.machine) is not None:
                machine.slow_down(_AHEAD)
            if not impulses.triggered:
                self.supervisor.restart(self.t, self.y)
        return False

    def _scan(self, steps: Steps) -> tuple[int, Halt | None]:
        """Find the events, and return how many of the steps have begun by a halt."""
        problem, supervisor = self.problem, self.supervisor
        events, confirmation = self._impulses.events, supervisor.confirmation
        for i in range(len(steps.h) if events else 0):
            if confirmation.pending and not confirmation.confirm(i):
                return i, None
            step = steps.step(i)
            allowed = error_scale(problem.options.rtol, supervisor.state.atol, step.y)
            if halt := events_in(events, step, allowed, problem.margin(step.end)):
                return i + (halt.t > step.t), halt
            # An event function may change what the slope depends on.
            if not problem.model.unchanged():
                return i + 1, None
        return len(steps.h), None

    def _apply_impulses(self) -> None:
        """Apply those that are due, take up any change to the model, and restart."""
        problem, supervisor, impulses = self.problem, self.supervisor, self._impulses
        kicks, until = impulses.triggered, self.t + problem.margin(self.t)
        if jumps := bool(kicks) or impulses.next <= until:
            self.y = impulses.apply(self.t, self.y, until)
        if changed := not problem.model.unchanged():
            problem.model.trace()
            problem.take_up_model()
        if not (jumps or changed):
            return
        self._harmless = not changed and (self._harmless or len(impulses.times) == 1)
        fixed = problem.options.fixed_step
        problem.interrupt(self.t, 0.0 if jumps else inf if fixed else 1.0)
        supervisor.restart(self.t, self.y)
        self._guess_slope()
        if jumps:
            impulses.restart_events(self.t, self.y)
        gaps = (step_after(event, problem.t0) for event in kicks)
        h = min([supervisor.state.controller.h, *gaps])
        if 0 < h < inf and not fixed:
            supervisor.set_step(h)

    def _guess_slope(self) -> None:
        """Start from the slope that a vanishing neutral delay reads, if any."""
        problem, state = self.problem, self.supervisor.state
        with np.errstate(all="ignore"):
            if not (self.y.size and neutral.reads_present(problem, self.t, self.y)):
                return
            neutral.check_convergence(problem, self.t, self.y, failed=False)
        gamma = np.zeros_like(state.position.gamma)
        gamma[:, 0], profile = problem.arriving_slope(self.t), np.eye(gamma.shape[1])[0]
        position = state.position._replace(h=1.0, gamma=gamma, profile=profile)
        self.supervisor.state = state._replace(position=position)
