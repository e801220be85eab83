"""A `Program` as a handler of XLA's foreign function interface, in machine code.

The interface is plain C: ``xla/ffi/api/c_api.h``, under `jax.ffi.include_dir`. The
handler never calls Python, and keeps nothing between calls, so any number of threads
may run it at once.
"""

import ctypes
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from . import machine
from .callee import NUMBERS, SCRATCH, Callee
from .code import Function, Module, padded
from .program import Program
from .shared import Shared

# Offsets in bytes: in a call frame, in a buffer, and in the table of XLA's functions.
_EXTENSION, _API, _OPERANDS, _RESULTS = 8, 16, 72, 112
_DATA, _RANK, _DIMENSIONS = 24, 32, 40
_CREATE_ERROR = 56
# In an extension that asks for metadata, and in the metadata.
_KIND, _METADATA, _VERSION, _TRAITS = 8, 24, 24, 32
_ASKS = 1
# The version whose fields are read here, as (major, minor). Later ones only add fields.
_API_VERSION = 0, 1
_RESOURCE_EXHAUSTED = 8
_MESSAGE = b"HBVM cannot allocate the memory for a step."
# No `Shared` needs more of its array to be set before a call.
_HEADER = 8


class _Error(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_size_t),
        ("extension", ctypes.c_void_p),
        ("message", ctypes.c_char_p),
        ("code", ctypes.c_int),
    )


_NO_MEMORY = _Error(ctypes.sizeof(_Error), None, _MESSAGE, _RESOURCE_EXHAUSTED)


class Handler:
    """Runs a program on each member of a batch. XLA must not outlive it.

    All buffers hold doubles. The result has the shape ``(*batch, size)``, and each
    operand either the same `batch` or none. The first operands, end to end, are the
    program's vector of inputs, and the rest are its kernel's numbers after 0 and 1.

    Parameters
    ----------
    program : Program
    n : int
        The number of unknowns.
    shared : sequence of Shared
        The program's, of which the first is the `Callee` of the kernel.
    inputs, numbers : sequence of int
        The sizes of the operands of either kind.

    Attributes
    ----------
    address : int
    """

    def __init__(
        self,
        program: Program,
        n: int,
        shared: Sequence[Shared],
        inputs: Sequence[int],
        numbers: Sequence[int],
    ) -> None:
        callee = shared[0]
        assert isinstance(callee, Callee)
        # The code holds their addresses.
        self._kept = program, callee.kernel.code
        module = Module()
        _Writer(module, program, n, shared, inputs, numbers)
        self._library = machine.Library(machine.assemble(str(module) + _ENTRY, 1))
        self.address = self._library.address("handler")


# `execute` returns nothing, as every `Function`, and so stores its error.
_ENTRY = """
declare ptr @malloc(i64)
declare void @free(ptr)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define ptr @handler(ptr %frame) nounwind {
  %error = alloca ptr
  store ptr null, ptr %error
  call void @execute(ptr %frame, ptr %error)
  %result = load ptr, ptr %error
  ret ptr %result
}"""


