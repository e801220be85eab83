"""Attributes and globals, looked up without running any of the user's code for real."""

import builtins
import contextlib
import importlib
import itertools
import sys
from collections import namedtuple
from dataclasses import dataclass
from enum import Enum
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from .. import foreign
from ..arithmetic.traced import PYTHON_TYPES, Traced, dtype_of
from ..refusals import Raised, Unsupported, gap, randomness
from .branches import call, current
from .concrete import change, or_really
from .names import DESCRIPTORS, is_library, is_random, package_of
from .reads import member
from .sparse import Combination
from .values import (
    CONSTANTS,
    MISSING,
    SCALARS,
    Array,
    Builtin,
    Dict,
    Foreign,
    Function,
    Instance,
    List,
    Marker,
    Matrix,
    Method,
    Object,
    Opaque,
    Partial,
    Record,
    Selection,
    describe,
    fresh,
    plain,
)

QUIET = Marker("an `np.errstate` that raises nothing")
_FIELD = type(vars(namedtuple("_Pair", "first"))["first"])
_GENERATORS = ("default_rng", "RandomState", "Random")
_CLASS_METHODS = ((dict, "fromkeys"), (itertools.chain, "from_iterable"))
_NUMERICAL = ("numpy", "scipy", "math", "cmath")


@dataclass
class Super:
    """What ``super()`` returns."""

    kind: type
    owner: Any


def get_global(namespace: dict, name: str) -> Any:
    """Return a global variable or a built-in."""
    outside = current().outside
    value = outside.get("item", namespace, name)
    if value is MISSING:
        scope = outside.log.read("item", namespace, "__builtins__", False)
        scope = scope if type(scope) is dict else vars(builtins)
        value = outside.get("item", scope, name, False)
    if value is MISSING:
        raise Raised(NameError, name)
    return value


@or_really(getattr)
def get_attribute(owner: Any, name: str) -> Any:
    """Return ``owner.name``."""
    getter = _GETTERS.get(type(owner))
    if getter is not None:
        return getter(owner, name)
    if isinstance(owner, SCALARS):
        return _of_number(owner, name)
    if isinstance(owner, type):
        return _of_class(owner, name)
    if isinstance(owner, (*CONSTANTS, tuple, slice, np.ufunc)):
        if type(owner) is frozenset and hasattr(set, name) > hasattr(owner, name):
            raise Unsupported("Changing a set is not compiled.")
        if not hasattr(owner, name):
            raise Raised(AttributeError, name)
        value = getattr(owner, name)
        return (
            Method(owner, name) if callable(value) and name != "type" else fresh(value)
        )
    if type(owner) is Marker or (type(owner) is Combination and name == "dot"):
        return Method(owner, name)
    raise gap(
        Unsupported(f"The attribute `{name}` of {describe(owner)} is not compiled.")
    )


def _of_library(module: ModuleType, name: str) -> Any:
    namespace, full_name = vars(module), f"{module.__name__}.{name}"
    if is_random(full_name) and full_name != "numpy.random":
        return _of_random(module, name)
    value = namespace.get(name, MISSING)
    if value is MISSING:
        return imported_module(full_name)
    if is_library(value):
        return value
    watch = package_of(module) not in _NUMERICAL
    return current().outside.get("item", namespace, name, watch)


def _of_random(module: ModuleType, name: str) -> Opaque:
    """Under ``jit=True``, let a function draw the same numbers in every call."""
    trace = current()
    trace.is_seeded |= name == "seed"
    if not (trace.calls_unknown and (trace.is_seeded or name in _GENERATORS)):
        raise randomness()
    return Opaque(getattr(module, name))


def imported_module(name: str) -> Any:
    """Return a module. Those of NumPy and SciPy are imported, as the function would."""
    if name not in sys.modules and name.partition(".")[0] in _NUMERICAL:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    if name not in sys.modules:
        current().is_repeatable = False
        raise Unsupported(f"`{name}` is not imported yet, or does not exist.")
    return current().outside.get("item", sys.modules, name, False)


def _of_container(owner: Any, name: str) -> Method:
    if not hasattr(list if type(owner) is List else owner.kind, name):
        raise Raised(AttributeError, name)
    return Method(owner, name)


