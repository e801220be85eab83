"""Tables that the generated code searches, and reads at one row for each lane."""

from typing import Any

import numpy as np

from . import lanes as simd
from .arrays import Memory, Staged, in_memory, lift, scalar, stored, where
from .code import VECTOR, Staging
from .flow import branch, loop
from .lanes import MASK
from .machine import LANES
from .shared import Borrowed, Shared, address_of

_INTEGERS, _POINTERS = f"<{LANES} x i64>", f"<{LANES} x ptr>"


def integer(x: Staged) -> str:
    """Convert a whole number."""
    return x.code.value(f"fptosi double {x.row()[0]} to i64")


def pointer_to(address: Staged) -> str:
    """Convert an address, which a double holds exactly."""
    return address.code.value(f"inttoptr i64 {integer(address)} to ptr")


def address_in(code: Staging, pointer: str) -> Any:
    """Undo `pointer_to`."""
    number = code.value(f"ptrtoint ptr {pointer} to i64")
    return scalar(code, code.value(f"sitofp i64 {number} to double"))


def any_lane(test: Staged) -> Any:
    """Tell whether a test holds in some lane of one whole vector."""
    bits = test.code.value(f"bitcast {MASK} {test.row()[0]} to i{LANES}")
    return scalar(test.code, test.code.value(f"icmp ne i{LANES} {bits}, 0"), True)


class Column(Borrowed):
    """Doubles at a pointer. An index is a scalar or one whole vector, and in range."""

    def __init__(self, code: Staging, pointer: str, length: Any = None) -> None:
        super().__init__(code, pointer)
        self.length = length

    def __getitem__(self, index: Any) -> Any:
        code, index = self.code, lift(self.code, index)
        if not index.wide:
            at = code.offset(self.pointer, integer(index))
            return scalar(code, code.value(f"load double, ptr {at}"))
        rows = code.value(f"fptosi {VECTOR} {index.row()[0]} to {_INTEGERS}")
        at = code.value(f"getelementptr double, ptr {self.pointer}, {_INTEGERS} {rows}")
        gather = f"{VECTOR} @llvm.masked.gather.v{LANES}f64.v{LANES}p0"
        code.module.declare(f"declare {gather}({_POINTERS}, i32, {MASK}, {VECTOR})")
        every = f"{MASK} splat (i1 true), {VECTOR} poison"
        values = code.value(f"call {gather}({_POINTERS} {at}, i32 8, {every})")
        return Staged(code, None, LANES, lambda _: (values,))

    def __setitem__(self, index: Any, value: Any) -> None:
        code = self.code
        at = code.offset(self.pointer, integer(lift(code, index)))
        code.do(f"store double {lift(code, value).row()[0]}, ptr {at}")

    def put(self, index: Any, value: Any) -> None:
        """Do `Backend.put`."""
        self[index] = value

    def onward(self, index: Any) -> "Column":
        """Return the entries from a scalar index on."""
        code = self.code
        return Column(code, code.offset(self.pointer, integer(lift(code, index))))

    def vector(self) -> Any:
        """Return the first entries as one vector."""
        return in_memory(self.code, None, LANES, Memory(self.pointer, LANES))

    def search(self, values: Staged) -> Any:
        """Do `Backend.search` among the first `length` entries; NaN counts none."""
        if not values.wide:
            return self._bisect(values)
        # The lanes are mostly close together, so search for the outer two only.
        values = where(values == values, values, -np.inf)
        low = self._bisect(-(-values).reduced(simd.largest))
        high = self._bisect(values.reduced(simd.largest))

        def halve(bounds: tuple) -> tuple:
            count, left = bounds
            half = (0.5 * left) // 1
            beyond = self[count + half] <= values
            return where(beyond, count + (left - half), count), half

        start = low + np.zeros(LANES), high - low
        return loop(self.code, lambda bounds: bounds[1] > 0, halve, start)[0]

    def _bisect(self, value: Staged) -> Any:
        # In integers, since each turn waits for the last.
        code, length = self.code, integer(self.length)
        zeros = code.value(f"call i64 @llvm.ctlz.i64(i64 {length}, i1 false)")
        code.module.declare("declare i64 @llvm.ctlz.i64(i64, i1)")

        def halve(_: str, count: str, left: str) -> list[str]:
            half = code.value(f"lshr i64 {left}, 1")
            at = code.offset(self.pointer, code.value(f"add i64 {count}, {half}"))
            entry = code.value(f"load double, ptr {at}")
            beyond = code.value(f"fcmp ole double {entry}, {value.row()[0]}")
            rest = code.value(f"sub i64 {left}, {half}")
            skipped = code.value(f"select i1 {beyond}, i64 {rest}, i64 0")
            return [code.value(f"add i64 {count}, {skipped}"), half]

        count, _ = code.repeat(zeros, 64, halve, [("i64", "0"), ("i64", length)])
        return scalar(code, code.value(f"sitofp i64 {count} to double"))


def gathered_dot(table: Column, starts: Staged, weights: Staged, same: Staged) -> Any:
    """Sum ``table[starts + j] * weights[j]`` over the rows j of `weights`.

    `same` tells that all lanes start at one place, which spares the gathers.
    """
    code, weights = table.code, stored(weights)

    def total(entry: Any) -> Any:
        # The last terms are the smallest.
        result = lift(code, np.zeros(LANES)).row()[0]
        for j in reversed(range(weights.rows or 1)):
            factors = *entry(j).vectors("", LANES), *weights.row(str(j))
            result = code.intrinsic("fmuladd", VECTOR, *factors, result)
        return Staged(code, None, LANES, lambda _: (result,))

    def together() -> Any:
        first = table.onward(starts[0])
        return total(lambda j: first[j])

    return branch(
        code, same, together, lambda: total(lambda j: table.onward(j)[starts])
    )


class Vector(Shared):
    """A contiguous vector of any length, which generated code sees as a `Column`."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(np.array([address_of(values), len(values)], float))
        self.values = values

    def borrow(self, code: Staging, pointer: str) -> Column:
        described = Column(code, pointer)
        return Column(code, pointer_to(described[0]), described[1])
