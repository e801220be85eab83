"""What becomes of an operation that is not imitated.

Python itself does it, if it depends on neither t nor the state. Otherwise its result is
opaque. Reading data is harmless, and is always done. Any other call is made only if
every call of the function makes it, and only once the slopes have proved to need one.
"""

import functools
import itertools
import operator
from array import array
from collections import deque
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numpy as np

from ..arithmetic.traced import FLOAT, Traced, settled
from ..environment.names import (
    DESCRIPTORS,
    NUMERICAL,
    RECORDS,
    is_library,
    is_record,
    package_of,
    public_name,
)
from ..environment.reads import Failure, Recall, outcome
from ..graph.nodes import TooLarge
from ..refusals import Impure, Memory, Raised, Refusal, Stop, as_refusal, gap
from ..trace import current
from .values import (
    Array,
    Dict,
    Function,
    Instance,
    List,
    Matrix,
    Method,
    Mutable,
    Object,
    Opaque,
    Partial,
    Record,
    Set,
    Unknown,
    fresh,
    is_constant,
    objects,
    unfit,
)

# The methods and the classes that only read the tables and containers they are given.
_READING = {
    "abs", "all", "any", "astype", "copy", "count", "cumsum", "Decimal", "dot",
    "Fraction", "get", "index", "item", "items", "iterrows", "itertuples", "keys",
    "max", "mean", "min", "round", "squeeze", "sum", "timedelta", "to_dict", "to_list",
    "to_numpy", "tolist", "total_seconds", "values", "where", "__contains__",
    "__getitem__", "__iter__", "__len__", "all_items", "column", "numbers_of",
    "difference", "intersection", "isdisjoint", "issubset", "issuperset", "union",
}  # fmt: skip
_WRITING = {"setattr", "delattr", "setitem", "delitem"}
_IN_PLACE = "put", "place", "copyto", "fill", "partition", "resize", "set", "at"
# These write, read the clock, or look at a frame, which would be the interpreter's.
_NEVER = (
    "save", "seterr", "set_print", "tofile", "dump", "now_", "utcnow", "today", "eval_",
    "exec_", "locals_", "globals_", "vars_", "id_", "next_", "currentframe", "_getf",
)  # fmt: skip
# These functions see no more in a column than its array.
_ON_ARRAYS = {
    "array", "asarray", "interp", "searchsorted", "interp1d", "CubicSpline",
    "PchipInterpolator", "dot",
}  # fmt: skip
_CONTAINERS = (list, tuple, dict, set, deque, bytearray, array)
_MISSES = {"eq": False, "ne": True, "array_equal": False, "allclose": False}
_MOST_ITEMS = 100_000
# Falling back takes as long as this many instructions.
_COST = 30


def or_really(operation: Callable) -> Callable[[Callable], Callable]:
    """Let a function of stand-ins fall back on the operation that it stands for."""

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def attempt(*operands: Any) -> Any:
            try:
                return function(*operands)
            except Exception as error:
                return instead(error, operation, operands, {})

        return attempt

    return decorate


def ask(function: Callable, *operands: Any) -> Any:
    """Apply a function that only reads its operands, and is not imitated."""
    refusal = unfit(operands[0], f"`{function.__name__}` is not compiled for")
    return instead(refusal, function, operands, {})


def instead(error: Exception, function: Any, args: tuple, options: dict) -> Any:
    """Return the result of an operation whose imitation has raised an error."""
    final = (Stop, TooLarge, RecursionError, MemoryError)
    if isinstance(error, final) and not isinstance(error, Refusal):
        raise error
    current().budget -= _COST
    operation, refusal = _Operation(function, args, options), as_refusal(error)
    runs = current().runs
    if runs and is_library(runs[-1].function.original) and not refusal.places:
        refusal.fatal = isinstance(refusal, Impure)  # in NumPy's own source, say
    operands = (function, *operation.args, *options.values())
    if causes := [x.refusal for x in operands if type(x) is Opaque]:
        if operation.looks_in_a_cache():
            current().approximate("It seems to keep a cache.")
            return _MISSES[operation.name]
        return operation.left_out(gravest(causes))
    if isinstance(refusal, Impure) or f"{operation.name}_".startswith(_NEVER):
        return operation.left_out(refusal)
    export = _Export()
    try:
        call = export.call(function, args, options)
    except (Refusal, RecursionError) as obstacle:
        converted = operation.converted(refusal)
        if converted is not None:
            return converted
        if obstacle in export.causes:
            return operation.left_out(as_refusal(obstacle))
        if not operation.is_statement and operation.name not in _WRITING:
            current().decline()
        return operation.left_out(refusal)
    return operation.on_constants(call, export, refusal)


