"""Ufuncs and their methods, and the other functions that work entry by entry."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arithmetic import formulas
from ..arithmetic.products import matmul
from ..arithmetic.real import Real, libm, node, select
from ..arithmetic.traced import (
    BOOL,
    FLOAT,
    Data,
    Traced,
    as_data,
    cast,
    choose,
    dtype_of,
    is_double,
    joined,
    truth,
    typed,
)
from ..arithmetic.ufuncs import add, multiply, result_type, subtract, ufunc
from ..environment.names import public_name
from ..graph import symbols
from ..graph.operations import ARGUMENT_SLOTS
from ..objects.operators import as_matrix, map_selections, store
from ..objects.values import (
    MISSING,
    Array,
    Matrix,
    Selection,
    data_of,
    describe,
    plain,
    special,
)
from ..refusals import Refusal
from ..trace import call, current
from . import pure
from .reductions import accumulated, reduced
from .registry import ON_DATA, on_data, on_values, traced

_COMMON = {np.sin, np.cos, np.exp, np.log, np.sqrt, np.tanh, np.absolute}
_SPECIAL: dict[str, Callable[..., Real]] = {
    "expit": lambda x: 1 / (1 + libm("exp", -x)),
    "erf": partial(libm, "erf"),
    "erfc": partial(libm, "erfc"),
}


def _special(function: np.ufunc, *operands: Any) -> Traced:
    name, lifted = function.__name__, [traced(x) for x in operands]
    if function.nout == 1 and all(x.dtype.char in "dlq" for x in lifted):
        if name in _SPECIAL:
            return typed(_SPECIAL[name](*(x.re for x in lifted)))
        *inputs, _ = function.resolve_dtypes((*(x.dtype for x in lifted), None))
        parameters = "".join("l" if x.kind == "i" else "d" for x in inputs)
        # A trial step may hold any integer, on which a recurrence would not end.
        is_safe = all(
            kind == "d" or type(x) is not Traced
            for kind, x in zip(parameters, operands, strict=True)
        )
        detail = symbols.Special(name, parameters)
        if is_safe and len(inputs) < ARGUMENT_SLOTS and symbols.special(detail):
            reals = *(x.re for x in lifted), Real(current().branch.condition.holds)
            return typed(node("special", *reals, detail=detail))
    raise Refusal(f"`scipy.special.{name}` is not compiled for these types.")


def _formula(function: np.ufunc) -> Callable | None:
    module, _, name = public_name(function).rpartition(".")
    if module == "scipy.special":
        return partial(_special, function)
    if module != "numpy":
        return None
    if function is np.matmul:
        return lambda a, b: matmul(as_data(a), as_data(b))
    if f"numpy.{name}" in ON_DATA:
        return ON_DATA[f"numpy.{name}"]
    return lambda *operands: ufunc(name, *map(as_data, operands))


def into(out: Any, result: Any) -> Any:
    """Store a result in the array given as ``out``."""
    if type(out) is not Array:
        raise Refusal(f"`out` cannot be {describe(out)}.")
    store(out, data_of(result))
    return out


def call_ufunc(function: np.ufunc, args: tuple, options: dict) -> Any:
    """Call a ufunc on stand-ins."""
    if function in _COMMON and len(args) == 1 and not options and is_double(args[0]):
        return Traced(formulas.REAL[function.__name__](args[0].re))
    for arg in args:
        if (hook := special(arg, "__array_ufunc__")) is not MISSING:
            return call(hook, arg, function, "__call__", *args, **options)
    formula = _formula(function)
    if formula is None:
        raise Refusal(f"It calls `{function.__name__}`, which is not known to be pure.")
    if len(args) > function.nin:
        args, options = args[: function.nin], options | {"out": args[function.nin :]}
    if options.keys() & {"out", "where"}:
        return _with_output(function, args, dict(options))
    kinds = set(map(type, args))
    if Selection in kinds:
        return map_selections(formula, *args)
    if Matrix in kinds:
        return as_matrix(
            data_of(call(function, *(getattr(x, "array", x) for x in args)))
        )
    if options.keys() == {"dtype"} and plain(options["dtype"]) in (float, np.float64):
        args, options = tuple(call(np.float64, x) for x in args), {}
    return pure.apply(function, formula, args, options)


def _with_output(function: np.ufunc, args: tuple, options: dict) -> Any:
    out, where = options.pop("out", None), options.pop("where", True)
    result = call_ufunc(function, args, options)
    out = out[0] if type(out) is tuple and len(out) == 1 else out
    if out is None and where is True:
        return result
    if out is None:
        raise Refusal("`where` without `out` leaves entries undefined.")
    if where is not True:
        result = call(np.where, where, result, out)
    return into(out, result)


def call_ufunc_method(function: np.ufunc, name: str, args: tuple, options: dict) -> Any:
    """Call ``reduce``, ``accumulate``, ``outer`` or ``at``."""
    if not public_name(function):
        raise Refusal(f"It calls `{function.__name__}`, which is not known to be pure.")
    if name == "at":
        return _at(function, *args)

    def outer(a: Any, b: Any) -> Data:
        right = traced(b)
        return ufunc(function.__name__, traced(a)[(..., *[None] * right.ndim)], right)

    methods: dict[str, Callable] = {
        "outer": outer,
        "reduce": lambda a, axis=0, **rest: reduced(function.__name__, a, axis, **rest),
        "accumulate": lambda a, axis=0: accumulated(function.__name__, a, axis),
    }
    formula = methods.get(name) if public_name(function).startswith("numpy.") else None
    return pure.apply(getattr(function, name), formula, args, options)


def _at(function: np.ufunc, target: Array, indices: Any, values: Any) -> None:
    """Apply the updates in rounds, in each of which no entry comes twice."""
    where = np.asarray(target.where[plain(indices)])
    updates = traced(data_of(values)).moved(
        lambda r: np.broadcast_to(r, where.shape).ravel()
    )
    pending, flat = np.arange(where.size), where.ravel()
    while pending.size:
        first = np.unique(flat[pending], return_index=True)[1]
        now, pending = pending[first], np.delete(pending, first)
        target.write(
            flat[now], ufunc(function.__name__, target.read(flat[now]), updates[now])
        )


def _pick(condition: Any, x: Any, y: Any) -> Traced:
    x, y = as_data(x), as_data(y)
    dtype = result_type(_where_type, (x, y))
    if dtype.char in "fF":
        x, y = cast(x, dtype), cast(y, dtype)
    test = as_data(condition)
    if type(test) is Traced:
        return choose(truth(test), x, y, dtype)
    return joined(lambda refs: np.where(test, *refs), [cast(z, dtype) for z in (x, y)])


def _where_type(x: Any, y: Any) -> Any:
    return np.where(True, x, y)


@on_values("numpy")
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return _nonzero(condition)
    result = pure.apply(np.where, _pick, (condition, *choices), {})
    return Array.of(result) if type(result) is Traced else result


@on_values("numpy")
def _nonzero(a: Any) -> Any:
    data = data_of(a)
    if type(data) is not Traced or data.ndim != 1:
        return pure.apply(np.nonzero, None, (a,), {})
    return (Selection(np.arange(data.size), cast(data, BOOL), positions=True),)


@on_data("numpy")
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Data:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _pick(condition, choice, result)
    return result


@on_data("numpy")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Data:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError(*bounds)
    result: Data = traced(a)
    for name, bound in (("maximum", low), ("minimum", high)):
        result = result if bound is None else ufunc(name, result, as_data(bound))
    return result


@on_data("numpy", "round around")
def _round(a: Any, decimals: int = 0) -> Data:
    x = traced(a)
    if x.dtype != FLOAT or type(decimals) is not int or decimals < 0:
        raise Refusal("`np.round` is compiled only for doubles.")
    scale = 10.0**decimals
    return Traced(node("rint", x.re * scale) / scale)


@on_data("numpy")
def _fix(x: Any) -> Data:
    return ufunc("trunc", as_data(x))


@on_data("numpy")
def _divmod(a: Any, b: Any) -> tuple:
    return tuple(
        ufunc(name, as_data(a), as_data(b)) for name in ("floor_divide", "remainder")
    )


@on_data("numpy")
def _isclose(a: Any, b: Any, rtol: Data = 1e-5, atol: Data = 1e-8) -> Data:
    x, y = as_data(a), as_data(b)
    bound = add(atol, multiply(rtol, ufunc("absolute", y)))
    near = ufunc("less_equal", ufunc("absolute", subtract(x, y)), bound)
    return ufunc(
        "logical_or", multiply(near, ufunc("isfinite", y)), ufunc("equal", x, y)
    )


def polyval(p: Any, x: Any) -> Data:
    """Evaluate a polynomial by Horner's rule, from the highest power down."""
    x = as_data(x)
    result: Data = np.zeros(getattr(x, "shape", ()), dtype_of(x))
    for coefficient in p.coeffs if type(p) is np.poly1d else as_data(p):
        result = add(multiply(result, x), coefficient)
    return result


def _wave(t: Any, share: Any) -> tuple[Real, Real, Real]:
    """Return a wave's phase, the share of its first part, and if that is valid."""
    phase = ufunc("remainder", cast(traced(t), FLOAT), 2 * math.pi).re
    w = traced(share).re
    return phase, w, ~((w > 1) | (w < 0))


@on_data("scipy.signal")
def _square(t: Any, duty: Any = 0.5) -> Array:
    phase, w, valid = _wave(t, duty)
    return Array.of(
        typed(select(valid, select(phase < w * 2 * math.pi, 1, -1), math.nan))
    )


@on_data("scipy.signal")
def _sawtooth(t: Any, width: Any = 1) -> Array:
    phase, w, valid = _wave(t, width)
    rising, falling = (
        phase / (math.pi * w) - 1,
        (math.pi * (w + 1) - phase) / (math.pi * (1 - w)),
    )
    return Array.of(
        typed(select(valid, select(phase < w * 2 * math.pi, rising, falling), math.nan))
    )
