"""Square matrices of any order, and their LU factors, in LAPACK's layout."""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from . import lanes as simd
from .arrays import (
    Memory,
    N,
    Staged,
    address,
    allocate,
    in_memory,
    joined,
    scalar,
    stored,
    write,
)
from .code import VECTOR, Function, Staging, literal, padded
from .machine import LANES
from .shared import Borrowed, Shared, is_doubles

# From this order, LAPACK's blocked factorization is faster than the plain one here.
_LAPACK_ORDER = 24
_PAIR = "<2 x double>"


class Matrix(Shared):
    """A square matrix, stored by columns."""

    def fits(self, example: Shared, n: int) -> bool:
        return is_doubles(self.array, (n, n), "F")

    def borrow(self, code: Staging, pointer: str) -> "StagedMatrix":
        return StagedMatrix(code, pointer)


class LU(Shared):
    """Room for the factors of a real or a complex matrix of order ``n * width``.

    In units of a double: the address of LAPACK's routine or 0, n for the pivots, and
    the factors, in which the diagonal of U is replaced by its reciprocal.
    """

    def __init__(self, n: int, is_complex: bool, width: int = 1) -> None:
        n *= width
        super().__init__(np.zeros(1 + n + n * n * (1 + is_complex)))
        self.is_complex, self.width = is_complex, width
        if n >= _LAPACK_ORDER:
            self.array[:1].view(np.uint64)[0] = _lapack("dz"[is_complex] + "getrf")

    def fits(self, example: "LU", n: int) -> bool:
        n *= example.width
        return len(self.array) > n + n * n * (1 + example.is_complex)

    def borrow(self, code: Staging, pointer: str) -> "StagedLU":
        return StagedLU(code, pointer, self.is_complex, self.width)


@cache
def _lapack(name: str) -> int:
    from scipy.linalg import cython_lapack

    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    # New prototypes, since those of `pythonapi` belong to the whole process.
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", api))(capsule)
    if not signature.startswith(b"void (int *, int *,"):
        return 0
    return get(("PyCapsule_GetPointer", api))(capsule, signature)


def _entry(code: Function, pointer: str, i: str, j: str, kind: str = "double") -> str:
    column = code.value(f"mul i64 {j}, %n")
    return code.offset(pointer, code.value(f"add i64 {column}, {i}"), kind)


def _nested(code: Function, counts: list[Any], body: Callable[..., None]) -> None:
    """Call `body` with the counters of loops within one another."""
    if not counts:
        return body()
    code.repeat(0, counts[0], lambda i: _nested(code, counts[1:], partial(body, i)))
    return None


class StagedMatrix(Borrowed):
    """The generated code's view of a `Matrix`."""

    def _sum(self, term: Callable[[str], str]) -> str:
        def add(j: str, total: str) -> list[str]:
            return [self.code.value(f"fadd double {total}, {term(j)}")]

        return self.code.repeat(0, N, add, [("double", literal(0.0))])[0]

    def _load(self, i: str, j: str) -> str:
        return self.code.value(
            f"load double, ptr {_entry(self.code, self.pointer, i, j)}"
        )

    def trace(self) -> Staged:
        """Sum the diagonal."""
        return scalar(self.code, self._sum(lambda j: self._load(j, j)))

    def __matmul__(self, vector: Staged) -> Staged:
        assert not vector.wide
        code, x = self.code, stored(vector)

        def make(i: str) -> tuple[str]:
            def term(j: str) -> str:
                return code.value(f"fmul double {self._load(i, j)}, {x.row(j)[0]}")

            return (self._sum(term),)

        return stored(Staged(code, N, vector.lanes, make))

    def add(self, other: "StagedMatrix") -> "StagedMatrix":
        """Add another matrix to this one, in place."""
        code = self.code

        def entry(j: str, i: str) -> None:
            x = code.value(f"fadd double {self._load(i, j)}, {other._load(i, j)}")
            code.do(f"store double {x}, ptr {_entry(code, self.pointer, i, j)}")

        _nested(code, [N, N], entry)
        return self

    def fill(self, block: Callable[[Any], Staged]) -> None:
        """Set all the columns, as in `Backend.by_columns`."""
        code = self.code

        def set_block(number: str) -> None:
            first = code.value(f"mul i64 {number}, {LANES}")
            start = scalar(code, code.value(f"sitofp i64 {first} to double"))
            columns = stored(block(start + np.arange(LANES)))
            left = code.value(f"sub i64 %n, {first}")
            few = code.value(f"icmp slt i64 {left}, {LANES}")
            count = code.value(f"select i1 {few}, i64 {left}, i64 {LANES}")

            def copy(lane: str, i: str) -> None:
                at = code.offset(address(code, columns.memory, i), lane)
                x, j = (
                    code.value(f"load double, ptr {at}"),
                    code.value(f"add i64 {first}, {lane}"),
                )
                code.do(f"store double {x}, ptr {_entry(code, self.pointer, i, j)}")

            def copy_column(lane: str) -> None:
                code.repeat(0, N, lambda i: copy(lane, i))

            code.repeat(0, count, copy_column)

        rounded_up = code.value(f"add i64 %n, {LANES - 1}")
        with code.scope():
            code.repeat(0, code.value(f"udiv i64 {rounded_up}, {LANES}"), set_block)


