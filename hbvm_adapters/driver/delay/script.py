"""The run of a script, which has outputs even if it has no classical solution."""

from collections.abc import Callable

import numpy as np

from ...backends import Array
from ...compiler.refusals import Keeps
from ...equations.delay.problem import DelayProblem
from ...equations.delay.scales import PEAK
from ...equations.failure import Roughness, StepFailure
from ...equations.steps import Steps
from ..fallback import go_short
from .run import Run

_MEMORY = (
    "`func` keeps memory between calls, so it was called once for each of many short "
    "steps, in order of time. They are of order 2, with no error control; a finer `tt` "
    "shortens them."
)
_RUNAWAY = (
    "The solution runs away: its steps have kept shrinking, to {h:.1g} at t = {t!r}. "
    "From there, it was solved in steps of order 2 with no error control; a finer `tt` "
    "shortens them."
)
# The slopes that are compared after a run in short steps, and by how much, relatively,
# two may differ.
_SAMPLES = 64
_REPEATABLE = 1e-7
# A run is taken to have run away only after this many steps, compiled or not, and this
# many for each output. Up to there it takes about as long as the ddeint package would.
_PATIENCE = {True: 2**18, False: 2**11}
_STEPS_PER_OUTPUT = {True: 32, False: 1}


def solve_script(make_problem: Callable[[], DelayProblem]) -> "ScriptRun":
    """Return the run that stands, once it has ended."""
    first = ScriptRun(make_problem())
    if (kept := first.problem.model.what_is_kept()) is Keeps.NOTHING:
        return first.finished()
    # A long step looks ahead, and would trip a latch early. But a cache is no latch.
    first.go_short(Roughness.MEMORY, _MEMORY)
    first.finished()
    if kept is Keeps.CONTENTS and first.is_repeatable():
        second = ScriptRun(make_problem()).finished()
        if second.supervisor.roughness is not Roughness.MEMORY:
            return second
    return first


class ScriptRun(Run):
    """Fills in the outputs of a problem.

    Attributes
    ----------
    result : ndarray
        The real states. Those that the run has not reached are NaN.
    warnings : list of str
    """

    def __init__(self, problem: DelayProblem) -> None:
        self.warnings: list[str] = []
        super().__init__(problem, problem.outputs, self.warnings.append)
        self._tt: Array = problem.outputs
        self._samples: list[tuple[float, Array, Array]] | None = None

    def go_short(self, cause: Roughness, warning: str) -> None:
        """Take short steps from here on."""
        go_short(self.supervisor, cause, warning)
        self._samples = []

    def finished(self) -> "ScriptRun":
        """Run to the end, or to a failure."""
        try:
            self.go()
        except StepFailure as failure:
            self.warnings.append(f"{failure} The later rows are NaN.")
        self.result = self.output.finish(self.t, self.y)[1]
        if missing := len(self._tt) - len(self.result):
            self.result = np.pad(
                self.result, [(0, missing), (0, 0)], constant_values=np.nan
            )
        return self

    def observe(self, steps: Steps) -> None:
        tt, samples, t = self._tt, self._samples, steps.t[-1]
        if self.supervisor.short_steps is None:
            super().observe(steps)
            if self._runs_away(t) and t < tt[-1]:
                self.go_short(Roughness.RUNAWAY, _RUNAWAY.format(h=steps.h[-1], t=t))
        elif samples is not None and (t - tt[0]) * _SAMPLES > len(samples) * (
            tt[-1] - tt[0]
        ):
            samples.append((t, steps.y[-1], self._slope(t, steps.y[-1])))

    def _slope(self, t: float, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.problem.finished_slopes(np.array([t]), y[:, None])[:, 0]

    def is_repeatable(self) -> bool:
        """Tell whether the model still gives the slopes that it gave in short steps."""
        tt, samples = self._tt, self._samples or []
        peak = np.maximum(
            self.problem.tables.scales[PEAK], np.nanmax(abs(self.result), axis=0)
        )
        floor = peak / (tt[-1] - tt[0])
        return all(
            (abs(self._slope(t, y) - slope) <= _REPEATABLE * (abs(slope) + floor)).all()
            for t, y, slope in reversed(samples)
        )

    def _runs_away(self, t: float) -> bool:
        """Tell whether the work grows so fast that the end is out of reach."""
        supervisor, tt = self.supervisor, self._tt
        compiled = self.problem.model.kernel is not None
        least = max(_PATIENCE[compiled], _STEPS_PER_OUTPUT[compiled] * len(tt))
        many = 2 ** (len(supervisor.pace.elapsed) - 1) >= least
        return many and supervisor.pace.is_exponential(tt[-1] - t, 2)