def is_exportable(args: tuple, options: dict) -> bool:
    """Tell whether Python could be given these, which then depend on no state."""
    try:
        _Export().call(None, args, options)
    except (Refusal, RecursionError):
        return False
    return True


def gravest(refusals: list[Refusal]) -> Refusal:
    """Choose the reason to give: memory or noise, else one that is fatal."""
    return max(refusals, key=lambda x: (isinstance(x, Impure), x.fatal))


def spoil(target: Any, refusal: Refusal) -> None:
    """Make all that an object holds opaque."""
    outside = current().outside
    if type(target) is Array:
        target.write(target.where, Opaque(refusal))
    elif type(target) is Object:
        outside.note_whole(target, Memory() if _is_container(target) else refusal)
    elif isinstance(target, Mutable):
        if target.origin is not None:
            outside.note_resized(target)
        target.set(Unknown(lambda: refusal))


def _is_container(value: Any) -> bool:
    return type(value) is Object and issubclass(type(value.value), _CONTAINERS)


class _Operation:
    """An operator or a call, with a method's owner as its first argument."""

    def __init__(self, function: Any, args: tuple, options: dict) -> None:
        self.function, self.args, self.options = function, args, options
        named = function.value if type(function) is Object else function
        path = str(getattr(named, "__qualname__", getattr(named, "__name__", "")))
        self.name, self.package = path.rpartition(".")[2], package_of(named)
        self.is_method = "." in path and bool(args)
        if type(function) is Method:
            owner, self.name, self.is_method = function.owner, function.name, True
            self.args = owner, *args
            own = "numpy" if type(owner) is Array else "builtins"
            self.package = package_of(owner.value) if type(owner) is Object else own
        self.is_known = self.package in (*NUMERICAL, "builtins", "operator")
        runs = current().runs
        self.is_statement = bool(runs) and runs[-1].discards_result()

    def target(self) -> Any:
        """Return what the operation probably writes to, if anything."""
        first = self.options.get("out") or (self.args[0] if self.args else None)
        if not isinstance(first, Array | Mutable | Object):
            return None
        if self.options.get("out") or self.name.strip("_") in _WRITING:
            return first
        if f"{self.name}_".startswith(_NEVER) or self.name in _READING:
            return None
        if self.name.startswith("__") and self.name != "__call__":
            return None  # an operator or a conversion
        if self.package in NUMERICAL:
            writes = self.is_statement and self.name.startswith(_IN_PLACE)
            return first if writes else None
        return first if self.is_method and type(first) is not Array else None

    def looks_in_a_cache(self) -> bool:
        """Tell whether this compares a stored key with a new one, made of the state."""
        new = [x for x in self.args if type(getattr(x, "refusal", 0)) is not Memory]
        is_comparison = self.name in _MISSES and current().speculates
        return is_comparison and bool(new) and all(map(varies, new))

    def left_out(self, refusal: Refusal) -> Opaque:
        """Return an opaque result, and note what else the operation may have done."""
        trace, target = current(), self.target()
        is_dropped = type(self.function) is Opaque or _is_container(target)
        if not (self.is_known or is_dropped):
            trace.guess(refusal)
        elif not isinstance(refusal, Memory):
            trace.effect(refusal)
        spoil(target, refusal)
        return Opaque(refusal)

    def converted(self, refusal: Refusal) -> Any:
        """Try again with numbers in place of the columns and the like, or give None."""
        trace, operands = current(), (*self.args, *self.options.values())
        others = [x.value for x in operands if _is_numeric(x)]
        if not (others and self.is_known) or self.is_method or self.target():
            return None
        if self.name in ("getitem", "contains"):  # which go by labels
            return None
        if self.name not in _ON_ARRAYS:
            # These may align labels, mask entries or convert units.
            hooks = {getattr(x, "__array_ufunc__", None) for x in map(type, others)}
            if hooks - {None, np.ndarray.__array_ufunc__}:
                trace.guess(refusal)
            trace.approximate("It takes an object for the numbers that it holds.")

        def numbers(value: Any) -> Any:
            return ask(numbers_of, value) if _is_numeric(value) else value

        named = {name: numbers(x) for name, x in self.options.items()}
        return trace.dispatch(self.function, tuple(map(numbers, self.args)), named)

    def on_constants(self, call: Recall, export: "_Export", refusal: Refusal) -> Any:
        """Do the operation if that is allowed."""
        trace, target = current(), self.target()
        if isinstance(target, Mutable | Array) or _is_container(target):
            return self.left_out(gap(refusal))
        if self.name in _ON_ARRAYS and (result := self.converted(refusal)) is not None:
            return result
        if target or export.runs_code or not self._only_reads():
            if not (trace.calls_unknown and trace.is_unconditional):
                trace.decline()
                trace.has_skipped |= trace.is_unconditional
                is_effect = self.is_statement or target
                (trace.approximate if is_effect else trace.effect)(refusal)
                spoil(target, refusal := gap(refusal, trace.is_unconditional))
                return Opaque(refusal)
            trace.approximate("It makes a call that is not followed, on constants.")
        elif not export.has_objects:
            return fresh(self._checked(outcome(None, call.make([]))))
        trace.reads_tables |= bool(export.tables)
        result = self._checked(trace.outside.log.call(call))
        return trace.outside.result(result, export.tables)

    def _only_reads(self) -> bool:
        if type(self.function) is np.ufunc:
            return bool(public_name(self.function))
        if self.package in ("builtins", "operator", "math"):
            return self.name != "call"
        is_trusted = self.package in (
            *NUMERICAL,
            *RECORDS,
            "collections",
            "hbvm_adapters",
        )
        return is_trusted and self.name in _READING and "inplace" not in self.options

    def _checked(self, result: Any) -> Any:
        if type(result) is not Failure:
            return result
        if "read-only" in result.text:
            raise Refusal("This call writes to one of its arguments.")
        raise Raised(*result)