class StagedLU(Borrowed):
    """The generated code's view of an `LU`."""

    def __init__(
        self, code: Staging, pointer: str, is_complex: bool, width: int
    ) -> None:
        super().__init__(code, pointer)
        self._routines, self._width = _Complex if is_complex else _Real, width
        self._order = code.value(f"mul i64 {N}, {width}")

    def _call(self, name: str, parameters: dict[str, str]) -> None:
        module, symbol = self.code.module, name + self._routines.__name__
        parameters = {"ptr %factors": self.pointer, **parameters, "i64 %n": self._order}
        if symbol not in module.functions:
            function = Function(module, symbol, ", ".join(parameters), "private")
            getattr(self._routines(function), name)()
        typed = [f"{key.split()[0]} {value}" for key, value in parameters.items()]
        self.code.do(f"call void @{symbol}({', '.join(typed)})")

    def kron(self, terms: list[tuple[StagedMatrix, Staged]]) -> StagedMatrix:
        """Do `Backend.kron`, in the place of the factors."""
        code, s = self.code, self._width
        matrix = code.offset(code.offset(self.pointer, 1), self._order)

        def linear(a: str, factor: Any, b: str) -> str:
            return code.value(f"add i64 {code.value(f'mul i64 {a}, {factor}')}, {b}")

        def entry(j: str, b: str, i: str, a: str) -> None:
            total = literal(0.0)
            for J, X in terms:
                if X.memory is None:  # s is 1
                    (x,) = X.row()
                else:
                    at = code.offset(address(code, X.memory, b), a)
                    x = code.value(f"load double, ptr {at}")
                total = code.intrinsic("fmuladd", "double", J._load(i, j), x, total)
            index = linear(linear(j, s, b), self._order, linear(i, s, a))
            code.do(f"store double {total}, ptr {code.offset(matrix, index)}")

        _nested(code, [N, s, N, s], entry)
        return StagedMatrix(code, matrix)

    def solve_whole(self, b: Staged) -> Staged:
        """Do `Backend.solve_whole`. Each entry takes a vector, as a row of `solve`."""
        code, s = self.code, self._width
        memory = allocate(code, N, s * LANES)
        write([(memory, joined([(b, np.arange(s).repeat(LANES).tolist())], s * LANES))])
        self._call("solve", {"ptr %b": memory.pointer, "i64 %pitch": str(LANES)})
        solved = in_memory(code, N, s * LANES, memory)
        return stored(joined([(solved, range(0, s * LANES, LANES))], s))

    def factor(self, real: Staged, imaginary: Staged, matrix: StagedMatrix) -> None:
        """Factor ``I - shift * matrix``, given the parts of the shift."""
        shift = {"double %real": real.row()[0], "double %imag": imaginary.row()[0]}
        self._call("factor", {"ptr %matrix": matrix.pointer, **shift})

    def solve(self, b: Staged) -> Staged:
        """Solve for the columns of `b`."""
        code, lanes = self.code, b.lanes or 1
        memory = allocate(code, N, padded(lanes))
        write([(memory, Staged(code, N, padded(lanes), lambda i: b.vectors(i, lanes)))])
        for first in range(0, lanes, LANES):
            chunk = code.offset(memory.pointer, first)
            self._call("solve", {"ptr %b": chunk, "i64 %pitch": str(memory.pitch)})
        return in_memory(code, N, b.lanes, Memory(*memory))


