"""Python's operators on stand-ins."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..arithmetic.products import matmul
from ..arithmetic.real import Real
from ..arithmetic.traced import (
    BOOL,
    FLOAT,
    Traced,
    dtype_of,
    is_double,
    shape_of,
    truth,
)
from ..arithmetic.ufuncs import OPERATORS, operate, really
from ..environment.names import is_record
from ..refusals import Memory, Raised, Refusal, gap
from ..trace import call, current
from . import sparse
from .fallback import instead, or_really, spoil
from .iteration import (
    checked_key,
    entries_of,
    is_collection,
    is_mapping,
    items_of,
)
from .sparse import Combination, is_sparse
from .values import (
    CONSTANTS,
    MISSING,
    SCALARS,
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
    Selection,
    Set,
    bare,
    class_of,
    data_of,
    describe,
    fresh,
    member,
    special,
    unfit,
)

_QUICK: dict[Callable, str] = {operator.add: "add", operator.sub: "sub"}
_QUICK |= {operator.mul: "mul", operator.truediv: "div"}
_QUICK_NUMBERS = {float: True, int: True, np.float64: False}
_MIRRORS = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_NUMERIC = (Array, *SCALARS)
_COPIED = (Partial, Method, Matrix, str, tuple)
_SEQUENCES = (List, tuple, range)


def _quick(op: str, a: Any, b: Any) -> Traced | None:
    """Do the commonest arithmetic, on a traced double and another real number."""
    trace, refs, python = current(), [], True
    for x in (a, b):
        if type(x) is Traced:
            if x.dtype is not FLOAT:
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
    try:
        return _by_type(function, a, b)
    except Exception as error:
        return instead(error, function, (a, b), {})


def _by_type(function: Callable, a: Any, b: Any) -> Any:
    if _is_numeric(function, a, b) or _is_numeric(function, b, a):
        x, y = data_of(a), data_of(b)
        try:
            return fresh(_on_data(function, x, y))
        except Refusal as refusal:
            raise gap(refusal) from None
    if type(a) is Opaque or type(b) is Opaque:
        raise _no_operator(function, a, b)
    for kinds, apply in _BY_TYPE:
        if isinstance(a, kinds) or isinstance(b, kinds):
            return apply(function, a, b)
    return _on_collections(function, a, b)


def _on_data(function: Callable, a: Any, b: Any) -> Any:
    if function is operator.matmul:
        return matmul(a, b)
    is_sign = function is operator.lt and type(b) in (int, float) and b == 0
    if is_sign and is_double(a) and not a.ndim and a.re.ref in current().magnitudes:
        return False if a.python else np.False_  # so that branch is never followed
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
    is_numpy = isinstance(a, np.number) or (type(a) is Traced and not a.python)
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
            raise Refusal(f"This cannot take {describe(first)}.")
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
            raise Refusal("This power of an `np.matrix` is not compiled. Use `@`.")
        return as_matrix(data_of(call(np.linalg.matrix_power, a.array, b)))
    if function is operator.mul and shape_of(x) and shape_of(y):
        # A vector counts as a row, on either side.
        x, y = (z if z.ndim > 1 else z[None] for z in (x, y))
        function = operator.matmul
    return as_matrix(_on_data(function, x, y))


def as_matrix(data: Any) -> Matrix:
    """Return data as a new ``np.matrix``."""
    if not 0 < data.ndim <= 2:
        raise Refusal("An `np.matrix` has two axes.")
    return Matrix(Array.of(data if data.ndim == 2 else data[None]))


def _on_objects(function: Callable, a: Any, b: Any) -> Any:
    if is_sparse(a) or is_sparse(b):
        return sparse.operate(function, a, b)
    name = function.__name__.rstrip("_")
    turns = [(a, b, name), (b, a, _MIRRORS.get(name, f"r{name}"))]
    # An array hands the operation over only to an object that asks for it.
    if type(a) is Array and (hook := special(b, "__array_ufunc__")) is not None:
        if hook is not MISSING:
            return call(getattr(np, OPERATORS.get(function, name)), a, b)
        if special(b, "__array_priority__") is MISSING:
            return binary(function, a, fresh(data_of(b)))
    for owner, other, method in turns:
        found = special(owner, f"__{method}__")
        result = NotImplemented if found is MISSING else call(found, owner, other)
        if result is not NotImplemented:
            return result
    return _by_default(function, a, b)


def _by_default(function: Callable, a: Any, b: Any) -> Any:
    name = function.__name__
    if name == "ne" and any(special(x, "__eq__") is not MISSING for x in (a, b)):
        return negation(truth_of(binary(operator.eq, a, b)))
    if bare(a) is not a or bare(b) is not b:
        return binary(function, bare(a), bare(b))
    if name in ("eq", "ne") and all(map(_equals_only_itself, (a, b))):
        return (a is b) == (name == "eq")
    return _on_collections(function, a, b)


def _equals_only_itself(value: Any) -> bool:
    """Tell this of an operand of ``==``, if no method of the user's has decided."""
    if isinstance(value, Object | Instance):
        equality = member(class_of(value), "__eq__")
        is_users = special(value, "__eq__") is not MISSING
        return (is_users or equality is object.__eq__) and not _is_doubtful(value)
    return type(value) not in (Array, Matrix, Record)


