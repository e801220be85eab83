"""The variables through which a model can remember its earlier calls.

An implicit solver looks ahead and then goes back, so it would trip a latch too early.
To notice that, and to start again, it must be able to put those variables back.
"""

import contextlib
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

# Look this many references away from the model, and at containers up to this size.
_DEPTH = 4
_LARGEST = 1000
_LARGEST_ARRAY = 20_000
_MOST_PLACES = 200
_MISSING = object()


class _Variable:
    """One global variable, seen like a closure's cell."""

    def __init__(self, owner: Any, name: str) -> None:
        self._owner, self._name = owner, name

    @property
    def cell_contents(self) -> Any:
        return self._owner.get(self._name, _MISSING)

    @cell_contents.setter
    def cell_contents(self, value: Any) -> None:
        if value is _MISSING:
            self._owner.pop(self._name, None)
        else:
            self._owner[self._name] = value


class _Attribute(_Variable):
    """One attribute of a class or in a slot, seen like a closure's cell."""

    @property
    def cell_contents(self) -> Any:
        return getattr(self._owner, self._name, _MISSING)

    @cell_contents.setter
    def cell_contents(self, value: Any) -> None:
        if value is _MISSING:
            delattr(self._owner, self._name)
        else:
            setattr(self._owner, self._name, value)


class Memory:
    """The small mutable things that a model refers to, and their first contents."""

    def __init__(self, *roots: Any) -> None:
        self._places = _find_places(roots)
        self._first = [_read(place) for place in self._places]

    @property
    def changed(self) -> bool:
        """Whether the model has written anything."""
        return any(True for _ in self._changes())

    @property
    def size(self) -> int:
        """The number of items that `rewound` has to copy."""
        return sum(len(p) for p in self._places if isinstance(p, list | dict | set))

    def rewind(self) -> None:
        """Undo what the model has written."""
        for place, first in list(self._changes()):
            _write(place, first)

    @contextlib.contextmanager
    def rewound(self) -> Iterator[None]:
        """Undo what the model has written, for the length of a block."""
        current = [(place, _read(place)) for place, _ in self._changes()]
        self.rewind()
        try:
            yield
        finally:
            self.rewind()
            for place, contents in current:
                _write(place, contents)

    def _changes(self) -> Iterator[tuple[Any, Any]]:
        for place, first in zip(self._places, self._first, strict=True):
            if not _holds(place, first):
                yield place, first


def _find_places(roots: tuple) -> list[Any]:
    places: list[Any] = []
    level = list(roots)
    seen: dict[int, Any] = {}
    for _ in range(2 * _DEPTH):
        items, level = level, []
        for item in items:
            if id(item) in seen or len(places) >= _MOST_PLACES:
                continue
            seen[id(item)] = item
            if _is_place(item):
                places.append(item)
            level.extend(_references(item))
    return places


def _is_place(item: Any) -> bool:
    if type(item) is np.ndarray:
        return item.size <= _LARGEST_ARRAY and item.flags.writeable
    if isinstance(item, list | dict | set):
        return len(item) <= _LARGEST
    return isinstance(item, types.CellType | _Variable)


def _references(item: Any) -> list[Any]:
    if isinstance(item, types.CellType | _Variable):
        return [_read(item)]
    if isinstance(item, list | tuple | dict):
        values = item.values() if isinstance(item, dict) else item
        return list(values) if len(item) <= _LARGEST else []
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    return [] if _is_library(item) else _members(item)


def _members(item: Any) -> list[Any]:
    """List what one of the user's functions, classes, modules or objects refers to."""
    if isinstance(item, types.FunctionType):
        variables = [
            _Variable(item.__globals__, name) for name in _names(item.__code__)
        ]
        defaults = [item.__defaults__, item.__kwdefaults__]
        return [*variables, *(item.__closure__ or ()), *defaults, vars(item)]
    if isinstance(item, type):
        own = {n: v for n, v in vars(item).items() if n == "__call__" or n[:2] != "__"}
        return [
            v if hasattr(v, "__get__") else _Attribute(item, n) for n, v in own.items()
        ]
    if isinstance(item, types.ModuleType):
        return [_Variable(vars(item), name) for name in vars(item) if name[:2] != "__"]
    slots = [_Attribute(item, name) for name in getattr(type(item), "__slots__", ())]
    return [getattr(item, "__dict__", None), type(item), *slots]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_library(item: Any) -> bool:
    if isinstance(item, types.SimpleNamespace):
        return False
    if isinstance(item, types.ModuleType):
        name = item.__name__
    else:
        name = (
            item if isinstance(item, type | types.FunctionType) else type(item)
        ).__module__
    package = str(name).partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = "-packages" in path or package == "hbvm_adapters"
    return package != "__main__" and (installed or package in sys.stdlib_module_names)


def _read(place: Any) -> Any:
    if isinstance(place, types.CellType | _Variable):
        try:
            return place.cell_contents
        except ValueError:  # a cell that is not yet assigned
            return _MISSING
    return dict(place) if isinstance(place, dict) else place.copy()


def _write(place: Any, contents: Any) -> None:
    if isinstance(place, types.CellType) and contents is _MISSING:
        del place.cell_contents
    elif isinstance(place, types.CellType | _Variable):
        place.cell_contents = contents
    elif isinstance(place, dict | set):
        place.clear()
        place.update(contents)
    else:
        place[... if isinstance(place, np.ndarray) else slice(None)] = contents


def _holds(place: Any, contents: Any) -> bool:
    if isinstance(place, types.CellType | _Variable):
        return _read(place) is contents
    if isinstance(place, np.ndarray):
        return place.tobytes() == contents.tobytes()
    if len(place) != len(contents):
        return False
    if isinstance(place, dict):
        return all(place.get(key, _MISSING) is value for key, value in contents.items())
    if isinstance(place, set):
        return place == contents
    return all(a is b for a, b in zip(place, contents, strict=True))
