"""The solution of a delay equation so far, which Python and machine code both read."""

import math
from enum import IntEnum, auto
from typing import Any

import numpy as np

from ...backends import Array, numpy_ops
from ...backends.native.shared import address_of
from ...engine.polynomial import MOST_NUMBERS, increment
from ...engine.state import Record
from ..function import real_view
from .history import Start
from .jacobian import Band
from .lookup import locate, look_up, read

COLUMNS = 64
"""The most columns that are shifted at a time."""

# A constant history is one step, which starts this long ago.
_FOREVER = 1e300
# There is room for this many coefficients from the start.
_FIRST_NUMBERS = 2**13
# The compiled loop evaluates no more states than this at a time.
_MOST_STAGES = 512


class Slot(IntEnum):
    """The numbers by which a caller tells the look-ups of a function what to read."""

    # The row of the step in progress.
    LAST = 0
    # The `Band`, and whether that or `Past.floors` is in force.
    LOW = auto()
    HIGH = auto()
    MOMENT = auto()
    ADJUST = auto()
    # Machine code keeps what it has read until `EPOCH` changes. `TURN` counts its reads
    # in one evaluation.
    EPOCH = auto()
    TURN = auto()
    # Whether the machine code of the history has declined a time.
    DECLINED = auto()


def states_at(record: Record, times: Array) -> Array:
    """Return the states at `times`, shape (q, n), exactly at the starts of steps."""
    _, n, s = record.gamma.shape
    states, block = np.empty((len(times), n)), max(MOST_NUMBERS // max(n * s, 1), 1)
    for first in range(0, len(times), block):
        when = times[first : first + block]
        row, c = locate(numpy_ops, record, when, when, 0.0, 0.0)
        inner = read(numpy_ops, record, row, c, False)
        on_mesh = (record.t[row] == when)[:, None]
        states[first : first + block] = np.where(on_mesh, record.y[row], inner)
    return states


def _room(rows: int, n: int, s: int) -> Record:
    """Return a record whose rows must be written before they are read."""
    t, t_low, h = np.empty((3, rows))
    return Record(t, t_low, h, np.empty((rows, n)), np.empty((rows, n, s)))


class Past:
    """The history, and a growing record of real steps that forgets the oldest.

    A step holds until the next one starts, which may be before its own end. The row
    after the finished steps is for the one in progress.

    Attributes
    ----------
    history, slope : History
    record : Record
    count : int
        The finished steps.
    origin : float
        Before this time, the history is asked.
    memory : float
        How far back from the last step the record must reach.
    header : ndarray
        Indexed by `Slot`.
    offsets : ndarray
        Those of the states that are being evaluated; see `lookup`.
    shifts : ndarray, shape (1, n, COLUMNS)
        What the `Band` adds for each of them.
    floors : ndarray, shape (1, n)
        Negative values down to these are read as 0.
    addresses : ndarray
        Those of the last four, and of the columns of the record.
    cache : dict
        What Python has read in this epoch.
    """

    def __init__(self, start: Start, s: int) -> None:
        t0, y0, self.history, earlier, self.slope = start
        n = len(real_view(y0))
        s = max([s, *(run.gamma.shape[2] for run in earlier)])
        self.record = _room(_FIRST_NUMBERS // max(n * s, 8) + 8, n, s)
        self.count, self.memory = 0, math.inf
        self.header, self.offsets = np.zeros(len(Slot)), np.zeros(_MOST_STAGES)
        self.shifts, self.floors = np.zeros((1, n, COLUMNS)), np.zeros((1, n))
        self.addresses = np.zeros(4 + len(self.record), np.uint64)
        self.cache: dict[Any, Any] = {}
        self._publish()
        self.origin = earlier[0].t.item(0) if earlier else t0
        if not (callable(self.history.source) or self.slope.varies):
            y, gamma = real_view(self.history(t0)), np.zeros((1, n, 1))
            self.extend(Record([-_FOREVER], [0.0], [_FOREVER], [y], gamma))
            self.origin = -math.inf
        for run in earlier:
            self.extend(run)
        self.truncate(t0)

    def _publish(self) -> None:
        shared = self.header, self.offsets, self.shifts, self.floors, *self.record
        self.addresses[:] = [address_of(array) for array in shared]

    def reserve(self, rows: int) -> None:
        """Make room for more steps, and for one in progress after them."""
        record, count = self.record, self.count
        if count + rows < len(record.t):
            return
        since = record.t[max(count - 1, 0)] - self.memory if count else 0.0
        first = max(int(record.t[:count].searchsorted(since)) - 2, 0)
        count -= first
        if 2 * count + rows >= len(record.t):
            _, n, s = record.gamma.shape
            self.record = _room(4 * count + 2 * rows + 16, n, s)
            self._publish()
        for new, old in zip(self.record, record, strict=True):
            new[:count] = old[first : first + count]
        self.count = count

    def extend(self, steps: Any) -> None:
        """Record steps, which have the fields of `Record`, in place of any later."""
        self.truncate(steps.t[0])
        count = len(steps.h)
        self.reserve(count)
        record, rows = self.record, slice(self.count, self.count + count)
        for column, values in zip(record[:4], steps, strict=False):
            column[rows] = values[:count]
        gamma = np.asarray(steps.gamma[:count])
        record.gamma[rows, :, : gamma.shape[2]] = gamma
        record.gamma[rows, :, gamma.shape[2] :] = 0
        self.count += count

    def truncate(self, t: float) -> None:
        """Forget the steps that start at `t` or later."""
        if self.count and self.record.t[self.count - 1] >= t:
            self.count = int(self.record.t[: self.count].searchsorted(t))

    def finished(self) -> Record:
        """Return views of the finished steps."""
        return Record(*(column[: self.count] for column in self.record))

    def renew(self) -> None:
        """Forget what has been read, since the steps or the history may change."""
        header = self.header
        header[Slot.EPOCH] += 1
        header[Slot.LAST], header[Slot.DECLINED], self.cache = self.count, 0, {}

    def enter(self, span: Any, c: Array, gamma: Array) -> None:
        """Prepare to evaluate the fractions `c` of the step in progress."""
        record, row, s = self.record, self.count, gamma.shape[1]
        record.t[row], record.t_low[row], record.h[row] = span.t, span.t_low, span.h
        record.y[row], record.gamma[row, :, :s] = span.y, gamma
        record.gamma[row, :, s:] = 0
        self._set_offsets(row, span.h * c)

    def revisit(self, times: Array) -> None:
        """Prepare to evaluate at `times` within the finished steps."""
        self.renew()
        self._set_offsets(self.count - 1, times - self.record.t[self.count - 1])

    def _set_offsets(self, last: int, offsets: Array) -> None:
        # Machine code reads whole vectors, whose spare lanes repeat the first.
        count = len(offsets)
        if count + COLUMNS > len(self.offsets):
            self.offsets = np.zeros(2 * count + COLUMNS)
            self._publish()
        self.offsets[:count], self.offsets[count : count + COLUMNS] = (
            offsets,
            offsets[0],
        )
        self.header[Slot.LAST], self.header[Slot.TURN] = last, 0

    def read(self, times: Array, lags: Array, slope: bool = False) -> Array:
        """Return the states or slopes `lags` (k, m) before the k `times`: (k, m, n)."""
        record, last = self.record, int(self.header[Slot.LAST])
        offset = (self.offsets[: len(times), None] - lags).ravel()
        key = record.t[last], record.h[last], times.tobytes(), offset.tobytes()
        kept, reading = self.cache.get(slope, (None, None))
        if kept != key:
            step = Record(*(column[last] for column in record))
            source = self.slope if slope else self.history

            def history(when: Array, early: Array) -> Array:
                rows = np.zeros((len(when), len(step.y)))
                rows[early] = real_view(source.rows(when[early]))
                return rows

            when = (times[:, None] - lags).ravel()
            known = record._replace(t=record.t[: last + 1])
            reading = look_up(
                numpy_ops, known, history, self.origin, step, when, offset, slope
            )
            self.cache[slope] = key, reading
        values = np.ascontiguousarray(reading.values(numpy_ops, record.gamma[last]))
        return values.reshape(*lags.shape, record.y.shape[1])

    def state(self, t: float) -> tuple[Array, bool]:
        """Do as `read` does for one time, in a tenth of the time.

        Also tells whether the state is final, or lies in the step in progress.
        """
        if t < self.origin:
            return real_view(self.history(t)), True
        record, last = self.record, int(self.header[Slot.LAST])
        row = max(int(record.t[: last + 1].searchsorted(t, "right")) - 1, 0)
        y, gamma = record.y[row], record.gamma[row]
        if not (c := (t - record.t.item(row)) / record.h.item(row)):
            return y.copy(), True
        return y + increment(numpy_ops, gamma, c), row < last

    def adjusted(self, values: Array, lags: Array, columns: Any) -> Array:
        """Apply the band and the floors to states (..., n), read for some `columns`."""
        header = self.header
        if header[Slot.HIGH]:
            band = Band(*header[Slot.LOW : Slot.ADJUST])
            values = band.shifted(numpy_ops, values, lags, self.shifts[0].T[columns])
        return floored(numpy_ops, values, self.floors[0])


def floored(ops: Any, values: Array, floors: Array) -> Array:
    """Return 0 for the negative `values` down to `floors`."""
    return ops.xp.where((values < 0) & (values >= floors), 0.0, values)