def varies(value: Any) -> bool:
    """Tell whether a value is a real number that varies, or is made of one."""
    if type(value) is Opaque:
        return not isinstance(value.refusal, Impure)
    if isinstance(value, tuple | List):
        return any(map(varies, value.get() if isinstance(value, List) else value))
    data = value.read() if type(value) is Array else value
    return type(data) is Traced and data.dtype == FLOAT


def _is_numeric(value: Any) -> bool:
    kind = type(value.value) if type(value) is Object else object
    is_subclass = issubclass(kind, float | int | np.ndarray) and kind is not np.ndarray
    return is_subclass or package_of(kind) in ("pandas", "fractions")


def numbers_of(value: Any) -> Any:
    """Convert a column, a fraction, or a subclass of a number or an array."""
    numbers = np.asarray(value)
    if numbers.dtype.kind in "biufc":
        return numbers if numbers.ndim else numbers.item()
    return float(value)


def all_items(iterable: Any) -> tuple | None:
    """Return the items of a real iterable, or None if it may be endless."""
    items = tuple(itertools.islice(iterable, _MOST_ITEMS + 1))
    return items if len(items) <= _MOST_ITEMS else None


def column(table: Any, *rest: Any) -> np.ndarray | None:
    """Return ``table[i, *rest]`` for all i, if pandas labels the rows 0, 1, 2..."""
    by_position = type(table).__name__ in ("_iLocIndexer", "_iAtIndexer")
    data = table.obj if type(table).__name__.endswith("Indexer") else table
    if package_of(data) != "pandas" or (data is table and rest):
        return None
    for key in rest:
        data = data.iloc[:, key] if by_position else data[key]
    labels = data.index
    is_counted = labels.dtype.kind == "i" and np.array_equal(labels, range(len(data)))
    return np.asarray(data) if data.ndim == 1 and (by_position or is_counted) else None


