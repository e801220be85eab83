"""What to do about a slope that has no classical solution: slide, or step short."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.control import error_scale
from ..engine.state import State
from ..equations.failure import Cause, Roughness, StepFailure
from ..equations.problem import Problem
from ..equations.steps import Steps
from ..options import Options
from .short_steps import CALM_STEPS, ShortSteps
from .symptoms import chatters, is_singular, moment_later, noise_or_memory

# Two slopes at one point are the same if over a step they differ by this part of the
# tolerance. Less is for the iteration to put up with.
_REPEATABLE = 0.01
# A look at every step costs 8% of a run. So a function is looked at less often the
# longer it has behaved, by up to this factor.
_MOST_TRUST = 20


class Remedies:
    """Notices noise, memory and chatter, and deals with them.

    Attributes
    ----------
    short_steps : ShortSteps or None
        What takes the steps for now, if not the loop.
    cause : Roughness or None
        The last reason for that.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        t0: float,
        report: Callable[[str], None],
    ) -> None:
        self._problem, self._options, self._t0 = problem, options, t0
        self._report: Callable[[str], None] | None = report
        self.short_steps: ShortSteps | None = None
        self.cause: Roughness | None = None
        self._patience, self._looked = CALM_STEPS, -math.inf
        self._reference: tuple[float, Array, Array] | None = None
        self._peak = 0.0

    def allowed(self, y: Array, atol: Array) -> Array:
        """Return the tolerance at a state."""
        return error_scale(self._options.rtol, atol, y)

    def restart(self, state: State) -> None:
        """Note that the run goes on from an unrelated state."""
        self.short_steps = self._reference = None
        if self.cause is Roughness.MEMORY:
            self.go_short(state, self.cause)

    def before_steps(self, state: State) -> None:
        """Get ready for a call of `Supervisor.advance`."""
        problem, self._reference = self._problem, None
        # Between the calls the caller may change the function, but not within one.
        least = problem.evaluations_per_look
        interval = min(max(least, problem.evaluations // 8), _MOST_TRUST * least)
        due = problem.evaluations >= self._looked + interval
        if (
            due
            and problem.may_remember
            and not (self.short_steps or self._options.fixed_step)
        ):
            t, y = state.position.t, state.position.y
            self._reference, self._looked = (
                (t, y, problem.slope(t, y)),
                problem.evaluations,
            )

    def note(self, steps: Steps) -> None:
        """Take note of the steps that the loop has taken."""
        self._peak = max(self._peak, numpy_ops.largest(abs(np.asarray(steps.y))))

    def found_unrepeatable(self, before: State, after: State) -> bool:
        """Go over to short steps from `before`, if the function has changed since."""
        if self._reference is None:
            return False
        t, y, slope = self._reference
        allowed = self.allowed(y, before.atol)
        if self._same(slope, self._problem.slope(t, y), allowed, before.controller.h):
            return False
        self._reference = None
        self.go_short(before, noise_or_memory(self._problem, t, y, allowed))
        return True

    def found_noise_ahead(self, state: State) -> bool:
        """Go over to short steps, if noise sets in within the last attempt."""
        problem, y, h = self._problem, state.position.y, state.trial.h
        if not problem.may_remember:
            return False
        t, allowed = state.position.t + 0.99 * h, self.allowed(y, state.atol)
        if self._same(problem.slope(t, y), problem.slope(t, y), allowed, abs(h)):
            return False
        self.go_short(state, noise_or_memory(problem, t, y, allowed))
        return True

    def _same(self, a: Array, b: Array, allowed: Array, h: float) -> bool:
        return not (abs(a - b) * h > _REPEATABLE * allowed).any()

    def found_chatter(self, state: State, h: float) -> bool:
        """Step short, if the state is on a jump that it cannot cross.

        The function is evaluated at most the signed time `h` ahead.
        """
        problem, t, y = self._problem, state.position.t, state.position.y
        allowed = self.allowed(y, state.atol)
        point: Any = problem, moment_later(problem, t, y, allowed, h), y, allowed, h
        if not chatters(*point):
            return False
        self.go_short(state, Roughness.CHATTER)
        return True

    def go_short(self, state: State, cause: Roughness, warning: str = "") -> None:
        """Take short steps from here on, and say so the first time."""
        t, y, h = state.position.t, state.position.y, state.controller.h
        jumps = cause in (Roughness.CHATTER, Roughness.OTHER)
        if jumps and is_singular(self._problem, t, y, self.allowed(y, state.atol)):
            raise StepFailure(t, Cause.SINGULAR)
        scale = abs(t - self._t0) or h
        self._problem.check_stall(t, y, scale)
        self.short_steps = ShortSteps(self._problem, t, y, 0.01 * h, scale, self._peak)
        if self._report is not None:
            self._report(warning or cause.message(t))
        self._report, self.cause = None, cause

    def step_short(self, t_end: float, max_step: float, atol: Array) -> Steps:
        """Take a short step, and see whether the loop can take the next."""
        short, problem = self.short_steps, self._problem
        assert short is not None
        if self.cause is Roughness.CHATTER:
            # A state that is held at 0 is no measure of what is small.
            atol = self._options.atol
        steps = short.step(t_end, max_step, self._options.rtol, atol)
        # A long step would look ahead, and so spoil a memory again.
        lasting = self.cause in (Roughness.MEMORY, Roughness.RUNAWAY)
        if short.calm >= self._patience and not lasting:
            self._patience, short.calm = self._patience + CALM_STEPS, 0
            first, second = (problem.slope(short.t, short.y) for _ in range(2))
            if self._same(first, second, self.allowed(short.y, atol), short.h):
                self.short_steps = None
        return steps
