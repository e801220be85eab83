"""Takes a run's steps: calls the loop, and decides what that cannot."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.span import Stop
from ..equations.failure import Cause, Roughness, StepFailure
from ..equations.output import Step
from ..equations.steps import Steps
from . import exactness, fallback
from .call import call_loop
from .integrator import Integrator
from .reshape import with_stale_jacobian
from .responses import respond
from .start import choose_first_step

# A run ends here, before any arithmetic on time can overflow.
_END_OF_TIME = 1e305
# The failures that a wrong model can cause.
_OF_THE_SLOPE = Cause.NONFINITE, Cause.TOO_SMALL, Cause.FIXED_STEP


class Supervisor(Integrator):
    """Advances a problem, on NumPy a step at a time, or as machine code by many."""

    def advance(self, t_end: float) -> Steps:
        """Take at least one step towards `t_end`, or raise `StepFailure`."""
        self.problem.begin_steps()
        while True:
            try:
                with self.problem.model.quiet():
                    steps = self._take_steps(t_end)
            except BaseException as error:
                # The factors may be half written.
                self.state = with_stale_jacobian(self.state)
                if not isinstance(error, StepFailure):
                    raise
                self._retry_without_model(error)
                continue
            if self._is_confirmed(steps):
                return steps

    def _take_steps(self, t_end: float) -> Steps:
        # Between the calls the caller may change the function, but not within one.
        sample = fallback.sample(self)
        while True:
            respond(self)
            stop = self._next_stop(t_end)
            if self.short_steps is not None:
                return fallback.step_short(self, stop)
            steps = call_loop(self, stop)
            if sample is not None and fallback.if_changed(self, sample):
                continue
            if steps is not None:
                steps = self._accept(steps, stop, t_end)
            if not self.settings.fixed:
                has_jacobian = self.obstacle is None
                self.pace, stall = self.pace.judged(self.state, t_end, has_jacobian)
                self.pending = self.pending or stall
            if steps is not None:
                return steps

    def _next_stop(self, t_end: float) -> Stop:
        """Return the time that the next steps must not pass."""
        t, jump = self.state.position.t, self.jump
        if abs(t) >= _END_OF_TIME and math.isinf(t_end):
            raise StepFailure(t, Cause.ENDLESS)
        if not self.state.controller.h:
            choose_first_step(self, t_end)
        end = math.copysign(_END_OF_TIME, t_end) if math.isinf(t_end) else t_end
        if jump and (t < jump.t <= end or t > jump.t >= end):
            return Stop(end, overshoot=jump.overshoot) if jump.t == end else jump
        self.jump = None
        return Stop(end)

    def _accept(self, steps: Steps, stop: Stop, t_end: float) -> Steps:
        """Take note of the steps that the loop has taken."""
        problem, position = self.problem, self.state.position
        reached = stop if position.t == stop.t else None
        problem.accept(steps, reached)
        self.declined = False
        self.peak = max(self.peak, numpy_ops.largest(abs(np.asarray(steps.y))))
        self.pace = self.pace.after(
            steps, self.settings, self.limits, self.state, t_end
        )
        self.after_jump = reached is not None and reached.order == 1
        if self.after_jump:
            self.state = with_stale_jacobian(self.state)
        switches = problem.model.switches
        if switches and switches.is_ambiguous(problem.evaluate, position.t, position.y):
            self.pending = Roughness.AMBIGUOUS
        # The function itself chatters wherever its model slides.
        unexplained = reached and reached.overshoot and not problem.model.sliding
        if unexplained and (left := t_end - stop.t):
            ahead = math.copysign(min(abs(left), abs(position.h)), left)
            fallback.if_chattering(self, ahead)
        return exactness.note_steps(self, steps, reached)

    def _is_confirmed(self, steps: Steps) -> bool:
        """Let the user's function confirm the steps, or else take them back."""
        kept, nodes = (
            False,
            self.settings.method.nodes if self.settings else np.empty(0),
        )
        try:
            kept = self.confirmation.review(steps, nodes, self.stepwise)
        finally:
            if not kept:
                self.rewind(steps.step(0))
        return kept

    def _retry_without_model(self, failure: StepFailure) -> None:
        """Let the function itself try where its model has failed; else raise."""
        model, error = self.problem.model, self.problem.domain_error
        if model.traced is not None and failure.cause in _OF_THE_SLOPE:
            model.drop(f"Its machine code has failed at t = {float(failure.t)!r}.")
            self.restart(self.state.position.t, self.state.position.y)
        elif error is None or failure.cause is not Cause.NONFINITE:
            raise failure
        else:
            raise error from error.__cause__

    def restart(self, t: float, y: Array) -> None:
        """Go on from an unrelated state, or with another function."""
        self.move(t, y)
        self.short_steps = None
        if self.roughness is Roughness.MEMORY:
            fallback.go_short(self, Roughness.MEMORY)

    def rewind(self, step: Step) -> None:
        """Go back to the start of one of the steps that `advance` has last returned."""
        self.restart(step.t, np.array(step.y))
        self.problem.discard(step.t)
        self.set_step(abs(step.h))
        position = self.state.position._replace(t_low=step.t_low)
        self.state = self.state._replace(
            position=position, strategy=self.before.strategy
        )
        if self.machine is not None:
            self.machine.slow_down()
