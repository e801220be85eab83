"""Stand-ins for Python's objects.

Numbers, strings, tuples, classes and the functions of libraries stand for themselves.
Whatever can change is a `Mutable`, whose content depends on the branch.
"""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import CodeType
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
from ..graph.nodes import ONE
from ..refusals import Aliased, Raised, Refusal, Unsupported
from .branches import OUTSIDE_BIT, current
from .names import is_inert


@dataclass(frozen=True, eq=False)
class Marker:
    """A value that only stands out from others."""

    name: str


MISSING = Marker("no value")
END = Marker("the end of an iteration")
TEXT = Marker("a string that depends on the state")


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

    def __init__(self, refusal: Callable[[], Refusal]) -> None:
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
    sources, derived : tuple of Mutable
        The objects that this may in truth be, and those that may be this.
    """

    __slots__ = ("bit", "derived", "initial", "origin", "sources")

    def __init__(self, content: Any, origin: Any = None) -> None:
        self.initial, self.origin = content, origin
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
        trace.writes += 1
        if self.origin is not None:
            trace.outside.note_write(
                self.origin, type(self) is Cell and _varies(content)
            )
        if self.sources or self.derived:
            self._spoil_aliases()
        if self.bit == trace.branch.bit:
            self.initial = content
        else:
            trace.branch.heap[self] = content
            trace.branch.owned.add(self)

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


def _varies(value: Any) -> bool:
    """Tell whether a value that is stored, or that it is, may depend on the state."""
    if current().branch.condition.holds != ONE:
        return True
    content = value.buffer.get() if type(value) is Array else value
    return not isinstance(content, (*CONSTANTS, np.ndarray, Object))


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


class Buffer(Mutable):
    """The memory of arrays; its content is data with one axis."""

    __slots__ = ()


class Array:
    """An ndarray.

    Attributes
    ----------
    buffer : Buffer
    where : ndarray
        The position in the buffer of each entry. NumPy makes views and copies of this
        just where it would of the array itself.
    dtype : dtype
    ordered : bool
        Whether the real memory is surely in the order of the buffer.
    """

    __slots__ = ("buffer", "dtype", "ordered", "where")

    def __init__(
        self, buffer: Buffer, where: np.ndarray, dtype: np.dtype, ordered: bool
    ) -> None:
        self.buffer, self.where, self.dtype, self.ordered = (
            buffer,
            where,
            dtype,
            ordered,
        )

    @staticmethod
    def of(data: Data, ordered: bool = False) -> "Array":
        """Return a new array with these entries."""
        if type(data) is Traced:
            flat = data.moved(np.ndarray.flatten)
        else:
            data = np.asarray(data)
            if data.dtype.kind == "O":
                raise Refusal("Arrays of objects are not compiled. Use floats.")
            flat = data.flatten()
        where = np.arange(flat.size).reshape(data.shape)
        return Array(Buffer(flat), where, data.dtype, ordered or where.ndim < 2)

    def view(self, where: np.ndarray) -> "Array":
        """Return another view of the same memory."""
        return Array(self.buffer, where, self.dtype, self.ordered)

    def read(self, where: Any = None) -> Data:
        """Return the entries at these positions in the buffer, or else all."""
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
        entry = Traced(Real(ref), None, content.dtype, False, content.vague)
        return entry if ref > 0 else settled(entry)

    def write(self, where: Any, data: Data) -> None:
        """Assign to the entries at these positions in the buffer."""
        if not self.where.flags.writeable:
            raise Raised(ValueError, "assignment destination is read-only")
        content = self.buffer.get()
        vague = getattr(content, "vague", False)
        if vague and dtype_of(data).kind not in "biu":
            raise Refusal("Whether this array holds integers depends on a branch.")
        if self.buffer.origin is not None:
            current().outside.note_entries(self.buffer, where)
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


@dataclass(eq=False)
class Opaque:
    """An object that is only ever used for real.

    Attributes
    ----------
    value
    slot : int or None
        Its place on the tape, if it is a result.
    is_spent : bool
        Whether it is an iterator whose items have all been taken.
    """

    value: Any
    slot: int | None = None
    is_spent: bool = False


@dataclass(eq=False)
class Foreign:
    """One of JAX's objects, which is used as it is."""

    value: Any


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


@dataclass(eq=False)
class Method:
    """A method of a built-in type, which is looked up when it is called."""

    owner: Any
    name: str


@dataclass(eq=False)
class Builtin:
    """A callable that is implemented here, on stand-ins."""

    run: Callable


@dataclass(eq=False)
class Error:
    """An exception."""

    raised: Raised


SCALARS = (Traced, *NUMBERS)
CONSTANTS = (*NUMBERS, str, bytes, type(None), type(...), range, np.dtype, frozenset)
"""The types that stand for themselves and never change."""


def fresh(value: Any) -> Any:
    """Return a stand-in for what a library has just made."""
    kind = type(value)
    if kind is np.ndarray or (kind is Traced and value.ndim):
        return Array.of(value)
    if kind is list:
        return List([fresh(item) for item in value])
    if isinstance(value, tuple) and kind is not Record:
        items = map(fresh, value)
        return tuple(items) if kind is tuple else Record.of(kind, items)
    if kind is np.matrix:
        return Matrix(Array.of(value))
    if isinstance(value, (*CONSTANTS, slice, type)) or kind.__module__.startswith(
        __package__.rpartition(".")[0]
    ):
        return value
    return Object(value, watched=False)


def plain(value: Any) -> Any:
    """Return what a library can take for a stand-in: data, or sequences of them."""
    kind = type(value)
    if kind is Array:
        return value.read()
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
    raise Unsupported(f"This cannot take {describe(value)}.")


def data_of(value: Any) -> Data:
    """Return a stand-in for a number, an array or nested sequences as data."""
    if isinstance(value, SCALARS):
        return value
    data = as_data(plain(value.array if type(value) is Matrix else value))
    if not isinstance(data, (np.ndarray, *SCALARS)):
        raise Unsupported(f"Numbers are needed in place of {describe(value)}.")
    return data


def is_traced(value: Any) -> bool:
    """Tell whether data, or nested sequences of them, depend on the state."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return type(value) is Traced


def describe(value: Any) -> str:
    """Name a stand-in for a message."""
    if isinstance(value, Selection):
        return (
            "entries picked by a mask that depends on the state; use "
            "`np.where(mask, a, b)` in place of indexing"
        )
    if isinstance(value, Marker):
        return value.name
    if isinstance(value, Traced):
        return "a number that depends on the state or on t"
    kind = getattr(value, "kind", None) if isinstance(value, Instance) else None
    kind = kind or type(
        value.value if isinstance(value, Object | Opaque | Foreign) else value
    )
    return "None" if value is None else f"an object of type `{kind.__name__}`"


def bare(value: Any) -> Any:
    """Return the number or the string that a member of an enumeration also is."""
    if type(value) is Object and isinstance(value.value, enum.Enum):
        for kind in (int, float, str):
            if isinstance(value.value, kind) and type(value.value.value) is kind:
                return value.value.value
    return value
