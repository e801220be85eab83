"""Arithmetic on data, with the types and the exceptions of NumPy and of Python."""

import operator
import sys
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from ..refusals import Raised, Refusal
from ..trace import current
from . import formulas
from .real import Complex, Real, fail_where
from .traced import (
    BOOL,
    FLOAT,
    NUMBERS,
    PYTHON_KINDS,
    PYTHON_TYPES,
    Data,
    Traced,
    cast,
    check_range,
    check_type,
    dtype_of,
    lift,
    truth,
    typed,
)

OPERATORS: dict[Callable, str] = {
    operator.add: "add",
    operator.sub: "subtract",
    operator.mul: "multiply",
    operator.truediv: "divide",
    operator.floordiv: "floor_divide",
    operator.mod: "remainder",
    operator.pow: "power",
    operator.and_: "bitwise_and",
    operator.or_: "bitwise_or",
    operator.xor: "bitwise_xor",
    operator.lshift: "left_shift",
    operator.rshift: "right_shift",
    operator.lt: "less",
    operator.le: "less_equal",
    operator.gt: "greater",
    operator.ge: "greater_equal",
    operator.eq: "equal",
    operator.ne: "not_equal",
    operator.neg: "negative",
    operator.pos: "positive",
    operator.invert: "invert",
    operator.abs: "absolute",
}
"""The ufunc behind each of Python's operators."""

# Each squaring doubles the rounding error, so this costs at most some 8 ulp.
_LARGEST_PRODUCT_POWER = 16
_ERRORS = (
    ArithmeticError,
    AttributeError,
    ImportError,
    LookupError,
    TypeError,
    ValueError,
)
# Whether Python leaves a real operand real beside a complex one. Cuts heed the zeros.
_MIXES = sys.version_info >= (3, 14)
_DIVISIONS = ("divide", "floor_divide", "remainder")


def really(function: Callable, *args: Any, **options: Any) -> Any:
    """Call a pure function of a library, on values that do not depend on the state."""
    try:
        return function(*args, **options)
    except _ERRORS as error:
        if "read-only" in str(error):
            raise Refusal("This call writes to one of its arguments.") from None
        raise Raised(type(error), error) from None


def _form(value: Data) -> Any:
    """Return all that NumPy's choice of a type depends on."""
    if type(value) in PYTHON_TYPES:
        return type(value)
    if type(value) is Traced and value.python:
        return PYTHON_KINDS[value.dtype.kind]
    return value.dtype, bool(value.ndim)


@lru_cache(maxsize=1024)
def _result_type(function: Callable, forms: tuple) -> np.dtype:
    """Ask the function itself, so that the rules are those of this NumPy."""
    samples = [
        form(1) if isinstance(form, type) else np.ones((1,) * form[1], form[0])[()]
        for form in forms
    ]
    dtype = dtype_of(really(function, *samples))
    check_type(dtype)
    return FLOAT if dtype == FLOAT else dtype


def result_type(function: Callable, operands: Sequence[Data]) -> np.dtype:
    """Return the type of what a function makes of these operands."""
    return _result_type(function, tuple(map(_form, operands)))


def _power(base: Traced, exponent: Any) -> Real | Complex | None:
    """Raise to a power by products and a root, if the exponent allows it."""
    if not isinstance(exponent, NUMBERS) or dtype_of(exponent).kind == "c":
        return None
    exponent = float(exponent.real)
    if not abs(exponent) <= _LARGEST_PRODUCT_POWER or exponent % 0.5:
        return None
    if base.im is None:
        return formulas.half_power(base.re, exponent)
    if exponent % 1 or not exponent:
        return None
    if base.python or not 0 < exponent <= 3:
        power = formulas.complex_power(base.complex(), int(abs(exponent)))
    else:
        power = formulas.whole_power(base.complex(), int(exponent))
    return power.reciprocal() if exponent < 0 else power


def _formula(name: str, operands: Sequence[Data]) -> Real | Complex:
    if name in ("power", "float_power") and type(operands[0]) is Traced:
        power = _power(*operands)
        if power is not None:
            return power
    if any(dtype_of(x).kind in "fc" for x in operands):
        operands = [float(x) if type(x) is int else x for x in operands]
    if len(operands) > 1 and any(dtype_of(x).char in "fF" for x in operands):
        common = result_type(np.add, operands)
        operands = [cast(x, common) for x in operands]
    lifted = [lift(x) for x in operands]
    is_complex = any(x.im is not None for x in lifted)
    formula = (formulas.COMPLEX if is_complex else formulas.REAL).get(name)
    if formula is None:
        raise Refusal(f"`np.{name}` is not compiled for these types.")
    return formula(*(x.complex() if is_complex else x.re for x in lifted))


