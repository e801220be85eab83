"""What a run of a delay equation keeps of its steps."""

import numpy as np

from ...backends import Array
from ...engine.state import Record
from ...equations.delay.problem import DelayProblem
from ...equations.delay.solution import Trajectory
from ...equations.steps import Steps
from ..dense import states_at
from ..integrator import Integrator


class Output:
    """The solution at `t_eval`, or else at the ends of the steps."""

    def __init__(
        self, problem: DelayProblem, run: Integrator, t_eval: Array | None
    ) -> None:
        self._problem, self._run, self._t_eval, self._done = problem, run, t_eval, 0
        self._times: list[float] = []
        self._states: list[Array] = []
        if t_eval is not None:
            self._rows = np.empty((len(t_eval), len(problem.y0)))

    def add(self, steps: Steps, count: int, end: float) -> None:
        """Keep the first `count` steps, which hold until `end`."""
        if self._t_eval is None:
            self._times += steps.t[:count]
            self._states += [np.array(steps.y[:count])] if count else []
        elif (stop := self._t_eval.searchsorted(end)) > self._done:
            rows, self._done = slice(self._done, stop), stop
            times = self._t_eval[rows]
            within = np.searchsorted(steps.t, times, "right") - 1
            self._rows[rows] = states_at(self._run, steps, within, times)

    def finish(self, t: float, y: Array) -> tuple[Array, Array]:
        """Return the times and the real states in rows, for a run that ends at `t`."""
        if self._t_eval is not None:
            stop = self._t_eval.searchsorted(t, "right")
            self._rows[self._done : stop] = y
            return self._t_eval[:stop], self._rows[:stop]
        times, states = np.array([*self._times, t]), np.vstack([*self._states, y])
        if jumps := self._problem.impulses.times:
            places = times.searchsorted(jumps)
            times = np.insert(times, places, jumps)
            states = np.insert(states, places, self._problem.impulses.before, axis=0)
        return times, states

    def trajectory(self, t: float, y: Array) -> Trajectory | None:
        """Return the steps up to the end, if the past has kept any."""
        problem = self._problem
        steps = problem.past.finished()
        rows = slice(*steps.t.searchsorted([problem.t0, t]))
        record = Record(*(column[rows].copy() for column in steps))
        return Trajectory(record, t, y.copy(), problem.dtype) if len(record.t) else None
