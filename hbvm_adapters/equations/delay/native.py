"""`lookup` as machine code, which a compiled function calls for each entry it reads.

The step in progress is the last row of the record, so it needs no case of its own.
"""

import ctypes
from enum import IntEnum, auto
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array
from ...backends.native import cache, machine
from ...backends.native.arrays import (
    Memory,
    N,
    Staged,
    allocate,
    in_memory,
    lift,
    scalar,
    where,
    write,
)
from ...backends.native.code import Module, Size, Staging, padded
from ...backends.native.gather import Column, any_lane, gathered_dot, pointer_to
from ...backends.native.machine import LANES
from ...backends.native.ops import NativeOps
from ...backends.native.program import add_measure, measured
from ...backends.native.shared import address_of
from ...compiler.graph.nodes import PASSED, SLOPE
from ...engine.polynomial import slope_basis, value_basis
from ...engine.state import Record
from .lookup import locate
from .past import Past

# The doubles that are kept of a read: its times, its values and a key.
_KEPT_SIZE = 2 * LANES + 1
# Reads are kept for up to this many stages, and up to 36 MB.
_KEPT_STAGES = 128
_MOST_KEPT = 2**18


class Slot(IntEnum):
    """The entries at the head of the work space. Addresses are held as doubles."""

    ROUTINE = 0
    UNKNOWNS = auto()
    # The addresses of the record's columns, and the row of the step in progress.
    T = auto()
    T_LOW = auto()
    H = auto()
    Y = auto()
    GAMMA = auto()
    LAST = auto()
    # The address of the stages' exact times, less the start of that step.
    OFFSETS = auto()
    # Whether the last read may be reused.
    CURRENT = auto()
    # The address of the values that earlier sweeps have read, how many fit there, which
    # read of this sweep is next, and a number that changes with every call from Python.
    KEPT = auto()
    KEPT_COUNT = auto()
    TURN = auto()
    EPOCH = auto()
    # Before this time, kernels give the history and its slope. They may decline.
    ORIGIN = auto()
    HISTORY = auto()
    HISTORY_NUMBERS = auto()
    HISTORY_SCRATCH = auto()
    SLOPE = auto()
    SLOPE_NUMBERS = auto()
    SLOPE_SCRATCH = auto()
    DECLINED = auto()
    # Whether to adjust what is read, and the address of two states for that. Negative
    # values down to the first become 0. A lag below SHORT adds the present state less
    # the second, and sets LAGGED.
    ADJUST = auto()
    ADJUSTMENTS = auto()
    SHORT = auto()
    LAGGED = auto()
    # The address and the number of the times that a read of the kind PASSED counts.
    WATCHED = auto()
    WATCHED_COUNT = auto()


class _Place(NamedTuple):
    """Where the last read was, kept for the other components.

    `flags` holds its kind, whether all lanes are in one row, and whether any is early.
    """

    when: Memory
    offset: Memory
    start: Memory
    basis: Memory
    history: Memory
    flags: Column


class _Routine:
    """What both routines do, while their code is being generated."""

    def __init__(self, code: Staging, s: int) -> None:
        self.code, self.ops, self._s = code, NativeOps(code), s
        self.header = header = Column(code, code.allocate(Size(padded(max(Slot) + 1))))
        self.n = header[Slot.UNKNOWNS]
        columns = (self.table(slot) for slot in range(Slot.T, Slot.LAST))
        self.record = Record(*columns)
        self.record.t.length = header[Slot.LAST] + 1

    def table(self, slot: int) -> Column:
        return Column(self.code, pointer_to(self.header[slot]))

    def when(self, test: Staged, action: Any) -> None:
        self.ops.branch(test, action, lambda: None)

    def change(self, index: Staged, basis: Staged, same: Staged) -> Any:
        """Return u - y of the entries `index` of the record's states."""
        return gathered_dot(self.record.gamma, index * self._s, basis, same)


