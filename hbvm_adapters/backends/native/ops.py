"""The `Backend` that writes LLVM instead of computing."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import Array, Factors, Scalar, T, numpy_ops
from . import arrays, flow, products
from . import lanes as simd
from .arrays import N, Staged, stored
from .code import Staging


class _Namespace:
    """The functions of `Backend.xp`."""

    def __init__(self, code: Staging) -> None:
        self._code = code

    def _extreme(self, order: str, a: Array, b: Array) -> Array:
        code = self._code
        return arrays.elementwise(
            lambda kind, x, y: simd.extreme(code, kind, order, x, y),
            arrays.lift(code, a),
            b,
        )

    def maximum(self, a: Array, b: Array) -> Array:
        return self._extreme("ogt", a, b)

    def minimum(self, a: Array, b: Array) -> Array:
        return self._extreme("olt", a, b)

    def where(self, test: Array, yes: Array, no: Array) -> Array:
        return arrays.where(arrays.lift(self._code, test), yes, no)

    def reciprocal(self, a: Array) -> Array:
        return stored(1 / a)

    def concatenate(self, parts: Sequence[Array], axis: int) -> Array:
        assert axis == 1
        lanes = sum(part.lanes for part in parts)
        return arrays.joined([(part, range(part.lanes)) for part in parts], lanes)


class _Shift(NamedTuple):
    """A complex number, for `Backend.factor`."""

    real: Staged
    imag: Staged


class _EitherTable(Staged):
    """One of two constant tables. Only its address is picked."""

    def __init__(self, test: Staged, yes: np.ndarray, no: np.ndarray) -> None:
        code, self._choice = test.code, (test, yes, no)
        (a, pitch), (b, _) = (arrays.lift(code, x).memory for x in (yes, no))
        pointer = code.value(f"select i1 {test.row()[0]}, ptr {a}, ptr {b}")
        rows, lanes = yes.shape
        table = arrays.in_memory(code, rows, lanes, arrays.Memory(pointer, pitch))
        super().__init__(code, rows, lanes, table.row, memory=table.memory)

    @property
    def T(self) -> "_EitherTable":
        test, yes, no = self._choice
        return _EitherTable(test, yes.T, no.T)


class NativeOps:
    """Adds to the function `code`. See `Backend` for what each method means."""

    def __init__(self, code: Staging) -> None:
        self._code, self.xp = code, _Namespace(code)

    def _lift(self, x: Any) -> Any:
        return arrays.lift(self._code, x)

    def loop(self, proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
        return flow.loop(self._code, proceed, body, x)

    def branch(self, test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
        if isinstance(test, Staged):
            return flow.branch(self._code, test, yes, no)
        return yes() if test else no()

    either = branch

    def rarely(self, test: Scalar, compute: Callable[[], T], default: T) -> T:
        return self.branch(test, compute, lambda: default)

    def select(self, test: Scalar, yes: Array, no: Array) -> Array:
        if not isinstance(test, Staged):
            return yes if test else no
        if isinstance(yes, np.ndarray) and isinstance(no, np.ndarray):
            if np.iscomplexobj(yes):
                real = arrays.where(test, yes.real, no.real)
                return _Shift(real, arrays.where(test, yes.imag, no.imag))
            if yes.ndim == 2 and len(yes) > 1:
                return _EitherTable(test, yes, no)
        return arrays.where(test, yes, no)

    def negate(self, test: Scalar) -> Scalar:
        return test ^ True

    def maximum(self, a: Scalar, b: Scalar) -> Scalar:
        return self.xp.maximum(a, b)

    def minimum(self, a: Scalar, b: Scalar) -> Scalar:
        return self.xp.minimum(a, b)

    def _largest(self, *values: Array) -> list[Scalar]:
        def larger(kind: str, so_far: str, part: str) -> str:
            return simd.extreme(self._code, kind, "ogt", part, so_far)

        rows = products.over_rows(list(map(self._lift, values)), larger, -math.inf)
        return [row.reduced(simd.largest) for row in rows]

    def largest(self, a: Array) -> Scalar:
        return self._largest(a)[0]

    def both_largest(self, a: Array, b: Array) -> tuple[Scalar, Scalar]:
        first, second = self._largest(a, b)
        return first, second

    def largest_by_row(self, a: Array) -> Array:
        return a.reduced(simd.largest)

    def total(self, a: Array) -> Array:
        a = self._lift(a)
        return self._sum_rows(a) if a.lanes is None else a.reduced(simd.total)

    def _sum_rows(self, a: Staged) -> Array:
        def add(kind: str, so_far: str, part: str) -> str:
            return self._code.value(f"fadd {kind} {so_far}, {part}")

        return products.over_rows([a], add, 0.0)[0]

    def blend(self, weights: Array, a: Array) -> Array:
        weights = self._lift(weights)
        if weights.rows is None:
            return products.dot(weights, self._lift(a))
        return self._sum_rows(weights[:, None] * a)

    def dot(self, a: Array, b: Array) -> Array:
        if isinstance(b, np.ndarray) and b.ndim == 1:
            return self.total(a * self._lift(b))
        return products.dot(self._lift(a), self._lift(b))

    def columns(self, vector: Array, count: int) -> Array:
        return stored(vector)[:, None]

    def zeros(self, like: Array, count: int) -> Array:
        zero = self._lift(np.zeros(count))
        return Staged(self._code, like.rows, count, zero.row)

    def index(self, like: Array) -> Array:
        code = self._code
        return Staged(
            code, N, None, lambda i: (code.value(f"sitofp i64 {i} to double"),)
        )

    def integers(self, a: Array) -> Array:
        return stored(a)

    def scalars(self, a: Array) -> list[Scalar]:
        return [a[j] for j in range(a.lanes)]

    def constant(self, a: Array, like: Array) -> Array:
        return a

    def legendre(self, x: Array, count: int) -> Array:
        if not isinstance(x, Staged):
            return numpy_ops.legendre(x, count)
        code: Staging = self._code
        values: list[Any] = [self._lift(np.ones(x.shape)), x]
        for j in range(1, count - 1):
            rising = (2 * j + 1) / (j + 1) * x * values[j]
            values.append(rising - j / (j + 1) * values[j - 1])
        memory = arrays.room_for(Staged(code, count, x.lanes, x.row))
        for j, value in enumerate(values[:count]):
            at = arrays.address(code, memory, str(j))
            arrays.write([(arrays.Memory(at, memory.pitch), value)])
        return arrays.in_memory(code, count, x.lanes, memory)

    def search(self, ascending: Array, values: Array) -> Array:
        return ascending.search(values)

    def put(self, old: Array, row: Scalar, value: Array) -> Array:
        old.put(self._lift(row), self._lift(value))
        return old

    def by_columns(
        self, block: Callable[[Array], Array], count: Scalar, old: Array
    ) -> Array:
        old.fill(block)
        return old

    def trace(self, matrix: Array) -> Scalar:
        return matrix.trace()

    def dense_order(self, matrix: Array) -> float:
        return math.inf

    def kron(self, terms: Sequence[tuple[Array, Array]], old: Factors) -> Array:
        return old.kron([(J, stored(self._lift(X))) for J, X in terms])

    def solve_whole(self, factors: Factors, b: Array) -> Array:
        return factors.solve_whole(b)

    def factor(self, shift: complex, h: Scalar, matrix: Array, old: Factors) -> Factors:
        old.factor(self._lift(shift.real * h), self._lift(shift.imag * h), matrix)
        return old

    def solve(self, factors: Factors, b: Array) -> Array:
        return factors.solve(b)