class _Real:
    """Emits Gaussian elimination with partial pivoting (Golub and Van Loan, 3.4)."""

    number, row = "double", VECTOR

    def __init__(self, code: Function) -> None:
        self.code = code
        self._pivots = code.offset("%factors", 1)
        self._lu = code.offset(self._pivots, N)

    def shifted(self, diagonal: str, x: str) -> str:
        product = self.code.value(f"fmul double %real, {x}")
        return self.code.value(f"fsub double {diagonal}, {product}")

    def size(self, x: str) -> str:
        return self.code.intrinsic("fabs", "double", x)

    def reciprocal(self, x: str) -> str:
        return self.code.value(f"fdiv double 1.0, {x}")

    def times(self, a: str, x: str, kind: str) -> str:
        a = simd.splat(self.code, a) if kind == VECTOR else a
        return self.code.value(f"fmul {kind} {a}, {x}")

    def _at(self, i: str, j: str) -> str:
        return _entry(self.code, self._lu, i, j, self.number)

    def _get(self, at: str, kind: str | None = None) -> str:
        return self.code.value(f"load {kind or self.number}, ptr {at}, align 8")

    def _set(self, at: str, x: str, kind: str | None = None) -> None:
        self.code.do(f"store {kind or self.number} {x}, ptr {at}, align 8")

    def _swap(self, a: str, b: str, kind: str) -> None:
        x, y = self._get(a, kind), self._get(b, kind)
        self._set(a, y, kind)
        self._set(b, x, kind)

    def _subtract(self, at: str, i: str, j: str, x: str, kind: str) -> None:
        """Take `x` times the entry (i, j) of the factors from what is `at`."""
        product = self.times(self._get(self._at(i, j)), x, kind)
        self._set(
            at, self.code.value(f"fsub {kind} {self._get(at, kind)}, {product}"), kind
        )

    def factor(self) -> None:
        code = self.code

        def fill(j: str) -> None:
            def one(i: str) -> None:
                x = code.value(f"load double, ptr {_entry(code, '%matrix', i, j)}")
                same = code.value(f"icmp eq i64 {i}, {j}")
                diagonal = code.value(f"uitofp i1 {same} to double")
                self._set(self._at(i, j), self.shifted(diagonal, x))

            code.repeat(0, N, one)

        code.repeat(0, N, fill)
        routine = code.value("load ptr, ptr %factors")

        def plainly() -> None:
            code.repeat(0, N, self._eliminate)

        absent = code.value(f"icmp eq ptr {routine}, null")
        code.when(absent, plainly, lambda: self._by_lapack(routine))

    def _by_lapack(self, routine: str) -> None:
        code = self.code
        with code.inside("entry"):
            order, info = code.value("alloca i32"), code.value("alloca i32")
        code.do(f"store i32 {code.value('trunc i64 %n to i32')}, ptr {order}")
        arguments = order, order, self._lu, order, self._pivots, info
        code.do(f"call void {routine}({', '.join('ptr ' + x for x in arguments)})")

        def invert(j: str) -> None:
            self._set(self._at(j, j), self.reciprocal(self._get(self._at(j, j))))

        code.repeat(0, N, invert)

    def _eliminate(self, j: str) -> None:
        code, kind = self.code, self.number
        below = code.value(f"add i64 {j}, 1")

        def compare(i: str, best: str, largest: str) -> list[str]:
            size = self.size(self._get(self._at(i, j)))
            larger = code.value(f"fcmp ogt double {size}, {largest}")
            return [
                code.value(f"select i1 {larger}, i64 {i}, i64 {best}"),
                code.value(f"select i1 {larger}, double {size}, double {largest}"),
            ]

        best, _ = code.repeat(j, N, compare, [("i64", j), ("double", literal(0.0))])
        # LAPACK counts from 1.
        pivot = code.value(f"trunc i64 {code.value(f'add i64 {best}, 1')} to i32")
        code.do(f"store i32 {pivot}, ptr {code.offset(self._pivots, j, 'i32')}")
        code.repeat(0, N, lambda c: self._swap(self._at(j, c), self._at(best, c), kind))
        inverse = self.reciprocal(self._get(self._at(j, j)))
        self._set(self._at(j, j), inverse)

        def scale(i: str) -> None:
            at = self._at(i, j)
            self._set(at, self.times(inverse, self._get(at), kind))

        def update(c: str) -> None:
            x = self._get(self._at(j, c))
            code.repeat(
                below, N, lambda i: self._subtract(self._at(i, c), i, j, x, kind)
            )

        code.repeat(below, N, scale)
        code.repeat(below, N, update)

    def solve(self) -> None:
        code, kind = self.code, self.row

        def b(i: str) -> str:
            return code.offset("%b", code.value(f"mul i64 {i}, %pitch"))

        def permute(j: str) -> None:
            pivot = code.value(f"load i32, ptr {code.offset(self._pivots, j, 'i32')}")
            other = code.value(f"sub i64 {code.value(f'sext i32 {pivot} to i64')}, 1")
            self._swap(b(j), b(other), kind)

        def forward(j: str) -> None:
            x, below = self._get(b(j), kind), code.value(f"add i64 {j}, 1")
            code.repeat(below, N, lambda i: self._subtract(b(i), i, j, x, kind))

        def backward(done: str) -> None:
            j = code.value(f"sub i64 {code.value(f'sub i64 %n, {done}')}, 1")
            x = self.times(self._get(self._at(j, j)), self._get(b(j), kind), kind)
            self._set(b(j), x, kind)
            code.repeat("0", j, lambda i: self._subtract(b(i), i, j, x, kind))

        for phase in (permute, forward, backward):
            code.repeat(0, N, phase)


