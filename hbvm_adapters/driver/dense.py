"""The interpolants of the steps that a solver hands out."""

import contextlib

import numpy as np

from ..backends import Array, numpy_ops
from ..backends.native.machine import Unavailable
from ..engine.refine import refined
from ..engine.span import span_between
from ..equations.output import StepInterpolant, piecewise_states
from ..equations.steps import Steps
from .integrator import Integrator

# Machine code refines this many steps to a call at first, which costs about as much as
# the call. Then it is four times as many, as long as a quarter get read.
_FIRST_AHEAD = 16


class Interpolants:
    """Refines a step's polynomial when it is first asked for, if it can be."""

    def __init__(self, run: Integrator) -> None:
        self._run, self._problem = run, run.problem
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
        rows = np.arange(i, min(i + self._ahead, len(steps.h)))
        self._refined = _refine_first(self._run, steps, rows)
        self._steps, self._first, self._read = steps, i, 0


def states_at(run: Integrator, steps: Steps, rows: Array, times: Array) -> Array:
    """Return the real states (m, n) at `times`, which lie in these ascending `rows`."""
    starts = np.flatnonzero(np.concatenate([[1], rows[1:] - rows[:-1], [1]]))
    rows = rows[starts[:-1]]
    t, end, _, y, y_end, gamma = steps.select(rows)
    if steps.refinement is not None and times[0] != steps.t[-1]:
        gamma = _refine_first(run, steps, rows)
        while len(gamma) < len(rows):
            more = _refine_first(run, steps, rows[len(gamma) :])
            gamma = np.concatenate([gamma, more])
    return piecewise_states((y, y_end, gamma, t, end), starts, times, steps.compiled)


def _refine_first(run: Integrator, steps: Steps, rows: Array) -> Array:
    """Refine the first of some steps, and as many more as machine code can."""
    problem, machine = run.problem, run.machine
    assert steps.refinement is not None
    with problem.model.quiet():
        with contextlib.suppress(Unavailable):
            if machine is not None and len(found := machine.refine(steps, rows)):
                return found
        step = steps.step(rows[0])
        span = span_between(numpy_ops, step.t, step.end, step.h, step.y)
        return refined(numpy_ops, problem, span, step.gamma, *steps.refinement)[None]
