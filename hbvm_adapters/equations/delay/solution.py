"""The dense output of `solve_dde`, which can be the history of another run."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import storage
from ...backends import Array
from ...engine.state import Record
from .history import History
from .past import states_at


class Trajectory:
    """Real steps, and the time and the real state at which they end.

    Where the solution jumps, its value is the one after the jump.
    """

    def __init__(
        self, record: Record, t_max: float, y_end: Array, dtype: np.dtype
    ) -> None:
        self.record, self._y_end, self.dtype = record, y_end, dtype
        self.t_min, self.t_max = float(record.t[0]), t_max

    def __call__(self, t: Array) -> Array:
        """Return the user's states, with shape (n,) or (n, m)."""
        times = np.array(t, float, ndmin=1)
        states = states_at(self.record, times)
        states[times == self.t_max] = self._y_end
        states = states.view(self.dtype).T
        return states if np.ndim(t) else states[:, 0]

    def __reduce__(self) -> storage.Reduced:
        ending = {"t_max": self.t_max, "y_end": self._y_end, "dtype": self.dtype.str}
        return storage.reduce("delay steps", **ending, **self.record._asdict())


def restore_trajectory(
    t_max: float, y_end: Array, dtype: str, **record: Any
) -> Trajectory:
    """Rebuild a stored trajectory."""
    return Trajectory(Record(**record), t_max, y_end, np.dtype(dtype))


class Ending(NamedTuple):
    """What a run that goes on from the end of another needs besides its steps.

    Attributes
    ----------
    breakpoints : array_like
        Rows of `Points`. Results of earlier releases have no lengths.
    events : list of tuple
        As from `Impulses.ending`.
    fixed : bool
        Whether the steps were.
    y0 : ndarray or None
        The state at its start, before any impulse there.
    """

    breakpoints: Any
    events: Any = ()
    fixed: bool = False
    y0: Array = None


class DelaySolution:
    """The solution of a delay equation at any time up to the end of its run.

    Attributes
    ----------
    ts : ndarray
        The ends of the steps.
    t_min, t_max : float
        The start and the end of the run. Before `t_min` the solution is the history.

    Notes
    -----
    At the time of an impulse, the value is the one after it.
    """

    # Stored results of format 1 lack these attributes.
    _events: Any = ()
    _y0: Array = None
    _fixed = False

    def __init__(
        self, history: History, ts: Array, steps: Trajectory | None, ending: Ending
    ) -> None:
        # Keep a chain of runs flat, however long it gets.
        first, runs = earlier_runs(history, ts[0])
        runs += [] if steps is None else [steps]
        self._fill(ts, first, runs, ending, history.dtype)

    def _fill(
        self,
        ts: Array,
        history: History,
        runs: list[Any],
        ending: Ending,
        dtype: np.dtype,
    ) -> None:
        # Pickles of format 1 set these attributes by name; see `storage`.
        self.ts, self.t_min, self.t_max = ts, float(ts[0]), float(ts[-1])
        self._history, self._runs = history, runs
        self._breakpoints, self._events, self._fixed, self._y0 = ending
        self._starts = np.array([run.t_min for run in runs])
        self._dtype = dtype

    def __reduce__(self) -> storage.Reduced:
        return storage.reduce(
            "delay solution",
            ts=self.ts,
            runs=self._runs,
            breakpoints=self._breakpoints,
            events=self._events,
            fixed=self._fixed,
            y0=self._y0,
            size=self._history.size,
            dtype=self._dtype.str,
            history=self._history.source,
            # A complex run may continue a real one.
            history_dtype=self._history.dtype.str,
            precise=self._history.precise,
        )

    def __call__(self, t: ArrayLike) -> Array:
        """Evaluate the solution.

        Parameters
        ----------
        t : float or array_like, shape (m,)

        Returns
        -------
        ndarray, shape (n,) or (n, m)
        """
        t = np.asarray(t, dtype=float)
        if t.ndim > 1:
            raise ValueError("`t` must be a float or a 1-D array.")
        runs = self._starts.searchsorted(t, side="right") - 1
        if t.ndim == 0:
            return self._runs[runs](t) if runs >= 0 else self._history(float(t))
        states = np.empty((self._history.size, len(t)), self._dtype)
        for run in np.unique(runs).tolist():
            times = t[runs == run]
            states[:, runs == run] = (
                self._runs[run](times) if run >= 0 else self._history.rows(times).T
            )
        return states


def restore_solution(
    ts: Array,
    runs: list[Any],
    breakpoints: Any,
    size: int,
    dtype: str,
    history: Any,
    history_dtype: str,
    precise: bool = False,
    **ending: Any,
) -> DelaySolution:
    """Rebuild a stored solution."""
    past = History("history", history, np.empty(size, history_dtype), precise)
    solution = object.__new__(DelaySolution)
    solution._fill(ts, past, runs, Ending(breakpoints, **ending), np.dtype(dtype))
    return solution


def earlier_runs(history: History, t0: float) -> tuple[History, list[Any]]:
    """Split a history into the user's first, and the runs from there up to `t0`."""
    if not isinstance(earlier := history.source, DelaySolution):
        return history, []
    return earlier._history, [run for run in earlier._runs if run.t_min < t0]


def ending_of(history: object, t0: float) -> Ending:
    """Return what the history, if it is an earlier run, has left for one from `t0`."""
    if not isinstance(history, DelaySolution):
        return Ending(np.empty((0, 3)))
    if t0 - history.t_max > 32 * np.spacing(abs(t0)):
        raise ValueError(
            f"`history` is a solution that ends at t = {history.t_max!r}, before the "
            f"start of `t_span`, {t0!r}."
        )
    points = np.array(history._breakpoints, float)
    points = points[points[:, 0] < t0] if len(points) else np.empty((0, 3))
    return Ending(
        points, history._events if t0 >= history.t_max else (), history._fixed
    )


def state_before(solution: DelaySolution, t: float) -> Array:
    """Return the state at `t` before any impulse there."""
    if t == solution.t_min and solution._y0 is not None:
        return solution._y0
    inside = solution.t_min < t < solution.t_max
    return solution(math.nextafter(t, -math.inf) if inside else t)


def neighbours(history: object, t: float) -> list[tuple[float, Array]]:
    """Return points just before and after `t`, if it is in a step of an earlier run."""
    if not (isinstance(history, DelaySolution) and history.t_min < t < history.t_max):
        return []
    end = history.ts.searchsorted(t, "right")
    start, last = history.ts[end - 1], math.nextafter(history.ts[end], -math.inf)
    times = (float(t + 1e-3 * (x - t)) for x in (start, last))
    return [(time, history(time)) for time in times]


def record_of(run: Any, dtype: np.dtype) -> Record:
    """Return the real steps of a run, for a state of the given type.

    A stored result may hold an `OdeSolution` in place of a `Trajectory`.
    """
    if isinstance(run, Trajectory):
        record, own = run.record, run.dtype
    else:
        steps, own = [x._step for x in run.interpolants], run.interpolants[0]._dtype
        s = max(x.gamma.shape[1] for x in steps)
        rows = [
            (
                x.t,
                x.t_low,
                x.h,
                x.y,
                np.pad(x.gamma, [(0, 0), (0, s - x.gamma.shape[1])]),
            )
            for x in steps
        ]
        record = Record(*map(np.array, zip(*rows, strict=True)))
    if own == dtype:
        return record
    # A complex run may continue a real one.
    y, gamma = (x.repeat(2, axis=1) for x in (record.y, record.gamma))
    y[:, 1::2] = gamma[:, 1::2] = 0
    return record._replace(y=y, gamma=gamma)