class _Complex(_Real):
    number = row = _PAIR

    def _parts(self, x: str) -> list[str]:
        return [self.code.value(f"extractelement {_PAIR} {x}, i32 {j}") for j in (0, 1)]

    def _pair(self, real: str, imaginary: str) -> str:
        half = self.code.value(f"insertelement {_PAIR} poison, double {real}, i32 0")
        return self.code.value(
            f"insertelement {_PAIR} {half}, double {imaginary}, i32 1"
        )

    def shifted(self, diagonal: str, x: str) -> str:
        product = self.code.value(f"fmul double %imag, {x}")
        imaginary = self.code.value(f"fneg double {product}")
        return self._pair(super().shifted(diagonal, x), imaginary)

    def size(self, x: str) -> str:
        real, imaginary = (_Real.size(self, part) for part in self._parts(x))
        return self.code.value(f"fadd double {real}, {imaginary}")

    def reciprocal(self, x: str) -> str:
        # Scaled first, so that no square overflows.
        value, scale = self.code.value, super().reciprocal(self.size(x))
        a, b = (value(f"fmul double {part}, {scale}") for part in self._parts(x))
        squares = ", ".join(value(f"fmul double {x}, {x}") for x in (a, b))
        factor = value(f"fdiv double {scale}, {value(f'fadd double {squares}')}")
        real, imaginary = (value(f"fmul double {x}, {factor}") for x in (a, b))
        return self._pair(real, value(f"fneg double {imaginary}"))

    def times(self, a: str, x: str, kind: str) -> str:
        code = self.code
        real, imaginary, swapped = (
            simd.shuffle(code, _PAIR, y, y, picks)
            for y, picks in ((a, (0, 0)), (a, (1, 1)), (x, (1, 0)))
        )
        signed = code.value(f"fmul {_PAIR} {imaginary}, <double -1.0, double 1.0>")
        first = code.value(f"fmul {_PAIR} {real}, {x}")
        second = code.value(f"fmul {_PAIR} {signed}, {swapped}")
        return code.value(f"fadd {_PAIR} {first}, {second}")
