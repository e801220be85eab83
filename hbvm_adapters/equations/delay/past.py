"""The steps that a delay equation has taken."""

import math
from typing import Any

import numpy as np

from ...backends import Array, numpy_ops
from ...engine import polynomial
from ...engine.state import Record, blank_record
from .lookup import read, read_slopes

# A constant history is one step, which starts this long ago.
_FOREVER = 1e300
# Bounds the temporaries of one look-up in NumPy to 8 MB.
_MOST_NUMBERS = 2**20


def states_at(record: Record, times: Array) -> Array:
    """Return the states at `times`, shape (q, n), exactly at the starts of steps."""
    _, n, s = record.gamma.shape
    states, block = np.empty((len(times), n)), _MOST_NUMBERS // max(n * s, 1) + 1
    for first in range(0, len(times), block):
        when = times[first : first + block]
        states[first : first + block] = read(numpy_ops, record, when, when, 0.0, 0.0)
    rows = np.maximum(record.t.searchsorted(times, "right") - 1, 0)
    on_mesh = record.t[rows] == times
    states[on_mesh] = record.y[rows[on_mesh]]
    return states


class Past:
    """A growing record of real steps, which forgets those older than `memory`.

    A step holds until the next one starts, which may be before its own end.

    Attributes
    ----------
    record : Record
    count : int
        The finished steps. The row after them is for the step in progress.
    origin : float
        Before this time, the history must be asked.
    memory : float
    """

    def __init__(self, n: int, s: int, t0: float) -> None:
        self.record = blank_record(np, 2, n, s, float)
        self.count, self.origin, self.memory = 0, t0, math.inf
        self._settled = t0
        self._series: dict[int, tuple[float, float, Array]] = {}

    def begin(self, constant: Array | None, earlier: list[Record], t0: float) -> None:
        """Record a `constant` history, if there is one, and `earlier` runs up to t0."""
        if constant is not None:
            gamma = np.zeros((1, len(constant), 1))
            self._write(Record([-_FOREVER], [0.0], [_FOREVER], [constant], gamma))
        for run in earlier:
            self.extend(run)
        self.truncate(t0)
        if self.count:
            self.origin = -math.inf if constant is not None else self.record.t.item(0)

    def settle(self, t: float) -> None:
        """Note that nothing earlier than `memory` before `t` will be read again."""
        self._settled = t

    def reserve(self, rows: int) -> None:
        """Make room for more steps, and for one in progress after them."""
        record, count = self.record, self.count
        if count + rows < len(record.t):
            return
        since = self._settled - self.memory
        first = max(int(record.t[:count].searchsorted(since)) - 2, 0)
        count -= first
        if 2 * count + rows >= len(record.t):
            _, n, s = record.gamma.shape
            self.record = blank_record(np, 4 * count + 2 * rows + 16, n, s, float)
        for new, old in zip(self.record, record, strict=True):
            new[:count] = old[first : first + count]
        self.record.t[count:] = math.inf
        self.count, self._series = count, {}

    def extend(self, steps: Any) -> None:
        """Record steps, which have the fields of `Record`, in place of any later."""
        self.truncate(steps.t[0])
        self._write(steps)

    def _write(self, steps: Any) -> None:
        count = len(steps.h)
        self.reserve(count)
        record, rows = self.record, slice(self.count, self.count + count)
        for column, values in zip(record[:4], steps, strict=False):
            column[rows] = values[:count]
        gamma = np.asarray(steps.gamma[:count])
        record.gamma[rows, :, : gamma.shape[2]] = gamma
        record.gamma[rows, :, gamma.shape[2] :] = 0
        self.count += count
        record.t[self.count] = math.inf

    def adopt(self, count: int) -> None:
        """Count as finished the steps that a loop has written into the record."""
        self.count += count
        self.record.t[self.count] = math.inf

    def truncate(self, t: float) -> None:
        """Forget the steps that start at `t` or later."""
        old, times = self.count, self.record.t
        if old and times[old - 1] >= t:
            self.count = int(times[:old].searchsorted(t))
            for row in range(self.count, old):
                self._series.pop(row, None)
        times[self.count : old + 1] = math.inf

    def enter(self, span: Any, gamma: Array) -> None:
        """Write the step in progress."""
        record, row, s = self.record, self.count, gamma.shape[1]
        record.t[row], record.t_low[row], record.h[row] = span.t, span.t_low, span.h
        record.y[row], record.gamma[row, :, :s] = span.y, gamma
        record.gamma[row, :, s:] = 0

    def append(self, span: Any, gamma: Array) -> None:
        """Record one step."""
        self.reserve(1)
        self.enter(span, gamma)
        self.adopt(1)

    def finished(self) -> Record:
        """Return views of the finished steps."""
        return Record(*(column[: self.count] for column in self.record))

    def read(self, when: Array, t: Array, t_low: float, offset: Array) -> Array:
        """Return finished states at ``t + t_low + offset``; see `lookup.read`."""
        self.record.t[self.count] = math.inf
        return read(numpy_ops, self.record, when, t, t_low, offset)

    def read_slopes(self, when: Array, t: Array, t_low: float, offset: Array) -> Array:
        """Return the derivatives of what `read` does."""
        self.record.t[self.count] = math.inf
        return read_slopes(numpy_ops, self.record, when, t, t_low, offset)

    def states(self, times: Array) -> Array:
        """Return the finished states at `times`, shape (q, n)."""
        return states_at(self.finished(), times)

    def state(self, t: float) -> Array:
        """Return one finished state, ten times as fast as `states` would."""
        record = self.record
        row = min(int(record.t.searchsorted(t, "right")), self.count) - 1
        if row not in self._series:
            series = polynomial.series(numpy_ops, record.gamma[row])
            series[:, 0] += record.y[row]
            self._series[row] = record.t.item(row), 2 / record.h.item(row), series
        start, scale, series = self._series[row]
        return series.dot(numpy_ops.legendre((t - start) * scale - 1, series.shape[1]))
