"""Tell the functions of libraries from the user's, and find their public names."""

import sys
from types import (
    BuiltinFunctionType,
    FunctionType,
    MethodDescriptorType,
    ModuleType,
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
_PACKAGES = {
    "numpy",
    "scipy",
    "numba",
    "tqdm",
    "pandas",
    "sympy",
    "mpmath",
    *sys.stdlib_module_names,
}
_RECORDS = ("pandas", "fractions", "decimal", "datetime")
DESCRIPTORS = (MethodDescriptorType, WrapperDescriptorType)
"""The types of the methods of built-in classes."""
_ALWAYS = {np.ufunc, type(np.concatenate), *DESCRIPTORS}
# Only what a module holds for good gets here, so this is bounded.
_names: dict[int, tuple[str, Any]] = {}


def package_of(value: Any) -> str:
    """Return the top-level package that a function, a class or an object is from."""
    kind = type(value)
    if kind is FunctionType:
        module = value.__globals__.get("__name__")
    elif issubclass(kind, ModuleType):
        module = value.__dict__.get("__name__")
    else:
        named = issubclass(kind, type) or kind is BuiltinFunctionType
        module = (value if named else kind).__module__
    return module.partition(".")[0] if type(module) is str else ""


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
    """Tell whether this is a module, a function or an object of JAX's."""
    return package_of(value) in ("jax", "jaxlib")


def is_random(module: str | None) -> bool:
    """Tell whether a module of this name makes random numbers."""
    package, *inner = (module or "").split(".")
    return package in ("random", "_random", "secrets") or (
        package == "numpy" and inner[:1] == ["random"]
    )


def is_inert(value: Any) -> bool:
    """Tell whether this is an object of NumPy's or SciPy's that they may be handed."""
    kind = type(value)
    return package_of(kind) in ("numpy", "scipy") and not (
        issubclass(kind, np.ndarray) or is_random(kind.__module__)
    )


def builds_on_jax(kind: type) -> bool:
    """Tell whether a class is from one of the libraries of models written in JAX."""
    return package_of(kind) in ("equinox", "flax")


def is_record(kind: type) -> bool:
    """Tell whether a class is one of tables, dates or exact numbers, which are data."""
    return package_of(kind) in _RECORDS or kind in (
        np.ndarray,
        np.recarray,
        np.void,
        np.record,
    )
