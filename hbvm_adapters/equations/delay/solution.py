"""The dense output of `solve_dde`, which can be the history of another run."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import storage
from ...backends import Array
from .history import History
from .trajectory import Trajectory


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

    def __init__(
        self,
        history: History,
        ts: Array,
        steps: Trajectory | None,
        breakpoints: list[tuple[float, int]],
    ) -> None:
        # Keep a chain of runs flat, however long it gets.
        first, runs = earlier_runs(history, ts[0])
        runs += [] if steps is None else [steps]
        self._fill(ts, first, runs, breakpoints, history.dtype)

    def _fill(
        self,
        ts: Array,
        history: History,
        runs: list[Any],
        breakpoints: list[tuple[float, int]],
        dtype: np.dtype,
    ) -> None:
        # Pickles of format 1 set these attributes by name; see `storage`.
        self.ts, self.t_min, self.t_max = ts, float(ts[0]), float(ts[-1])
        self._history, self._runs, self._breakpoints = history, runs, breakpoints
        self._starts = np.array([run.t_min for run in runs])
        self._dtype = dtype

    def __reduce__(self) -> storage.Reduced:
        return storage.reduce(
            "delay solution",
            ts=self.ts,
            runs=self._runs,
            breakpoints=self._breakpoints,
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
    breakpoints: list[tuple[float, int]],
    size: int,
    dtype: str,
    history: Any,
    history_dtype: str,
    precise: bool = False,
) -> DelaySolution:
    """Rebuild a stored solution."""
    past = History("history", history, np.empty(size, history_dtype), precise)
    solution = object.__new__(DelaySolution)
    solution._fill(ts, past, runs, breakpoints, np.dtype(dtype))
    return solution


def earlier_runs(history: History, t0: float) -> tuple[History, list[Any]]:
    """Split a history into the user's first, and the runs from there up to `t0`."""
    if not isinstance(earlier := history.source, DelaySolution):
        return history, []
    return earlier._history, [run for run in earlier._runs if run.t_min < t0]


def inherited_breakpoints(history: object, t0: float) -> list[tuple[float, int]]:
    """Return the discontinuities of a history that an earlier run made."""
    if not isinstance(history, DelaySolution):
        return []
    if t0 - history.t_max > 32 * np.spacing(abs(t0)):
        raise ValueError(
            f"`history` is a solution that ends at t = {history.t_max!r}, before the "
            f"start of `t_span`, {t0!r}."
        )
    return [point for point in history._breakpoints if point[0] < t0]
