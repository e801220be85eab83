"""Rules for the primitives that work entry by entry.

Here and in the other modules, a rule takes a primitive's operands, and by keyword its
parameters, the `dtype` and the `shape` of its first result, and the `source` type of
its first operand.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..graph import symbols
from .values import (
    Complex,
    NoRule,
    Real,
    Value,
    apply,
    by_parts,
    is_known,
    libm,
    parts,
    select,
)

# Its product with an integer of 32 bits is exact in a double.
_SMALL_FACTOR = 2**21
# Up to this exponent, products and a root are as accurate as `pow`, and far faster.
_SMALL_POWER = 4

_LIBM = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"]
_LIBM += ["asinh", "acosh", "atanh", "exp", "exp2", "expm1", "log", "log1p", "cbrt"]
_LIBM += ["erf", "erfc", "lgamma"]
_SPECIAL = {
    "bessel_i0e": symbols.Special("i0e", "d"),
    "bessel_i1e": symbols.Special("i1e", "d"),
    "erf_inv": symbols.Special("erfinv", "d"),
}


class Bits(NamedTuple):
    """A float that is read as an integer, which is how JAX finds its sign."""

    source: Real


def rounded(x: Value, dtype: np.dtype) -> Value:
    """Bring the exact result of an operation into the range and precision of a type."""
    if dtype in (np.float32, np.complex64):
        return by_parts(partial(apply, "single"), x)
    if dtype.kind in "iu" and dtype.itemsize < 8:
        count = 2.0 ** (8 * dtype.itemsize)
        return x - count * apply("floor", (x - np.iinfo(dtype).min) / count)
    return x


def is_nan(x: Value) -> Real:
    """Tell where a value is NaN."""
    return x.differs(x)


def maximum(a: Value, b: Value) -> Real:
    """Return the larger of two values, or NaN if either is."""
    return select(apply("lt", b, a) | is_nan(a), a, b)


def minimum(a: Value, b: Value) -> Real:
    """Return the smaller of two values, or NaN if either is."""
    return select(apply("lt", a, b) | is_nan(a), a, b)


def _sqrt(x: Value) -> Real:
    return apply("sqrt", x)


def _sign(x: Value) -> Value:
    if type(x) is Complex:
        return select(abs(x) > 0, x / abs(x), x)
    return select(x > 0, 1.0, select(x < 0, -1.0, x))


def _power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return 1.0 / _power(x, -exponent)
    if exponent < 2:
        return x if exponent else 1.0
    half = _power(x * x, exponent // 2)
    return x * half if exponent % 2 else half


def _integer_pow(x: Value, *, y: int, dtype: np.dtype, **_: Any) -> Value:
    if dtype.kind not in "fc":
        raise NoRule("a power of an integer")
    return _power(x, y)


def _pow(x: Value, y: Value) -> Value:
    if type(y) is Real and is_known(y) and y.data.size and np.ptp(y.data) == 0:
        whole, fraction = divmod(abs(exponent := y.data.flat[0]), 1)
        if whole <= _SMALL_POWER and fraction in (0, 0.5) and type(x) is Real:
            result = _power(x, int(whole))
            result = result * _sqrt(x) if fraction else result
            return result if exponent >= 0 else 1.0 / result
    return libm("pow", x, y)


def _mul(a: Value, b: Value, *, dtype: np.dtype, **_: Any) -> Value:
    if dtype.kind in "iu" and not any(
        is_known(x) and (abs(x.data) < _SMALL_FACTOR).all() for x in (a, b)
    ):
        raise NoRule("a product of integers that may be large")
    return a * b


def _div(a: Value, b: Value, *, dtype: np.dtype, **_: Any) -> Value:
    if dtype.kind in "fc":
        return a / b
    return select(b.equals(0.0), -1.0, apply("trunc", a / b))


def _rem(a: Real, b: Real, *, dtype: np.dtype, **_: Any) -> Real:
    remainder = libm("fmod", a, b)
    return remainder if dtype.kind == "f" else select(b.equals(0.0), a, remainder)


def _round(x: Real, *, rounding_method: int, **_: Any) -> Real:
    if rounding_method:
        return apply("rint", x)
    whole = apply("trunc", x)
    return select(abs(x - whole) >= 0.5, whole + apply("copysign", 1.0, x), whole)


def _convert(x: Value, *, dtype: np.dtype, source: np.dtype, **_: Any) -> Value:
    if dtype.kind == "c":
        return Complex(*parts(x))
    if dtype.kind == "b":
        return x.differs(Complex(0.0, 0.0) if type(x) is Complex else 0.0)
    x = parts(x)[0]
    if dtype.kind == "f" or source.kind not in "fc":
        return x
    least, most = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    return select(is_nan(x), 0.0, minimum(maximum(apply("trunc", x), least), most))


def _sign_bit(bits: Any, shift: Real, *, dtype: np.dtype, **_: Any) -> Real:
    highest = is_known(shift) and (shift.data == 8 * dtype.itemsize - 1).all()
    if type(bits) is not Bits or not highest:
        raise NoRule("an operation on the bits of an integer")
    return -(apply("copysign", 1.0, bits.source) < 0)


def _bitcast(x: Real, *, dtype: np.dtype, source: np.dtype, **_: Any) -> Bits:
    alike = (source.kind, dtype.kind, source.itemsize) == ("f", "i", dtype.itemsize)
    if not alike or is_known(x):
        raise NoRule("a cast of bits")
    return Bits(x)


def select_n(which: Real, first: Value, *others: Value) -> Value:
    """Pick the value whose number is `which`."""
    if len(others) == 1:
        return select(which, others[0], first)
    for number, other in enumerate(others, 1):
        first = select(which.equals(number), other, first)
    return first


def _exp(x: Value) -> Value:
    if type(x) is not Complex:
        return libm("exp", x)
    return Complex(libm("cos", x.im), libm("sin", x.im)) * libm("exp", x.re)


def _special(function: symbols.Special, *operands: Real) -> Real:
    if symbols.special(function) is None:
        raise NoRule(function.name)
    return apply("special", *operands, detail=function)


def _polynomial(x: Value, *coefficients: Value) -> Value:
    return reduce(lambda so_far, c: so_far * x + c, coefficients[::-1])


def _plain(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *operands, **_: function(*operands)


# Their results are exact in any type.
_EXACT: dict[str, Callable[..., Value]] = {
    "lt": lambda a, b: apply("lt", a, b),
    "le": lambda a, b: apply("le", a, b),
    "gt": lambda a, b: apply("lt", b, a),
    "ge": lambda a, b: apply("le", b, a),
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: a.differs(b),
    # The total order, in which NaN comes last.
    "lt_to": lambda a, b: (a < b) | (is_nan(b) & ~is_nan(a)),
    "le_to": lambda a, b: (a <= b) | is_nan(b),
    "is_finite": lambda x: abs(x) < math.inf,
    "max": maximum,
    "min": minimum,
    "clamp": lambda least, x, most: minimum(maximum(x, least), most),
    "floor": partial(apply, "floor"),
    "ceil": partial(apply, "ceil"),
    "select_n": select_n,
    "real": lambda x: x.re,
    "imag": lambda x: x.im,
    "complex": Complex,
    "conj": lambda x: Complex(*parts(x)).conj(),
}
_ROUNDED: dict[str, Callable[..., Value]] = {
    **{name: partial(libm, name) for name in _LIBM},
    **{name: partial(_special, function) for name, function in _SPECIAL.items()},
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "neg": lambda x: -x,
    "abs": abs,
    "sign": _sign,
    "sqrt": _sqrt,
    "rsqrt": lambda x: 1.0 / _sqrt(x),
    "pow": _pow,
    "exp": _exp,
    "logistic": lambda x: 1.0 / (1.0 + libm("exp", -x)),
    "one_minus_square": lambda x: (1.0 + x) * (-x + 1.0),
    "polynomial": _polynomial,
}

EXACT = {name: _plain(function) for name, function in _EXACT.items()} | {
    "rem": _rem,
    "round": _round,
    "bitcast_convert_type": _bitcast,
    "shift_right_arithmetic": _sign_bit,
}
"""The rules whose results need no rounding."""

ROUNDED = {name: _plain(function) for name, function in _ROUNDED.items()} | {
    "mul": _mul,
    "div": _div,
    "square": lambda x, **options: _mul(x, x, **options),
    "integer_pow": _integer_pow,
    "convert_element_type": _convert,
}
"""The rules whose results are passed through `rounded`."""

LOGICAL = {
    "and": _plain(lambda a, b: a & b),
    "or": _plain(lambda a, b: a | b),
    "xor": _plain(lambda a, b: a.differs(b)),
    "not": _plain(lambda x: ~x),
}
"""The rules that hold only for truths."""
