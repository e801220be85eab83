"""Subscripts, also with indices and masks that depend on the state."""

import math
import operator
from collections import defaultdict
from typing import Any

import numpy as np

from ..arithmetic.real import Real, fail_where, node, select
from ..arithmetic.traced import (
    BOOL,
    NUMBERS,
    PYTHON_TYPES,
    Data,
    Traced,
    cast,
    choose,
    lift,
    settled,
    shape_of,
)
from ..arithmetic.ufuncs import really
from ..environment.names import is_record
from ..graph.nodes import ZERO, TooLarge
from ..refusals import Memory, Raised, Refusal, gap
from ..trace import call, current
from .fallback import ask, column, or_really, varies
from .iteration import (
    checked_key,
    entries_of,
    is_collection,
    is_mapping,
    items_of,
    real_key,
)
from .merging import pick
from .operators import is_selection, resized
from .values import (
    MISSING,
    Array,
    Cell,
    Dict,
    List,
    Matrix,
    Object,
    Opaque,
    Selection,
    bare,
    data_of,
    describe,
    fresh,
    objects,
    special,
    unfit,
)

# Among values that depend on the state, each candidate costs a comparison at run time.
_MOST_CANDIDATES = 1024
_PLAIN_ENDS = {int, type(None)}


@or_really(operator.getitem)
def get_item(owner: Any, index: Any) -> Any:
    """Return ``owner[index]``."""
    kind = type(owner)
    if kind is Array:
        return _from_array(owner, index)
    if kind is List and owner.is_untouched and type(index) is int:
        outside = current().outside
        if (item := outside.get("index", outside.real(owner), index)) is MISSING:
            raise Raised(IndexError, "list index out of range")
        return item
    if kind is List or isinstance(owner, tuple | str | range):
        return _from_sequence(owner.get() if kind is List else owner, index)
    if kind is Dict or is_mapping(owner):
        return _from_mapping(owner, index)
    if kind is Matrix:
        return _from_matrix(owner.array, index)
    if kind is Object and is_record(type(owner.value)):
        return _from_table(owner, index)
    return (_from_selection if kind is Selection else _from_object)(owner, index)


def _from_selection(selection: Selection, index: Any) -> Any:
    """Return the first or the last entry where a mask holds."""
    if type(index) is not int or index not in (0, -1):
        raise Refusal(f"Only [0] and [-1] can be taken of {describe(selection)}.")
    order = slice(None, None, 1 if index == 0 else -1)
    mask = Array.of(selection.mask.moved(np.ravel)[order])
    fail_where(~call(np.any, mask).re)
    entries = call(np.ravel, Array.of(selection.get()))
    return get_item(get_item(entries, order), call(np.argmax, mask))


def _concatenated(by_rows: bool, index: Any) -> Any:
    """Do what ``np.r_`` or ``np.c_`` does."""
    parts = index if type(index) is tuple else (index,)
    if any(type(part) is str for part in parts):
        raise Refusal("Directives of `np.r_` are not compiled.")
    parts = tuple(
        fresh(np.r_[_plain_index(x)]) if type(x) is slice else x for x in parts
    )
    if by_rows:
        return call(np.concatenate, tuple(call(np.atleast_1d, x) for x in parts))
    return call(np.column_stack, parts)


def _from_table(table: Object, index: Any) -> Any:
    """Look up a row of a table, also by t or by the state."""
    row, *rest = index if type(index) is tuple and index else (index,)
    if type(row) is not Traced or row.ndim:
        raise unfit(index, "A table is indexed by")
    if row.dtype.kind != "i":
        raise Refusal("This index is not surely an integer. Use `int()`.")
    fail_where(row.re < 0)  # which is no label
    if (entries := ask(column, table, *rest)) is None:
        raise Refusal("Only rows labelled 0, 1, 2... can be picked by the state or t.")
    return get_item(entries, row)


def _from_object(owner: Any, index: Any) -> Any:
    value = owner.value if type(owner) is Object else None
    if value is np.r_ or value is np.c_:
        return _concatenated(value is np.r_, index)
    if value is np.s_:
        return index
    if value is np.mgrid or value is np.ogrid:
        return fresh(
            value[_parts(index) if type(index) is tuple else _plain_index(index)]
        )
    if (method := special(owner, "__getitem__")) is not MISSING:
        return call(method, owner, index)
    if is_collection(owner):
        return _from_sequence(items_of(owner), index)
    if isinstance(owner, (Traced, *NUMBERS)):
        if getattr(owner, "python", type(owner) in PYTHON_TYPES):
            raise Raised(TypeError, "a number is indexed")
        return _from_array(Array.of(owner), index)
    raise unfit(owner, "This subscript is not compiled for")


