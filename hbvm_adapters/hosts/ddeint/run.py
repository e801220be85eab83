"""One run of `ddeint`: its outputs, and the models that have no classical solution."""

from collections.abc import Callable

import numpy as np

from ...backends import Array
from ...compiler.refusals import Keeps
from ...driver.progress import Progress
from ...driver.supervisor import Supervisor
from ...equations.delay.instability import StabilityWatch
from ...equations.delay.scales import PEAK
from ...equations.delay.scripted import ScriptedProblem
from ...equations.failure import Roughness, StepFailure
from ...equations.steps import Steps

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


def solve_script(
    make_problem: Callable[[], ScriptedProblem], y0: Array, show: bool
) -> tuple[Array, list[str]]:
    """Return the real states at the outputs, and the warnings."""
    first = _Run(make_problem(), y0, show)
    if (kept := first.problem.model.what_is_kept()) is Keeps.NOTHING:
        first.go()
        return first.result, first.warnings
    # A long step looks ahead, and would trip a latch early. But a cache is no latch.
    first.go_short(Roughness.MEMORY, _MEMORY)
    first.go()
    if kept is Keeps.CONTENTS and first.is_repeatable():
        second = _Run(make_problem(), y0, show)
        second.go()
        if second.supervisor.remedies.cause is not Roughness.MEMORY:
            return second.result, second.warnings
    return first.result, first.warnings


class _Run:
    """Fills in the outputs of a problem. Those that it does not reach are NaN."""

    def __init__(self, problem: ScriptedProblem, y0: Array, show: bool) -> None:
        self.problem, self._show, tt = problem, show, problem.outputs
        self.warnings: list[str] = []
        report = self.warnings.append
        self.supervisor = Supervisor(problem, problem.options, problem.t0, y0, report)
        self._stability = StabilityWatch(problem, report)
        self.result = np.empty((len(tt), len(y0)))
        self.result[0], self._done = y0, 1
        self._samples: list[tuple[float, Array, Array]] | None = None
        # The time elapsed whenever the number of steps has doubled.
        self._count, self._doubled, self._elapsed = 0, 1, [0.0]

    def go_short(self, cause: Roughness, warning: str) -> None:
        """Take short steps from here on."""
        self.supervisor.remedies.go_short(self.supervisor.state, cause, warning)
        self._samples = []

    def go(self) -> None:
        """Run to the end, or to a failure."""
        tt, supervisor = self.problem.outputs, self.supervisor
        t, t_end = tt.item(0), tt.item(-1)
        progress = Progress(t, t_end) if self._show else None
        try:
            while t < t_end:
                steps = supervisor.advance(t_end)
                t = steps.t[-1]
                self._keep(steps)
                if supervisor.remedies.short_steps is None:
                    self._stability.look(steps, supervisor.state, t_end)
                    if self._runs_away(steps) and t < t_end:
                        warning = _RUNAWAY.format(h=steps.h[-1], t=t)
                        self.go_short(Roughness.RUNAWAY, warning)
                if progress is not None:
                    progress.update(t)
        except StepFailure as failure:
            self.warnings.append(f"{failure} The later rows are NaN.")
        finally:
            self.problem.close()
            if progress is not None:
                progress.close()
        self.result[self._done :] = np.nan

    def _keep(self, steps: Steps) -> None:
        tt, done, t = self.problem.outputs, self._done, steps.t[-1]
        if t >= tt[done]:
            self._done = stop = int(tt.searchsorted(t, "right"))
            if tt[stop - 1] == t:
                self.result[stop - 1], stop = steps.y[-1], stop - 1
            if stop > done:
                self.result[done:stop] = self.problem.states(tt[done:stop])
        samples = self._samples
        if (
            samples is not None
            and t - tt[0] > len(samples) * (tt[-1] - tt[0]) / _SAMPLES
        ):
            samples.append((t, steps.y[-1], self._slope(t, steps.y[-1])))

    def _slope(self, t: float, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.problem.slope(t, y)

    def is_repeatable(self) -> bool:
        """Tell whether the model still gives the slopes that it gave in short steps."""
        tt, samples = self.problem.outputs, self._samples or []
        peak = np.maximum(
            self.problem.scales[PEAK], np.nanmax(abs(self.result), axis=0)
        )
        floor = peak / (tt[-1] - tt[0])
        return all(
            (abs(self._slope(t, y) - slope) <= _REPEATABLE * (abs(slope) + floor)).all()
            for t, y, slope in reversed(samples)
        )

    def _runs_away(self, steps: Steps) -> bool:
        """Tell whether the work grows so fast that the end is out of reach.

        At a steady pace, each doubling of the steps goes twice as far as the last.
        Where the frequency grows exponentially, it goes no further.
        """
        problem, before, self._count = (
            self.problem,
            self._count,
            self._count + len(steps.h),
        )
        if self._doubled > self._count:
            return False
        while self._doubled <= self._count:
            self._elapsed.append(steps.t[self._doubled - before] - problem.t0)
            self._doubled *= 2
        compiled, tt = problem.model.is_native, problem.outputs
        if self._count < max(
            _PATIENCE[compiled], _STEPS_PER_OUTPUT[compiled] * len(tt)
        ):
            return False
        gains = np.diff(self._elapsed[-5:])
        # A singularity, whose gains shrink too, ends the run by itself.
        steady = (abs(gains / gains.mean() - 1) < 0.35).all()
        return bool(steady and tt[-1] - steps.t[-1] > 2 * gains[-1])
