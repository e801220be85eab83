"""The values of a jaxpr: arrays of references into a graph, or of known numbers.

Integers and truths are held as doubles, as everywhere in the graph.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.special

from ..graph.nodes import LARGEST_UNROLLED, ONE, ZERO, Builder, Ref, Table

# NumPy's counterparts of the graph's operations and of C's functions, by other names.
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("sub", "mul", "neg")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    **{name: getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    "div": np.divide,
    "select": np.where,
    "single": np.float32,
    "lgamma": scipy.special.gammaln,
}


class NoRule(Exception):
    """A jaxpr holds something that has no translation. The text says what."""


class Simplifier(Builder):
    """A builder that drops sums with 0 and products with 1, common in gradients."""

    def __init__(self, rows: int) -> None:
        super().__init__(rows)
        self._constants = {np.float64(0).tobytes(): ZERO, np.float64(1).tobytes(): ONE}
        self._tables: dict[bytes, Table] = {}

    def scalar(self, op: str, operands: tuple[int, ...], detail: Any = None) -> int:
        kept = _kept(op, operands)
        return super().scalar(op, operands, detail) if kept is None else kept

    def loop(self, op: str, operands: tuple, detail: Any, size: int) -> np.ndarray:
        kept = _kept(op, operands)
        if kept is None:
            return super().loop(op, operands, detail, size)
        return np.broadcast_to(kept, size)

    def inputs(self, shape: tuple[int, ...]) -> np.ndarray:
        """Add numbers that are filled in at run time, and return their references."""
        start, length, *_ = self.table(np.zeros(shape))
        return -np.arange(start, start + length).reshape(shape)

    def stored(self, values: np.ndarray) -> Table:
        """Add a table, unless it is there."""
        if (key := values.tobytes()) not in self._tables:
            self._tables[key] = self.table(values)
        return self._tables[key]

    def constants(self, values: np.ndarray) -> np.ndarray:
        """Return the references of known numbers."""
        distinct = _unbroadcast(values)
        if distinct.size > LARGEST_UNROLLED:
            start, length, *_ = self.stored(distinct)
            refs: Any = -np.arange(start, start + length)
        else:
            refs = np.array([self._constant(x) for x in distinct.flat], np.int64)
        return np.broadcast_to(refs.reshape(distinct.shape), values.shape)

    def _constant(self, value: np.float64) -> int:
        if (key := value.tobytes()) not in self._constants:
            self._constants[key] = self.number(float(value))
        return self._constants[key]


def _kept(op: str, operands: tuple[Ref, ...]) -> Ref | None:
    """Return the operand that an operation leaves as it is, if there is one."""
    units = [ref if type(ref) is int else None for ref in operands]
    if op in ("add", "mul") and (unit := ZERO if op == "add" else ONE) in units:
        return operands[1 - units.index(unit)]
    if op == "select" and units[0] in (ZERO, ONE):
        return operands[1 if units[0] == ONE else 2]
    return None


def _unbroadcast(a: np.ndarray) -> np.ndarray:
    return a[(*(slice(None if step else 1) for step in a.strides), ...)]


def _forward(op: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: NotImplemented if type(b) is Complex else apply(op, a, b)


def _reflected(op: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: apply(op, b, a)


class Real:
    """An array of references into `builder`, or with no builder, of known numbers."""

    __array_ufunc__ = None

    def __init__(self, data: Any, builder: Simplifier | None = None) -> None:
        self.data = np.asarray(data, float if builder is None else np.int64)
        self.builder, self.shape = builder, self.data.shape

    __add__, __radd__ = _forward("add"), _reflected("add")
    __sub__, __rsub__ = _forward("sub"), _reflected("sub")
    __mul__, __rmul__ = _forward("mul"), _reflected("mul")
    __truediv__, __rtruediv__ = _forward("div"), _reflected("div")
    __lt__, __gt__ = _forward("lt"), _reflected("lt")
    __le__, __ge__ = _forward("le"), _reflected("le")
    __and__, __or__ = _forward("and"), _forward("or")
    equals, differs = _forward("eq"), _forward("ne")

    def __neg__(self) -> "Real":
        return apply("neg", self)

    def __abs__(self) -> "Real":
        return apply("abs", self)

    def __invert__(self) -> "Real":
        return apply("not", self)

    def __getitem__(self, key: Any) -> "Real":
        return Real(self.data[key], self.builder)

    def conj(self) -> "Real":
        """Return this."""
        return self

    def refs(self, builder: Simplifier) -> np.ndarray:
        """Return the references, for which known numbers enter the graph."""
        return builder.constants(self.data) if self.builder is None else self.data


class Complex:
    """A pair of `Real` of one shape."""

    __array_ufunc__ = None

    def __init__(self, re: Any, im: Any) -> None:
        parts = [_real(re), _real(im)]
        self.shape = np.broadcast_shapes(*(part.shape for part in parts))
        self.re, self.im = (broadcast(part, self.shape) for part in parts)

    def __add__(self, other: Any) -> "Complex":
        re, im = parts(other)
        return Complex(self.re + re, self.im + im)

    def __sub__(self, other: Any) -> "Complex":
        re, im = parts(other)
        return Complex(self.re - re, self.im - im)

    def __mul__(self, other: Any) -> "Complex":
        if type(other) is not Complex:
            return Complex(self.re * other, self.im * other)
        a, b, c, d = self.re, self.im, other.re, other.im
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Any) -> "Complex":
        c, d = parts(other)
        # Scaled first, so that no square overflows.
        size = libm("hypot", c, d)
        turned = self * Complex(c / size, -d / size)
        return Complex(turned.re / size, turned.im / size)

    def __rtruediv__(self, other: Any) -> "Complex":
        return Complex(*parts(other)) / self

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __abs__(self) -> Real:
        return libm("hypot", self.re, self.im)

    def __getitem__(self, key: Any) -> "Complex":
        return Complex(self.re[key], self.im[key])

    __radd__, __rmul__ = __add__, __mul__

    def conj(self) -> "Complex":
        """Return the conjugate."""
        return Complex(self.re, -self.im)

    def equals(self, other: "Complex") -> Real:
        """Tell where two arrays are equal."""
        return self.re.equals(other.re) & self.im.equals(other.im)

    def differs(self, other: "Complex") -> Real:
        """Tell where two arrays differ."""
        return ~self.equals(other)


Value: TypeAlias = Any
"""A `Real` or a `Complex`. Where one is expected, a number or an ndarray will do."""


def _real(x: Any) -> Real:
    if type(x) is Complex:
        raise NoRule("a real function of complex numbers")
    return x if type(x) is Real else Real(x)


def parts(x: Value) -> tuple[Real, Real]:
    """Return the real and the imaginary part."""
    if type(x) is Complex:
        return x.re, x.im
    return _real(x), Real(np.broadcast_to(0.0, _real(x).shape))


def is_known(x: Value) -> bool:
    """Tell whether a value is a constant."""
    return all(part.builder is None for part in parts(x))


def by_parts(function: Callable[..., Real], *values: Value) -> Value:
    """Apply a function of real arrays to real and imaginary parts alike."""
    if not any(type(x) is Complex for x in values):
        return function(*map(_real, values))
    return Complex(*(function(*x) for x in zip(*map(parts, values), strict=True)))


def _builder(values: tuple[Real, ...]) -> Simplifier | None:
    return next((x.builder for x in values if x.builder is not None), None)


def moved(move: Callable[..., Any], *values: Value) -> Value:
    """Rearrange the entries of some values, as `move` does those of arrays."""

    def real(*values: Real) -> Real:
        builder = _builder(values)
        arrays = (x.data if builder is None else x.refs(builder) for x in values)
        return Real(move(*arrays), builder)

    return by_parts(real, *values)


def broadcast(x: Value, shape: tuple[int, ...]) -> Value:
    """Repeat a value to fill a shape."""
    return x if x.shape == shape else moved(lambda a: np.broadcast_to(a, shape), x)


def stack(values: list[Value], axis: int = 0) -> Value:
    """Join values along a new axis."""
    return moved(lambda *arrays: np.stack(np.broadcast_arrays(*arrays), axis), *values)


def apply(op: str, *operands: Any, detail: Any = None) -> Real:
    """Apply an operation of the graph, entry by entry."""
    values = tuple(map(_real, operands))
    if (builder := _builder(values)) is None:
        name = op if detail is None else getattr(detail, "name", detail)
        fold = _FOLDS.get(name) or getattr(np, name, None)
        with np.errstate(all="ignore"):
            return Real(
                (fold or getattr(scipy.special, name))(*(x.data for x in values))
            )
    shape = np.broadcast_shapes(*(x.shape for x in values))
    refs = (_unbroadcast(x.refs(builder)) for x in values)
    result = builder.apply(
        op, tuple(x.item() if x.size == 1 else x for x in refs), detail
    )
    return broadcast(Real(result, builder), shape)


def libm(name: str, *operands: Any) -> Real:
    """Apply a function of C's library."""
    return apply("libm", *operands, detail=name)


def select(test: Any, yes: Value, no: Value) -> Value:
    """Pick `yes` where `test` holds, and `no` elsewhere."""
    if is_known(test):
        return moved(lambda a, b: np.where(_real(test).data, a, b), yes, no)
    return by_parts(lambda a, b: apply("select", test, a, b), yes, no)


def total(x: Value) -> Value:
    """Sum along the last axis."""
    return by_parts(_dot, x)


def contract(a: Value, b: Value) -> Value:
    """Sum the product of two arrays, with broadcasting, along the last axis."""
    if type(a) is Complex and type(b) is Complex:
        return Complex(
            _dot(a.re, b.re) - _dot(a.im, b.im), _dot(a.re, b.im) + _dot(a.im, b.re)
        )
    if type(b) is Complex:
        a, b = b, a
    return by_parts(lambda part: _dot(part, b), a)


def _dot(*factors: Real) -> Real:
    if (builder := _builder(factors)) is None:
        subscripts = ",".join(["...i"] * len(factors)) + "->..."
        return Real(np.einsum(subscripts, *(x.data for x in factors)))
    return Real(builder.dot(*(x.refs(builder) for x in factors)), builder)