def memo(mapping: Any, key: Any) -> Cell | None:
    """Return an entry of a cache whose keys vary. Earlier calls are taken to miss."""
    trace = current()
    if not (type(mapping) is Object and trace.speculates and varies(key)):
        return None
    if not trace.outside.is_written(mapping.value):
        if len(mapping.value) > _MOST_CANDIDATES:
            raise Refusal("It looks for a real number among very many keys.")
        return None

    def token(x: Any) -> Any:
        if type(x) is Traced:
            return "traced", x.re.ref
        return tuple(map(token, x)) if type(x) is tuple else None if varies(x) else x

    return trace.outside.cell("memo", mapping.value, token(key))


def look_up(mapping: Any, key: Any) -> Any:
    """Return what a dictionary holds for a key, or `MISSING`."""
    if (entry := memo(mapping, key)) is not None:
        return entry.get()
    if type(mapping) is Dict:
        return mapping.get().get(checked_key(key), MISSING)
    return current().outside.get("item", mapping.value, real_key(key))


def by_traced_key(mapping: Any, key: Traced, default: Any = MISSING) -> Any:
    """Look up a number that depends on the state, among keys that are numbers."""
    entries = entries_of(mapping) or {}
    if (
        not (entries and all(isinstance(x, int | float) for x in entries))
        or key.im is not None
    ):
        raise Refusal(f"It uses {describe(key)} as a key.")
    result, found = default, Real(ZERO)
    for candidate, value in entries.items():
        test = key.re.equals(lift(candidate).re)
        result, found = (
            value if result is MISSING else pick(test, value, result),
            found | test,
        )
    if default is MISSING:
        fail_where(~found)
    return result


def _from_mapping(mapping: Any, key: Any) -> Any:
    if type(key) is Traced and memo(mapping, key) is None:
        return by_traced_key(mapping, key)
    value = look_up(mapping, key)
    if value is not MISSING:
        return value
    if (method := special(mapping, "__missing__")) is not MISSING:
        return call(method, mapping, key)
    factory = mapping.factory if type(mapping) is Dict else None
    if type(mapping) is Object and isinstance(mapping.value, defaultdict):
        factory = current().outside.get("attribute", mapping.value, "default_factory")
    if factory is not None:
        set_item(mapping, key, call(factory))
        return look_up(mapping, key)
    raise Raised(KeyError, key)


def _plain_index(index: Any) -> Any:
    """Return an index of a sequence as Python's own, unless it is a traced number."""
    if type(index) is slice:
        if _PLAIN_ENDS.issuperset(map(type, (index.start, index.stop, index.step))):
            return index
        ends = [_plain_index(x) for x in (index.start, index.stop, index.step)]
        if any(type(end) is Traced for end in ends):
            raise Refusal(
                "The ends of this slice depend on the state or on t. "
                "Use `np.where(np.arange(n) < end, a, b)`."
            )
        return slice(*ends)
    index = bare(index)
    if (method := special(index, "__index__")) is not MISSING:
        index = call(method, index)
    if type(index) is Array and not index.where.ndim:
        index = index.read()
    if not (index is None or isinstance(index, (Traced, np.ndarray, *NUMBERS))):
        raise unfit(index, "It uses as an index")
    return index


def _from_sequence(items: Any, index: Any) -> Any:
    if type(index) is not int:
        index = _plain_index(index)
    if type(index) is not Traced:
        item = really(operator.getitem, items, index)
        return List(item) if type(item) is list else item
    position = _position(index, len(items), True)
    kinds = set(map(type, items))
    if kinds <= {float, int, np.float64}:
        entry = take(np.array(items), position)
        entry.python = kinds != {np.float64}
        return entry
    if len(items) > _MOST_CANDIDATES:
        raise TooLarge
    result = items[0]
    for i in range(1, len(items)):
        result = pick(position.equals(i), items[i], result)
    return result


def _position(index: Traced, length: int, takes_truths: bool = False) -> Real:
    """Count a traced index from the start, and leave those out of range to Python."""
    if index.dtype == BOOL and not (takes_truths and index.python):
        raise Refusal("This index is not surely an integer. Use `int()`.")
    if index.dtype.kind not in "biu" or not length:
        raise Raised(TypeError if takes_truths and length else IndexError, "bad index")
    fail_where((index.re < -length) | (index.re >= length))
    return select(index.re < 0, index.re + length, index.re)