def _of_array(array: Array, name: str) -> Any:
    if name in ("shape", "ndim", "size"):
        return getattr(array.where, name)
    if name == "__class__":
        return np.ndarray
    if name == "dtype":
        if getattr(array.buffer.get(), "vague", False):
            raise Unsupported("The type of this array depends on a branch.")
        return array.dtype
    if name in ("T", "mT"):
        return array.view(getattr(array.where, name))
    if name in ("real", "imag"):
        return call(getattr(np, name), array)
    if not hasattr(np.ndarray, name):
        raise Raised(AttributeError, name)
    if not callable(getattr(np.ndarray, name)):
        raise Unsupported(f"The attribute `{name}` of an array is not compiled.")
    return Method(array, name)


def _of_matrix(matrix: Matrix, name: str) -> Any:
    array = matrix.array
    if name in ("shape", "ndim", "size", "dtype"):
        return _of_array(array, name)
    if name in ("A", "A1"):
        return array if name == "A" else call(np.ravel, array)
    if name in ("T", "real", "imag"):
        return Matrix(_of_array(array, name))
    if name == "H":
        return Matrix(call(np.conjugate, _of_array(array, "T")))
    if name == "I":
        return Matrix(call(np.linalg.inv, array))
    return Method(matrix, name)


def _of_number(number: Any, name: str) -> Any:
    traced = type(number) is Traced
    python = number.python if traced else type(number) in PYTHON_TYPES
    if name in ("real", "imag"):
        return call(getattr(np, name), number)
    if name == "__class__":
        return call(type, number)
    if not traced and name in ("is_integer", "bit_length") and hasattr(number, name):
        return Builtin(getattr(number, name))
    if name == "conjugate" or python is False:
        value = _of_array(Array.of(number), name)
        return (
            Method(number, name)
            if type(value) is Method
            else (number if type(value) is Array else value)
        )
    if python and not hasattr(dtype_of(number).type(0).item(), name):
        raise Raised(AttributeError, name)
    raise Unsupported(f"The attribute `{name}` of this number is not compiled.")


def _of_class(kind: type, name: str) -> Any:
    outside = current().outside
    if name == "__name__":
        return kind.__name__
    if (kind, name) in _CLASS_METHODS:
        return Method(kind, name)
    if issubclass(kind, Enum) and name in kind.__members__:
        return outside.wrap(outside.log.read("attribute", kind, name, False))
    value = outside.get("member", kind, name)
    if value is MISSING:
        raise Unsupported(
            f"The attribute `{name}` of `{kind.__name__}` is not compiled."
        )
    return _bound(value, None, kind)


def _bound(value: Any, owner: Any, kind: type) -> Any:
    """Apply the descriptor protocol to a member of a class."""
    outside = current().outside
    if type(value) is Function or isinstance(value, (FunctionType, *DESCRIPTORS)):
        return value if owner is None else Partial(value, (owner,))
    if type(value) is not Object or member(type(value.value), "__get__") is MISSING:
        return value
    descriptor = value.value
    if isinstance(descriptor, staticmethod | classmethod):
        function = outside.get("attribute", descriptor, "__func__", False)
        return (
            function
            if isinstance(descriptor, staticmethod)
            else Partial(function, (kind,))
        )
    if owner is not None and type(descriptor) is property:
        return call(outside.get("attribute", descriptor, "fget", False), owner)
    # These wrap a function, and bind as it would.
    is_wrapper = package_of(descriptor) in ("functools", "numba") and callable(
        descriptor
    )
    if is_wrapper:
        return value if owner is None else Partial(value, (owner,))
    raise gap(Unsupported(f"It uses {describe(value)} as an attribute of a class."))


def _kind_of(owner: Any) -> type:
    if type(owner) is Object:
        return current().outside.log.read("type", owner.value)
    return owner.kind


def _own(owner: Any, name: str, found: Any) -> Any:
    """Return what an object itself holds, or `MISSING`; `found` is its class's."""
    outside = current().outside
    if type(owner) is Instance:
        return owner.attributes.get().get(name, MISSING)
    if type(owner) is Record:
        return (
            owner[owner.kind._fields.index(name)] if type(found) is _FIELD else MISSING
        )
    if type(found) is MemberDescriptorType:
        return outside.get("attribute", owner.value, name)
    if not type(owner.value).__dictoffset__:
        return MISSING
    return outside.get(
        "item", outside.log.read("attribute", owner.value, "__dict__"), name
    )


