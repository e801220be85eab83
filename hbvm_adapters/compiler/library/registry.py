"""The functions of libraries that have a meaning here, by their public names."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from ..arithmetic.traced import Traced, as_data, lift
from ..objects.values import Function, Object
from ..refusals import Raised
from ..trace import current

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


def interpreted(name: str) -> Callable[[F], F]:
    """Let a function be interpreted in place of a native one. It has no globals."""

    def add(function: Any) -> Any:
        stand_in = Function(function.__code__, {}, (), function.__defaults__ or ())
        ON_VALUES[name] = lambda *args, **named: current().dispatch(
            stand_in, args, named
        )
        return function

    return add


@functools.cache
def _signature(function: Callable) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def bound(function: Callable, args: tuple, options: dict) -> tuple[tuple, dict]:
    """Arrange the arguments of a call by the real function's signature.

    Those that are needed go by position. The others go by name, unless they have their
    default values. So an imitation refuses what it lacks, and mistakes nothing.
    """
    signature = _signature(function) if options or len(args) > 1 else None
    if signature is None:
        return args, options
    try:
        given = signature.bind(*args, **options).arguments
    except TypeError as error:
        raise Raised(TypeError, error) from None
    leading: list = []
    named = {}
    for name, value in given.items():
        parameter = signature.parameters[name]
        kind, default = parameter.kind, parameter.default
        if kind is parameter.VAR_KEYWORD:
            named.update(value)
        elif kind is parameter.VAR_POSITIONAL:
            return args, options
        elif kind is parameter.POSITIONAL_ONLY or (
            default is parameter.empty and kind is not parameter.KEYWORD_ONLY
        ):
            leading.append(value)
        elif (value.value if type(value) is Object else value) is not default:
            named[name] = value
    return tuple(leading), named


def traced(value: Any) -> Traced:
    """Return data, or nested sequences of them, as an array or a scalar of NumPy's."""
    data = lift(as_data(value))
    return data.as_python(False) if data.python else data
