"""The user's objects in a trace: every read is logged, and no write is real."""

import functools
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..arithmetic.traced import lift
from ..objects.values import (
    CONSTANTS,
    MISSING,
    Array,
    Buffer,
    Cell,
    Deferred,
    Dict,
    Function,
    List,
    Matrix,
    Method,
    Object,
    Opaque,
    Partial,
    Record,
    Unknown,
    bare,
    is_constant,
    objects,
)
from ..refusals import Impure, Memory, NeedsJax, Refusal, gap, randomness
from ..trace import current
from .names import has_effects, is_inert, is_jax, is_library, is_random, package_of
from .reads import GETTERS, PLAIN, Log

# To watch some entries of an array takes as long as to watch this many in a row.
_FEW = 1024
# One that is longer than this is a log, of which no entry is known.
_LONGEST_WORK_ARRAY = 1_000_000


class Outside:
    """The stand-ins of the user's objects.

    A function may write to them, as long as its result does not depend on what it wrote
    in an earlier call. To see that, it is traced again, with all that it writes opaque
    from the start. So those places are never read, and never watched.

    Attributes
    ----------
    log : Log
    written : dict
        Keyed by ``(how, id(holder), key)``. For an array or a list, the value says
        which entries are written; for a variable, whether what is written depends on
        the state; for a "whole" object, why it is not known.
    has_new_writes : bool
        Whether this pass has added to `written`.
    iterators : list
        Those that real calls have made, and that are not used up.
    """

    def __init__(self, function: Any, written: dict) -> None:
        self.log, self.written, self.has_new_writes = Log(function), written, False
        self._wrapped: dict[int, Any] = {}
        self._read: dict[tuple, Any] = {}
        self._cells: dict[tuple, Cell] = {}
        self._sequences: dict[tuple, Any] = {}
        self._sources: dict[int, list] = {}
        self._changed: list[Object] = []  # whose identities must stay their own
        self.iterators: list = []
        self._looks: dict[tuple, int] = {}

    def get(self, how: str, holder: Any, key: Any = None, watch: bool = True) -> Any:
        """Return a stand-in for what an object holds, or `MISSING`."""
        if (how, id(holder), key) in self.written:
            return self.cell(how, holder, key).get()
        self.check_known(holder)
        return self._stored(how, holder, key, watch)

    def _stored(self, how: str, holder: Any, key: Any, watch: bool = True) -> Any:
        place = how, id(holder), key
        if place not in self._read:
            self._read[place] = self.wrap(self.log.read(how, holder, key, watch))
        return self._read[place]

    def cell(self, how: str, holder: Any, key: Any = None) -> Cell:
        """Return a variable for a place in an object."""
        place = how, id(holder), key

        def content() -> Any:
            # If the first call sets it up for good, the function is then traced again.
            value = GETTERS[how](holder, key)
            is_unset = (value is MISSING or value is None) and not varies
            is_known = varies is None or is_unset or how == "memo"
            return self._stored(how, holder, key) if is_known else Opaque(Memory())

        if place not in self._cells:
            varies = self.written.get(place)
            self._cells[place] = Cell(Deferred(content), place)
        return self._cells[place]

    def _note(self, place: tuple, value: Any, is_new: bool) -> None:
        current().effect("It writes to something outside itself.")
        if is_new or place not in self.written:
            self.written[place] = value
            # The next pass will not meet again what a real call has made.
            self.has_new_writes |= place[1] not in self._sources

    def note_variable(self, cell: Cell, content: Any) -> None:
        """Note a write to a variable, unless it stores what was read from there."""
        place = cell.origin
        if cell.is_untouched and self._read.get(place, cell) is content:
            return
        data = content.buffer.get() if type(content) is Array else content
        is_fixed = isinstance(data, (*CONSTANTS, np.ndarray, Object))
        varies = not (is_fixed and current().is_unconditional)
        self._note(place, varies, varies and not self.written.get(place))

    def note_entries(self, target: Buffer | List, where: Any) -> None:
        """Note a write to some entries of one of the user's arrays or lists."""
        mask = self.written.get(target.origin)
        if mask is None:
            real = self._sequences[target.origin]
            size = len(real) if type(real) is list else real.size
            mask = np.full(size, size > _LONGEST_WORK_ARRAY)
        if mask is not True:
            self._note(target.origin, mask, not mask[where].all())
            mask[where] = True

    def note_resized(self, target: List) -> None:
        """Note a change to the length or the order of one of the user's lists."""
        if target.is_untouched:
            target.set(Unknown(Memory))
        self._note(target.origin, True, self.written.get(target.origin) is not True)

    def note_whole(self, target: Object, refusal: Refusal) -> None:
        """Note that an object is changed in a way that is not followed."""
        if not target.watched:
            self._sources[id(target.value)] = []
        for value in (target.value, *self._sources.get(id(target.value), ())):
            self._note(("whole", id(value), None), current().placed(refusal), False)
        self._changed.append(target)

    def check_known(self, value: Any) -> None:
        """Refuse to look into such an object."""
        if self.written and (refusal := self.written.get(("whole", id(value), None))):
            raise refusal

    def is_written(self, value: Any) -> bool:
        """Tell whether the function writes to an object, or to its attributes."""
        holders = {holder for _, holder, _ in self.written}
        return bool(holders & {id(value), id(getattr(value, "__dict__", value))})

    def check_overlaps(self) -> None:
        """Have an array that is written, and its other views, share one buffer."""
        arrays = {k: x for k, x in self._sequences.items() if type(x) is not list}
        for array in (x for place, x in arrays.items() if place in self.written):
            others = (x for x in arrays.values() if x is not array)
            if any(np.shares_memory(array, other) for other in others):
                base = array if array.base is None else array.base
                if ("views", id(base), None) in self.written:
                    reason = "It writes to an outside array that has other views."
                    current().guess(Refusal(reason))
                self._note(("views", id(base), None), False, False)

    def wrap(self, value: Any) -> Any:
        """Return the stand-in of the result of a read."""
        kind = type(value)
        if kind is float:
            # A float of its own: which parameters are one object must not matter.
            return value * 1.0
        if is_constant(value) or value is MISSING or kind is slice:
            return value
        wrapped = self._wrapped.get(id(value))
        if wrapped is None:
            wrapped = self._wrapped[id(value)] = self._new(value)
        return wrapped

    def result(self, value: Any, operands: list) -> Any:
        """Return a stand-in for the result of a real call on some objects."""
        if id(value) not in self._wrapped:
            sources = (self._sources.get(id(x), [x]) for x in operands)
            self._sources[id(value)] = [x for group in sources for x in group]
        if is_random(value):
            return Object(value)  # a new generator, whose seed is a constant
        if hasattr(type(value), "__next__"):
            self.iterators.append(value)
        self.log.watches = False
        try:
            return self._copied(self.wrap(value))
        finally:
            self.log.watches = True

    def _copied(self, value: Any) -> Any:
        kind = type(value)
        if kind is Array:
            value = Array.of(value.read())
        elif kind is List:
            value = List(list(map(self._copied, value.get())))
        elif kind is Object and type(value.value) is dict:
            value = Dict(self.entries(value.value))
        else:
            return tuple(map(self._copied, value)) if kind is tuple else value
        getattr(value, "buffer", value).is_copy = True
        return value

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if kind in (tuple, list, np.ndarray):
            return _WRAPPERS[kind](self, value)
        if kind is dict or kind is np.ufunc:
            return Object(value) if kind is dict else value
        if is_jax(value) and not issubclass(kind, type | ModuleType):
            raise NeedsJax
        if (refusal := _obstacle(value)) is not None:
            return Opaque(refusal)
        if is_library(value) or issubclass(kind, type):
            return value
        if kind in _WRAPPERS:
            return _WRAPPERS[kind](self, value)
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            kind = self.log.read("type", value, watch=False)
            return Record.of(kind, self.items(value, False))
        return Object(value)

    def items(self, collection: Any, watch: bool = True, how: str = "items") -> tuple:
        """Return stand-ins for all that iterating over a collection gives."""
        self.check_known(collection)
        items, read = self.log.read(how, collection, watch=watch), self.log.read
        if PLAIN.issuperset(map(type, items)):
            return tuple(map(self.wrap, items))
        positions = range(len(items))
        return tuple(self.wrap(read("index", items, i, False)) for i in positions)

    def entries(self, mapping: dict) -> dict:
        """Return stand-ins for all that one of the user's dictionaries holds."""
        pairs = zip(self.items(mapping), self.log.read("items", mapping), strict=True)
        keys = [(_bare_key(key), real) for key, real in pairs]
        places = (x for x in self.written if x[:2] == ("item", id(mapping)))
        keys += [(key, key) for _, _, key in places if key not in mapping]
        entries = {key: self.get("item", mapping, real) for key, real in keys}
        return {key: value for key, value in entries.items() if value is not MISSING}

    def real(self, target: List) -> list:
        """Return the user's own list for its stand-in."""
        return self._sequences[target.origin]

    def _list(self, value: list) -> List:
        place = "list", id(value), None
        self._sequences[place], mask = value, self.written.get(place)

        def items() -> list:
            if mask is None:
                return list(self.items(value))
            positions = range(self.log.read("length", value))
            memory = Opaque(Memory())
            return [
                memory if mask[i] else self.get("index", value, i) for i in positions
            ]

        return List(Unknown(Memory) if mask is True else Deferred(items), place)

    def _array(self, value: np.ndarray) -> Any:
        shape, dtype, is_fortran, writeable = self.log.read("layout", value)
        if dtype.kind not in "biufcO":
            return Object(value)
        if ("views", id(value.base), None) in self.written and (
            view := self._view(value)
        ):
            return view
        place = "bytes", id(value), None
        self._sequences[place], mask = value, self.written.get(place)
        mask = None if mask is None else mask.copy()

        def entries() -> Any:
            if dtype.kind == "O":
                items = objects(self.items(value, how="objects"), (value.size,))
                if mask is not None:
                    items[mask] = Opaque(Memory())
                return items
            if mask is None:
                return np.frombuffer(self.log.read("bytes", value), dtype)
            content = Opaque(Memory()).entries(mask.shape, dtype)
            if (kept := np.flatnonzero(~mask)).size:
                read = self.log.read("entries", value, kept.tobytes())
                known = lift(np.frombuffer(read, dtype))
                for part, new in zip(content.parts, known.parts, strict=True):
                    part.ref[kept] = new.ref
            return content

        where = np.arange(value.size).reshape(shape)
        where = np.asfortranarray(where) if is_fortran else where
        where.flags.writeable = writeable
        return Array(Buffer(Deferred(entries), place), where, dtype)

    def _view(self, value: np.ndarray) -> Array | None:
        base = self.get("attribute", value, "base", False)
        is_like = type(base) is Array and base.dtype == value.dtype
        if not (is_like and value.base.flags.c_contiguous):  # type: ignore[union-attr]
            return None
        steps = self.log.read("placement", value, watch=False)
        offset, *strides = (x // value.itemsize * base.where.itemsize for x in steps)
        where = np.ndarray(value.shape, base.where.dtype, base.where, offset, strides)
        return base.view(where)

    def few(self, array: Array, where: Any) -> np.ndarray | None:
        """Read some entries of a long array, unless to watch all is cheaper."""
        place = array.buffer.origin
        real = self._sequences[place]
        cost = self._looks[place] = (
            self._looks.get(place, 0) + _FEW + 8 * np.size(where)
        )
        if cost > real.size or array.dtype.kind == "O":
            return None
        read = self.log.read("entries", real, np.asarray(where, np.intp).tobytes())
        return np.frombuffer(read, array.dtype).reshape(np.shape(where))

    def function(self, value: FunctionType) -> Any:
        """Return the stand-in of a Python function, to be interpreted."""
        read = self.log.read
        code = read("attribute", value, "__code__")
        cells: tuple = ()
        if code.co_freevars:
            closure = read("attribute", value, "__closure__", False)
            places = (read("index", closure, i, False) for i in range(len(closure)))
            cells = tuple(self.cell("cell", place) for place in places)
        namespace = read("attribute", value, "__globals__", False)
        if code.co_qualname.startswith("errstate.__call__."):
            current().effect("It sets how NumPy treats errors.")
            return self.get("attribute", value, "__wrapped__")
        return Function(code, namespace, cells, original=value)

    def _method(self, value: Any) -> Any:
        owner = self.get("attribute", value, "__self__", False)
        if type(owner) is Opaque:
            return owner
        if type(value) is BuiltinFunctionType:
            return Method(owner, self.get("attribute", value, "__name__", False))
        return Partial(self.get("attribute", value, "__func__", False), (owner,))

    def _partial(self, value: functools.partial) -> Partial:
        function, args, options = (
            self.get("attribute", value, name, False)
            for name in ("func", "args", "keywords")
        )
        return Partial(function, args, self.entries(options.value), False)

    def frozen(self, wrapped: Object) -> Any:
        """Return an object that a library will look into, and watch all it holds."""
        self.check_known(wrapped.value)
        if wrapped.watched:
            self._freeze(wrapped.value, set())
        return wrapped.value

    def _freeze(self, value: Any, seen: set[int]) -> None:
        is_fixed = issubclass(type(value), (*CONSTANTS, type, ModuleType, slice))
        if not (id(value) in seen or is_fixed or value is MISSING or is_library(value)):
            seen.add(id(value))
            if self.is_written(value):
                raise Refusal("It writes to a library's object, and then uses it.")
            for item in self._inside(value):
                self._freeze(item, seen)

    def _inside(self, value: Any) -> list:
        """Read all that an object holds."""
        kind, read = type(value), self.log.read
        is_array = issubclass(kind, np.ndarray)
        if is_array and read("layout", value)[1].kind != "O":
            return [read("bytes", value)]
        if is_array or kind in (list, tuple):
            how = "objects" if is_array else "items"
            self.items(value, how=how)
            return read(how, value)
        if kind is dict:
            self.items(value)
            return [read("item", value, key) for key in value]
        names = ["__dict__"] * bool(kind.__dictoffset__)
        names += [x for base in kind.__mro__ for x in vars(base).get("__slots__", ())]
        # Anything else might run the user's code, or hide a part of its state.
        if not (names and is_inert(value)):
            raise gap(f"A library's object holds a `{kind.__name__}`.")
        return [read("attribute", value, name) for name in names]


_WRAPPERS: dict[type, Any] = {
    tuple: lambda outside, value: outside.items(value, False),
    list: Outside._list,
    np.ndarray: Outside._array,
    np.matrix: lambda outside, value: Matrix(outside._array(value)),
    FunctionType: Outside.function,
    MethodType: Outside._method,
    BuiltinFunctionType: Outside._method,
    functools.partial: Outside._partial,
}


def _bare_key(key: Any) -> Any:
    return tuple(map(_bare_key, key)) if type(key) is tuple else bare(key)


def _obstacle(value: Any) -> Refusal | None:
    """Return why nothing must be done with an object, not even on constants."""
    if issubclass(type(value), ModuleType | BaseException):
        return None
    if is_random(value):
        if isinstance(value, type) or getattr(value, "__name__", "") == "default_rng":
            return None
        is_seeded = current().is_seeded
        return gap("It seeds a global random generator.") if is_seeded else randomness()
    if package_of(value) == "time":
        return Impure("It uses the clock.")
    is_warning = issubclass(type(value), type) and issubclass(value, BaseException)
    if has_effects(value) and not is_warning:
        what = value.__name__ if package_of(value) == "builtins" else package_of(value)
        return gap(f"It has effects, through `{what}`.")
    return None
