"""A function over the back end, compiled once for every number of unknowns."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import cache, machine, trees
from .arrays import Memory, N, Staged, in_memory, lift, where, write
from .code import Function, Module, Size, Staging
from .ops import NativeOps
from .shared import Borrowed, Shared, address_of

_Entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
_ALIGNMENT = 8 * machine.LANES


class _Slot(NamedTuple):
    """How a leaf is passed: its place among the leaves, its type and its shape."""

    leaf: int
    kind: Any
    tall: bool = False
    lanes: int | None = None


class _Layout:
    """Leaves in one vector: the scalars, and then the arrays in order.

    An axis whose length differs between two examples runs over the unknowns.
    """

    def __init__(self, example: Any, larger: Any) -> None:
        self.like, self.count = example, len(trees.leaves(example))
        self.flatten, self._build = trees.flattener(example), trees.builder(example)
        self._examples = trees.leaves(example)
        self.scalars: list[_Slot] = []
        self.arrays: list[_Slot] = []
        self.shared: list[_Slot] = []
        pairs = zip(trees.leaves(example), trees.leaves(larger), strict=True)
        for j, (a, b) in enumerate(pairs):
            if isinstance(a, Shared):
                self.shared.append(_Slot(j, type(a).__name__))
            elif isinstance(a, np.ndarray):
                tall = len(a) != len(b)
                lanes = a.shape[-1] if a.ndim > tall else None
                self.arrays.append(_Slot(j, a.dtype, tall, lanes))
            else:
                self.scalars.append(_Slot(j, type(a)))

    def pack(self, values: list[Any], n: int) -> np.ndarray:
        """Return the vector for the leaves, if they fit `n` unknowns."""
        scalars = [float(values[slot.leaf]) for slot in self.scalars]
        arrays = [values[slot.leaf] for slot in self.arrays]
        sizes = [(n if x.tall else 1) * (x.lanes or 1) for x in self.arrays]
        if [array.size for array in arrays] != sizes or not all(
            values[x.leaf].fits(self._examples[x.leaf], n) for x in self.shared
        ):
            raise ValueError(f"An array does not fit machine code for {n} unknowns.")
        return np.concatenate([scalars, *arrays], axis=None, dtype=float)

    def unpack(self, vector: np.ndarray, values: list[Any], n: int) -> Any:
        """Return the tree for a vector, and for the shared among `values`."""
        start = len(self.scalars)
        for (leaf, kind, _, _), x in zip(
            self.scalars, vector[:start].tolist(), strict=True
        ):
            values[leaf] = kind(x)
        for leaf, dtype, tall, lanes in self.arrays:
            end = start + (n if tall else 1) * (lanes or 1)
            array = vector[start:end].astype(dtype, copy=False)
            values[leaf], start = array.reshape(n, -1) if tall and lanes else array, end
        return self._build(values)

    def places(self, code: Staging, pointer: str) -> list[tuple[_Slot, Memory]]:
        """Emit the address of each scalar and array within a vector."""
        found, size = [], Size()
        for slot in (*self.scalars, *self.arrays):
            pitch = slot.lanes or 1
            rows = code.value(f"mul i64 %n, {size.per_row}")
            start = code.value(f"add i64 {rows}, {size.fixed}")
            found.append((slot, Memory(code.offset(pointer, start), pitch)))
            size = Size(
                size.fixed + pitch * (not slot.tall), size.per_row + pitch * slot.tall
            )
        return found


def add_measure(code: Staging) -> None:
    """Add a function that tells how much work space a finished one needs."""
    measure = Function(code.module, "measure", "ptr %size")
    for j, count in enumerate(code.work_space()):
        measure.do(f"store i64 {count}, ptr {measure.offset('%size', j)}")


def measured(library: machine.Library) -> Size:
    """Call the function of `add_measure`."""
    size = np.zeros(2, np.int64)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address("measure"))(
        address_of(size)
    )
    return Size(*size.tolist())


class WorkSpace:
    """Memory for the calls that one thread makes."""

    def __init__(self) -> None:
        self._array = np.empty(0)

    def address(self, size: int) -> int:
        """Return the address of `size` doubles, aligned for vectors."""
        if len(self._array) < size + machine.LANES:
            # Spare lanes are computed too, and must not hold slow, subnormal numbers.
            self._array = np.zeros(size + machine.LANES)
        start = address_of(self._array)
        return start + -start % _ALIGNMENT


class Program:
    """Machine code for ``function(ops, carried, given)``, which gives a new `carried`.

    Both arguments are nested tuples of numbers, booleans, arrays, `Shared` and None.
    A call releases the GIL.

    Parameters
    ----------
    function : callable
    example : callable
        Returns the two arguments for a given number of unknowns.
    key : str, optional
        All that `function` depends on, apart from the source. With a key, the code is
        kept on disk.
    test : callable, optional
        Is given the program before it is kept on disk, and may raise.
    """

    def __init__(
        self,
        function: Callable[[NativeOps, Any, Any], Any],
        example: Callable[[int], tuple[Any, Any]],
        key: str | None = None,
        test: Callable[["Program"], None] | None = None,
    ) -> None:
        small, large = example(1), example(2)
        self._inputs = inputs = _Layout(small, large)
        self._outputs = _Layout(small[0], large[0])

        def build() -> bytes:
            return machine.assemble(str(self._stage(function)))

        def tested(library: machine.Library) -> None:
            if test is not None:
                self._bind(library)
                test(self)

        if key is None:
            self._bind(machine.Library(build()))
        else:
            signature = inputs.scalars, inputs.arrays, inputs.shared
            self._bind(cache.library(repr((key, signature)), build, tested))

    def _bind(self, library: machine.Library) -> None:
        self._library, self.address = library, library.address("run")
        self._entry, self._work = _Entry(self.address), measured(library)

    def _stage(self, function: Callable[[NativeOps, Any, Any], Any]) -> Module:
        module, inputs = Module(), self._inputs
        code = Staging(module, "run", "ptr %inputs, ptr %outputs, ptr %shared")
        values = trees.leaves(inputs.like)
        for j, slot in enumerate(inputs.shared):
            pointer = code.value(f"load ptr, ptr {code.offset('%shared', j)}")
            values[slot.leaf] = values[slot.leaf].borrow(code, pointer)
        for slot, memory in inputs.places(code, "%inputs"):
            value = in_memory(code, N if slot.tall else None, slot.lanes, memory)
            values[slot.leaf] = value != 0 if slot.kind is bool else value
        arguments = trees.rebuilt(inputs.like, iter(values))
        results = trees.leaves(function(NativeOps(code), *arguments))
        if len(results) != self._outputs.count:
            raise TypeError("The result is not like the first argument.")
        pairs: list[tuple[Memory, Staged]] = []
        for slot, memory in self._outputs.places(code, "%outputs"):
            assert not isinstance(results[slot.leaf], Borrowed)
            x = lift(code, results[slot.leaf])
            if (x.rows == N, x.lanes) != (slot.tall, slot.lanes):
                raise TypeError("The result is not like the first argument.")
            pairs.append((memory, where(x, 1.0, 0.0) if x.boolean else x))
        write(pairs)
        add_measure(code)
        return module

    def work_size(self, n: int) -> int:
        """Return the doubles of work space that a call with `n` unknowns needs."""
        return self._work.fixed + n * self._work.per_row

    def __call__(self, carried: Any, given: Any, n: int, work: WorkSpace) -> Any:
        """Run on arguments like the examples, with `n` unknowns."""
        layout, outputs = self._inputs, self._outputs
        values = layout.flatten((carried, given))
        inputs = layout.pack(values, n)
        shared = [values[slot.leaf].address() for slot in layout.shared]
        results = np.empty(len(inputs))
        self._entry(
            address_of(inputs),
            address_of(results),
            (ctypes.c_void_p * len(shared))(*shared),
            work.address(self.work_size(n)),
            n,
        )
        return outputs.unpack(results, values, n)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self