class _Read(_Routine):
    """The routine that `Lookup` describes."""

    def __init__(self, module: Module, s: int) -> None:
        code = Staging(module, "read", "ptr %operands, i64 %lane, i64 %kind")
        super().__init__(code, s)
        header, operands = self.header, Column(code, "%operands")
        self._when, self._lag, component, present = (
            operands.onward(j * LANES).vector() for j in range(4)
        )
        when, offset, start, basis, history = (
            allocate(code, rows, LANES) for rows in (None, None, None, s, N)
        )
        flags = Column(code, code.allocate(Size(LANES)))
        self._place = _Place(when, offset, start, basis, history, flags)
        kind = scalar(code, code.value("sitofp i64 %kind to double"))
        self._slope = kind == SLOPE

        def passed() -> Any:
            watched = self.table(Slot.WATCHED)
            watched.length = header[Slot.WATCHED_COUNT]
            return watched.search(self._when)

        def read() -> Any:
            value = self._kept_or_new(component[0], kind)
            return self.ops.branch(
                self._slope,
                lambda: value,
                lambda: self._state(value, component[0], present),
            )

        value = self.ops.branch(kind == PASSED, passed, read)
        write([(Memory("%operands", LANES), value)])
        add_measure(code)

    def _vector(self, memory: Memory) -> Any:
        return in_memory(self.code, None, LANES, memory)

    def _kept_or_new(self, component: Staged, kind: Staged) -> Any:
        """Reuse what the same read has found in the last sweep, if it is finished."""
        header, when, turn = self.header, self._when, self.header[Slot.TURN]
        header[Slot.TURN] = self.ops.minimum(turn + 1, header[Slot.KEPT_COUNT] - 1)
        times = self.table(Slot.KEPT).onward(turn * _KEPT_SIZE)
        values, keys = times.onward(LANES), times.onward(2 * LANES)
        key = (2 * header[Slot.EPOCH] + kind) * self.n + component

        def new() -> Any:
            value = self._new(component, kind)
            write(
                [
                    (Memory(x.pointer, LANES), y)
                    for x, y in [(times, when), (values, value)]
                ]
            )
            pending = (when >= self.record.t[header[Slot.LAST]]) & (when < inf)
            keys[0] = where(any_lane(pending), -1.0, key)
            return value

        differs = any_lane(times.vector() != when) | (keys[0] != key)
        return self.ops.branch(differs, new, values.vector)

    def _new(self, component: Staged, kind: Staged) -> Any:
        code, header, place = self.code, self.header, self._place
        offsets = code.offset(self.table(Slot.OFFSETS).pointer, "%lane")
        self._offset = Column(code, offsets).vector() - self._lag
        moved = self._when != self._vector(place.when)
        moved = any_lane(moved | (self._offset != self._vector(place.offset)))
        stale = moved | (header[Slot.CURRENT] == 0) | (place.flags[0] != kind)
        self.when(stale, lambda: self._locate(kind))
        return self._entry(component)

    def _locate(self, kind: Staged) -> None:
        ops, header, record, place = self.ops, self.header, self.record, self._place
        when, last, s = self._when, header[Slot.LAST], self._s
        early = when < header[Slot.ORIGIN]
        start = record.t[last], record.t_low[last]
        row, c = locate(ops, record, when, *start, self._offset, early | (when == inf))
        ops.branch(
            self._slope,
            lambda: write([(place.basis, slope_basis(ops, c, s) / record.h[row])]),
            lambda: write([(place.basis, value_basis(ops, c, s))]),
        )
        write(
            [
                (place.when, when),
                (place.offset, self._offset),
                (place.start, row * self.n),
            ]
        )
        header[Slot.CURRENT], place.flags[0] = 1.0, kind
        place.flags[1] = where(any_lane(row != row[0]), 0.0, 1.0)
        place.flags[2] = where(any_lane(early), 1.0, 0.0)
        self.when(any_lane(early), lambda: self._call_history(early))

    def _call_history(self, early: Staged) -> None:
        code, header, out = self.code, self.header, self._place.history.pointer
        # The other lanes repeat a time that is asked for anyway.
        spare = self.ops.largest(where(early, self._when, -inf))
        times = allocate(code, None, LANES)
        write([(times, where(early, self._when, spare))])
        first = where(self._slope, float(Slot.SLOPE), float(Slot.HISTORY))
        function, *own = (pointer_to(header[first + j]) for j in range(3))
        pointers = ", ".join(f"ptr {p}" for p in (*own, times.pointer, out, out))
        status = code.value(f"call i64 {function}({pointers}, i64 {LANES}, double 1.0)")
        declined = scalar(code, code.value(f"icmp ne i64 {status}, 0"), True)
        header[Slot.DECLINED] = where(declined, 1.0, header[Slot.DECLINED])

    def _entry(self, component: Staged) -> Any:
        ops, code, header, place = self.ops, self.code, self.header, self._place
        index, same = self._vector(place.start) + component, place.flags[1] != 0
        value = self.change(index, in_memory(code, self._s, LANES, place.basis), same)

        def with_history() -> Any:
            history = Column(code, place.history.pointer).onward(component * LANES)
            return where(self._when < header[Slot.ORIGIN], history.vector(), value)

        y = self.record.y
        start = ops.branch(
            same, lambda: y[index[0]] + np.zeros(LANES), lambda: y[index]
        )
        value = value + where(self._slope, 0.0, start)
        return ops.branch(place.flags[2] != 0, with_history, lambda: value)

    def _state(self, value: Any, component: Any, present: Any) -> Any:
        found = self.ops.branch(
            self.header[Slot.ADJUST] != 0,
            lambda: self._adjusted(value, component, present),
            lambda: value,
        )
        return where((self._lag <= 0) | (self._when == inf), present, found)

    def _adjusted(self, value: Any, component: Any, present: Any) -> Any:
        header, adjustments = self.header, self.table(Slot.ADJUSTMENTS)
        short = (self._lag > 0) & (self._lag < header[Slot.SHORT])
        header[Slot.LAGGED] = where(any_lane(short), 1.0, header[Slot.LAGGED])
        value = where(short, value + (present - adjustments[self.n + component]), value)
        return where((value < 0) & (value >= adjustments[component]), 0.0, value)