def _of_instance(owner: Any, name: str) -> Any:
    outside, kind = current().outside, _kind_of(owner)
    if name == "__class__":
        return kind
    if name == "__dict__":
        return variables_of(owner)
    found = outside.log.read("member", kind, name, False)
    is_slot = type(found) in (MemberDescriptorType, _FIELD)
    if is_slot or member(type(found), "__set__") is MISSING:
        value = _own(owner, name, found)
        if value is not MISSING:
            return value
    if found is not MISSING and not is_slot:
        return _bound(outside.get("member", kind, name), owner, kind)
    fallback = outside.get("member", kind, "__getattr__")
    if fallback is MISSING:
        raise Raised(AttributeError, name)
    return call(fallback, owner, name)


def variables_of(owner: Any) -> Any:
    """Return the dictionary of an object's attributes."""
    if type(owner) is Instance:
        return owner.attributes
    return current().outside.get("attribute", owner.value, "__dict__")


def _of_object(owner: Object, name: str) -> Any:
    kind = type(owner.value)
    if is_random(kind.__module__):
        raise randomness()
    if isinstance(owner.value, Enum) and name in ("name", "value"):
        return _of_instance(owner, f"_{name}_")
    if package_of(kind) not in ("numpy", "scipy"):
        return _of_instance(owner, name)
    if isinstance(owner.value, dict) and name in owner.value:  # as an `OptimizeResult`
        return current().outside.get("item", owner.value, name)
    if callable(member(kind, name)):
        return Method(owner, name)
    value = fresh(getattr(plain(owner), name))
    if type(value) is Array:
        value.where.flags.writeable = False  # a write would not reach the real one
    return value


def _of_function(function: Function, name: str) -> Any:
    if function.original is None or name.startswith("__"):
        raise Unsupported(f"The attribute `{name}` of a function is not compiled.")
    return _of_instance(Object(function.original), name)


def _of_super(parent: Super, name: str) -> Any:
    owner = parent.owner
    kind = owner if isinstance(owner, type) else _kind_of(owner)
    for base in kind.__mro__[kind.__mro__.index(parent.kind) + 1 :]:
        if name in vars(base):
            value = current().outside.get("member", base, name)
            return _bound(value, None if owner is kind else owner, kind)
    raise Raised(AttributeError, name)


def _of_selection(selection: Selection, name: str) -> Any:
    if name == "size":
        return call(len, selection)
    if name not in ("sum", "mean", "max", "min", "prod", "any", "all"):
        raise Unsupported(f"`{name}` cannot take {describe(selection)}.")
    return Partial(getattr(np, name), (selection,))


_GETTERS: dict[type, Any] = {
    ModuleType: _of_library,
    Array: _of_array,
    Object: _of_object,
    Instance: _of_instance,
    Record: _of_instance,
    List: _of_container,
    Dict: _of_container,
    Matrix: _of_matrix,
    Function: _of_function,
    Super: _of_super,
    Selection: _of_selection,
    Foreign: lambda owner, name: foreign.apply(getattr, (owner, name), {}),
}


def set_attribute(owner: Any, name: str, value: Any, directly: bool = False) -> None:
    """Do ``owner.name = value``; `directly` as ``object.__setattr__`` does."""
    outside = current().outside
    if type(owner) is Function and owner.original is not None:
        owner = Object(owner.original)
    if isinstance(owner, type):
        outside.cell("member", owner, name).set(value)
        return
    if not (type(owner) is Instance or (type(owner) is Object and owner.watched)):
        refusal = Unsupported(f"It sets the attribute `{name}` of {describe(owner)}.")
        change(refusal, setattr, owner, name, value)
        return
    kind = _kind_of(owner)
    found = outside.log.read("member", kind, name, False)
    if not directly and not isinstance(member(kind, "__setattr__"), DESCRIPTORS):
        call(outside.get("member", kind, "__setattr__"), owner, name, value)
    elif type(found) is property:
        call(outside.get("attribute", found, "fset", False), owner, value)
    elif type(found) is not MemberDescriptorType and hasattr(type(found), "__set__"):
        raise Unsupported(f"The attribute `{name}` is set through a descriptor.")
    elif isinstance(owner, Instance):
        owner.attributes.edit()[name] = value
    elif type(found) is MemberDescriptorType:
        outside.cell("attribute", owner.value, name).set(value)
    else:
        outside.cell("item", variables_of(owner).value, name).set(value)
