"""Tell the functions of libraries from the user's, and find their public names."""

import sys
from types import (
    BuiltinFunctionType,
    FunctionType,
    GenericAlias,
    MethodDescriptorType,
    ModuleType,
    UnionType,
    WrapperDescriptorType,
)
from typing import Any

import numpy as np

_PUBLIC = [
    "builtins", "math", "cmath", "operator", "functools", "itertools", "copy", "types",
    "warnings", "logging", "bisect", "dataclasses", "sys", "numpy", "numpy.linalg",
    "numpy.fft", "numpy.lib.scimath", "numpy.polynomial.polynomial", "scipy.special",
    "scipy.linalg", "scipy.fft", "scipy.fftpack", "scipy.sparse", "scipy.interpolate",
    "scipy.integrate", "scipy.signal", "scipy.ndimage", "scipy.spatial.distance",
    "scipy.constants", "scipy.sparse.linalg", "numpy.polynomial", "numba",
    "collections",
]  # fmt: skip
NUMERICAL = ("numpy", "scipy", "math", "cmath")
_PACKAGES = {*NUMERICAL, "numba", "pandas", "sympy", "mpmath", *sys.stdlib_module_names}
RECORDS = ("pandas", "fractions", "decimal", "datetime", "typing")
# What these do is an effect, or pairs with one as a lock does, so it is never done.
_EFFECTS = {
    "logging", "warnings", "py_warnings", "io", "csv", "pprint", "traceback", "thread",
    "threading", "queue", "multiprocessing", "concurrent", "asyncio", "socket",
    "subprocess", "sqlite3", "tkinter", "tqdm", "rich", "loguru", "matplotlib",
    "IPython", "ipykernel", "pdb", "sitebuiltins",
}  # fmt: skip
DESCRIPTORS = (MethodDescriptorType, WrapperDescriptorType)
"""The types of the methods of built-in classes."""
_DISPATCHER = type(np.concatenate)
_ALWAYS = {np.ufunc, _DISPATCHER, *DESCRIPTORS}
# Only what a module holds for good gets here, so this is bounded.
_names: dict[int, tuple[str, Any]] = {}


def module_of(value: Any) -> str:
    """Return the name of the module of a function, a class or an object."""
    kind = type(value)
    if kind is FunctionType:
        module = value.__globals__.get("__name__")
    elif issubclass(kind, ModuleType):
        module = value.__dict__.get("__name__")
    else:
        named = issubclass(kind, (type, _DISPATCHER)) or "_or_method" in kind.__name__
        owner = value.__objclass__ if kind in DESCRIPTORS else kind
        module = (value if named else owner).__module__
    return module if type(module) is str else ""


def package_of(value: Any) -> str:
    """Return the top-level package of the same, with no leading underscore."""
    return module_of(value).partition(".")[0].lstrip("_")


def is_library(value: Any) -> bool:
    """Tell whether this is a module or a function of Python's, NumPy's or SciPy's."""
    kind = type(value)
    if kind in _ALWAYS:
        return True
    if kind is BuiltinFunctionType:
        return value.__self__ is None or type(value.__self__) is ModuleType
    if kind is FunctionType:
        # A closure, such as the one that hides `args`, is read like the user's own.
        return package_of(value) in _PACKAGES and (
            "<locals>" not in value.__code__.co_qualname or bool(public_name(value))
        )
    if kind is ModuleType:
        return package_of(value) in _PACKAGES
    return kind.__module__ == "uarray" and bool(public_name(value))  # `scipy.fft`


def public_name(function: Any) -> str:
    """Return a name such as ``numpy.linalg.norm``, or "" if there is none."""
    known = _names.get(id(function))
    if known is not None:
        return known[0]
    name = getattr(function, "__name__", "")
    for module in _PUBLIC:
        if getattr(sys.modules.get(module), "__dict__", {}).get(name) is function:
            _names[id(function)] = f"{module}.{name}", function
            return f"{module}.{name}"
    return ""


def is_jax(value: Any) -> bool:
    """Tell whether this is from JAX, or is a model of a library that builds on it."""
    packages = {package_of(value), *map(package_of, type(value).__mro__[:-1])}
    return not packages.isdisjoint(("jax", "jaxlib", "equinox", "flax"))


def is_random(value: Any) -> bool:
    """Tell whether this makes random numbers."""
    return f"{module_of(value).lstrip('_')}.".startswith(
        ("random.", "secrets.", "numpy.random.")
    )


def has_effects(value: Any) -> bool:
    """Tell whether this is for output, or for other dealings with the world."""
    is_output = package_of(value) in _EFFECTS and "widgets" not in module_of(value)
    return is_output or any(value is x for x in (print, input, breakpoint))


def is_inert(value: Any) -> bool:
    """Tell whether this is an object of NumPy's or SciPy's that they may be handed."""
    kind = type(value)
    return package_of(kind) in NUMERICAL and not (
        issubclass(kind, np.ndarray) or is_random(kind)
    )


def is_record(kind: type) -> bool:
    """Tell whether a class is one of tables, dates or exact numbers, which are data."""
    others = np.ndarray, np.recarray, np.void, np.record, GenericAlias, UnionType
    return package_of(kind) in RECORDS or kind in others