def take(source: Data, position: Real) -> Traced:
    """Return the rows of `source` at traced positions, which are clamped."""
    rest = source.shape[1:]
    spread = position.moved(lambda refs: refs[(..., *[None] * len(rest))])
    if type(source) is Traced:
        if source.shape[0] > _MOST_CANDIDATES:
            raise TooLarge
        result = source[0]
        for i in range(1, source.shape[0]):
            result = choose(spread >= i, source[i], result, source.dtype)
        shape = np.shape(position.ref) + rest
        return result.moved(lambda refs: np.broadcast_to(refs, shape))
    if rest:
        last, width = len(source) - 1, math.prod(rest)
        row = select(spread < last, select(spread > 0, spread, 0), last)
        spread = row * width + lift(np.arange(width).reshape(rest)).re
    parts = (source.real, source.imag) if source.dtype.kind == "c" else (source,)
    re, *im = (node("take", spread, detail=current().table(part)) for part in parts)
    return Traced(re, im[0] if im else None, source.dtype)


def _parts(index: Any) -> tuple:
    """Return the parts of an index of an array, as NumPy's own or as traced data."""
    parts = []
    for part in index if isinstance(index, tuple) else (index,):
        if type(part) is Selection and part.positions:
            part = part.mask
        elif type(part) is slice:
            part = _plain_index(part)
        elif isinstance(part, List | tuple | range):
            part = settled(data_of(part)) if items_of(part) else np.zeros(0, int)
        elif part is not None and part is not ...:
            part = settled(data_of(part))
        parts.append(part)
    return tuple(parts)


def _mask(array: Array, parts: tuple) -> Traced | None:
    """Return the traced mask that an index is, if it is one."""
    if not any(type(part) is Traced and part.dtype == BOOL for part in parts):
        return None
    if len(parts) > 1 or parts[0].shape != array.where.shape:
        raise Refusal(
            "The shape of this result depends on the state. Use `np.where(mask, a, b)` "
            "in place of indexing with a mask."
        )
    return parts[0]


def _candidates(where: np.ndarray, parts: tuple) -> tuple[np.ndarray, Real]:
    """Return the entries for each value of the traced indices, and which one holds."""
    if any(isinstance(part, np.ndarray) and part.ndim for part in parts):
        raise Refusal("Arrays of indices cannot be mixed with traced ones.")
    opened = tuple(slice(None) if type(x) is Traced else x for x in parts)
    where = really(operator.getitem, where, opened)
    kept = [x for x in parts if not isinstance(x, int | np.integer)]
    axes: list[int] = []
    position, axis = None, 0
    for part in kept:
        if type(part) is Traced:
            if part.ndim and (axis != len(axes) or len(kept) < len(parts)):
                raise Refusal("Traced arrays of indices must come first.")
            length = where.shape[axis]
            here = _position(part, length)
            position = here if position is None else position * length + here
            axes.append(axis)
        axis += where.ndim - len(kept) + 1 if part is ... else 1
    assert position is not None
    moved = np.moveaxis(where, axes, range(len(axes)))
    return moved.reshape(-1, *moved.shape[len(axes) :]), position


def _from_array(array: Array, index: Any) -> Any:
    if type(index) is slice and array.where.ndim:
        return array.view(really(operator.getitem, array.where, _plain_index(index)))
    if type(index) is not int:
        index = _parts(index)
        if any(type(part) is Traced for part in index):
            if (mask := _mask(array, index)) is not None:
                return Selection(array.read(), mask)
            where, position = _candidates(array.where, index)
            result = fresh(take(array.read(where), position))
            if type(result) is Array:
                result.buffer.may_be(array.buffer)
            return result
    where = really(operator.getitem, array.where, index)
    if type(where) is not np.ndarray:
        return array.read(where)
    if type(index) is int or not where.size or np.may_share_memory(where, array.where):
        return array.view(where)
    return Array.of(array.read(where))


def _from_matrix(array: Array, index: Any) -> Any:
    result = _from_array(array, index)
    if type(result) is not Array:
        return result
    if result.where.ndim == 1:
        is_column = type(index) is tuple and isinstance(index[-1], int | np.integer)
        result = result.view(result.where[:, None] if is_column else result.where[None])
    return Matrix(result)


