"""The short steps of ddeint, whose users choose their length by the outputs."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.explicit import short_step
from ..engine.span import span_between
from ..equations.delay.problem import DelayProblem
from ..equations.failure import Cause, StepFailure
from ..equations.steps import Steps
from .rough import ShortSteps

# With these, the error is well below that of the ddeint package, and so is the time.
_STEPS_PER_OUTPUT = 3
_FEWEST_STEPS = 8000
# A return to the supervisor costs as much as several steps. So does a look at whether
# the slope has calmed down, which the first few of each call get.
_AT_ONCE = 32
_TRENDS = 8


class OutputSteps(ShortSteps):
    """Short steps that divide the intervals between the output times `tt`.

    None is ever repeated, so a model with memory sees only the solution itself.
    """

    def __init__(self, problem: DelayProblem, t: float, y: Array, tt: Array) -> None:
        self._tt, self._longest = tt, (tt[-1] - tt[0]) / _FEWEST_STEPS
        self._past = problem.past
        super().__init__(problem, t, y, self._longest, self._longest, 0.0)

    def step(self, t_end: float, max_step: float, rtol: Array, atol: Array) -> Steps:
        """Take several steps, and write them into the past as they are taken."""
        taken: list[Steps] = []
        allowed = atol + rtol * abs(self.y) + 1e-300
        for end in self._ends(t_end, min(self._longest, max_step)):
            t, y = self.t, self.y
            span = span_between(numpy_ops, t, end, end - t, y)
            gamma = short_step(numpy_ops, self._problem, span, self._slope)
            if not numpy_ops.largest(abs(y + gamma[:, 0])) < math.inf:
                break
            trend = None
            if len(taken) < _TRENDS:
                trend = (gamma - span.h * self._slope)[:, 0] / (
                    span.h * span.h * allowed
                )
            taken.append(self.advance(end, gamma, trend))
            self._past.append(span, gamma)
            self.h = span.h
        if not taken:
            raise StepFailure(self.t, Cause.NONFINITE)
        times = [*(steps.t[0] for steps in taken), self.t]
        states = [*(steps.y[0] for steps in taken), self.y]
        gammas = [steps.gamma[0] for steps in taken]
        return Steps(times, np.zeros(len(taken)), np.diff(times), states, gammas)

    def _ends(self, t_end: float, longest: float) -> list[float]:
        t, tt = self.t, self._tt
        ends: list[float] = []
        while len(ends) < _AT_ONCE and t < t_end:
            following = tt.searchsorted(t, "right")
            start, output = tt.item(following - 1), tt.item(following)
            length = min((output - start) / _STEPS_PER_OUTPUT, longest)
            count = math.ceil((output - t) / length - 1e-6)
            inner = range(1, min(count, _AT_ONCE + 1))
            ends += [t + (output - t) * i / count for i in inner]
            ends += [output] * (count <= _AT_ONCE + 1)
            t = ends[-1]
        return sorted({min(end, t_end) for end in ends} - {self.t})