class _Fill(_Routine):
    """Writes the states at `blocks` vectors of times into the rows of a matrix."""

    def __init__(self, module: Module, s: int) -> None:
        code = Staging(module, "fill", "ptr %times, i64 %blocks, ptr %out")
        super().__init__(code, s)
        code.repeat(0, "%blocks", self._block)

    def _block(self, number: str) -> None:
        code, ops, record = self.code, self.ops, self.record
        first = scalar(code, code.value(f"sitofp i64 {number} to double")) * LANES
        when = Column(code, "%times").onward(first).vector()
        row, c = locate(ops, record, when, when, 0.0, 0.0)
        basis, same = value_basis(ops, c, self._s), ops.negate(any_lane(row != row[0]))
        on_mesh = when == record.t[row]

        def component(i: str) -> None:
            j = scalar(code, code.value(f"sitofp i64 {i} to double"))
            index = row * self.n + j
            value = record.y[index] + where(
                on_mesh, 0.0, self.change(index, basis, same)
            )
            out = Column(code, "%out").onward(first * self.n + j)
            for lane in range(LANES):
                out[lift(code, float(lane)) * self.n] = value[lane]

        code.repeat(0, N, component)


class _Code:
    """The routines for polynomials of degree `s`."""

    def __init__(self, s: int) -> None:
        def build() -> bytes:
            module = Module()
            _Read(module, s)
            _Fill(module, s)
            return machine.assemble(str(module))

        self._library = library = cache.library(f"past {s}", build)
        # `fill` needs no more room than `read`.
        self.work, self.read = measured(library), library.address("read")
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        entry = ctypes.PYFUNCTYPE(None, pointer, integer, pointer, pointer, integer)
        self.fill = entry(library.address("fill"))


