"""A copy of a function with all that it can reach, for JAX to call with its tracers.

JAX must really call a function to trace it, and the function may keep its arguments or
count its calls. A copy spares the user's own objects that.
"""

import io
import pickle
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax

from ..environment.names import has_effects, is_jax, is_library, package_of


class Snapshot:
    """A function as it is now. Classes, modules and JAX's objects are not copied.

    Raises whatever `pickle` does for an object that it cannot copy.
    """

    def __init__(self, function: Callable) -> None:
        file = io.BytesIO()
        writer = _Writer(file)
        writer.dump(function)
        self._data, self._kept = file.getvalue(), writer.kept

    def __eq__(self, other: Any) -> bool:
        return self._data == other._data and all(
            a is b for a, b in zip(self._kept, other._kept, strict=True)
        )

    @property
    def has_effects(self) -> bool:
        """Whether the function can reach `print`, a logger or the like."""
        return any(map(has_effects, self._kept))

    def restored(self) -> Callable:
        """Return a new copy, in which printing and logging do nothing."""
        kept = [_Silent() if has_effects(x) else x for x in self._kept]

        class Reader(pickle.Unpickler):
            persistent_load = staticmethod(kept.__getitem__)

        return Reader(io.BytesIO(self._data)).load()


class _Silent:
    """Takes any call, and the call of any method."""

    def __call__(self, *arguments: Any, **options: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self


class _Writer(pickle.Pickler):
    """Writes functions by value, and notes the objects that are `kept` as they are."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.kept: list[Any] = []
        self._globals: dict[int, dict] = {}

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in (int, float, str, tuple, list, dict) or value is None:
            return None
        if type(value) is FunctionType:
            keep = is_library(value) or is_jax(value) or value.__globals__ is globals()
        else:
            keep = isinstance(value, type | ModuleType | CodeType | jax.Array)
            keep = keep or package_of(value) in ("jax", "jaxlib") or has_effects(value)
        if not keep:
            return None
        self.kept.append(value)
        return len(self.kept) - 1

    def reducer_override(self, value: Any) -> Any:
        if type(value) is MethodType:
            return MethodType, (value.__func__, value.__self__)
        if type(value) is CellType:
            filled = value != CellType()
            return CellType, (), filled and [value.cell_contents], None, None, _fill
        if type(value) is not FunctionType:
            return NotImplemented
        # Functions of one module go on sharing their globals.
        shared = self._globals.setdefault(id(value.__globals__), {})
        space = {"print": print} | value.__globals__
        names = ["__name__", "__package__", *_names(value.__code__)]
        read = {name: space[name] for name in names if name in space}
        state = read, value.__defaults__, value.__kwdefaults__, vars(value)
        arguments = value.__code__, shared, None, None, value.__closure__
        return FunctionType, arguments, state, None, None, _equip


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _fill(cell: CellType, contents: Any) -> None:
    if contents:
        (cell.cell_contents,) = contents


def _equip(function: FunctionType, state: tuple) -> None:
    read, function.__defaults__, function.__kwdefaults__, attributes = state
    function.__globals__.update(read)
    vars(function).update(attributes)
