"""Really do what is not interpreted, if it depends on neither t nor the state.

By default that is only reading tables and exact numbers, which has no effects. Under
``jit=True`` it is any operation that every call of the function makes.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, GeneratorType, MethodType
from typing import Any, TypeVar

import numpy as np

from ..arithmetic.traced import Traced, settled
from ..arithmetic.ufuncs import OPERATORS
from ..graph.nodes import ONE, TooLarge
from ..refusals import Aliased, Impure, NeedsJax, Raised, Unsupported
from .branches import Split, call, current
from .names import is_library, is_record, package_of
from .tape import Failure, Held, Slot, is_constant, is_numeric_array, parts
from .values import (
    Array,
    Cell,
    Dict,
    Function,
    List,
    Matrix,
    Method,
    Mutable,
    Object,
    Opaque,
    Partial,
    Record,
    describe,
)

F = TypeVar("F", bound=Callable)

_FINAL = (Aliased, Impure, NeedsJax, Raised, Split, TooLarge, RecursionError)
# The functions and methods that only read the records that they are given.
_READING = {
    "abs", "all", "any", "astype", "bool", "complex", "copy", "cumsum", "Decimal",
    "dot", "float", "Fraction", "get", "int", "isinstance", "item", "items", "iterrows",
    "itertuples", "keys", "len", "max", "mean", "min", "round", "squeeze", "sum",
    "to_dict", "to_list", "to_numpy", "tolist", "total_seconds", "where",
}  # fmt: skip
# The functions that see no more in a column than its array.
_ON_ARRAYS = {
    "array", "asarray", "interp", "searchsorted", "interp1d", "CubicSpline",
    "PchipInterpolator", "dot",
}  # fmt: skip
# These look at the frame of their caller, which would be the interpreter's.
_INTROSPECTIVE = {"eval", "exec", "globals", "locals", "currentframe", "_getframe"}
_PLAIN = ("builtins", "numpy")
_METHODS = (MethodType, BuiltinFunctionType)
_MOST_ITEMS = 100_000


def or_really(operation: Callable) -> Callable[[F], F]:
    """Let a function of stand-ins fall back on the operation that it stands for."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def attempt(*operands: Any) -> Any:
            try:
                return function(*operands)
            except Unsupported as refusal:
                return instead(refusal, function, operation, operands)

        return attempt

    return decorate


def instead(
    refusal: Exception, function: Callable, operation: Callable, operands: tuple
) -> Any:
    """Do an operator, a subscript or the like for real, or else raise the refusal."""
    export = _Export()
    if (args := export.attempt(operands)) is None:
        if operation not in OPERATORS:
            raise refusal
        return function(*_as_numbers(refusal, operands))
    if not (export.only_reads or _may_call()):
        raise refusal
    return _done(export, operation, args, {})


def instead_of_call(error: Exception, function: Any, args: tuple, options: dict) -> Any:
    """Make a call for real, or else raise the error of interpreting it."""
    name = _name(function)
    if isinstance(error, _FINAL) or name in _INTROSPECTIVE:
        raise error
    is_numerical = package_of(function) in ("numpy", "scipy")
    if (
        name in _ON_ARRAYS
        and is_numerical
        and Opaque in map(type, (*args, *options.values()))
    ):
        with contextlib.suppress(Unsupported):
            named = {key: _as_array(x) for key, x in options.items()}
            return call(function, *map(_as_array, args), **named)
    export = _Export()
    target = export.attempt(function)
    if target is None or export.calls_back:
        raise error
    if (operands := export.attempt((args, Dict(options)))) is None:
        if type(function) is not np.ufunc:
            raise error
        return call(function, *_as_numbers(error, args), **options)
    if type(function) is np.ufunc:
        reads = len(args) == function.nin and not options
    else:
        reads = name in _READING and not options.keys() & {"out", "inplace"}
    export.has_records |= isinstance(function, type) and is_record(function)
    if not ((reads and export.only_reads) or _may_call()):
        raise error
    return _done(export, target, operands[0], operands[1], is_new=_may_call())


def ask(function: Callable, *operands: Any) -> Any:
    """Apply a function that only reads its operands."""
    export = _Export()
    args = export.attempt(operands)
    if args is None or not (export.only_reads or _may_call()):
        what = " and ".join(map(describe, operands)) or "a branch"
        raise Unsupported(f"This is not compiled for {what}.")
    return _done(export, function, args, {})


