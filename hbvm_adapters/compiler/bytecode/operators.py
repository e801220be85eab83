"""Python's operators on stand-ins."""

import operator
from collections.abc import Callable
from enum import Enum
from functools import partial, reduce
from types import UnionType
from typing import Any

import numpy as np

from .. import foreign
from ..arithmetic.products import matmul
from ..arithmetic.real import Real
from ..arithmetic.traced import BOOL, FLOAT, NUMBERS, Traced, dtype_of, shape_of, truth
from ..arithmetic.ufuncs import OPERATORS, operate, really
from ..refusals import Raised, Refusal, Unsupported, gap
from . import sparse
from .branches import call, current
from .concrete import ask, instead, or_really
from .iteration import (
    checked_key,
    entries_of,
    is_mapping,
    is_set,
    items_of,
    real_key,
    special,
)
from .sparse import Combination, is_sparse
from .values import (
    CONSTANTS,
    MISSING,
    SCALARS,
    TEXT,
    Array,
    Dict,
    Foreign,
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
    Selection,
    bare,
    data_of,
    describe,
    fresh,
)

_QUICK: dict[Callable, str] = {operator.add: "add", operator.sub: "sub"}
_QUICK |= {operator.mul: "mul", operator.truediv: "div"}
_QUICK_NUMBERS = {float: True, int: True, np.float64: False}
_MIRRORS = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_NUMERIC = (Array, *SCALARS)
_COPIED = (Array, Partial, Method, Matrix, str, tuple, *NUMBERS)
_SEQUENCES = (List, tuple, range)


def _quick(op: str, a: Any, b: Any) -> Traced | None:
    """Do the commonest arithmetic, on a traced double and another real number."""
    trace, refs, python = current(), [], True
    for x in (a, b):
        if type(x) is Traced:
            if x.dtype is not FLOAT or x.vague or x.python is None:
                return None
            refs.append(x.re.ref)
            python = python and x.python
        elif type(x) in _QUICK_NUMBERS:
            refs.append(x)
            python = python and _QUICK_NUMBERS[type(x)]
        else:
            return None
    if op == "div" and (python or trace.strict_division):
        return None
    left = refs[0] if type(a) is Traced else trace.number(a)
    right = refs[1] if type(b) is Traced else trace.number(b)
    return Traced(Real(trace.builder.scalar(op, (left, right))), None, FLOAT, python)


def binary(function: Callable, a: Any, b: Any) -> Any:
    """Apply a function of the module `operator` with two operands."""
    if type(a) is Traced or type(b) is Traced:
        op = _QUICK.get(function)
        if op and (result := _quick(op, a, b)) is not None:
            return result
    elif isinstance(a, CONSTANTS) and isinstance(b, CONSTANTS):
        return fresh(really(function, a, b))
    if _is_numeric(function, a, b) or _is_numeric(function, b, a):
        return _on_numbers(function, a, b)
    try:
        return _by_type(function, a, b)
    except Unsupported as refusal:
        return instead(refusal, partial(binary, function), function, (a, b))


def _by_type(function: Callable, a: Any, b: Any) -> Any:
    if type(a) is Opaque or type(b) is Opaque:
        raise _no_operator(function, a, b)
    for kinds, apply in _BY_TYPE:
        if isinstance(a, kinds) or isinstance(b, kinds):
            return apply(function, a, b)
    return _on_collections(function, a, b)


def _on_numbers(function: Callable, a: Any, b: Any) -> Any:
    try:
        return fresh(_on_data(function, data_of(a), data_of(b)))
    except Unsupported:
        if not current().insist or function not in OPERATORS:
            raise
    return call(getattr(np, OPERATORS[function]), a, b)  # which NumPy may run


def _on_data(function: Callable, a: Any, b: Any) -> Any:
    if function is operator.matmul:
        return matmul(a, b)
    if function.__name__ not in _MIRRORS or not (shape_of(a) or shape_of(b)):
        return operate(function, a, b)
    # A mask that is written out twice must be one, as in `r[r > 0] = 1 / r[r > 0]`.
    masks, key = current().masks, (function, _identity(a), _identity(b))
    if key not in masks:
        masks[key] = operate(function, a, b)
    return masks[key]