class _Export:
    """Turns stand-ins into functions, which make real values of the log's results.

    Attributes
    ----------
    has_objects, runs_code : bool
        Whether they hold any of the user's objects; or one that is more than data, and
        so may do anything.
    tables : list
        The data among those that can change.
    causes : list of Refusal
        Why a value among them was not known.
    """

    def __init__(self) -> None:
        self.has_objects = self.runs_code = False
        self.tables: list = []
        self.causes: list[Exception] = []

    def call(self, function: Any, args: tuple, options: dict) -> Recall:
        """Return what makes the function, its arguments and its keywords."""
        return Recall(self._built(lambda *x: x, function, args, Dict(options)))

    def _built(self, build: Callable, *parts: Any) -> Callable[[list], Any]:
        makers = list(map(self._value, parts))
        return lambda results: build(*(make(results) for make in makers))

    def _value(self, value: Any) -> Callable[[list], Any]:
        kind = type(value)
        is_function = is_library(value) or kind in (FunctionType, *DESCRIPTORS)
        if is_constant(value) or is_function or isinstance(value, type):
            return lambda _: value
        if kind is Object or (kind is Function and value.original):
            return self._object(value)
        if kind is Opaque:
            self.causes.append(value.refusal)
        if kind not in _BUILDS:
            raise unfit(value, "This cannot take")
        self.runs_code |= kind in (Function, Instance)
        try:
            parts = _BUILDS[kind](value)
        except Impure as refusal:
            self.causes.append(refusal)
            raise
        return self._built(*parts)

    def _object(self, value: Any) -> Callable[[list], Any]:
        outside, is_object = current().outside, type(value) is Object
        real = value.value if is_object else value.original
        is_view = package_of(real) == "builtins" and hasattr(type(real), "__iter__")
        is_data = is_view or is_record(type(real)) or _is_container(value)
        self.runs_code |= not is_data
        if is_object and not value.watched:
            return lambda _: real
        if refusal := outside.written.get(("whole", id(real), None)):
            self.causes.append(refusal)
            raise refusal
        if outside.is_written(real) or (outside.written and not is_object):
            current().guess(Refusal("The real object lacks what was written to it."))
        self.has_objects = True
        if is_data and package_of(real) not in ("fractions", "decimal", "typing"):
            self.tables.append(real)
        return operator.itemgetter(outside.log.position(real))


def _array(value: Array | Matrix) -> tuple:
    data = settled((value.array if isinstance(value, Matrix) else value).read())
    if type(data) is Traced:
        raise Refusal("This argument must not depend on the state or on t.")
    if data.dtype.kind == "O":
        return lambda *items: objects(items, data.shape), *data.flat
    real = np.asarray(data).view(np.matrix if type(value) is Matrix else np.ndarray)
    real.flags.writeable = False  # it is a copy, so a write would be lost
    return (lambda: real,)


def _instance(kind: Any, attributes: dict) -> Any:
    instance = object.__new__(kind)
    for name, value in attributes.items():
        object.__setattr__(instance, name, value)
    return instance


def _closure(value: Function) -> tuple:
    def build(namespace: dict, defaults: tuple, keywords: dict, *cells: Any) -> Any:
        closure = tuple(map(CellType, cells))
        function = FunctionType(code, namespace, None, defaults, closure)
        function.__kwdefaults__ = keywords
        return function

    code, cells = value.code, (cell.get() for cell in value.cells)
    if current().outside.written:
        current().guess(Refusal("The real function lacks what was written."))
    namespace = Object(value.namespace)
    return build, namespace, value.defaults, Dict(value.keyword_defaults), *cells


# For each kind of stand-in, what builds the real value, and of which parts.
_BUILDS: dict[type, Callable[[Any], tuple]] = {
    tuple: lambda x: (lambda *items: items, *x),
    Record: lambda x: (tuple.__new__, x.kind, tuple(x)),
    slice: lambda x: (slice, x.start, x.stop, x.step),
    List: lambda x: (list, tuple(x.get())),
    Set: lambda x: (set, tuple(x.get())),
    Dict: lambda x: (dict, tuple(x.get().items())),
    Array: _array,
    Matrix: _array,
    Method: lambda x: (getattr, x.owner, x.name),
    Partial: lambda x: (
        lambda f, args, options: functools.partial(f, *args, **options),
        *(x.function, x.args, Dict(x.options)),
    ),
    Instance: lambda x: (_instance, x.kind, x.attributes),
    Function: _closure,
}