def change(refusal: Exception, operation: Callable, owner: Any, *operands: Any) -> None:
    """Under ``jit=True``, change an object that an earlier real call has given."""
    export = _Export()
    args = export.attempt((owner, *operands))
    if args is None or not (_may_call() and type(args[0]) is Slot):
        raise refusal
    _done(export, operation, args, {})


def all_items(iterable: Any) -> tuple:
    """Return the items of a real iterable, which may be endless."""
    items = tuple(itertools.islice(iterable, _MOST_ITEMS + 1))
    if len(items) > _MOST_ITEMS:
        raise Unsupported("This iteration is too long to compile.")
    return items


def column(table: Any, *rest: Any) -> np.ndarray:
    """Return ``table[i, *rest]`` for all i, if pandas labels the rows 0, 1, 2..."""
    by_position = type(table).__name__ in ("_iLocIndexer", "_iAtIndexer")
    data = table.obj if type(table).__name__.endswith("Indexer") else table
    if package_of(data) == "pandas" and (data is not table or not rest):
        for key in rest:
            data = data.iloc[:, key] if by_position else data[key]
        index = data.index
        if data.ndim == 1 and (
            by_position
            or (index.dtype.kind == "i" and np.array_equal(index, range(len(index))))
        ):
            return _numbers(data)
    return _numbers(None)


def _numbers(value: Any) -> Any:
    """Convert a column, or a subclass of a number or an array."""
    array = np.asarray(value)
    if not is_numeric_array(array):
        raise Unsupported("Only columns of numbers can meet the state or t.")
    return array


def _as_array(value: Any) -> Any:
    return ask(_numbers, value) if type(value) is Opaque else value


def _plain_number(value: Any) -> Any:
    # These have arithmetic of their own, which aligns labels, masks or converts units.
    if hasattr(type(value), "__array_priority__") and (
        type(value).__array_ufunc__ is not np.ndarray.__array_ufunc__
        or np.ma.isMaskedArray(value)
    ):
        raise Unsupported(
            f"A `{type(value).__name__}` meets the state. Convert it with `np.asarray`."
        )
    is_number = isinstance(value, float) or package_of(value) == "fractions"
    return float(value) if is_number else _numbers(value)


def _as_numbers(refusal: Exception, operands: tuple) -> list:
    """Convert the objects that meet the state in arithmetic."""
    is_data = [isinstance(x, Array | Traced) or is_constant(x) for x in operands]
    if all(is_data) or not _may_call():
        raise refusal
    if not all(
        known or isinstance(x, Object | Opaque)
        for known, x in zip(is_data, operands, strict=True)
    ):
        raise refusal
    try:
        return [
            x if known else ask(_plain_number, x)
            for known, x in zip(is_data, operands, strict=True)
        ]
    except Unsupported:
        raise refusal from None


def _may_call() -> bool:
    # On a branch, the function itself might never make the call.
    trace = current()
    return trace.calls_unknown and trace.branch.condition.holds == ONE


def _name(function: Any) -> str:
    value = function.value if type(function) is Opaque else function
    if type(value) is Method:
        return value.name
    is_named = type(value) in _METHODS or isinstance(value, type) or is_library(value)
    return getattr(value, "__name__", "") if is_named else ""