@or_really(operator.setitem)
def set_item(owner: Any, index: Any, value: Any) -> None:
    """Do ``owner[index] = value``."""
    kind = type(owner)
    if kind is Array or kind is Matrix:
        _into_array(owner if kind is Array else owner.array, index, value)
    elif kind is List:
        _into_list(owner, _plain_index(index), value)
    elif (method := special(owner, "__setitem__")) is not MISSING:
        call(method, owner, index, value)
    else:
        put(owner, index, value)


def put(mapping: Any, key: Any, value: Any) -> None:
    """Store a value in a dictionary, or with `MISSING` take out what is there."""
    if type(mapping) is Object and isinstance(mapping.value, dict):
        if current().speculates and varies(key):
            current().outside.note_whole(mapping, Memory())
        entry = memo(mapping, key)
        (entry or current().outside.cell("item", mapping.value, real_key(key))).set(
            value
        )
    elif type(mapping) is not Dict:
        raise unfit(mapping, "It changes an entry of")
    elif value is MISSING:
        del mapping.edit()[checked_key(key)]
    else:
        mapping.edit()[checked_key(key)] = value


@or_really(operator.delitem)
def delete_item(owner: Any, index: Any) -> None:
    """Do ``del owner[index]``."""
    if type(owner) is List:
        if (items := resized(owner)) is not None:
            really(operator.delitem, items, _plain_index(index))
    elif (method := special(owner, "__delitem__")) is not MISSING:
        call(method, owner, index)
    else:
        get_item(owner, index)  # which raises if the key is missing
        put(owner, index, MISSING)


def _into_list(target: List, index: Any, value: Any) -> None:
    if type(index) is slice and index == slice(None):
        items = items_of(value)
        resized(target)
        target.set(items)
        return
    if target.origin is not None:
        where = slice(None) if type(index) is Traced else index
        really(current().outside.note_entries, target, where)
    if type(index) is Traced:
        position, old = _position(index, len(target.get()), True), target.get()
        target.set([pick(position.equals(i), value, x) for i, x in enumerate(old)])
    elif type(index) is slice:
        items = items_of(value)
        keeps_length = len(range(len(target.get()))[index]) == len(items)
        if (content := target.edit() if keeps_length else resized(target)) is not None:
            content[index] = items
    else:
        really(operator.setitem, target.edit(), index, value)


def _into_objects(array: Array, where: Any, value: Any) -> None:
    if type(where) is np.ndarray and isinstance(value, Array | List | tuple):
        source = call(np.asarray, value)
        items = list(map(source.read, np.broadcast_to(source.where, where.shape).flat))
    else:
        items = [value] * np.size(where)
    array.write(np.ravel(where), objects(items, (len(items),)))


def _into_array(array: Array, index: Any, value: Any) -> None:
    parts = (index,) if type(index) is int else _parts(index)
    if not any(type(part) is Traced for part in parts):
        where = really(operator.getitem, array.where, parts)
        if array.dtype.kind == "O":
            _into_objects(array, where, value)
            return
        data = value if type(value) is Opaque else data_of(value)
        if type(where) is not np.ndarray and shape_of(data):
            data = as_scalar(data)
        array.write(where, data)
        return
    if (mask := _mask(array, parts)) is not None:
        where, test = array.where, mask.re
        data = value.get() if is_selection(value, mask) else data_of(value)
        if type(value) is not Selection and shape_of(data):
            raise Refusal("Only a scalar can be assigned under a traced mask.")
    else:
        (where, position), data = _candidates(array.where, parts), data_of(value)
        if np.ndim(position.ref) or len(shape_of(data)) >= where.ndim:
            raise Refusal("Traced arrays of indices cannot be assigned to.")
        if len(where) > _MOST_CANDIDATES and array.buffer.origin is not None:
            raise gap("It writes to a long array at an index that varies.")
        numbers = np.arange(len(where)).reshape(-1, *[1] * (where.ndim - 1))
        test = position.equals(lift(numbers).re)
    new = cast(data, array.dtype)
    array.write(where, choose(test, new, array.read(where), array.dtype))


def as_scalar(data: Data) -> Data:
    """Return the one entry of an array, if this NumPy takes that for a number."""
    if not data.ndim:
        return data[()]
    # It was deprecated in 1.25, and is an error from 2.4 on.
    if data.size != 1 or np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        raise Raised(TypeError, "only 0-dimensional arrays can be converted to scalars")
    return data[(0,) * data.ndim]
