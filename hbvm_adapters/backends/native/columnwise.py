"""A function of one number, compiled to fill the columns of a matrix from a vector.

Unlike a `Program`, this costs only a few microseconds to call.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from . import cache, machine
from . import lanes as simd
from .arrays import Memory, N, Staged, in_memory, scalar, stored
from .code import VECTOR, Function, Module, Staging
from .machine import LANES
from .ops import NativeOps
from .program import add_measure, measured
from .shared import address_of, is_doubles


class Columnwise:
    """Machine code for ``prepare(ops, *arrays, *numbers)(x)``, a matrix (n, len(x)).

    Parameters
    ----------
    prepare : callable
    widths : tuple of int or None
        The arrays are C-contiguous, with n rows and these many columns.
    numbers : int
        How many numbers follow them.
    key : str
        As in `Program`.
    """

    def __init__(
        self,
        prepare: Callable[..., Callable[[Any], Any]],
        widths: tuple[int | None, ...],
        numbers: int,
        key: str,
    ) -> None:
        def build() -> bytes:
            return machine.assemble(str(_stage(prepare, widths, numbers)))

        self._library = cache.library(repr((key, widths, numbers)), build)
        self._tails = [() if width is None else (width,) for width in widths]
        self._work = measured(self._library)
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        # It keeps the GIL: to get it back could take a thousand times as long.
        entry = ctypes.PYFUNCTYPE(
            None,
            *[pointer] * len(widths),
            *[ctypes.c_double] * numbers,
            *(pointer, integer, pointer, integer, integer, pointer, integer),
        )
        self._entry = entry(self._library.address("run"))
        pointers = [pointer] * (len(widths) + numbers + 4)
        entry = ctypes.CFUNCTYPE(None, *pointers, integer, integer)
        self._piecewise = entry(self._library.address("piecewise"))

    def __call__(self, arrays: tuple, numbers: tuple, x: np.ndarray) -> np.ndarray:
        """Return the matrix for a contiguous vector `x`, which must not be empty."""
        n, m = len(arrays[0]), len(x)
        for array, tail in zip(arrays, self._tails, strict=True):
            if not is_doubles(array, (n, *tail)):
                raise ValueError("An array does not fit the machine code.")
        if not (m and is_doubles(x, (m,))):
            raise ValueError("The times must be a vector of doubles.")
        result, work = (
            np.empty((n, m)),
            np.empty(self._work.fixed + n * self._work.per_row),
        )
        self._entry(
            *map(address_of, arrays),
            *numbers,
            address_of(x),
            m,
            *(address_of(result), m, 1),
            address_of(work),
            n,
        )
        return result

    def piecewise(
        self, arrays: tuple, numbers: tuple, starts: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Return the transposed matrices of many calls, one below the other.

        Call i takes row i of each argument, and ``x[starts[i]:starts[i + 1]]``.
        """
        (count, n), starts = arrays[0].shape, starts.astype(np.int64)
        shapes = [(count, n, *tail) for tail in self._tails] + [(count,)] * len(numbers)
        if not (
            all(map(is_doubles, (*arrays, *numbers, x), [*shapes, (starts[-1],)]))
            and len(starts) == count + 1 > 1
            and (starts[1:] - starts[:-1]).min() > 0 == starts[0]
        ):
            raise ValueError("An array does not fit the machine code.")
        result = np.empty((len(x), n))
        work = np.empty(self._work.fixed + n * self._work.per_row)
        pointers = map(address_of, (*arrays, *numbers, starts, x, result, work))
        self._piecewise(*pointers, count, n)
        return result


def _stage(prepare: Callable, widths: tuple[int | None, ...], numbers: int) -> Module:
    module = Module()
    pointers = [f"%array{j}" for j in range(len(widths))]
    doubles = [f"%number{j}" for j in range(numbers)]
    parameters = [*("ptr " + p for p in pointers), *("double " + x for x in doubles)]
    parameters.append("ptr %x, i64 %m, ptr %out, i64 %down, i64 %across")
    code = Staging(module, "run", ", ".join(parameters))
    arrays = [
        in_memory(code, N, width, Memory(pointer, width or 1))
        for pointer, width in zip(pointers, widths, strict=True)
    ]
    function = prepare(NativeOps(code), *arrays, *(scalar(code, x) for x in doubles))
    last = code.value("sub i64 %m, 1")

    def fill(block: str) -> None:
        # Lanes beyond the end repeat the last entry, and so write the same again.
        first, columns = code.value(f"mul i64 {block}, {LANES}"), []
        x = "poison"
        for lane in range(LANES):
            j = code.value(f"add i64 {first}, {lane}")
            within = code.value(f"icmp slt i64 {j}, %m")
            columns.append(code.value(f"select i1 {within}, i64 {j}, i64 {last}"))
            entry = code.value(f"load double, ptr {code.offset('%x', columns[-1])}")
            x = code.value(f"insertelement {VECTOR} {x}, double {entry}, i32 {lane}")
        values = stored(function(Staged(code, None, LANES, lambda _: (x,))))

        def scatter(i: str) -> None:
            row = code.offset("%out", code.value(f"mul i64 {i}, %down"))
            for lane, j in enumerate(columns):
                entry = simd.extract(code, values.row(i), lane)
                at = code.offset(row, code.value(f"mul i64 {j}, %across"))
                code.do(f"store double {entry}, ptr {at}")

        code.repeat(0, N, scatter)

    rounded_up = code.value(f"add i64 %m, {LANES - 1}")
    code.repeat(0, code.value(f"udiv i64 {rounded_up}, {LANES}"), fill)
    add_measure(code)
    _add_piecewise(module, widths, numbers)
    return module


def _add_piecewise(
    module: Module, widths: tuple[int | None, ...], numbers: int
) -> None:
    tables = [f"%table{j}" for j in range(len(widths) + numbers)]
    pointers = [*tables, "%starts", "%x", "%out", "%work"]
    parameters = ", ".join(["ptr " + p for p in pointers] + ["i64 %count, i64 %n"])
    code = Function(module, "piecewise", parameters)

    def load(kind: str, table: str, i: str) -> str:
        return code.value(f"load {kind}, ptr {code.offset(table, i)}")

    def call(i: str) -> None:
        row, start = code.value(f"mul i64 {i}, %n"), load("i64", "%starts", i)
        stop = load("i64", "%starts", code.value(f"add i64 {i}, 1"))
        arguments = [
            "ptr " + code.offset(table, row, f"[{width or 1} x double]")
            for table, width in zip(tables, widths, strict=False)
        ]
        arguments += ["double " + load("double", x, i) for x in tables[len(widths) :]]
        x, m = code.offset("%x", start), code.value(f"sub i64 {stop}, {start}")
        out = code.offset("%out", code.value(f"mul i64 {start}, %n"))
        code.do(
            f"call void @run({', '.join(arguments)}, ptr {x}, i64 {m}, ptr {out}, "
            "i64 1, i64 %n, ptr %work, i64 %n)"
        )

    code.repeat(0, "%count", call)
