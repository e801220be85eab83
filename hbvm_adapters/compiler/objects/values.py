"""Stand-ins for Python's objects.

Numbers, strings, tuples, classes and the functions of libraries stand for themselves.
Whatever can change is a `Mutable`, whose content depends on the branch.
"""

import enum
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import CodeType, EllipsisType, NoneType
from typing import Any

import numpy as np

from ..arithmetic.real import Real
from ..arithmetic.traced import (
    NUMBERS,
    Data,
    Traced,
    as_data,
    cast,
    dtype_of,
    lift,
    settled,
)
from ..environment.names import DESCRIPTORS, is_inert, is_library, is_record
from ..graph.nodes import ZERO
from ..refusals import Aliased, Raised, Refusal, Stop, gap
from ..trace import OUTSIDE_BIT, call, current


@dataclass(frozen=True, eq=False)
class Marker:
    """A value that only stands out from others."""

    name: str


MISSING = Marker("no value")
END = Marker("the end of an iteration")
_MOST_OPAQUE = 4096


class Deferred:
    """A content that is made, or refused, only when it is read."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self._value = make, MISSING

    def value(self) -> Any:
        """Return the content."""
        if self._value is MISSING:
            self._value = self._make()
        return self._value


class Unknown(Deferred):
    """A content that must not be read."""

    def __init__(self, refusal: Callable[[], Stop]) -> None:
        self._refusal = refusal

    def value(self) -> Any:
        """Refuse."""
        raise self._refusal()


STALE = Unknown(
    lambda: Aliased(
        "It reads an array or a list that may share memory with one that was written "
        "to. Make a copy before writing."
    )
)


class Mutable:
    """An object that can change.

    Attributes
    ----------
    initial
        The content when the branch that made the object ended.
    bit : int
        That branch.
    origin
        Where the user's own object is, if this stands for one.
    is_copy : bool
        Whether this stands for the result of a real call, which others may hold too.
    sources, derived : tuple of Mutable
        The objects that this may in truth be, and those that may be this.
    """

    __slots__ = ("bit", "derived", "initial", "is_copy", "origin", "sources")

    def __init__(self, content: Any, origin: Any = None) -> None:
        self.initial, self.origin, self.is_copy = content, origin, False
        self.bit = current().branch.bit if origin is None else OUTSIDE_BIT
        self.sources: tuple[Mutable, ...] = ()
        self.derived: tuple[Mutable, ...] = ()

    def get(self) -> Any:
        """Return the content on this branch, which must not be changed."""
        content = current().branch.heap.get(self, self.initial)
        return content.value() if isinstance(content, Deferred) else content

    def set(self, content: Any) -> None:
        """Replace the content on this branch, with one that nothing else holds."""
        trace = current()
        if self.origin is not None and type(self) is Cell:
            trace.outside.note_variable(self, content)
        elif self.is_copy:
            trace.approximate("It writes to what a call has given.")
        if self.sources or self.derived:
            self._spoil_aliases()
        if self.bit == trace.branch.bit:
            self.initial = content
        else:
            trace.branch.heap[self] = content
            trace.branch.owned.add(self)

    @property
    def is_untouched(self) -> bool:
        """Whether this is one of the user's objects, to which nothing is written."""
        return self.origin is not None and self.origin not in current().outside.written

    def edit(self) -> Any:
        """Return the content on this branch, to be changed in place."""
        branch, content = current().branch, self.get()
        if self.bit != branch.bit and self not in branch.owned:
            content = (
                content.moved(np.copy) if type(content) is Traced else content.copy()
            )
        self.set(content)
        return content

    def may_be(self, *sources: "Mutable") -> None:
        """Note that this is a copy of what may in truth be the same memory."""
        self.sources += sources
        for source in sources:
            source.derived += (self,)

    def _spoil_aliases(self) -> None:
        heap = current().branch.heap
        sources = _closure([self], lambda x: x.sources)
        if any(source.origin is not None for source in sources - {self}):
            raise Aliased("It writes to what may be an object outside the function.")
        for alias in _closure(sources, lambda x: x.derived) - {self}:
            heap[alias] = STALE


def _closure(start: Iterable[Mutable], links: Callable) -> set[Mutable]:
    found, pending = set(start), list(start)
    while pending:
        new = set(links(pending.pop())) - found
        found |= new
        pending += new
    return found


class Cell(Mutable):
    """A variable that functions share."""

    __slots__ = ()


class List(Mutable):
    """A list; its content is one."""

    __slots__ = ()


class Dict(Mutable):
    """A dictionary that the function has made; its content is one.

    Attributes
    ----------
    kind : type
    factory
        That of a `defaultdict`.
    """

    __slots__ = ("factory", "kind")

    def __init__(self, content: Any, kind: type = dict, factory: Any = None) -> None:
        super().__init__(content)
        self.kind, self.factory = kind, factory


class Set(Mutable):
    """A set that the function has made; its content is one."""

    __slots__ = ()


class Buffer(Mutable):
    """The memory of arrays; its content is data, or stand-ins, along one axis."""

    __slots__ = ()