def _identity(data: Any) -> tuple:
    if type(data) in (int, float):
        return type(data), data
    arrays = [x.ref for x in data.parts] if type(data) is Traced else [data]
    content = (np.asarray(x).tobytes() for x in arrays)
    return type(data), dtype_of(data), shape_of(data), *content


def _is_numeric(function: Callable, a: Any, b: Any) -> bool:
    """Tell whether `a` makes this an operation on numbers, even if `b` is a list."""
    if isinstance(b, _NUMERIC):
        return isinstance(a, _NUMERIC)
    is_numpy = isinstance(a, np.number) or (type(a) is Traced and a.python is False)
    return isinstance(b, _SEQUENCES) and (
        type(a) is Array or (is_numpy and function is not operator.mul)
    )


def _on_selections(function: Callable, a: Any, b: Any) -> Selection:
    return map_selections(lambda *data: operate(function, *data), a, b)


def map_selections(function: Callable, *operands: Any) -> Selection:
    """Work entry by entry on selections under one mask, and on scalars."""
    first = next(x for x in operands if type(x) is Selection)
    for x in operands:
        if not isinstance(x, SCALARS) and not is_selection(x, first.mask):
            raise Unsupported(f"This cannot take {describe(first)}.")
    data = [x.get() if type(x) is Selection else x for x in operands]
    return Selection(function(*data), first.mask)


def is_selection(value: Any, mask: Traced) -> bool:
    """Tell whether a value is the entries of some array under this mask."""
    return (
        type(value) is Selection
        and not value.positions
        and np.array_equal(value.mask.re.ref, mask.re.ref)
    )


def _on_matrices(function: Callable, a: Any, b: Any) -> Matrix:
    x, y = data_of(a), data_of(b)
    if function is operator.pow:
        if type(a) is not Matrix or type(b) is not int:
            raise Unsupported("This power of an `np.matrix` is not compiled. Use `@`.")
        return as_matrix(data_of(call(np.linalg.matrix_power, a.array, b)))
    if function is operator.mul and shape_of(x) and shape_of(y):
        # A vector counts as a row, on either side.
        x, y = (z if z.ndim > 1 else z[None] for z in (x, y))
        function = operator.matmul
    return as_matrix(_on_data(function, x, y))


def as_matrix(data: Any) -> Matrix:
    """Return data as a new ``np.matrix``."""
    if not 0 < data.ndim <= 2:
        raise Unsupported("An `np.matrix` has two axes.")
    return Matrix(Array.of(data if data.ndim == 2 else data[None]))


def _on_objects(function: Callable, a: Any, b: Any) -> Any:
    if is_sparse(a) or is_sparse(b):
        return sparse.operate(function, a, b)
    name = function.__name__.rstrip("_")
    if type(a) is not Array:  # which would apply the object to each of its entries
        mirror = _MIRRORS.get(name, f"r{name}")
        for owner, other, method in ((a, b, name), (b, a, mirror)):
            if (found := special(owner, f"__{method}__")) is not MISSING:
                return call(found, owner, other)
    if bare(a) is not a or bare(b) is not b:
        return binary(function, bare(a), bare(b))
    if name in ("eq", "ne") and type(a) is type(b) is Object:
        x, y = a.value, b.value
        if type(x) is type(y) and isinstance(x, Enum):
            return function(x, y)
    return _on_collections(function, a, b)


def _on_collections(function: Callable, a: Any, b: Any) -> Any:
    if function is operator.mod and (type(a) is str or a is TEXT):
        known = type(b) is tuple and all(isinstance(x, CONSTANTS) for x in b)
        return really(function, a, b) if known and a is not TEXT else TEXT
    if function is operator.add and (a is TEXT or b is TEXT):
        return TEXT
    if function is operator.eq or function is operator.ne:
        return _equal(a, b) if function is operator.eq else negation(_equal(a, b))
    if isinstance(a, type | UnionType) and function is operator.or_:
        return a | b
    return _on_containers(function, a, b)


def _on_containers(function: Callable, a: Any, b: Any) -> Any:
    if function is operator.mul and isinstance(a, int | np.integer):
        a, b = b, a
    if function is operator.or_ and None not in (
        x := entries_of(a),
        y := entries_of(b),
    ):
        return Dict({**(x or {}), **(y or {})})
    if type(a) is type(b) is tuple and all(isinstance(x, CONSTANTS) for x in a + b):
        return really(function, a, b)
    repeats = function is operator.mul and isinstance(b, int | np.integer)
    if isinstance(a, tuple) and (
        repeats or (function is operator.add and isinstance(b, tuple))
    ):
        return function(tuple(a), b)
    if type(a) is List and (repeats or (function is operator.add and type(b) is List)):
        return List(function(a.get(), int(b) if repeats else b.get()))
    raise _no_operator(function, a, b)


