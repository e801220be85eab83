"""Conversions between numbers, and the modules `math` and `cmath`."""

import cmath
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ..arithmetic import formulas
from ..arithmetic.real import Complex, Real, fail_where, libm, node, select
from ..arithmetic.traced import (
    BOOL,
    COMPLEX,
    FLOAT,
    INT,
    Data,
    Traced,
    cast,
    dtype_of,
    is_double,
    lift,
    typed,
)
from ..arithmetic.ufuncs import check_domain, operate, really, ufunc
from ..objects.indexing import as_scalar
from ..objects.iteration import items_of
from ..objects.values import (
    CONSTANTS,
    MISSING,
    SCALARS,
    Array,
    Matrix,
    data_of,
    describe,
    is_traced,
    special,
)
from ..refusals import Raised, Refusal
from ..trace import call
from .registry import ON_DATA, ON_VALUES, on_data, on_values


def _number(value: Data, dtype: np.dtype = FLOAT) -> Data:
    """Convert data to one of Python's numbers, as ``float`` does."""
    if isinstance(value, list | tuple):
        raise Raised(TypeError, "a sequence is not a number")
    if isinstance(value, Traced | np.ndarray) and value.ndim:
        value = as_scalar(value)
    if dtype_of(value).kind == "c" and dtype != COMPLEX:
        raise Refusal("It converts a complex number to a real one. Use `.real`.")
    value = cast(value, dtype)
    return value.as_python() if type(value) is Traced else value.item()


def _convert(kind: type, dtype: np.dtype, *args: Any) -> Any:
    if all(isinstance(x, CONSTANTS) for x in args):
        if kind is not complex and args and isinstance(args[0], np.complexfloating):
            return _number(args[0], dtype)
        return really(kind, *args)
    if (method := special(args[0], f"__{kind.__name__}__")) is not MISSING:
        return _convert(kind, dtype, call(method, *args))
    if not all(isinstance(x, (*SCALARS, Array, Matrix)) for x in args):
        raise Refusal(f"`{kind.__name__}` is not compiled for {describe(args[0])}.")
    if kind is complex and len(args) == 2:
        re, im = (lift(_number(data_of(x))).re for x in args)
        return Traced(re, im, COMPLEX, True)
    (value,) = map(data_of, args)
    return (
        _number(value, dtype)
        if type(value) is Traced
        else really(kind, as_scalar(value))
    )


for _kind, _dtype in ((float, FLOAT), (int, INT), (complex, COMPLEX)):
    ON_VALUES[f"builtins.{_kind.__name__}"] = partial(_convert, _kind, _dtype)


@on_values("builtins")
def _round(number: Any, ndigits: Any = None) -> Any:
    if type(number) is not Traced:
        if not isinstance(number, SCALARS):
            raise Refusal(f"`round` is not compiled for {describe(number)}.")
        return really(round, number, ndigits)
    if ndigits is None:
        return _number(ufunc("rint", _number(number)), INT)
    if number.dtype != FLOAT or type(ndigits) is not int or not 0 <= ndigits <= 15:
        raise Refusal("`round` is compiled only for floats, and up to 15 digits.")
    x, scale = number.re, 10.0**ndigits
    scaled = x * scale
    nearest = node("rint", scaled)
    if number.python:
        # Python goes by the exact decimal, so the product's error decides a tie.
        (a, b), (c, d) = _halves(x), _halves(scale)
        error = ((a * c - scaled) + a * d + b * c) + b * d
        is_tie = abs(scaled - nearest).equals(0.5) & error.differs(0)
        nearest = select(is_tie, scaled + node("copysign", 0.5, error), nearest)
    rounded = select(abs(scaled) < 2.0**53, nearest / scale, x)
    return Traced(rounded, None, FLOAT, number.python)