@lru_cache(maxsize=32)
def _code(s: int, processor: machine.Processor) -> _Code:
    return _Code(s)


class CompiledPast:
    """A `Past` as machine code sees it.

    Parameters
    ----------
    past : Past
    histories : list
        The kernels of the history and of its slope, as far as they are needed.
    reads : int
        How many entries one evaluation reads.

    Attributes
    ----------
    header : ndarray
        Indexed by `Slot`.
    adjustments : ndarray, shape (2, n)
    """

    def __init__(self, past: Past, histories: list[Any], reads: int) -> None:
        _, self._n, s = past.record.gamma.shape
        self.past, self.histories = past, histories
        self._code = code = _code(s, machine.processor())
        self.header = header = np.zeros(code.work.fixed + self._n * code.work.per_row)
        self.address, self.adjustments = address_of(header), np.zeros((2, self._n))
        header[:2] = code.read, self._n
        header[Slot.ORIGIN] = past.origin
        header[Slot.ADJUSTMENTS] = address_of(self.adjustments)
        for j, kernel in enumerate(histories):
            own = kernel.address, address_of(kernel.numbers), address_of(kernel.scratch)
            header[Slot.HISTORY + 3 * j :][:3] = own
        count = min(reads * (_KEPT_STAGES // LANES), _MOST_KEPT) + 1
        self._kept = np.zeros((count, _KEPT_SIZE))
        header[Slot.KEPT :][:2] = address_of(self._kept), count
        self._record: Record | None = None
        self.watch(np.empty(0))

    def point_at(self, last: int) -> None:
        """Prepare for reads up to the row `last`."""
        header, record = self.header, self.past.record
        if record is not self._record:
            header[Slot.T : Slot.LAST] = [address_of(column) for column in record]
            self._record = record
        header[Slot.LAST], header[Slot.CURRENT], header[Slot.DECLINED] = last, 0, 0
        header[Slot.TURN], header[Slot.EPOCH] = 0, header[Slot.EPOCH] + 1

    def aim(self, last: int, offsets: Array) -> None:
        """Prepare for a call from Python, at `offsets` from the start of that row."""
        spare = np.full(-len(offsets) % LANES, offsets[0])
        self._offsets = np.concatenate([offsets, spare])
        self.point_at(last)
        self.header[Slot.OFFSETS] = address_of(self._offsets)

    def shifted_slopes(
        self, kernel: Any, t: float, y: Array, states: Array, short: float
    ) -> Array | None:
        """Call a kernel at a finished time, with `Slot.SHORT` set."""
        header, last, times = (
            self.header,
            self.past.count - 1,
            np.full(states.shape[1], t),
        )
        self.aim(last, times - self.past.record.t[last])
        self.adjustments[1], header[Slot.ADJUST], header[Slot.SHORT] = y, 1, short
        slopes = kernel.slopes(times, states)
        header[Slot.ADJUST] = header[Slot.SHORT] = 0
        return slopes

    def watch(self, times: Array) -> None:
        """Set the ascending times that a read of the kind `PASSED` counts."""
        self._watched = np.append(times, inf)
        self.header[Slot.WATCHED :][:2] = address_of(self._watched), len(times)

    @property
    def declined(self) -> bool:
        """Whether the history has declined a time since `point_at`."""
        return bool(self.header[Slot.DECLINED])

    def states(self, times: Array) -> Array:
        """Do as `Past.states` does."""
        count = len(times)
        padded = np.concatenate([times, np.full(-count % LANES, times[-1])])
        result = np.empty((len(padded), self._n))
        self.point_at(self.past.count - 1)
        addresses = address_of(padded), len(padded) // LANES, address_of(result)
        self._code.fill(*addresses, self.address, self._n)
        return result[:count]
