"""`lookup` as machine code, which a compiled function calls for each entry it reads.

The step in progress is the last row of the record, so it needs no case of its own.
"""

from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ...backends.native import cache, machine
from ...backends.native.arrays import (
    Memory,
    N,
    Staged,
    allocate,
    in_memory,
    scalar,
    where,
    write,
)
from ...backends.native.code import Module, Size, Staging, padded
from ...backends.native.gather import Column, any_lane, gathered_dot
from ...backends.native.machine import LANES
from ...backends.native.ops import NativeOps
from ...backends.native.program import add_measure, measured
from ...backends.native.shared import address_of
from ...compiler.graph.nodes import SLOPE
from ...engine.state import Record
from .jacobian import Band
from .lookup import locate, weights
from .past import COLUMNS, Past, Slot, floored

# The doubles that are kept of a read: its times, its values and a key.
_KEPT_SIZE = 2 * LANES + 1
# Reads are kept for up to this many stages, and up to 36 MB.
_KEPT_STAGES = 128
_MOST_KEPT = 2**18
# The head of the work space. It starts with four doubles: the two that `Lookup`
# describes, `Past.origin`, and how many reads can be kept. Then come addresses: of
# `Past.addresses`, of the reads, and three each for the kernels of the history and of
# its slope.
_ORIGIN, _KEPT_COUNT, _SHARED, _KEPT, _KERNELS, _HEAD = 2, 3, 4, 5, 6, 12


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


class _Read:
    """The routine that `Lookup` describes, while its code is being generated."""

    def __init__(self, module: Module, s: int) -> None:
        code = Staging(module, "read", "ptr %operands, i64 %lane, i64 %kind")
        self.code, self.ops, self._s = code, NativeOps(code), s
        self.head = Column(code, code.allocate(Size(padded(_HEAD))))
        self.n, shared = self.head[1], self.pointed(self.head, _SHARED)
        tables = [self.pointed(shared, j) for j in range(4 + len(Record._fields))]
        self.header, self.offsets, self.shifts, self.floors = tables[:4]
        self.record = Record(*tables[4:])
        self.record.t.length = self.header[Slot.LAST] + 1
        operands = Column(code, "%operands")
        self._when, self._lag, component, present = (
            operands.onward(j * LANES).vector() for j in range(4)
        )
        when, offset, start, basis, history = (
            allocate(code, rows, LANES) for rows in (None, None, None, s, N)
        )
        flags = Column(code, code.allocate(Size(LANES)))
        self._place = _Place(when, offset, start, basis, history, flags)
        self._lane, kind = (
            scalar(code, code.value(f"sitofp i64 {x} to double"))
            for x in ("%lane", "%kind")
        )
        self._slope = kind == SLOPE
        value = self._kept_or_new(component[0], kind)
        value = self.ops.branch(
            self._slope,
            lambda: value,
            lambda: self._state(value, component[0], present),
        )
        write([(Memory("%operands", LANES), value)])
        add_measure(code)

    def pointed(self, addresses: Column, index: Any) -> Column:
        at = addresses.onward(index).pointer
        return Column(self.code, self.code.value(f"load ptr, ptr {at}"))

    def _vector(self, memory: Memory) -> Any:
        return in_memory(self.code, None, LANES, memory)

    def _kept_or_new(self, component: Staged, kind: Staged) -> Any:
        """Reuse what the same read has found in the last sweep, if it is finished."""
        header, when, turn = self.header, self._when, self.header[Slot.TURN]
        header[Slot.TURN] = self.ops.minimum(turn + 1, self.head[_KEPT_COUNT] - 1)
        flags = self._place.flags
        flags[0] = where(turn == 0, -1.0, flags[0])
        times = self.pointed(self.head, _KEPT).onward(turn * _KEPT_SIZE)
        values, keys = times.onward(LANES), times.onward(2 * LANES)
        key = (2 * header[Slot.EPOCH] + kind) * self.n + component

        def new() -> Any:
            value = self._new(component, kind)
            write([(Memory(times.pointer, LANES), when)])
            write([(Memory(values.pointer, LANES), value)])
            pending = (when >= self.record.t[header[Slot.LAST]]) & (when < inf)
            keys[0] = where(any_lane(pending), -1.0, key)
            return value

        differs = any_lane(times.vector() != when) | (keys[0] != key)
        return self.ops.branch(differs, new, values.vector)

    def _new(self, component: Staged, kind: Staged) -> Any:
        place = self._place
        offset = self.offsets.onward(self._lane).vector() - self._lag
        moved = self._when != self._vector(place.when)
        moved = any_lane(moved | (offset != self._vector(place.offset)))
        stale = moved | (place.flags[0] != kind)
        self.ops.branch(stale, lambda: self._locate(offset, kind), lambda: None)
        return self._entry(component)

    def _locate(self, offset: Staged, kind: Staged) -> None:
        ops, record, place = self.ops, self.record, self._place
        when, last = self._when, self.header[Slot.LAST]
        early = when < self.head[_ORIGIN]
        start = record.t[last], record.t_low[last]
        row, c = locate(ops, record, when, *start, offset, early | (when == inf))

        def weigh(slope: bool) -> None:
            h = record.h[row] if slope else None
            write([(place.basis, weights(ops, c, h, self._s, slope))])

        ops.branch(self._slope, lambda: weigh(True), lambda: weigh(False))
        write([(place.when, when), (place.offset, offset), (place.start, row * self.n)])
        place.flags[0] = kind
        place.flags[1] = where(any_lane(row != row[0]), 0.0, 1.0)
        place.flags[2] = where(any_lane(early), 1.0, 0.0)
        ops.branch(any_lane(early), lambda: self._call_history(early), lambda: None)

    def _call_history(self, early: Staged) -> None:
        code, header, out = self.code, self.header, self._place.history.pointer
        # The other lanes repeat a time that is asked for anyway.
        spare = self.ops.largest(where(early, self._when, -inf))
        times = allocate(code, None, LANES)
        write([(times, where(early, self._when, spare))])
        first = where(self._slope, _KERNELS + 3.0, float(_KERNELS))
        function, *own = (self.pointed(self.head, first + j).pointer for j in range(3))
        pointers = ", ".join(f"ptr {p}" for p in (*own, times.pointer, out, out))
        status = code.value(f"call i64 {function}({pointers}, i64 {LANES}, double 1.0)")
        declined = scalar(code, code.value(f"icmp ne i64 {status}, 0"), True)
        header[Slot.DECLINED] = where(declined, 1.0, header[Slot.DECLINED])

    def _entry(self, component: Staged) -> Any:
        ops, code, place = self.ops, self.code, self._place
        index, same = self._vector(place.start) + component, place.flags[1] != 0
        basis = in_memory(code, self._s, LANES, place.basis)
        value = gathered_dot(self.record.gamma, index * self._s, basis, same)

        def with_history() -> Any:
            history = Column(code, place.history.pointer).onward(component * LANES)
            return where(self._when < self.head[_ORIGIN], history.vector(), value)

        y = self.record.y
        start = ops.branch(
            same, lambda: y[index[0]] + np.zeros(LANES), lambda: y[index]
        )
        value = value + where(self._slope, 0.0, start)
        return ops.branch(place.flags[2] != 0, with_history, lambda: value)

    def _state(self, value: Any, component: Any, present: Any) -> Any:
        ops, header = self.ops, self.header
        value = where((self._lag <= 0) | (self._when == inf), present, value)

        def adjusted() -> Any:
            band = Band(*(header[slot] for slot in range(Slot.LOW, Slot.ADJUST)))
            first = component * COLUMNS + ops.minimum(self._lane, COLUMNS - LANES)
            shift = self.shifts.onward(first).vector()
            shifted = band.shifted(ops, value, self._lag, shift)
            return floored(ops, shifted, self.floors[component])

        return ops.branch(header[Slot.ADJUST] != 0, adjusted, lambda: value)