def _halves(x: Any) -> tuple:
    """Split a double by Veltkamp's method, into two whose products are exact."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def _checked(function: Callable, dtype: np.dtype, *args: Data) -> Traced:
    """Apply a function as `math` and `cmath` do, which raise rather than give NaN."""
    numbers = [_number(x, dtype) for x in args]
    result = lift(function(*numbers)).as_python()
    if result.dtype != BOOL:
        check_domain(result, numbers)
    return result


def _c_function(name: str, x: Traced) -> Traced:
    return typed(libm(name, x.re))


def _log(dtype: np.dtype, x: Data, base: Data = None) -> Data:
    def log(z: Data) -> Data:
        if type(z) is not Traced:
            return really((math if dtype == FLOAT else cmath).log, z)
        return _checked(partial(ufunc, "log"), dtype, z)

    return log(x) if base is None else operate(operator.truediv, log(x), log(base))


def _whole(name: str, x: Data) -> Traced:
    return _number(ufunc(name, _number(x)), INT)


_SAME = "sin cos tan sinh cosh tanh exp sqrt log10 isnan isinf isfinite"
_REAL_ONLY = "exp2 expm1 log2 log1p cbrt fabs copysign fmod degrees radians"
_UFUNCS = {name: name for name in f"{_SAME} {_REAL_ONLY}".split()} | {"pow": "power"}
_UFUNCS |= {
    f"a{x}": f"arc{x}" for x in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]
}
_C_NAMES = {"erf": "erf", "erfc": "erfc", "gamma": "tgamma", "lgamma": "lgamma"}

for _name, _ufunc in _UFUNCS.items():
    ON_DATA[f"math.{_name}"] = partial(_checked, partial(ufunc, _ufunc), FLOAT)
for _name in _SAME.split():
    ON_DATA[f"cmath.{_name}"] = partial(_checked, partial(ufunc, _name), COMPLEX)
for _name, _c_name in _C_NAMES.items():
    ON_DATA[f"math.{_name}"] = partial(_checked, partial(_c_function, _c_name), FLOAT)
for _name in ("floor", "ceil", "trunc"):
    ON_DATA[f"math.{_name}"] = partial(_whole, _name)
ON_DATA["math.log"], ON_DATA["cmath.log"] = partial(_log, FLOAT), partial(_log, COMPLEX)


def _common(name: str, is_outside: Callable[[Real], Real], x: Data) -> Traced:
    """Apply a function whose domain takes a single test."""
    number = (x if is_double(x) and not x.ndim else _number(x)).re
    fail_where(is_outside(number))
    return Traced(formulas.REAL[name](number), None, FLOAT, True)


for _name in ("sin", "cos", "tan"):
    ON_DATA[f"math.{_name}"] = partial(_common, _name, Real.is_infinite)
ON_DATA["math.sqrt"] = partial(_common, "sqrt", lambda x: x < 0)


@on_data("math")
def _hypot(*sides: Data) -> Traced:
    numbers = [_number(side) for side in sides]
    return reduce(partial(ufunc, "hypot"), numbers[1:] or [0.0], numbers[0]).as_python()


@on_data("math")
def _dist(p: Any, q: Any) -> Traced:
    return _hypot(*(ufunc("subtract", a, b) for a, b in zip(p, q, strict=True)))


@on_values("math")
def _fsum(iterable: Any) -> Any:
    terms = [_number(data_of(item)) for item in items_of(iterable)]
    if not is_traced(terms):
        return really(math.fsum, terms)
    # Each error of rounding is found exactly, by Knuth's two-sum, and added at the end.
    total, *rest = (lift(term).re for term in terms)
    error: Real | float = 0.0
    for term in rest:
        total, before = total + term, total
        part = total - before
        error = (before - (total - part)) + (term - part) + error
    fail_where(~total.is_finite())
    return Traced(total + error, None, FLOAT, True)


@on_data("math")
def _isclose(a: Data, b: Data, *, rel_tol: Data = 1e-9, abs_tol: Data = 0.0) -> Traced:
    x, y, relative, absolute = (lift(_number(z)).re for z in (a, b, rel_tol, abs_tol))
    gap = abs(x - y)
    near = (gap <= abs(relative * x)) | (gap <= abs(relative * y)) | (gap <= absolute)
    return Traced(
        x.equals(y) | (near & x.is_finite() & y.is_finite()), None, BOOL, True
    )


@on_data("cmath")
def _phase(z: Data) -> Traced:
    value = _number(z, COMPLEX)
    return Traced(libm("atan2", value.im, value.re), None, FLOAT, True)


@on_data("cmath")
def _polar(z: Data) -> tuple:
    return operate(operator.abs, _number(z, COMPLEX)), _phase(z)


@on_data("cmath")
def _rect(r: Data, phi: Data) -> Traced:
    size, angle = (lift(_number(x)).re for x in (r, phi))
    fail_where(~(size.is_finite() & angle.is_finite()))
    value = Complex(size * libm("cos", angle), size * libm("sin", angle))
    return typed(value).as_python()
