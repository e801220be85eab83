"""The result of `odeint`, filled in from a batch of steps at a time."""

from collections.abc import Iterator

import numpy as np

from ...backends import Array
from ...driver.dense import states_at
from ...driver.monitor import Monitor
from ...driver.supervisor import Supervisor
from ...equations.failure import StepFailure
from ...equations.function import real_view
from ...equations.steps import Steps

_SUCCESS = "Integration successful."
_NOTHING = "Nothing was done; the integration time was 0."
_COUNTS = "nst", "nfe", "nje", "nqu", "mused"


class Output:
    """The real `states` at the output times, and the `info` on their steps."""

    def __init__(self, y0: Array, times: Array, mxstep: int, full: bool) -> None:
        self._times, self._mxstep, self.message = times, mxstep, _NOTHING
        self._sign = -1.0 if len(times) and times[-1] < times[0] else 1.0
        self._rising = self._sign * times
        self._done = int(np.count_nonzero(times == times[:1]))
        self.states = np.full((len(times), len(real_view(y0))), np.nan)
        self.states[: self._done] = real_view(y0)
        self._steps = self._steps_at_output = 0
        self.info: dict[str, Array] = {}
        if full:
            count = max(len(times) - 1, 0)
            self.info = {key: np.zeros(count, np.intc) for key in _COUNTS}
            self.info |= {"hu": np.zeros(count), "tcur": times[1:] * 0 + times[:1]}
            self.info["tsw"] = self.info["tcur"].copy()

    @property
    def failed(self) -> bool:
        """Whether `message` reports a failure."""
        return self.message not in (_SUCCESS, _NOTHING)

    def fill(self, supervisor: Supervisor, stops: list[float]) -> None:
        """Run through the stops, or to a failure."""
        monitor, self.message = Monitor.of(supervisor, stops[-1]), _SUCCESS
        try:
            for steps in _batches(supervisor, stops):
                self._keep(supervisor, steps)
                if monitor is not None:
                    monitor.update(steps, slice(None), steps.t[-1])
                if self.failed:
                    break
        except StepFailure as failure:
            self.message = f"{failure} The later rows are NaN."
        if monitor is not None:
            monitor.close(self.message if self.failed else "")

    def _keep(self, supervisor: Supervisor, steps: Steps) -> None:
        """Fill in the outputs that some steps reach."""
        ends, first = self._sign * np.array(steps.t), self._done
        stop = self._rising.searchsorted(ends[-1], "right")
        rows = ends[1:].searchsorted(self._rising[first:stop])
        counts, self._steps = self._steps + 1 + rows, self._steps + len(steps.h)
        if self._mxstep > 0:
            marks = np.concatenate([[self._steps_at_output], counts, [self._steps]])
            self._steps_at_output = marks[-2]
            if len(late := np.flatnonzero(np.diff(marks) > self._mxstep)):
                stop, rows = first + late[0], rows[: late[0]]
                self.message = (
                    f"Excess work done on this call: more than `mxstep`, {self._mxstep}"
                    f", steps follow t = {self._times.item(stop - 1)!r}. The later rows"
                    " are NaN."
                )
        if stop > first:
            times, self._done = self._times[first:stop], stop
            self.states[first:stop] = states_at(supervisor, steps, rows, times)
        if self.info:
            self._describe(supervisor, steps, rows, counts[: len(rows)], first - 1)

    def _describe(
        self,
        supervisor: Supervisor,
        steps: Steps,
        rows: Array,
        counts: Array,
        first: int,
    ) -> None:
        info, reached = self.info, slice(first, first + len(rows))
        info["hu"][reached], info["nst"][reached] = np.array(steps.h)[rows], counts
        # The rows that are not reached yet show how far the run has come.
        info["nst"][reached.stop :], info["tcur"][first:] = self._steps, steps.t[-1]
        info["tcur"][reached] = np.array(steps.t)[rows + 1]
        method, mused = (
            supervisor.settings.method,
            1 + (supervisor.settings.iteration != "fixed_point"),
        )
        if info["mused"][-1] not in (0, mused):
            info["tsw"][first:] = steps.t[0]
        info["mused"][first:], info["nqu"][first:] = mused, 2 * method.s - method.damped
        info["nfe"][first:] = supervisor.problem.evaluations
        info["nje"][first:] = supervisor.counts[0]


def _batches(supervisor: Supervisor, stops: list[float]) -> Iterator[Steps]:
    t = supervisor.t0
    for stop in stops:
        while t != stop:
            yield (steps := supervisor.advance(stop))
            t = steps.t[-1]
