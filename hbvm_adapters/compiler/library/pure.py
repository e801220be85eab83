"""Call a pure function of a library: now, in the graph, or at run time in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arithmetic.real import Real
from ..arithmetic.traced import COMPLEX, PYTHON_TYPES, Traced, check_type
from ..arithmetic.ufuncs import really
from ..bytecode.branches import current
from ..bytecode.values import Array, fresh, is_traced, plain
from ..graph.evaluate import Failed
from ..refusals import Unsupported

_VARIABLE_SHAPES = {
    "nonzero", "flatnonzero", "argwhere", "unique", "trim_zeros", "roots",
}  # fmt: skip
_VARIABLE_SHAPES |= {"extract", "compress", "arange", "where", "setdiff1d"}


def apply(
    function: Callable, formula: Callable | None, args: tuple, options: dict
) -> Any:
    """Call a pure function on stand-ins, by its `formula` if some are traced."""
    data, named = plain(args), {name: plain(x) for name, x in options.items()}
    for array in (*data, *named.values()):
        if type(array) is np.ndarray:
            array.flags.writeable = False  # it is a copy, so a write would be lost
    if not (is_traced(data) or is_traced(list(named.values()))):
        return _now(function, args, data, named)
    name = getattr(function, "__name__", type(function).__name__)
    try:
        if formula is None:
            raise Unsupported(
                f"`{name}` is not compiled for values that depend on the state."
            )
        try:
            return fresh(formula(*data, **named))
        except TypeError as error:
            raise Unsupported(
                f"`{name}` is not compiled with these arguments."
            ) from error
    except Unsupported:
        if not current().insist or name in _VARIABLE_SHAPES:
            raise
    return _later(function, name, args, (data, named))


def _now(function: Callable, args: tuple, data: tuple, named: dict) -> Any:
    result = really(function, *data, **named)
    return _linked(fresh(result), result, args, data)


def _linked(value: Any, result: Any, args: tuple, data: tuple) -> Any:
    """Note which of a call's results are views of its arguments."""
    if type(value) is Array:
        for arg, entries in zip(args, data, strict=True):
            if type(arg) is Array and np.may_share_memory(result, entries):
                value.buffer.may_be(arg.buffer)
    return value


def _substituted(value: Any, replace: Callable[[Traced], Any]) -> Any:
    if type(value) is dict:
        return {name: _substituted(x, replace) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_substituted(x, replace) for x in value)
    return replace(value) if type(value) is Traced else value


def _sample(like: Traced) -> Any:
    """Return values that most functions take: positive, and a definite matrix."""
    values = 0.5 + 0.25 * np.cos(np.arange(like.size)).reshape(like.shape)
    if like.ndim > 1 and like.shape[-1] == like.shape[-2]:
        values = (
            values
            + np.swapaxes(values, -1, -2)
            + 2 * like.shape[-1] * np.eye(like.shape[-1])
        )
    return np.asarray(values).astype(like.dtype)[()]


class _Call:
    """A node of the graph that calls a library, on the columns of its operand."""

    def __init__(self, function: Callable, arguments: tuple, results: list) -> None:
        self._function, self._arguments, self._results = function, arguments, results
        is_transform = getattr(function, "__name__", "") in (
            "fft",
            "ifft",
            "rfft",
            "irfft",
        )
        data, named = arguments
        self._is_batched = (
            not named
            and (
                (type(function) is np.ufunc and not function.signature)
                or (is_transform and len(data) == 1)
            )
            and not any(isinstance(x, list | tuple) for x in data)
        )
        self._rank = max(np.ndim(result) for result in results)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        try:
            if self._is_batched:
                return self._evaluate(rows.T).T
            return np.stack([self._evaluate(column) for column in rows.T], axis=1)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise Failed from error

    def _evaluate(self, entries: np.ndarray) -> np.ndarray:
        """Map the last axis of `entries` to that of the results."""
        lanes, start = entries.shape[:-1], 0

        def argument(like: Traced) -> Any:
            nonlocal start
            parts = []
            for _ in like.parts:
                parts.append(entries[..., start : start + like.size])
                start += like.size
            value = parts[0] if len(parts) == 1 else np.stack(parts, -1).view(complex)
            padding = (1,) * (self._rank - like.ndim) * len(lanes)
            return value.astype(like.dtype).reshape(lanes + padding + like.shape)[()]

        data, named = _substituted(self._arguments, argument)
        result = self._function(*data, **named)
        parts = []
        for value, like in zip(_results(result), self._results, strict=True):
            value = np.asarray(value).astype(like.dtype, casting="same_kind")
            if value.shape != lanes + like.shape:
                raise ValueError("the shape has changed")
            parts += [value.real, value.imag] if like.dtype.kind == "c" else [value]
        return np.concatenate([x.reshape(*lanes, -1) for x in parts], axis=-1)


def _results(result: Any) -> list:
    return list(result) if isinstance(result, list | tuple) else [result]


def _later(function: Callable, name: str, args: tuple, arguments: tuple) -> Any:
    """Add a node that calls the function, whose results are shaped as for a sample."""
    operands: list[Traced] = []
    _substituted(arguments, operands.append)
    samples = {id(x): _sample(x) for x in operands}
    data, named = _substituted(arguments, lambda x: samples[id(x)])
    try:
        sample = function(*data, **named)
        results = [np.asarray(result) for result in _results(sample)]
    except Exception as error:
        raise Unsupported(f"`{name}` cannot be traced: {error}") from None
    is_kept = all(np.array_equal(samples[id(x)], _sample(x)) for x in operands)
    if sample is None or not is_kept:
        raise Unsupported(f"`{name}` writes to one of its arguments.")
    if name in ("eig", "eigvals"):  # which are real for the sample alone
        results = [result.astype(COMPLEX) for result in results]
    for result in results:
        check_type(result.dtype)
    trace, node = current(), _Call(function, arguments, results)
    trace.calls_python = True
    inputs = np.concatenate([np.ravel(part.ref) for x in operands for part in x.parts])
    sizes = [x.size for x in results for _ in range(1 + (x.dtype.kind == "c"))]
    refs = trace.builder.loop("call", (inputs,), node, sum(sizes))
    parts, values = map(Real, np.split(refs, np.cumsum(sizes)[:-1])), []
    for like, original in zip(results, _results(sample), strict=True):
        value = Traced(
            next(parts), next(parts) if like.dtype.kind == "c" else None, like.dtype
        )
        value = value.moved(lambda flat, like=like: flat.reshape(like.shape))  # type: ignore[misc]
        value.python = type(original) in PYTHON_TYPES
        values.append(value)
    if not isinstance(sample, list | tuple):
        return _linked(fresh(values[0]), sample, args, data)
    return fresh(getattr(type(sample), "_make", type(sample))(values))
