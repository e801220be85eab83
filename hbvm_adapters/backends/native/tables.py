"""Tables that the generated code reads and writes, a row at a time."""

import numpy as np

from .arrays import Memory, N, Staged, in_memory, joined, lift, stored, write
from .code import Staging
from .shared import Borrowed, Shared, is_doubles


class Table(Shared):
    """A C-contiguous array of shape (rows,), (rows, n) or (rows, n, m)."""

    def fits(self, example: Shared, n: int) -> bool:
        like = example.array.shape
        return is_doubles(self.array, (len(self.array), n, *like[2:])[: len(like)])

    def borrow(self, code: Staging, pointer: str) -> "StagedTable":
        return StagedTable(code, pointer, self.array.shape[1:])


class StagedTable(Borrowed):
    """The generated code's view of a `Table`."""

    def __init__(self, code: Staging, pointer: str, shape: tuple[int, ...]) -> None:
        super().__init__(code, pointer)
        self._rows, self._lanes = N if shape else None, shape[1] if shape[1:] else None

    def _memory(self, row: Staged) -> Memory:
        code, pitch = self.code, self._lanes or 1
        index = code.value(f"fptosi double {lift(code, row).row()[0]} to i64")
        if self._rows is not None:
            index = code.value(f"mul i64 {index}, {N}")
        return Memory(code.offset(self.pointer, index, f"[{pitch} x double]"), pitch)

    def __getitem__(self, row: Staged) -> Staged:
        """Return a copy of a row, which must exist."""
        view = in_memory(self.code, self._rows, self._lanes, self._memory(row))
        return stored(Staged(self.code, self._rows, self._lanes, view.row))

    def put(self, row: Staged, value: Staged) -> None:
        """Replace a row, which must exist."""
        if (missing := (self._lanes or 0) - (value.lanes or 0)) > 0:
            # A polynomial of lower degree than the table's.
            zeros = lift(self.code, np.zeros(missing))
            parts = [(value, range(value.lanes or 0)), (zeros, range(missing))]
            value = joined(parts, self._lanes)
        assert (value.rows, value.lanes) == (self._rows, self._lanes)
        write([(self._memory(row), value)])
