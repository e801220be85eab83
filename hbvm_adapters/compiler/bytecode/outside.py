"""The user's objects in a trace: every read is logged, and no write is real."""

import functools
import inspect
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..arithmetic.real import node
from ..arithmetic.traced import NUMBERS, Traced, lift
from ..refusals import NeedsJax, Refusal, Unsupported, memory, randomness
from .branches import current
from .names import (
    DESCRIPTORS,
    builds_on_jax,
    is_inert,
    is_jax,
    is_library,
    is_random,
    is_record,
)
from .reads import GETTERS, Log, member
from .values import (
    CONSTANTS,
    MISSING,
    Array,
    Buffer,
    Cell,
    Deferred,
    Foreign,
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
)

FORGOTTEN = Unknown(memory)
"""The content of what an earlier call may have written."""

# A test for each entry takes 10 ns; one for the whole list 60 ns and 2 for each.
_SHORT_LIST = 8
_PLAIN_NUMBERS = {float, int, np.float64}


class Outside:
    """The stand-ins of the user's objects.

    Under ``jit=True`` a function may write to them, as long as its result does not
    depend on what it wrote in an earlier call. To see that, it is traced again, with
    all that it writes marked as memory from the start.

    Attributes
    ----------
    log : Log
    written : dict
        Keyed by ``(how, id(holder), key)``. For an array, the value says which entries
        are written; for a list, whether its length changes; for a variable, whether
        what is written depends on the state.
    has_news : bool
        Whether this pass has added to `written`.
    """

    def __init__(self, function: Any, written: dict) -> None:
        self.log, self.written, self.has_news = Log(function), written, False
        self._wrapped: dict[int, Any] = {}
        self._read: dict[tuple, Any] = {}
        self._cells: dict[tuple, Cell] = {}
        self._arrays: list[np.ndarray] = []

    def get(self, how: str, holder: Any, key: Any = None, watch: bool = True) -> Any:
        """Return a stand-in for what an object holds, or `MISSING`."""
        place = how, id(holder), key
        if place in self.written:
            return self.cell(how, holder, key).get()
        if place not in self._read:
            self._read[place] = self.wrap(self.log.read(how, holder, key, watch))
        return self._read[place]

    def cell(self, how: str, holder: Any, key: Any = None) -> Cell:
        """Return a variable for a place in an object."""
        place = how, id(holder), key
        if place not in self._cells:
            if place in self.written:
                content = Deferred(lambda: self._remembered(how, holder, key))
            else:
                content = Deferred(lambda: self.wrap(self.log.read(how, holder, key)))
            self._cells[place] = Cell(content, origin=place)
        return self._cells[place]

    def _remembered(self, how: str, holder: Any, key: Any) -> Any:
        value = GETTERS[how](holder, key)
        if (value is MISSING or value is None) and not self.written[
            how, id(holder), key
        ]:
            # The first call sets it up for good, and the function is then traced again.
            return self.log.read(how, holder, key)
        return remembered(value)

    def note_write(self, place: tuple, varies: bool = False) -> bool:
        """Note a write to the user's objects, and tell if it is news."""
        current().effect("writes to something outside itself")
        is_news = place not in self.written or (varies and not self.written[place])
        if is_news:
            self.written[place], self.has_news = varies, True
        return is_news

    def note_entries(self, buffer: Buffer, where: Any) -> None:
        """Note a write to some entries of one of the user's arrays."""
        if self.note_write(buffer.origin):
            self.written[buffer.origin] = np.zeros(buffer.get().size, bool)
        mask = self.written[buffer.origin]
        self.has_news |= not mask[where].all()
        mask[where] = True

    def is_written(self, value: Any) -> bool:
        """Tell whether the function writes to an object, or to its attributes."""
        holders = {holder for _, holder, _ in self.written}
        return bool(holders & {id(value), id(getattr(value, "__dict__", value))})

    def length(self, target: List) -> Any:
        """Return the length of one of the user's lists."""
        return remembered(0) if self.written.get(target.origin) else len(target.get())

    def check_overlaps(self) -> None:
        """Refuse if an array that is written shares memory with another one."""
        for array in self._arrays:
            if ("bytes", id(array), None) in self.written and any(
                other is not array and np.may_share_memory(array, other)
                for other in self._arrays
            ):
                raise Refusal("It writes to an outside array that has other views.")

    def wrap(self, value: Any) -> Any:
        """Return the stand-in of the result of a read."""
        kind = type(value)
        if kind is float:
            # A float of its own: which parameters are one object must not matter.
            return value * 1.0
        if issubclass(kind, CONSTANTS):
            return self._constant(value)
        if value is MISSING or kind is slice:
            return value
        wrapped = self._wrapped.get(id(value))
        if wrapped is None:
            wrapped = self._wrapped[id(value)] = self._new(value)
        return wrapped

    def _constant(self, value: Any) -> Any:
        kind = type(value)
        if kind.__module__ in ("builtins", "numpy", "numpy.dtypes"):
            return value
        # A subclass, such as an enumeration, may have methods of the user's.
        return self._wrapped.setdefault(id(value), Object(value))

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if is_library(value):
            return value
        if kind in _WRAPPERS and not (kind is FunctionType and is_jax(value)):
            return _WRAPPERS[kind](self, value)
        if is_jax(value):
            if not current().foreign:
                raise NeedsJax
            # JAX calls a function that it wraps for real, so its reads are not logged.
            current().is_repeatable &= not callable(value) or is_jax(
                inspect.unwrap(value)
            )
            return Foreign(value)
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            return Record.of(
                self.log.read("type", value, watch=False), self._tuple(value)
            )
        if issubclass(kind, type):
            return value
        return _object(value)

    def _tuple(self, value: Any, watch: bool = False) -> tuple:
        read = self.log.read
        if len(value) > _SHORT_LIST and _PLAIN_NUMBERS.issuperset(map(type, value)):
            return tuple(map(self.wrap, read("numbers", value, watch=watch)))
        positions = range(read("length", value, watch=watch))
        return tuple(self.wrap(read("index", value, i, watch)) for i in positions)

    def _list(self, value: list) -> List:
        place = "list", id(value), None
        if place not in self.written:
            return List(Deferred(lambda: list(self._tuple(value, True))), place)
        if self.written[place]:
            return List(FORGOTTEN, place)
        self.log.read("length", value)
        return List(Deferred(lambda: list(map(remembered, value))), place)

    def _array(self, value: np.ndarray) -> Any:
        shape, dtype, ordered, writeable = self.log.read("layout", value)
        if dtype.kind not in "biufc":
            is_vector = dtype.kind == "O" and len(shape) == 1
            return Object(value) if is_vector else Opaque(value)
        place = "bytes", id(value), None
        self._arrays.append(value)

        def entries() -> Any:
            mask = self.written.get(place)
            if mask is not None and mask.all():
                return remembered(np.zeros(value.size, dtype))
            known = np.frombuffer(self.log.read("bytes", value), dtype)
            if mask is None:
                return known
            return _partly(mask, remembered(known), lift(known))

        where = np.arange(value.size).reshape(shape)
        where.flags.writeable = writeable
        return Array(Buffer(Deferred(entries), place), where, dtype, ordered)

    def function(self, value: FunctionType) -> Any:
        """Return the stand-in of a Python function, to be interpreted."""
        read = self.log.read
        code = read("attribute", value, "__code__")
        if code.co_qualname.startswith("errstate.__call__."):
            current().effect("sets how NumPy treats errors")
            return self.get("attribute", value, "__wrapped__")
        cells: tuple = ()
        if code.co_freevars:
            closure = read("attribute", value, "__closure__", False)
            places = (read("index", closure, i, False) for i in range(len(closure)))
            cells = tuple(self.cell("cell", place) for place in places)
        namespace = read("attribute", value, "__globals__", False)
        return Function(code, namespace, cells, original=value)

    def _method(self, value: MethodType) -> Partial:
        if is_random(type(value.__self__).__module__):
            raise randomness()
        owner = self.get("attribute", value, "__self__", False)
        return Partial(self.get("attribute", value, "__func__", False), (owner,))

    def _builtin_method(self, value: BuiltinFunctionType) -> Method:
        owner = self.get("attribute", value, "__self__", False)
        return Method(owner, self.get("attribute", value, "__name__", False))

    def _partial(self, value: functools.partial) -> Partial:
        function, args, options = (
            self.get("attribute", value, name, False)
            for name in ("func", "args", "keywords")
        )
        return Partial(function, args, self.entries(options.value))

    def entries(self, mapping: dict) -> dict:
        """Return stand-ins for all that one of the user's dictionaries holds."""
        if any(
            how == "item" and holder == id(mapping) for how, holder, _ in self.written
        ):
            raise memory()
        keys = self.log.read("keys", mapping)
        return {self.key(key): self.get("item", mapping, key) for key in keys}

    def members(self, collection: set) -> tuple:
        """Return what one of the user's sets holds."""
        self._check_kept(collection)
        return self.log.read("keys", collection)

    def queue(self, sequence: Any) -> tuple:
        """Return stand-ins for what a deque, or a vector of objects, holds."""
        self._check_kept(sequence)
        return self._tuple(sequence, True)

    def _check_kept(self, collection: Any) -> None:
        if ("whole", id(collection), None) in self.written:
            raise memory()

    def key(self, key: Any) -> Any:
        """Return the stand-in of a key of a dictionary."""
        return tuple(map(self.key, key)) if type(key) is tuple else bare(self.wrap(key))

    def frozen(self, wrapped: Object) -> Any:
        """Return an object that a library will look into, and watch all it holds."""
        if wrapped.watched:
            self._freeze(wrapped.value, set())
        return wrapped.value

    def _freeze(self, value: Any, seen: set[int]) -> None:
        is_constant = issubclass(type(value), (*CONSTANTS, type, ModuleType, slice))
        if not (
            id(value) in seen or is_constant or value is MISSING or is_library(value)
        ):
            seen.add(id(value))
            for item in self._inside(value):
                self._freeze(item, seen)

    def _inside(self, value: Any) -> list:
        """Read all that an object holds."""
        kind, read = type(value), self.log.read
        if issubclass(kind, np.ndarray) and read("layout", value)[1].kind != "O":
            return [read("bytes", value)]
        if kind in (list, tuple) or (kind is np.ndarray and value.ndim == 1):
            return [read("index", value, i) for i in range(read("length", value))]
        if kind is dict:
            return [read("item", value, key) for key in read("keys", value)]
        names = ["__dict__"] * bool(kind.__dictoffset__)
        names += [x for base in kind.__mro__ for x in vars(base).get("__slots__", ())]
        # Anything else might run the user's code, or hide a part of its state.
        if not (names and (is_inert(value) or current().foreign)):
            raise Unsupported(f"A library's object holds a `{kind.__name__}`.")
        return [read("attribute", value, name) for name in names]


