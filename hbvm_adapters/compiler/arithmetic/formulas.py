"""NumPy's ufuncs, by name, as formulas in the operations of the graph."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..graph.nodes import ONE
from .real import Complex, Real, libm, literal, node, select, sqrt

Number = TypeVar("Number", Real, Complex)


def whole_power(base: Number, exponent: int) -> Number:
    """Raise to a positive integer power, by squaring."""
    if exponent == 1:
        return base
    half = whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def complex_power(base: Complex, exponent: int) -> Complex:
    """Do the same in Python's and NumPy's order, which decides the signs of zeros."""
    result = Complex(literal(1.0))
    for bit in range(exponent.bit_length()):
        base = base * base if bit else base
        result = result * base if exponent >> bit & 1 else result
    return result


def half_power(base: Real, exponent: float) -> Real:
    """Raise to a multiple of 1/2, by products and a root."""
    whole, half = divmod(abs(exponent), 1)
    if not exponent:
        return base.moved(lambda refs: 0 * refs + ONE)
    result = whole_power(base, int(whole)) if whole else sqrt(base)
    if whole and half:
        result = result * sqrt(base)
    return 1 / result if exponent < 0 else result


def _wraps(remainder: Real, divisor: Real) -> Real:
    return remainder.differs(0) & (remainder < 0).differs(divisor < 0)


def _remainder(a: Real, b: Real) -> Real:
    rest = libm("fmod", a, b)
    return node("copysign", select(_wraps(rest, b), rest + b, rest), b)


def _floor_divide(a: Real, b: Real) -> Real:
    """Divide as Python does, consistently with the exact remainder."""
    rest = libm("fmod", a, b)
    quotient = (a - rest) / b - _wraps(rest, b)
    floor = node("floor", quotient)
    nearest = floor + (quotient - floor > 0.5)
    signed = select(quotient.equals(0), node("copysign", 0, a / b), nearest)
    return select(b.equals(0), a / b, signed)


def _log_add_exp(a: Real, b: Real) -> Real:
    spread = libm("log1p", libm("exp", -abs(a - b)))
    return select(a.equals(b), a + math.log(2), select(a > b, a, b) + spread)


def _heaviside(x: Real, middle: Real) -> Real:
    return select(x.equals(0), middle, select(x.is_nan(), x, x > 0))


_C_NAMES = "sin cos tan sinh cosh tanh exp exp2 expm1 log log2 log10 log1p cbrt hypot"
_INVERSES = "asin acos atan atan2 asinh acosh atanh"

_ARITHMETIC: dict[str, Callable] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "positive": lambda x: x,
    "square": lambda x: x * x,
}

REAL: dict[str, Callable[..., Real]] = {
    **_ARITHMETIC,
    **{name: partial(libm, name) for name in [*_C_NAMES.split(), "fmod"]},
    **{f"arc{name[1:]}": partial(libm, name) for name in _INVERSES.split()},
    **{x: partial(node, x) for x in ("sqrt", "floor", "ceil", "trunc", "rint")},
    "copysign": partial(node, "copysign"),
    "power": partial(libm, "pow"),
    "float_power": partial(libm, "pow"),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "reciprocal": lambda x: 1 / x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "sign": lambda x: select(x > 0, 1, select(x < 0, -1, x + 0.0)),
    "signbit": lambda x: node("copysign", 1, x) < 0,
    "heaviside": _heaviside,
    "logaddexp": _log_add_exp,
    "maximum": lambda a, b: select((a > b) | a.is_nan(), a, b),
    "minimum": lambda a, b: select((a < b) | a.is_nan(), a, b),
    "fmax": lambda a, b: select((a > b) | b.is_nan(), a, b),
    "fmin": lambda a, b: select((a < b) | b.is_nan(), a, b),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": Real.equals,
    "not_equal": Real.differs,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
    "logical_xor": lambda a, b: (~a).differs(~b),
    "isnan": Real.is_nan,
    "isinf": Real.is_infinite,
    "isfinite": Real.is_finite,
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / math.pi)),
}

LOGICAL = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
    "add": "logical_or",
    "multiply": "logical_and",
}
"""What these mean on NumPy's truths."""


def _exp(z: Complex) -> Complex:
    size = libm("exp", z.re)
    return Complex(size * libm("cos", z.im), size * libm("sin", z.im))


def _log(z: Complex) -> Complex:
    return Complex(libm("log", abs(z)), libm("atan2", z.im, z.re))


def _sqrt(z: Complex) -> Complex:
    large = sqrt(0.5 * (abs(z) + abs(z.re)))
    small = select(large.equals(0), 0, abs(z.im) / (2 * large))
    right = z.re >= 0
    im = node("copysign", select(right, small, large), z.im)
    return Complex(select(right, large, small), im)


def _power(base: Complex, exponent: Complex) -> Complex:
    result = _exp(exponent * _log(base))
    zero = base.re.equals(0) & base.im.equals(0)
    unit = exponent.re.equals(0) & exponent.im.equals(0)
    at_zero = select(exponent.re > 0, 0, math.nan)
    re, im = select(zero, at_zero, result.re), select(zero, at_zero, result.im)
    return Complex(select(unit, 1, re), select(unit, 0, im))


def _sinh(z: Complex) -> Complex:
    a, b = z.re, z.im
    return Complex(libm("sinh", a) * libm("cos", b), libm("cosh", a) * libm("sin", b))


def _cosh(z: Complex) -> Complex:
    a, b = z.re, z.im
    return Complex(libm("cosh", a) * libm("cos", b), libm("sinh", a) * libm("sin", b))


def _tanh(z: Complex) -> Complex:
    """Use the addition theorem, in a form that neither overflows nor cancels."""
    a, b, secant = libm("tanh", z.re), libm("tan", z.im), 1 / libm("cosh", z.re)
    scale = 1 + (a * b) * (a * b)
    return Complex(a * (1 + b * b) / scale, b * secant * secant / scale)


def _rotated(function: Callable[[Complex], Complex], z: Complex) -> Complex:
    """Return ``-i function(i z)``."""
    w = function(Complex(-z.im, z.re))
    return Complex(w.im, -w.re)


COMPLEX: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    "conjugate": lambda z: Complex(z.re, -z.im),
    "reciprocal": Complex.reciprocal,
    "exp": _exp,
    "log": _log,
    "log10": lambda z: _log(z) / Complex(literal(math.log(10))),
    "sqrt": _sqrt,
    "power": _power,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": partial(_rotated, _sinh),
    "cos": lambda z: _cosh(Complex(-z.im, z.re)),
    "tan": partial(_rotated, _tanh),
    "equal": lambda a, b: a.re.equals(b.re) & a.im.equals(b.im),
    "not_equal": lambda a, b: a.re.differs(b.re) | a.im.differs(b.im),
    "isnan": lambda z: z.re.is_nan() | z.im.is_nan(),
    "isinf": lambda z: z.re.is_infinite() | z.im.is_infinite(),
    "isfinite": lambda z: z.re.is_finite() & z.im.is_finite(),
}
