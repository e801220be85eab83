"""Find what stands for a call into a library."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ..environment.names import is_inert, module_of, package_of, public_name
from ..objects.attributes import look_up_attribute, store_attribute
from ..objects.values import SCALARS, Array, Instance, Matrix, Object
from ..refusals import Refusal, gap, randomness
from . import arrays, containers, elementwise, objects, pure
from .registry import ON_DATA, ON_VALUES, bound

_PURE_MODULES = {
    "math", "cmath", "scipy.special", "scipy.linalg", "scipy.fft", "scipy.fftpack",
    "scipy.sparse", "scipy.interpolate", "scipy.integrate", "scipy.signal",
    "scipy.ndimage", "scipy.spatial.distance", "scipy.constants",
}  # fmt: skip
# These of theirs and of NumPy's use files, settings, raw memory or the clock.
_IMPURE = (
    "load", "save", "set", "get", "from", "show", "register", "genfromtxt", "memmap",
    "nditer", "printoptions", "info", "test", "skip_backend", "may_share_memory",
    "shares_memory", "datetime64", "qmc_quad", "clarkson_woodruff", "default_rng",
)  # fmt: skip
_SLOTS: dict[Any, Callable] = {
    object.__getattribute__: look_up_attribute,
    object.__setattr__: store_attribute,
    object.__delattr__: store_attribute,
    object.__init__: lambda *args, **options: None,
}


def imitates(function: Any) -> bool:
    """Tell whether a function of a library has a meaning of its own here."""
    name = public_name(function)
    return name in ON_VALUES or name in ON_DATA


def is_pure(function: Any) -> bool:
    """Tell whether a function of a library only computes."""
    module, name = module_of(function), public_name(function)
    is_numpy = module.startswith("numpy") and not module.startswith(
        ("numpy.random", "numpy.testing", "numpy.ctypeslib")
    )
    return (is_numpy or name.rpartition(".")[0] in _PURE_MODULES) and not getattr(
        function, "__name__", ""
    ).startswith(_IMPURE)


def call_function(function: Any, args: tuple, options: dict) -> Any:
    """Call a function or a class of a library."""
    if type(function) is np.ufunc:
        return elementwise.call_ufunc(function, args, options)
    name, short = public_name(function), getattr(function, "__name__", "")
    if name.startswith(("numpy", "scipy")):
        if short.startswith("rand"):
            raise randomness()
        args, options = bound(function, args, options)
    is_imitated = name in ON_VALUES or name in ON_DATA
    if not (is_imitated or is_pure(function)):
        reason = f"It calls `{name or short}`, which is not compiled."
        raise gap(reason, package_of(function) in ("builtins", "collections"))
    if name.startswith(("numpy", "scipy")) and "out" in options:
        rest = {key: x for key, x in options.items() if key != "out"}
        return elementwise.into(options["out"], call_function(function, args, rest))
    if name in ON_VALUES:
        return ON_VALUES[name](*args, **options)
    if objects.has_matrix(args):
        return objects.on_matrices(function, name, args, options)
    return pure.apply(function, ON_DATA.get(name), args, options)


def call_slot(method: Any, args: tuple, options: dict) -> Any:
    """Call a method of a built-in class, such as ``dict.get``."""
    owner, *rest = args
    if method in _SLOTS:
        return _SLOTS[method](*args, **options)
    if type(owner) is Instance and issubclass(method.__objclass__, BaseException):
        if method.__name__ != "__init__":
            raise gap(f"`{method.__name__}` of an exception is not compiled.")
        return owner.attributes.edit().update(args=tuple(rest))
    return call_method(owner, method.__name__, tuple(rest), options)


def call_method(owner: Any, name: str, args: tuple, options: dict) -> Any:
    """Call a method of a stand-in whose class is a library's."""
    kind = type(owner)
    if kind is Array or isinstance(owner, SCALARS):
        return arrays.call_method(owner, name, args, options)
    if kind is type and (path := f"{public_name(owner)}.{name}") in ON_VALUES:
        return ON_VALUES[path](*args, **options)
    if kind is np.ufunc:
        return elementwise.call_ufunc_method(owner, name, args, options)
    if kind is Matrix:
        return objects.call_matrix_method(owner, name, args, options)
    if kind is Object and is_inert(owner.value) and not isinstance(owner.value, dict):
        return objects.call_method(owner, name, args, options)
    if kind is Object and not isinstance(owner.value, dict | list | set | deque):
        raise Refusal(f"It calls `{name}`, which is native code.")
    return containers.call_method(owner, name, args, options)