def _on_collections(function: Callable, a: Any, b: Any) -> Any:
    if function is operator.eq or function is operator.ne:
        return _equal(a, b) if function is operator.eq else negation(_equal(a, b))
    return _on_containers(function, a, b)


def _on_containers(function: Callable, a: Any, b: Any) -> Any:
    if function is operator.mul and isinstance(a, int | np.integer):
        a, b = b, a
    if function is operator.or_ and None not in (
        x := entries_of(a),
        y := entries_of(b),
    ):
        return Dict({**(x or {}), **(y or {})})
    repeats = function is operator.mul and isinstance(b, int | np.integer)
    if isinstance(a, tuple) and (
        repeats or (function is operator.add and isinstance(b, tuple))
    ):
        return function(tuple(a), b)
    if type(a) is List and (repeats or (function is operator.add and type(b) is List)):
        return List(function(a.get(), int(b) if repeats else b.get()))
    raise _no_operator(function, a, b)


def _no_operator(function: Callable, a: Any, b: Any) -> Refusal:
    return Refusal(
        f"`{function.__name__}` is not compiled for {describe(a)} and {describe(b)}."
    )


def _equal(a: Any, b: Any) -> Any:
    if type(a) is type(b) and type(a) in (tuple, List):
        x, y = items_of(a), items_of(b)
        if len(x) != len(y):
            return False
        return reduce(conjunction, map(_matches, x, y), True)
    for x, y in ((a, b), (b, a)):
        is_atom = isinstance(y, (*CONSTANTS, Traced, tuple, List, Dict, Function))
        if is_atom and (x is None or type(x) is str):
            return False
        if isinstance(x, type | np.dtype) and isinstance(y, type | np.dtype):
            return x == y
    raise Refusal(f"It compares {describe(a)} with {describe(b)}.")


def _matches(a: Any, b: Any) -> Any:
    """Compare as containers do, for which an object is equal to itself."""
    return a is b or truth_of(binary(operator.eq, a, b))


_BY_TYPE: list[tuple[Any, Callable]] = [
    (Selection, _on_selections),
    (Object | Instance | Record | Combination, _on_objects),
    (Matrix, _on_matrices),
]


def in_place(function: Callable, a: Any, b: Any) -> Any:
    """Apply an operator as an augmented assignment does."""
    if isinstance(a, SCALARS):
        return binary(function, a, b)
    if type(a) is List and function is operator.add and type(b) is not Array:
        call(list.extend, a, b)
        return a
    method = special(a, f"__i{function.__name__.rstrip('_')}__")
    if method is not MISSING:
        return call(method, a, b)
    result, target = binary(function, a, b), a.array if type(a) is Matrix else a
    if type(target) is Array and type(result) is not Opaque:
        store(target, data_of(result))
    elif type(a) is type(result) and isinstance(a, Mutable) and a.origin is None:
        if type(a) is Selection:
            _check_cast(result.get(), dtype_of(a.get()))
        a.set(result.get())
    elif isinstance(target, Mutable | Array) and type(result) is not Array:
        spoil(target, unfit(result if type(result) is Opaque else a, "It changes"))
    elif type(a) is Object and hasattr(
        type(a.value), f"__i{function.__name__.rstrip('_')}__"
    ):
        spoil(a, unfit(a, "It changes in place"))
    else:
        return result
    return a


def _check_cast(data: Any, dtype: np.dtype) -> None:
    if dtype_of(data) != dtype and not np.can_cast(dtype_of(data), dtype, "same_kind"):
        raise Raised(TypeError, f"cannot cast {dtype_of(data)} to {dtype} in place")