class _Code:
    """The routine for polynomials of degree `s`."""

    def __init__(self, s: int) -> None:
        def build() -> bytes:
            module = Module()
            _Read(module, s)
            return machine.assemble(str(module))

        self._library = library = cache.library(f"past {s}", build)
        self.work, self.read = measured(library), library.address("read")


@lru_cache(maxsize=32)
def _code(s: int, processor: machine.Processor) -> _Code:
    return _Code(s)


class CompiledPast:
    """A `Past` as machine code reads it.

    Parameters
    ----------
    past : Past
    histories : list
        The kernels of the history and of its slope, if they are needed.
    reads : int
        How many entries one evaluation reads.

    Attributes
    ----------
    address : int
        For the slot of a `Lookup`.
    """

    def __init__(self, past: Past, histories: list[Any], reads: int) -> None:
        _, n, s = past.record.gamma.shape
        self._past, self._histories = past, histories
        self._code = code = _code(s, machine.processor())
        self._work = np.zeros(code.work.fixed + n * code.work.per_row)
        count = min(reads * (_KEPT_STAGES // LANES), _MOST_KEPT) + 1
        self._kept = np.zeros((count, _KEPT_SIZE))
        addresses = [address_of(past.addresses), address_of(self._kept)]
        for x in histories:
            addresses += x.address, address_of(x.numbers), address_of(x.scratch)
        self._work[:_SHARED] = code.read, n, past.origin, count
        self._work.view(np.uint64)[_SHARED : _SHARED + len(addresses)] = addresses
        self.address = address_of(self._work)
