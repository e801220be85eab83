"""The interpolants of the steps that a solver hands out."""

from ..backends import Array, numpy_ops
from ..engine.refine import refined
from ..engine.span import span_between
from ..equations.output import StepInterpolant
from ..equations.steps import Steps
from .supervisor import Supervisor

# Machine code refines this many steps to a call at first, which costs about as much as
# the call. Then it is four times as many, as long as a quarter get read.
_FIRST_AHEAD = 16


class Interpolants:
    """Refines a step's polynomial when it is first asked for, if it can be."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._problem = supervisor, supervisor.problem
        self._ahead = _FIRST_AHEAD
        self._steps: Steps | None = None
        self._first, self._read = 0, 0
        self._refined: Array = ()

    def __call__(self, steps: Steps, i: int) -> StepInterpolant:
        """Return the interpolant of one of the steps."""
        gamma = None
        if steps.refinement is not None:
            if steps is not self._steps or not 0 <= i - self._first < len(
                self._refined
            ):
                with self._problem.model.quiet():
                    self._refine(steps, i)
            gamma, self._read = self._refined[i - self._first], self._read + 1
        return StepInterpolant(
            steps.step(i, gamma), self._problem.dtype, steps.compiled
        )

    def _refine(self, steps: Steps, i: int) -> None:
        if len(self._refined):
            dense = 4 * self._read >= len(self._refined)
            self._ahead = (
                min(4 * self._ahead, 2**20) if dense else max(self._ahead // 4, 1)
            )
        found: Array = ()
        machine = self._supervisor.machine
        if machine is not None:
            found = machine.refine(steps, i, min(i + self._ahead, len(steps.h)))
        if not len(found):
            step = steps.step(i)
            span = span_between(numpy_ops, step.t, step.end, step.h, step.y)
            assert steps.refinement is not None
            found = [
                refined(numpy_ops, self._problem, span, step.gamma, *steps.refinement)
            ]
        self._steps, self._first, self._refined, self._read = steps, i, found, 0
