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
_MOST_PLACES = 200
_MISSING = object()


class _Variable:
    """One global variable, seen like a closure's cell."""

    def __init__(self, namespace: dict[str, Any], name: str) -> None:
        self._namespace, self._name = namespace, name

    @property
    def cell_contents(self) -> Any:
        return self._namespace.get(self._name, _MISSING)

    @cell_contents.setter
    def cell_contents(self, value: Any) -> None:
        if value is _MISSING:
            self._namespace.pop(self._name, None)
        else:
            self._namespace[self._name] = value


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
        return item.size <= _LARGEST and item.flags.writeable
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
    if isinstance(item, types.ModuleType | type) or _is_library(item):
        return []
    if isinstance(item, types.FunctionType):
        variables = [
            _Variable(item.__globals__, name) for name in item.__code__.co_names
        ]
        defaults = [item.__defaults__, item.__kwdefaults__]
        return [*variables, *(item.__closure__ or ()), *defaults, vars(item)]
    return [getattr(item, "__dict__", None)]


def _is_library(item: Any) -> bool:
    module = getattr(
        item if isinstance(item, types.FunctionType) else type(item), "__module__", ""
    )
    package = (module or "").partition(".")[0]
    if isinstance(item, types.SimpleNamespace):
        return False
    return package in sys.stdlib_module_names or package in ("numpy", "scipy", "tqdm")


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