class Array:
    """An ndarray.

    Attributes
    ----------
    buffer : Buffer
    where : ndarray
        The position in the buffer of each entry. NumPy makes views and copies of this
        just where it would of an array in C order.
    dtype : dtype
    bit : int
        The branch that made this view.
    """

    __slots__ = ("bit", "buffer", "dtype", "where")

    def __init__(self, buffer: Buffer, where: np.ndarray, dtype: np.dtype) -> None:
        self.buffer, self.where, self.dtype = buffer, where, dtype
        self.bit = current().branch.bit

    @staticmethod
    def of(data: Data) -> "Array":
        """Return a new array with these entries."""
        if type(data) is Traced:
            flat = data.moved(np.ndarray.flatten)
        else:
            data = np.asarray(data)
            flat = data.flatten()
        where = np.arange(flat.size).reshape(data.shape)
        return Array(Buffer(flat), where, data.dtype)

    def view(self, where: np.ndarray) -> "Array":
        """Return another view of the same memory."""
        return Array(self.buffer, where, self.dtype)

    def read(self, where: Any = None) -> Data:
        """Return the entries at these positions in the buffer, or else all."""
        if self.buffer.is_untouched:
            few = current().outside.few(self, self.where if where is None else where)
            if few is not None:
                return few if where is None else few[()]
        content = self.buffer.get()
        if where is None:
            where = self.where
            if type(content) is not Traced:
                return np.asarray(content[where])
        if type(content) is not Traced:
            return content[where]
        if where.ndim or content.im is not None:
            return content[where] if where.ndim else settled(content[where])
        ref = content.re.ref.item(where)
        entry = Traced(Real(ref), None, content.dtype)
        return entry if ref > 0 else settled(entry)

    def write(self, where: Any, data: Data) -> None:
        """Assign to the entries at these positions in the buffer."""
        if not self.where.flags.writeable:
            raise Raised(ValueError, "assignment destination is read-only")
        if self.buffer.origin is not None:
            current().outside.note_entries(self.buffer, where)
        if self.dtype.kind == "O":
            self.buffer.edit()[where] = data
            return
        if type(data) is Opaque:
            data = data.entries(np.shape(where), self.dtype)
        content = self.buffer.get()
        data = cast(data, self.dtype)
        if type(data) is not Traced and type(content) is not Traced:
            self.buffer.edit()[where] = data
            return
        if type(content) is not Traced:
            self.buffer.set(lift(content))
        for part, new in zip(self.buffer.edit().parts, lift(data).parts, strict=True):
            part.ref[where] = new.ref


@dataclass(eq=False)
class Matrix:
    """An ``np.matrix``."""

    array: Array


class Selection(Mutable):
    """The entries of an array where a traced mask holds; its content is all of them.

    With `positions`, it is their indices instead.
    """

    __slots__ = ("mask", "positions")

    def __init__(self, content: Data, mask: Traced, positions: bool = False) -> None:
        super().__init__(content)
        self.mask, self.positions = mask, positions


class Record(tuple):
    """A named tuple of the class `kind`."""

    kind: Any

    @staticmethod
    def of(kind: type, items: Iterable) -> "Record":
        """Return one with these fields."""
        record = Record(items)
        record.kind = kind
        return record


@dataclass(eq=False)
class Instance:
    """An object that the function has made."""

    kind: type
    attributes: Dict


@dataclass(eq=False)
class Object:
    """One of the user's own objects; or, if not `watched`, one from a library."""

    value: Any
    watched: bool = True

    # As a key of a dictionary, this acts as the object does.
    def __hash__(self) -> int:
        return hash(self.value)

    def __eq__(self, other: object) -> bool:
        return type(other) is Object and (self.value,) == (other.value,)


class Opaque:
    """A value that is not known, and the reason.

    Whatever is made of it is opaque too. It ends the trace only if it reaches the
    slopes, or a branch that they depend on.
    """

    def __init__(self, refusal: Refusal) -> None:
        self.refusal: Refusal = current().placed(refusal)

    def entries(self, shape: tuple[int, ...], dtype: np.dtype) -> Traced:
        """Return numbers of the graph to stand for this."""
        trace = current()
        trace.obstacles.append(self.refusal)
        # The entries of a long log are not told apart.
        size = min(math.prod(shape), _MOST_OPAQUE) or 1
        refs = trace.builder.loop("opaque", (ZERO,), len(trace.obstacles) - 1, size)
        re, im = (Real(refs).moved(lambda r: np.resize(r, shape)) for _ in range(2))
        return Traced(re, im if dtype.kind == "c" else None, dtype)


@dataclass(eq=False)
class Function:
    """A Python function; if it is the user's `original`, that has the defaults.

    An expression of ``eval`` looks for its names in the dictionaries `scopes`.
    """

    code: CodeType
    namespace: dict
    cells: tuple[Cell, ...] = ()
    defaults: tuple = ()
    keyword_defaults: dict = field(default_factory=dict)
    original: Any = None
    scopes: tuple = ()