def store(target: Array, data: Any) -> None:
    """Write the result of a ufunc to its output."""
    if target.dtype.kind == "O":
        call(operator.setitem, target, ..., fresh(data))
        return
    _check_cast(data, target.dtype)
    if len(shape_of(data)) > target.where.ndim:
        raise Raised(ValueError, "non-broadcastable output operand")
    target.write(target.where, data)


def resized(target: List) -> list | None:
    """Return a list's content, to change its length; None if it is not known."""
    if target.origin is not None:
        current().outside.note_resized(target)
    try:
        return target.edit()
    except Memory:
        return None


def unary(function: Callable, a: Any) -> Any:
    """Apply a function of the module `operator` with one operand."""
    try:
        return _unary(function, a)
    except Exception as error:
        return instead(error, function, (a,), {})


def _unary(function: Callable, a: Any) -> Any:
    if type(a) is Traced and function is operator.neg and a.dtype is FLOAT:
        negated = current().builder.scalar("neg", (a.re.ref,))
        return Traced(Real(negated), None, FLOAT, a.python)
    if isinstance(a, _NUMERIC):
        return fresh(operate(function, data_of(a)))
    if type(a) is Matrix:
        return as_matrix(operate(function, data_of(a)))
    if type(a) is Selection:
        return map_selections(lambda data: operate(function, data), a)
    if is_sparse(a) and function is operator.neg:
        return binary(operator.mul, -1, a)
    if (method := special(a, f"__{function.__name__}__")) is not MISSING:
        return call(method, a)
    raise unfit(a, f"`{function.__name__}` is not compiled for")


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
    if isinstance(value, tuple | List | Dict | Set) or is_mapping(value):
        return truth_of(call(len, value))
    if type(value) is Opaque:
        return value.entries((), BOOL).as_python()
    return truth_of(_truth_of_object(value))


@or_really(bool)
def _truth_of_object(value: Any) -> Any:
    for name in ("__bool__", "__len__"):
        if (method := special(value, name)) is not MISSING:
            return call(method, value)
    if is_collection(value):
        return call(len, value)
    kind = type(value.value) if type(value) is Object else type(value)
    is_sized = hasattr(kind, "__bool__") or hasattr(kind, "__len__")
    if is_sized or not (callable(value) or isinstance(value, _ALWAYS_TRUE)):
        raise unfit(value, "It tests the truth of")
    return True


_ALWAYS_TRUE = (Function, Partial, Method, Instance, Object)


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
    if type(b) is Traced or type(b) is Opaque:
        a, b = b, a
    if type(a) is Opaque:
        return truth_of(a)
    if a is None or b is None:
        return a is b
    if type(a) is Traced and type(b) is bool:
        return (a if b else negation(a)) if a.dtype == BOOL and a.python else False
    if type(a) is type(b) is Object:
        return a.value is b.value
    # Numbers and the like are copied here, so their identity is not the real one's.
    for kinds in (SCALARS, *_COPIED):
        if isinstance(a, kinds) and isinstance(b, kinds):
            is_sure = type(a) is not Traced and bool in (type(a), type(b))
            if not is_sure or Traced in (type(a), type(b)):
                current().approximate("The result of this `is` is guessed. Use `==`.")
            return a is b or (type(a) is type(b) is str and a == b)
    if type(a) is type(b) and a is not b and (_is_doubtful(a) or _is_doubtful(b)):
        return truth_of(Opaque(gap("The result of this `is` depends on a branch.")))
    return a is b


def _is_doubtful(value: Any) -> bool:
    """Tell whether a stand-in may in truth be another object."""
    content = value.buffer if type(value) is Array else value
    content = value.attributes if type(value) is Instance else content
    return isinstance(content, Mutable) and bool(content.sources)


def contains(item: Any, collection: Any) -> bool | Traced:
    """Apply ``in``."""
    return truth_of(_contains(collection, item))


@or_really(operator.contains)
def _contains(collection: Any, item: Any) -> Any:
    if (method := special(collection, "__contains__")) is not MISSING:
        return call(method, collection, item)
    if is_mapping(collection):
        return call(dict.__contains__, collection, item)
    if type(item) is not Traced and isinstance(collection, Dict | Set):
        return checked_key(item) in collection.get()
    if isinstance(collection, CONSTANTS) and isinstance(item, CONSTANTS):
        return really(operator.contains, collection, item)
    if type(collection) is Array:
        return call(np.any, binary(operator.eq, collection, item))
    if type(collection) is str or (
        type(collection) is Object and is_record(type(collection.value))
    ):
        raise unfit(collection, "It looks for something in")
    found: Any = False
    for x in items_of(collection):
        if (found := disjunction(found, _matches(item, x))) is True:
            break
    return found
