"""The steps of one run, as a function of time."""

from typing import Any

import numpy as np

from ... import storage
from ...backends import Array
from ...engine.state import Record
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


def joined(parts: list[Any]) -> Record:
    """Put steps, which have the fields of `Record`, into one record."""
    widest = max(np.shape(part.gamma)[2] for part in parts)

    def padded(gamma: Array) -> Array:
        if gamma.shape[2] == widest:
            return gamma
        return np.pad(gamma, [(0, 0), (0, 0), (0, widest - gamma.shape[2])])

    t, t_low, h, y = (np.concatenate([part[j] for part in parts]) for j in range(4))
    gamma = np.concatenate([padded(np.asarray(part.gamma)) for part in parts])
    return Record(t, t_low, h, y, gamma)


def record_of(run: Any, dtype: np.dtype) -> Record:
    """Return the real steps of a run, for a state of the given type.

    A stored result may hold an `OdeSolution` in place of a `Trajectory`.
    """
    if isinstance(run, Trajectory):
        record, own = run.record, run.dtype
    else:
        steps, own = [x._step for x in run.interpolants], run.interpolants[0]._dtype
        record = joined(
            [Record([x.t], [x.t_low], [x.h], [x.y], [x.gamma]) for x in steps]
        )
    if own == dtype:
        return record
    # A complex run may continue a real one.
    y, gamma = (x.repeat(2, axis=1) for x in (record.y, record.gamma))
    y[:, 1::2] = gamma[:, 1::2] = 0
    return record._replace(y=y, gamma=gamma)