def _no_operator(function: Callable, a: Any, b: Any) -> Unsupported:
    return Unsupported(
        f"`{function.__name__}` is not compiled for {describe(a)} and {describe(b)}."
    )


def _equal(a: Any, b: Any) -> Any:
    if type(a) is type(b) and type(a) in (tuple, List):
        x, y = items_of(a), items_of(b)
        if len(x) != len(y):
            return False
        return reduce(conjunction, map(_matches, x, y), True)
    for x, y in ((a, b), (b, a)):
        is_atom = isinstance(y, (*SCALARS, str, tuple, List, Function, type(None)))
        if is_atom and (x is None or type(x) is str):
            return False
        if isinstance(x, type | np.dtype) and isinstance(y, type | np.dtype):
            return x == y
    raise Unsupported(f"It compares {describe(a)} with {describe(b)}.")


def _matches(a: Any, b: Any) -> Any:
    """Compare as containers do, for which an object is equal to itself."""
    return a is b or truth_of(binary(operator.eq, a, b))


_BY_TYPE: list[tuple[Any, Callable]] = [
    (Foreign, lambda function, a, b: foreign.apply(function, (a, b), {})),
    (Selection, _on_selections),
    (Object | Instance | Record | Combination, _on_objects),
    (Matrix, _on_matrices),
]


def in_place(function: Callable, a: Any, b: Any) -> Any:
    """Apply an operator as an augmented assignment does."""
    if isinstance(a, SCALARS):
        return binary(function, a, b)
    if type(a) is List and function is operator.add and type(b) is not Array:
        items = items_of(b)
        resized(a).extend(items)
        return a
    if type(a) is Opaque and hasattr(type(a.value), "__len__"):
        raise Unsupported(f"This changes {describe(a)} in place.")
    method = special(a, f"__i{function.__name__.rstrip('_')}__")
    if method is not MISSING:
        return call(method, a, b)
    result = binary(function, a, b)
    if type(a) is Selection:
        _check_cast(result.get(), dtype_of(a.get()))
        a.set(result.get())
    elif isinstance(a, Array | Matrix) and type(result) is not Foreign:
        store(a.array if isinstance(a, Matrix) else a, data_of(result))
    elif (
        isinstance(a, Mutable | Object | Combination)
        and bare(a) is a
        and type(result) is not Array
    ):
        raise Unsupported(f"This changes {describe(a)} in place.")
    else:
        return result
    return a


def _check_cast(data: Any, dtype: np.dtype) -> None:
    if dtype_of(data) != dtype and not np.can_cast(dtype_of(data), dtype, "same_kind"):
        raise Raised(TypeError, f"cannot cast {dtype_of(data)} to {dtype} in place")


def store(target: Array, data: Any) -> None:
    """Write the result of a ufunc to its output."""
    _check_cast(data, target.dtype)
    if len(shape_of(data)) > target.where.ndim:
        raise Raised(ValueError, "non-broadcastable output operand")
    target.write(target.where, data)


def resized(target: List) -> list:
    """Return a list's content, to change its length; a dummy if it is forgotten."""
    if target.origin is not None and not current().outside.note_write(
        target.origin, True
    ):
        return []
    return target.edit()


def unary(function: Callable, a: Any) -> Any:
    """Apply a function of the module `operator` with one operand."""
    if type(a) is Traced and function is operator.neg and a.dtype is FLOAT:
        negated = current().builder.scalar("neg", (a.re.ref,))
        return Traced(Real(negated), None, FLOAT, a.python, a.vague)
    if isinstance(a, _NUMERIC):
        return fresh(operate(function, data_of(a)))
    if type(a) is Matrix:
        return as_matrix(operate(function, data_of(a)))
    if type(a) is Selection:
        return map_selections(lambda data: operate(function, data), a)
    if type(a) is Foreign:
        return foreign.apply(function, (a,), {})
    if is_sparse(a) and function is operator.neg:
        return binary(operator.mul, -1, a)
    if (method := special(a, f"__{function.__name__}__")) is not MISSING:
        return call(method, a)
    return ask(function, a)