def _compute(function: Callable, name: str, operands: Sequence[Data]) -> Traced:
    dtype = result_type(function, operands)
    if dtype == BOOL:
        name = formulas.LOGICAL.get(name, name)
    value = _formula(name, operands)
    if dtype.kind in "iu" and isinstance(value, Real):
        value = _as_integer(name, value, operands, dtype)
    return typed(value, dtype)


def _as_integer(name: str, value: Real, operands: Sequence, dtype: np.dtype) -> Real:
    if name == "reciprocal":
        raise Refusal("`np.reciprocal` is not compiled for integers.")
    if name == "power" and (type(operands[1]) is Traced or np.any(operands[1] < 0)):
        fail_where(lift(operands[1]).re < 0)
    if name in ("multiply", "power", "square") or (
        name in _DIVISIONS and (type(operands[1]) is Traced or not np.all(operands[1]))
    ):
        check_range(value, dtype)
    return value if name in ("add", "subtract") else value + 0.0  # no negative zero


def ufunc(name: str, *operands: Data) -> Data:
    """Apply the ufunc of this name."""
    function = getattr(np, name)
    if not any(type(x) is Traced for x in operands):
        return really(function, *operands)
    return _compute(function, name, operands)


add, subtract = partial(ufunc, "add"), partial(ufunc, "subtract")
multiply, divide = partial(ufunc, "multiply"), partial(ufunc, "divide")


def _is_python(operands: Sequence[Data]) -> bool:
    """Tell whether Python's own arithmetic applies."""
    flags = [
        x.python if type(x) is Traced else type(x) in PYTHON_TYPES for x in operands
    ]
    # NumPy's double is a float, which a complex number on its left takes as such.
    if flags[0] and dtype_of(operands[0]).kind == "c":
        last = operands[-1]
        flags[-1] = flags[-1] or (dtype_of(last) == FLOAT and not last.ndim)
    return all(flags)


def _mixed(name: str, a: Traced, b: Traced | None = None) -> Complex | None:
    """Combine a real and a complex number as Python does from 3.14 on."""
    if b is None or (a.im is None) == (b.im is None):
        return None
    im = b.complex().im if a.im is None else a.im
    if name in ("add", "subtract"):
        negates = name == "subtract" and a.im is None
        return Complex(formulas.REAL[name](a.re, b.re), -im if negates else im)
    if name == "multiply" or (name == "divide" and b.im is None):
        factor = a.re if a.im is None else b.re
        return Complex(formulas.REAL[name](a.re, b.re), formulas.REAL[name](im, factor))
    return None


def operate(function: Callable, *operands: Data) -> Data:
    """Apply one of Python's `OPERATORS`."""
    if not any(type(x) is Traced for x in operands):
        return really(function, *operands)
    name, python = OPERATORS[function], _is_python(operands)
    base, last = operands[0], operands[-1]
    if type(last) is int and name == "power" and last < 0 and python:
        operands = base, float(last)
    elif name == "invert" and python:
        raise Refusal("`~` on a truth of Python's gives an integer. Use `not`.")
    mixes = python and _MIXES and any(dtype_of(x).kind == "c" for x in operands)
    mixed = _mixed(name, *map(lift, operands)) if mixes else None
    result = _compute(function, name, operands) if mixed is None else typed(mixed)
    result.python = python
    if name in _DIVISIONS and (python or current().strict_division):
        if type(last) is Traced:
            fail_where(~truth(last))
        elif not np.all(last):
            current().fail()
    elif python and (name == "power" or dtype_of(base).kind == "c"):
        check_domain(result, operands)
    return result


def check_domain(result: Traced, operands: Sequence[Data]) -> None:
    """Leave to Python a NaN made of numbers, or an infinity made of finite ones."""

    def anywhere(test: Callable[[Real], Real], values: Sequence[Data]) -> Real:
        parts = [part for value in values for part in lift(value).parts]
        return reduce(operator.or_, map(test, parts))

    def is_not_finite(x: Real) -> Real:
        return ~x.is_finite()

    invalid = anywhere(Real.is_nan, [result]) & ~anywhere(Real.is_nan, operands)
    overflow = anywhere(is_not_finite, [result]) & ~anywhere(is_not_finite, operands)
    fail_where(invalid | overflow)
