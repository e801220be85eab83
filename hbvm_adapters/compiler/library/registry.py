"""The functions of libraries that have a meaning here, by their public names."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..arithmetic.traced import Traced, as_data, lift

F = TypeVar("F", bound=Callable)

ON_VALUES: dict[str, Callable] = {}
"""These take and return stand-ins, since they write, alias or call back."""

ON_DATA: dict[str, Callable] = {}
"""These take and return data, and are used only if some of that is traced."""


def _adder(table: dict[str, Callable], module: str, names: str) -> Callable[[F], F]:
    def add(function: F) -> F:
        for name in names.split() or [function.__name__.strip("_")]:
            table[name if "." in name else f"{module}.{name}"] = function
        return function

    return add


def on_values(module: str, names: str = "") -> Callable[[F], F]:
    """Add a function to `ON_VALUES`, under its own name unless others are given."""
    return _adder(ON_VALUES, module, names)


def on_data(module: str, names: str = "") -> Callable[[F], F]:
    """Add a function to `ON_DATA`, under its own name unless others are given."""
    return _adder(ON_DATA, module, names)


def traced(value: Any) -> Traced:
    """Return data, or nested sequences of them, as an array or a scalar of NumPy's."""
    data = lift(as_data(value))
    return data if data.python is False else data.as_python(False)