@dataclass(eq=False)
class Partial:
    """A callable with its first arguments: a bound method, or a `functools.partial`."""

    function: Any
    args: tuple
    options: dict = field(default_factory=dict)
    is_method: bool = True


@dataclass(eq=False)
class Method:
    """A method of a built-in type, which is looked up when it is called."""

    owner: Any
    name: str


@dataclass(eq=False)
class Builtin:
    """A callable that is implemented here, on stand-ins."""

    run: Callable


SCALARS = (Traced, *NUMBERS)
CONSTANTS = (*NUMBERS, str, bytes, range, np.dtype, frozenset, NoneType, EllipsisType)
"""The types that stand for themselves and never change."""


def is_constant(value: Any) -> bool:
    """Tell whether this is a number, a string or the like, and not of a subclass."""
    kind, modules = type(value), ("builtins", "numpy", "numpy.dtypes")
    return value is NotImplemented or (
        issubclass(kind, CONSTANTS) and kind.__module__ in modules
    )


def objects(items: Iterable, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of stand-ins."""
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


def fresh(value: Any) -> Any:
    """Return a stand-in for what a library has just made."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind == "O":
        return Array.of(objects(map(fresh, value.flat), value.shape))
    if kind is np.ndarray or (kind is Traced and value.ndim):
        return Array.of(value)
    if is_constant(value) or kind in (Traced, Array, slice):
        return value
    if kind in (list, dict, set):
        if kind is dict:
            return Dict({fresh(key): fresh(item) for key, item in value.items()})
        return (List if kind is list else Set)(kind(map(fresh, value)))
    if isinstance(value, tuple):
        items = map(fresh, value)
        return tuple(items) if kind is tuple else Record.of(kind, items)
    if kind is np.matrix:
        return Matrix(Array.of(value))
    is_itself = isinstance(value, type) or is_library(value)
    return value if is_itself else Object(value, watched=False)


def plain(value: Any) -> Any:
    """Return what a library can take for a stand-in: data, or sequences of them."""
    kind = type(value)
    if kind is Array:
        if value.dtype.kind != "O":
            return value.read()
        if not all(isinstance(x, SCALARS) for x in value.read().flat):
            raise gap("It computes with an array of objects.")
        data = as_data(tuple(value.read().flat))
        current().approximate("It computes with an array of objects.")
        return data[np.arange(value.where.size).reshape(value.where.shape)]
    if kind is List:
        return [plain(item) for item in value.get()]
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if kind is Traced or isinstance(value, (*CONSTANTS, slice, type)):
        return value
    if bare(value) is not value:
        return bare(value)
    if kind is Object and is_inert(value.value):
        return current().outside.frozen(value)
    if (method := special(value, "__array__")) is not MISSING:
        return plain(call(method, value))
    raise unfit(value, "This cannot take")


def special(value: Any, name: str) -> Any:
    """Return a method such as ``__add__`` of an object's class, or `MISSING`.

    Those of built-in classes, and of tables and the like, are not followed.
    """
    if not isinstance(value, Object | Instance | Record):
        return MISSING
    kind = class_of(value)
    found = member(kind, name)
    if is_record(kind) or (isinstance(found, DESCRIPTORS) and found.__name__ == name):
        return MISSING
    return current().outside.get("member", kind, name)


def member(kind: type, name: str) -> Any:
    """Look a name up in a class, without running anything of the user's."""
    for base in kind.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return MISSING


def class_of(value: "Object | Instance | Record") -> type:
    """Return the class of an object."""
    if isinstance(value, Object):
        return current().outside.log.read("type", value.value, watch=value.watched)
    return value.kind


def data_of(value: Any) -> Data:
    """Return a stand-in for a number, an array or nested sequences as data."""
    if isinstance(value, SCALARS):
        return value
    data = as_data(plain(value.array if type(value) is Matrix else value))
    if not isinstance(data, (np.ndarray, *SCALARS)) or dtype_of(data).kind == "O":
        raise unfit(value, "Numbers are needed in place of")
    return data


def is_traced(value: Any) -> bool:
    """Tell whether data, or nested sequences of them, depend on the state."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return type(value) is Traced


def unfit(value: Any, start: str) -> Refusal:
    """Return the refusal of a stand-in, in a sentence that has this start."""
    if type(value) is Opaque:
        return value.refusal
    return Refusal(f"{start} {describe(value)}.")


def describe(value: Any) -> str:
    """Name a stand-in for a message."""
    if isinstance(value, Selection):
        return (
            "entries picked by a mask that depends on the state; use "
            "`np.where(mask, a, b)` in place of indexing"
        )
    if isinstance(value, Traced):
        return "a number that depends on the state or on t"
    kind = type(value.value if type(value) is Object else value)
    name = (value.kind if type(value) is Instance else kind).__name__
    return "None" if value is None else f"an object of type `{name}`"


def bare(value: Any) -> Any:
    """Return the number or the string that a member of an enumeration also is."""
    held = value.value if type(value) is Object else None
    if issubclass(type(held), enum.Enum) and issubclass(type(held), int | float | str):
        content = vars(held)["_value_"]
        return content if type(content) in (int, float, str) else value
    return value
