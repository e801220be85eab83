"""Find what stands for a call into a library."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import foreign
from ..bytecode.attributes import QUIET, set_attribute
from ..bytecode.branches import current
from ..bytecode.iteration import is_mapping, items_of
from ..bytecode.names import is_random, is_record, package_of, public_name
from ..bytecode.operators import binary
from ..bytecode.outside import remembered
from ..bytecode.sparse import Combination
from ..bytecode.values import (
    CONSTANTS,
    SCALARS,
    TEXT,
    Array,
    Dict,
    List,
    Marker,
    Matrix,
    Object,
    Record,
    describe,
    is_traced,
    plain,
)
from ..refusals import Unsupported, gap, randomness
from . import arrays, containers, elementwise, objects, pure
from .registry import ON_DATA, ON_VALUES

DROPPED = Marker("the result of a call that was dropped")

_PURE_MODULES = [
    "math", "cmath", "numpy", "numpy.linalg", "numpy.fft", "numpy.lib.scimath",
    "numpy.polynomial", "numpy.polynomial.polynomial", "scipy.special", "scipy.linalg",
    "scipy.fft", "scipy.fftpack", "scipy.sparse", "scipy.interpolate",
    "scipy.integrate", "scipy.signal", "scipy.ndimage", "scipy.spatial.distance",
    "scipy.constants",
]  # fmt: skip
# What these modules hold that reads or writes files, settings, raw memory, the clock
# or the state of a random generator.
_IMPURE_STARTS = ("load", "save", "set", "get", "from", "show", "register", "rand")
_IMPURE = {"genfromtxt", "memmap", "ndarray", "nditer", "printoptions", "errstate"}
_IMPURE |= {"info", "test", "skip_backend", "may_share_memory", "shares_memory"}
_IMPURE |= {"datetime64", "qmc_quad", "clarkson_woodruff_transform"}
_OUTPUT = {"logging": "logs", "warnings": "warns", "tqdm": "shows progress"}
_TRUSTED = ("numpy", "scipy", "statistics")
_CLOCKS = {"time", "perf_counter", "monotonic", "process_time"}
_WRITES = {"write", "writelines", "flush", "writerow", "append", "appendleft", "add"}
_KEEPS_JAX_VALUES = {"builtins", "functools", "itertools", "operator", "logging"}


def owns(kind: type) -> bool:
    """Tell whether a class is a library's, whose constructor is not interpreted."""
    return package_of(kind) in (
        "builtins",
        "numpy",
        "scipy",
        "numba",
        *_OUTPUT,
    ) or is_record(kind)


def knows(function: Any) -> bool:
    """Tell whether a function of a library has a meaning here, or is pure."""
    name = public_name(function)
    return name in ON_VALUES or name in ON_DATA or _is_pure(name)


def _dropped(what: str) -> Marker:
    current().effect(what)
    return DROPPED


def _is_pure(name: str) -> bool:
    module, _, short = name.rpartition(".")
    return (
        module in _PURE_MODULES
        and short not in _IMPURE
        and not short.startswith(_IMPURE_STARTS)
    )


def call_function(function: Any, args: tuple, options: dict) -> Any:
    """Call a function or a class of a library."""
    name = public_name(function)
    has_tracers = current().foreign and foreign.is_in((*args, *options.values()))
    if has_tracers and package_of(function).lstrip("_") not in _KEEPS_JAX_VALUES:
        return foreign.apply(function, args, options)
    if type(function) is np.ufunc:
        return elementwise.call_ufunc(function, args, options)
    if name in ON_VALUES:
        return ON_VALUES[name](*args, **options)
    if name in ON_DATA or _is_pure(name):
        return _call_pure(function, name, args, options)
    return _call_impure(function, name, args, options)


def _call_pure(function: Callable, name: str, args: tuple, options: dict) -> Any:
    if options.get("out") is not None:
        out, rest = options["out"], {k: x for k, x in options.items() if k != "out"}
        return elementwise.into(out, _call_pure(function, name, args, rest))
    if objects.has_matrix(args):
        return objects.on_matrices(function, name, args, options)
    return pure.apply(function, ON_DATA.get(name), args, options)


def _call_impure(function: Any, name: str, args: tuple, options: dict) -> Any:
    package, short = package_of(function), getattr(function, "__name__", "")
    if name == "builtins.print":
        return _dropped("prints")
    if package.lstrip("_") in _OUTPUT:
        result = _dropped(_OUTPUT[package.lstrip("_")])
        return False if short == "isEnabledFor" else result
    if package == "time" and short in _CLOCKS:
        _dropped("reads the clock")
        return remembered(0.0)
    if is_random(getattr(function, "__module__", None)) or (
        package in _TRUSTED and short.startswith("rand")
    ):
        raise randomness()
    if package in _TRUSTED and not short.startswith(("save", "set")):
        return _read_once(function, name or short, args, options)
    unknown = Unsupported(f"It calls `{name or short}`, which is not known to be pure.")
    raise gap(unknown, package == "collections")


def _read_once(function: Callable, name: str, args: tuple, options: dict) -> Any:
    """Under ``jit=True``, take the result of a call on constants for a constant."""
    trace = current()
    if not trace.insist or is_traced(plain((*args, *options.values()))):
        raise Unsupported(f"It calls `{name}`, which is not known to be pure.")
    trace.is_repeatable = False
    return pure.apply(function, None, args, options)


def call_slot(method: Any, args: tuple, options: dict) -> Any:
    """Call a method of a built-in class, such as ``dict.get``."""
    owner, *rest = args
    if method is object.__setattr__:
        return set_attribute(owner, *rest, directly=True)  # type: ignore[misc]
    if method is object.__init__:
        return None
    return call_method(owner, method.__name__, tuple(rest), options)


def call_method(owner: Any, name: str, args: tuple, options: dict) -> Any:
    """Call a method of a stand-in whose class is a library's."""
    kind = type(owner)
    if kind is Array or isinstance(owner, SCALARS):
        return arrays.call_method(owner, name, args, options)
    if kind is type and name == "__new__" and owner is tuple:  # of a named tuple
        return Record.of(args[0], items_of(args[1]))
    if kind is type and (path := f"{public_name(owner)}.{name}") in ON_VALUES:
        return ON_VALUES[path](*args, **options)
    if kind is np.ufunc:
        return elementwise.call_ufunc_method(owner, name, args, options)
    if kind is Matrix:
        return objects.call_matrix_method(owner, name, args, options)
    if (
        kind in (List, Dict)
        or isinstance(owner, (*CONSTANTS, tuple))
        or is_mapping(owner)
    ):
        return containers.call_method(owner, name, args, options)
    if kind is Marker:
        return {QUIET: None, TEXT: TEXT, DROPPED: DROPPED}[owner]
    if kind is Combination:
        return binary(operator.matmul, owner, *args)
    if kind is Object:
        return _call_object_method(owner, name, args, options)
    raise Unsupported(f"The method `{name}` of {describe(owner)} is not compiled.")


def _call_object_method(owner: Object, name: str, args: tuple, options: dict) -> Any:
    kind = type(owner.value)
    if is_random(kind.__module__):
        raise randomness()
    if package_of(kind) in ("numpy", "scipy"):
        return objects.call_method(owner, name, args, options)
    if name in _WRITES:
        current().outside.note_write(("whole", id(owner.value), None))
        return DROPPED
    raise Unsupported(f"The method `{name}` of {describe(owner)} is not compiled.")