def truth_of(value: Any) -> bool | Traced:
    """Convert as ``bool`` does."""
    if isinstance(value, CONSTANTS):
        return bool(value)
    if isinstance(value, Traced | Array | Matrix):
        data = data_of(value)
        if data.size != 1:
            raise Raised(ValueError, "the truth value of an array is ambiguous")
        if type(data) is not Traced:
            return bool(data)
        return Traced(truth(data.moved(lambda refs: refs.item())), None, BOOL, True)
    if isinstance(value, tuple | List | Dict):
        return bool(value if isinstance(value, tuple) else value.get())
    if type(value) is Foreign:
        return bool(value.value)
    return _truth_of_object(value)


@or_really(bool)
def _truth_of_object(value: Any) -> bool | Traced:
    if is_mapping(value):
        return bool(current().outside.log.read("length", value.value))
    for name in ("__bool__", "__len__"):
        if (method := special(value, name)) is not MISSING:
            return truth_of(call(method, value))
    kind = type(value.value) if type(value) is Object else type(value)
    is_sized = hasattr(kind, "__bool__") or hasattr(kind, "__len__")
    if is_sized or not (callable(value) or isinstance(value, _ALWAYS_TRUE)):
        raise Unsupported(f"It tests the truth of {describe(value)}.")
    return True


_ALWAYS_TRUE = (Function, Partial, Instance, Object)


def negation(test: bool | Traced) -> bool | Traced:
    """Apply ``not`` to a result of `truth_of`."""
    if isinstance(test, Traced):
        return Traced(Real(current().opposite(test.re.ref)), None, BOOL, True)
    return not test


def conjunction(a: Any, b: Any) -> Any:
    """Apply ``and`` to results of `truth_of`."""
    if isinstance(a, Traced) and isinstance(b, Traced):
        return Traced(a.re & b.re, None, BOOL, True)
    return (a if b else False) if isinstance(a, Traced) else a and b


def disjunction(a: Any, b: Any) -> Any:
    """Apply ``or`` to results of `truth_of`."""
    if isinstance(a, Traced) and isinstance(b, Traced):
        return Traced(a.re | b.re, None, BOOL, True)
    return (True if b else a) if isinstance(a, Traced) else a or b


def is_same(a: Any, b: Any) -> bool | Traced:
    """Apply ``is``."""
    if a is None or b is None:
        return a is b
    if type(b) is Traced:
        a, b = b, a
    if type(a) is Traced and type(b) is bool and a.python is not None and not a.vague:
        if a.dtype == BOOL and a.python:
            return a if b else negation(a)
        return False
    if Opaque in (type(a), type(b)):
        return ask(operator.is_, a, b)
    # Numbers and the like are copied here, so only that they are no truths is sure.
    copied = isinstance(a, _COPIED) or isinstance(b, _COPIED)
    if (copied and bool not in (type(a), type(b))) or any(map(_is_doubtful, (a, b))):
        raise gap(Refusal("The result of this `is` cannot be known. Use `==`."))
    return a is b


def _is_doubtful(value: Any) -> bool:
    """Tell whether a stand-in is a different object on different branches."""
    content = value.attributes if isinstance(value, Instance) else value
    merged = isinstance(content, Mutable) and bool(content.sources)
    return merged or value is TEXT or type(value) is Traced


@or_really(lambda item, collection: item in collection)
def contains(item: Any, collection: Any) -> bool | Traced:
    """Apply ``in``."""
    if type(item) is Traced and (entries := entries_of(collection)) is not None:
        collection = tuple(entries)
    if is_mapping(collection):
        return (
            current().outside.get("item", collection.value, real_key(item))
            is not MISSING
        )
    if type(collection) is Dict:
        return checked_key(item) in collection.get()
    if isinstance(collection, CONSTANTS) and isinstance(item, CONSTANTS):
        return really(operator.contains, collection, item)
    if type(collection) is Array:
        return truth_of(call(np.any, binary(operator.eq, collection, item)))
    if not (
        isinstance(collection, List | tuple | range | frozenset) or is_set(collection)
    ):
        raise Unsupported(f"It looks for something in {describe(collection)}.")
    matches = (_matches(item, x) for x in items_of(collection))
    return reduce(disjunction, matches, False)
