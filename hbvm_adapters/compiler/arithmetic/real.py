"""Real and complex values of the graph, with operators to write formulas in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph.nodes import ONE, ZERO, Ref
from ..trace import current


def _ref(value: "Real | float") -> Ref:
    return value.ref if isinstance(value, Real) else current().literal(value)


def node(op: str, *operands: "Real | float", detail: Any = None) -> "Real":
    """Apply an operation of the graph, entry by entry."""
    trace = current()
    ref = trace.builder.apply(op, tuple(map(_ref, operands)), detail)
    if op in ("sqrt", "abs") and type(ref) is int:
        trace.magnitudes.add(ref)
    return Real(ref)


def _forward(op: str) -> Callable[["Real", Any], "Real"]:
    return lambda self, other: node(op, self, other)


def _reflected(op: str) -> Callable[["Real", Any], "Real"]:
    return lambda self, other: node(op, other, self)


class Real:
    """A double or an array of doubles, with the arithmetic of IEEE 754."""

    __slots__ = ("ref",)

    def __init__(self, ref: Ref) -> None:
        self.ref = ref

    __add__, __radd__ = _forward("add"), _reflected("add")
    __sub__, __rsub__ = _forward("sub"), _reflected("sub")
    __mul__, __rmul__ = _forward("mul"), _reflected("mul")
    __truediv__, __rtruediv__ = _forward("div"), _reflected("div")
    __lt__, __gt__ = _forward("lt"), _reflected("lt")
    __le__, __ge__ = _forward("le"), _reflected("le")
    __and__, __or__ = _forward("and"), _forward("or")
    equals, differs = _forward("eq"), _forward("ne")

    def __neg__(self) -> "Real":
        return node("neg", self)

    def __abs__(self) -> "Real":
        return node("abs", self)

    def __invert__(self) -> "Real":
        return node("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a value of the graph has no truth while tracing")

    def is_nan(self) -> "Real":
        """Tell where this is NaN."""
        return self.differs(self)

    def is_finite(self) -> "Real":
        """Tell where this is neither infinite nor NaN."""
        return abs(self) < np.inf

    def is_infinite(self) -> "Real":
        """Tell where this is infinite."""
        return abs(self).equals(np.inf)

    def moved(self, move: Callable[[np.ndarray], Any]) -> "Real":
        """Rearrange the entries as `move` does those of an array."""
        refs = move(np.asarray(self.ref))
        return Real(refs if np.ndim(refs) else int(refs))


def literal(value: float) -> Real:
    """Return a constant of a formula."""
    return Real(current().literal(value))


def select(test: Real, yes: Real | float, no: Real | float) -> Real:
    """Pick `yes` where `test` holds, and `no` elsewhere."""
    return node("select", test, yes, no)


def libm(name: str, *operands: Real | float) -> Real:
    """Apply a function of C's library."""
    return node("libm", *operands, detail=name)


def sqrt(x: Real) -> Real:
    """Return the square root."""
    return node("sqrt", x)


def dot(*factors: Real) -> Real:
    """Sum the product of one or two arrays along the last axis."""
    return Real(current().builder.dot(*(factor.ref for factor in factors)))


def fail_where(test: Real) -> None:
    """Leave to Python the states on this branch for which any entry is true."""
    if type(test.ref) is not int:
        test = dot(test.moved(np.ravel))
    current().fail(test.ref)


class Complex:
    """A pair of `Real`, with the arithmetic of NumPy's complex numbers."""

    __slots__ = ("im", "re")

    def __init__(self, re: Real, im: Real | None = None) -> None:
        # A real operand is widened in earnest: zeros have signs, and cuts heed them.
        self.re, self.im = re, Real(ZERO) if im is None else im

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.re, self.im, other.re, other.im
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Divide by Smith's method, which does not overflow needlessly."""
        a, b, c, d = self.re, self.im, other.re, other.im
        if type(d.ref) is int and d.ref == ZERO:
            return Complex((a + b * (d / c)) / c, (b - a * (d / c)) / c)
        wide = abs(c) >= abs(d)
        large, small = select(wide, c, d), select(wide, d, c)
        ratio = small / large
        scale = large + small * ratio
        re = select(wide, a + b * ratio, a * ratio + b)
        im = select(wide, b - a * ratio, b * ratio - a)
        return Complex(re / scale, im / scale)

    def __abs__(self) -> Real:
        return libm("hypot", self.re, self.im)

    def reciprocal(self) -> "Complex":
        """Return 1 over this."""
        return Complex(Real(ONE)) / self
