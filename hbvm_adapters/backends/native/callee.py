"""A user's compiled function, as the generated code calls it."""

from typing import Any

import numpy as np

from . import lanes as simd
from .arrays import Memory, N, Rows, Staged, allocate, in_memory, lift, scalar, write
from .code import Staging, padded
from .shared import Borrowed, Shared, address_of

# The slots of the shared array.
ADDRESS, NUMBERS, SCRATCH, EVALUATIONS, DECLINED = range(5)


class Callee(Shared):
    """A kernel, and what its calls have come to during one call of a program."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(np.zeros(5, np.uint64))
        self.kernel = kernel

    def fits(self, example: Shared, n: int) -> bool:
        return self.kernel.inputs <= n

    def address(self) -> int:
        kernel = self.kernel
        numbers, scratch = address_of(kernel.numbers), address_of(kernel.scratch)
        self.array[:5] = kernel.address, numbers, scratch, 0, 0
        return super().address()

    @property
    def evaluations(self) -> int:
        """The number of states at which the kernel was evaluated."""
        return self.array.item(EVALUATIONS)

    def borrow(self, code: Staging, pointer: str) -> "StagedCallee":
        return StagedCallee(code, pointer)


class StagedCallee(Borrowed):
    """The generated code's view of a `Callee`."""

    def _load(self, slot: int, kind: str = "i64") -> str:
        return self.code.value(
            f"load {kind}, ptr {self.code.offset(self.pointer, slot)}"
        )

    def _update(self, slot: int, instruction: str, operand: str | int) -> None:
        value = self.code.value(f"{instruction} i64 {self._load(slot)}, {operand}")
        self.code.do(f"store i64 {value}, ptr {self.code.offset(self.pointer, slot)}")

    def argument(self, a: Any, lanes: int | None = None) -> Memory:
        """Store an array with valid numbers in its spare lanes too."""
        code, a = self.code, lift(self.code, a)
        lanes = lanes or a.lanes or 1
        pitch = padded(lanes)
        memory = allocate(code, a.rows, pitch)
        full = Staged(
            code, a.rows, pitch, lambda i: simd.filled(code, a.vectors(i, lanes), lanes)
        )
        write([(memory, full)])
        return memory

    def __call__(
        self, times: Any, states: Staged, factor: Any, rows: Rows = N
    ) -> Staged:
        """Return `factor` times the `rows` outputs at the columns of `states`."""
        out = allocate(self.code, rows, padded(states.lanes or 1))
        self.call(times, states, factor, out)
        return in_memory(self.code, rows, states.lanes, out)

    def call(self, times: Any, states: Staged, factor: Any, out: Memory) -> None:
        """Write `factor` times the kernel's outputs to `out`."""
        code, lanes = self.code, states.lanes or 1
        t, x = self.argument(times, lanes), self.argument(states, lanes)
        function, *pointers = (
            self._load(j, "ptr") for j in (ADDRESS, NUMBERS, SCRATCH)
        )
        # A callback saves itself the spare columns.
        code.do(f"store i64 {lanes}, ptr {pointers[1]}")
        arguments = ", ".join(
            "ptr " + p for p in (*pointers, t.pointer, x.pointer, out.pointer)
        )
        scale = lift(code, factor).row()[0]
        declined = code.value(
            f"call i64 {function}({arguments}, i64 {x.pitch}, double {scale})"
        )
        self._update(DECLINED, "or", declined)
        self._update(EVALUATIONS, "add", lanes)

    def evaluations(self) -> Staged:
        """Count the states at which the kernel has been evaluated so far."""
        count = self._load(EVALUATIONS)
        return scalar(self.code, self.code.value(f"sitofp i64 {count} to double"))

    def declined(self) -> Staged:
        """Tell whether any call so far has met a state that it does not cover."""
        flags = self._load(DECLINED)
        return scalar(self.code, self.code.value(f"icmp ne i64 {flags}, 0"), True)
