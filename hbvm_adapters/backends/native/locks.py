"""A kernel with several blocks of outputs, and a table of as many rows as a block.

How many rows that is, is known only when the code runs, as the number of unknowns is.
"""

from typing import Any

import numpy as np

from .arrays import Counted, Memory, Staged, in_memory, stored, write
from .callee import Callee, StagedCallee
from .code import Staging, padded
from .shared import address_of

# The slots of the shared array that follow those of a `Callee`.
_ROWS, _TABLE, _WORK = range(5, 8)
# The work space for each row, in doubles.
_WIDTH = 4096


class BlockCallee(Callee):
    """A `Callee` whose kernel reads a contiguous `table`, which the code changes."""

    def __init__(self, kernel: Any, table: Any = None) -> None:
        super().__init__(kernel)
        self.array, self._table = np.zeros(8, np.uint64), table
        if table is not None:
            rows = table.shape[1]
            self._work = np.empty(rows * _WIDTH)
            self.array[_ROWS:] = rows, address_of(table), address_of(self._work)

    def borrow(self, code: Staging, pointer: str) -> "StagedBlockCallee":
        return StagedBlockCallee(code, pointer)


class StagedBlockCallee(StagedCallee):
    """The generated code's view of a `BlockCallee`."""

    def __init__(self, code: Staging, pointer: str) -> None:
        super().__init__(code, pointer)
        self._table, self._work = self._load(_TABLE, "ptr"), self._load(_WORK, "ptr")
        self._rows, self._used = Counted(self._load(_ROWS)), 0
        self._rows.allocate = self._allocate
        self._first, following = code.block, code.new_block()
        code.do(f"br label %{following}")
        code.block = following

    def _block(self, base: str, doubles: int) -> str:
        """Skip so many doubles for each row."""
        code = self.code
        return code.offset(base, code.value(f"mul i64 {self._rows}, {doubles}"))

    def _allocate(self, pitch: int) -> Memory:
        # Both sides of a branch may use it, so the address is found before either.
        with self.code.before_end(self._first):
            memory = Memory(self._block(self._work, self._used), pitch)
        self._used += pitch
        assert self._used <= _WIDTH
        return memory

    def _line(self, j: int) -> Memory:
        return Memory(self._block(self._table, j), 1)

    def get(self, j: int) -> Staged:
        """Return a copy of one line of the table."""
        view = in_memory(self.code, self._rows, None, self._line(j))
        return stored(Staged(self.code, self._rows, None, view.row))

    def put(self, lines: list[Staged]) -> None:
        """Replace the lines of the table."""
        write([(self._line(j), line) for j, line in enumerate(lines)])

    def blocks(self, times: Staged, states: Staged | None, count: int) -> list[Staged]:
        """Call the kernel, which may read no state."""
        code, lanes = self.code, times.lanes
        pitch = padded(lanes or 1)
        out = self._allocate(count * pitch).pointer
        self.call(times, times if states is None else states, 1.0, Memory(out, pitch))
        starts = (self._block(out, j * pitch) for j in range(count))
        return [in_memory(code, self._rows, lanes, Memory(x, pitch)) for x in starts]