class _Writer(Function):
    def __init__(
        self,
        module: Module,
        program: Program,
        n: int,
        shared: Sequence[Any],
        inputs: Sequence[int],
        numbers: Sequence[int],
    ) -> None:
        super().__init__(module, "execute", "ptr %frame, ptr %error", "private")
        self._program, self._n, self._shared = program, n, shared
        self._inputs, self._numbers = inputs, numbers
        extension = self._field("%frame", _EXTENSION)
        plain, other, asked, done = (self.new_block() for _ in range(4))
        absent = self.value(f"icmp eq ptr {extension}, null")
        self.do(f"br i1 {absent}, label %{plain}, label %{other}")
        self.block = other
        kind = self._field(extension, _KIND, "i32")
        self.do(f"switch i32 {kind}, label %{plain} [i32 {_ASKS}, label %{asked}]")
        self.block = asked
        self._describe(self._field(extension, _METADATA))
        self.do(f"br label %{done}")
        self.block = plain
        self._execute()
        self.do(f"br label %{done}")
        self.block = done

    def _field(self, pointer: str, offset: int, kind: str = "ptr") -> str:
        return self.value(f"load {kind}, ptr {self.offset(pointer, offset, 'i8')}")

    def _set(self, pointer: str, offset: int, value: str) -> None:
        self.do(f"store {value}, ptr {self.offset(pointer, offset, 'i8')}")

    def _copy(self, target: str, source: str, count: int) -> None:
        arguments = f"ptr {target}, ptr {source}, i64 {8 * count}, i1 false"
        self.do(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def _describe(self, metadata: str) -> None:
        for j, number in enumerate(_API_VERSION):
            self._set(metadata, _VERSION + 4 * j, f"i32 {number}")
        self._set(metadata, _TRAITS, "i32 0")

    def _execute(self) -> None:
        callee, *matrices = self._shared
        own = [
            sum(self._inputs),
            callee.kernel.numbers.size,
            callee.kernel.scratch.size,
        ]
        own += [self._program.work_size(self._n), len(self._shared), callee.array.size]
        # Few steps touch the matrices. Apart from them, the rest can stay on the heap.
        groups = own, [matrix.array.size for matrix in matrices]
        sizes = [8 * padded(sum(map(padded, group)) + 1) for group in groups]
        blocks = [self.value(f"call ptr @malloc(i64 {size})") for size in sizes]
        missing = ", ".join(self.value(f"icmp eq ptr {x}, null") for x in blocks)

        def run() -> None:
            self._run(*map(self._divided, blocks, groups))

        self.when(self.value(f"or i1 {missing}"), self._fail, run)
        for block in blocks:
            self.do(f"call void @free(ptr {block})")

    def _fail(self) -> None:
        create = self._field(self._field("%frame", _API), _CREATE_ERROR)
        error = self.value(
            f"call ptr {create}(ptr {_at(ctypes.addressof(_NO_MEMORY))})"
        )
        self._set("%error", 0, f"ptr {error}")

    def _divided(self, block: str, sizes: Sequence[int]) -> list[str]:
        """Cut a block into arrays that are aligned for vectors."""
        negated = self.value(f"sub i64 0, {self.value(f'ptrtoint ptr {block} to i64')}")
        start = self.offset(
            block, self.value(f"and i64 {negated}, {8 * machine.LANES - 1}"), "i8"
        )
        ends = np.cumsum([0, *map(padded, sizes)])
        return [self.offset(start, int(end)) for end in ends[:-1]]

    def _run(self, own: list[str], matrices: list[str]) -> None:
        inputs, numbers, scratch, work, table, callee = own
        for j, (at, shared) in enumerate(
            zip([callee, *matrices], self._shared, strict=True)
        ):
            shared.address()
            header = shared.array.ravel("K")[:_HEADER].view(np.int64)
            for i, word in enumerate(header.tolist()):
                self._set(at, 8 * i, f"i64 {word}")
            self._set(table, 8 * j, f"ptr {at}")
        self._set(callee, 8 * NUMBERS, f"ptr {numbers}")
        self._set(callee, 8 * SCRATCH, f"ptr {scratch}")
        self._set(numbers, 0, "<2 x double> <double 0.0, double 1.0>")
        starts = (inputs, self._inputs), (self.offset(numbers, 2), self._numbers)
        places = [
            (self.offset(base, sum(sizes[:j])), size)
            for base, sizes in starts
            for j, size in enumerate(sizes)
        ]
        operands = self._field("%frame", _OPERANDS)
        result = self._field(self._field("%frame", _RESULTS), 0)

        def member(i: str) -> None:
            def row(buffer: str, size: int) -> str:
                return self.offset(self._field(buffer, _DATA), i, f"[{size} x double]")

            first = self.value(f"icmp eq i64 {i}, 0")
            for j, (target, size) in enumerate(places):
                buffer = self._field(operands, 8 * j)
                batched = self.value(
                    f"icmp sgt i64 {self._field(buffer, _RANK, 'i64')}, 1"
                )
                source = f"ptr {row(buffer, size)}, ptr {self._field(buffer, _DATA)}"
                source = self.value(f"select i1 {batched}, {source}")
                copy = partial(self._copy, target, source, size)
                self.when(self.value(f"or i1 {first}, {batched}"), copy, lambda: None)
            pointers = inputs, row(result, sum(self._inputs)), table, work
            arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
            self.do(
                f"call void {_at(self._program.address)}({arguments}, i64 {self._n})"
            )

        self.repeat("0", self._members(result), member)

    def _members(self, buffer: str) -> str:
        """Multiply all the dimensions of a buffer but the last."""
        dimensions = self._field(buffer, _DIMENSIONS)

        def multiply(j: str, count: str) -> list[str]:
            length = self.value(f"load i64, ptr {self.offset(dimensions, j, 'i64')}")
            return [self.value(f"mul i64 {count}, {length}")]

        last = self.value(f"sub i64 {self._field(buffer, _RANK, 'i64')}, 1")
        return self.repeat("0", last, multiply, [("i64", "1")])[0]


def _at(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"