class _Export:
    """Turns stand-ins into the operands of a `Tape`.

    Attributes
    ----------
    has_records, has_others : bool
        Whether they hold a table or the like; or an object that may do anything.
    calls_back : bool
        Whether they hold a function that the interpreter runs.
    """

    def __init__(self) -> None:
        self.has_records = self.has_others = self.calls_back = False

    @property
    def only_reads(self) -> bool:
        """Whether an operation of the libraries' on these cannot run other code."""
        return self.has_records and not self.has_others

    def attempt(self, value: Any) -> Any:
        """Return the operand for a stand-in, or None if there is none."""
        try:
            return None if current().foreign else self.value(value)
        except Unsupported:
            return None

    def value(self, value: Any) -> Any:
        """Return the operand for a stand-in."""
        kind = type(value)
        if is_constant(value) or is_library(value):
            return value
        if isinstance(value, type):
            self.has_others |= not (is_record(value) or package_of(value) in _PLAIN)
            return value
        if kind in (tuple, List):
            items = map(self.value, value if kind is tuple else value.get())
            return tuple(items) if kind is tuple else list(items)
        if kind is Dict:
            return {self._key(k): self.value(x) for k, x in value.get().items()}
        if kind is slice and all(
            map(is_constant, (value.start, value.stop, value.step))
        ):
            return value
        if kind in (Array, Matrix):
            return _array(value)
        if kind is Opaque:
            is_known = _is_known(value)
            self.has_records |= is_known
            self.has_others |= not is_known
            return Held(value.value) if value.slot is None else Slot(value.slot)
        self.has_others = True
        return Held(self._other(value))

    def _key(self, key: Any) -> Any:
        if not is_constant(key):
            raise Unsupported(f"It uses {describe(key)} as a key.")
        return key

    def _other(self, value: Any) -> Any:
        kind = type(value)
        if not _may_call():
            raise Unsupported(f"This cannot take {describe(value)}.")
        if kind is Object:
            if current().outside.is_written(value.value):
                raise Unsupported("The real object lacks the writes that were dropped.")
            return value.value
        if kind is Record:
            return value.kind(*self._now(tuple(value)))
        if kind is Method:
            if type(value.owner) in (List, Dict):
                raise Unsupported("It would change only a copy.")
            return getattr(self._now(value.owner), value.name)
        if kind is Function and _is_real(value):
            return value.original
        if kind is Partial and _is_real(value.function):
            function, args, options = self._now(
                (value.function, value.args, Dict(value.options))
            )
            return functools.partial(function, *args, **options)
        if kind not in (Function, Partial):
            raise Unsupported(f"This cannot take {describe(value)}.")
        self.calls_back = True
        return functools.partial(_call_back, value)

    def _now(self, value: Any) -> Any:
        return current().tape.filled(self.value(value))


def _is_real(function: Any) -> bool:
    """Tell whether the real function would do what its stand-in does."""
    if type(function) is not Function:
        return True
    # The user's own would not see the writes that have been dropped.
    is_installed = "-packages" in function.code.co_filename
    return bool(function.original) and (is_installed or not current().outside.written)


def _is_known(opaque: Opaque) -> bool:
    value = opaque.value
    if opaque.slot is not None and type(value) in (GeneratorType, map, zip):
        return True  # the rows of a table
    is_method = type(value) in _METHODS
    return is_record(type(value.__self__ if is_method else value))


def _array(value: Any) -> np.ndarray:
    data = settled((value.array if type(value) is Matrix else value).read())
    if type(data) is Traced:
        raise Unsupported("This argument must not depend on the state or on t.")
    array = np.matrix(data) if type(value) is Matrix else np.asarray(data)
    array.flags.writeable = False  # it is a copy, so a write would be lost
    return array


def _call_back(function: Any, *args: Any, **options: Any) -> Any:
    # A library may reuse the arrays that it passes, so each is copied.
    named = {name: _Import(None).value(x) for name, x in options.items()}
    result = call(function, *_Import(None).value(args), **named)
    return current().tape.filled(_Export().value(result))


def _done(
    export: _Export, function: Any, args: tuple, options: dict, is_new: bool = False
) -> Any:
    trace = current()
    trace.is_repeatable = False
    if not export.only_reads:
        trace.approximate("It makes a call that is not followed, on constants.")
    result, slot = trace.tape.do((function, args, options), export.calls_back)
    if type(result) is Failure:
        raise Raised(result.kind, result.text)
    return _Import(slot, is_new).value(result)


class _Import:
    """Makes stand-ins for a result and its items, which have successive slots.

    They are copies, so they may be written to only if the result `is_new`.
    """

    def __init__(self, slot: int | None, is_new: bool = True) -> None:
        self._slot, self._is_new = slot, is_new

    def value(self, value: Any) -> Any:
        """Return the stand-in of the next result."""
        trace, kind, slot = current(), type(value), self._slot
        self._slot = None if slot is None else slot + 1
        if is_constant(value) or isinstance(value, type):
            return value
        if is_numeric_array(value):
            array = Array.of(value)
            self._mark(array.buffer, value)
            return array
        if (items := parts(value)) is None:
            is_function = kind in (FunctionType, functools.partial, np.ufunc)
            if is_function and trace.calls_unknown:
                return trace.outside.wrap(value)
            return Opaque(value, slot)
        items = list(map(self.value, items))
        if kind is list:
            return self._mark(List(items), value)
        if kind is dict:
            return self._mark(Dict(dict(zip(value, items, strict=True))), value)
        return tuple(items) if kind is tuple else Record.of(kind, items)

    def _mark(self, stand_in: Mutable, value: Any) -> Mutable:
        if not self._is_new:
            stand_in.may_be(Cell(None, origin=("whole", id(value), None)))
        return stand_in