_WRAPPERS: dict[type, Any] = {
    tuple: Outside._tuple,
    list: Outside._list,
    np.ndarray: Outside._array,
    np.matrix: lambda outside, value: Matrix(outside._array(value)),
    FunctionType: Outside.function,
    MethodType: Outside._method,
    BuiltinFunctionType: Outside._builtin_method,
    functools.partial: Outside._partial,
}


def _object(value: Any) -> Object | Opaque:
    kind, trace = type(value), current()
    if is_record(kind):
        return Opaque(value)
    # Even `isinstance` would run it.
    if isinstance(member(kind, "__getattribute__"), DESCRIPTORS):
        return Object(value)
    if not trace.foreign and any(map(builds_on_jax, kind.__mro__)):
        raise NeedsJax
    if not trace.calls_unknown:
        raise Unsupported(f"The class `{kind.__name__}` defines `__getattribute__`.")
    return Opaque(value)


def remembered(value: Any) -> Any:
    """Return a number or an array that an earlier call may have written."""
    if not isinstance(value, (*NUMBERS, np.ndarray)):
        raise memory()
    old = lift(value)
    re, *im = (node("memory", part) for part in old.parts)
    return Traced(re, im[0] if im else None, old.dtype, old.python)


def _partly(mask: np.ndarray, yes: Traced, no: Traced) -> Traced:
    for a, b in zip(yes.parts, no.parts, strict=True):
        a.ref[~mask] = b.ref[~mask]
    return yes
