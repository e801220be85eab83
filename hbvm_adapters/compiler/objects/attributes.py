"""Attributes and globals, looked up without running any of the user's code for real."""

import builtins
import importlib
import operator
import sys
from collections import namedtuple
from dataclasses import dataclass
from enum import Enum
from types import (
    ClassMethodDescriptorType,
    FunctionType,
    MemberDescriptorType,
    ModuleType,
)
from typing import Any

import numpy as np

from ..arithmetic.traced import PYTHON_TYPES, Traced, dtype_of
from ..arithmetic.ufuncs import really
from ..environment.names import (
    DESCRIPTORS,
    NUMERICAL,
    is_inert,
    is_library,
    is_random,
    is_record,
    package_of,
)
from ..refusals import Raised, Refusal, gap
from ..trace import call, current
from .fallback import ask, or_really
from .sparse import Combination
from .values import (
    CONSTANTS,
    MISSING,
    SCALARS,
    Array,
    Builtin,
    Dict,
    Function,
    Instance,
    List,
    Matrix,
    Method,
    Object,
    Partial,
    Record,
    Selection,
    Set,
    class_of,
    data_of,
    fresh,
    is_constant,
    member,
    plain,
    special,
    unfit,
)

_FIELD = type(vars(namedtuple("_Pair", "first"))["first"])


@dataclass
class Super:
    """What ``super()`` returns."""

    kind: type
    owner: Any


def get_global(namespace: dict, name: str) -> Any:
    """Return a global variable or a built-in."""
    outside = current().outside
    if str(namespace.get("__name__")).partition(".")[0] in NUMERICAL:
        return _trusted(namespace if name in namespace else vars(builtins), name)
    value = outside.get("item", namespace, name)
    if value is MISSING:
        scope = outside.log.read("item", namespace, "__builtins__", False)
        scope = scope if type(scope) is dict else vars(builtins)
        value = outside.get("item", scope, name, False)
    if value is MISSING:
        raise Raised(NameError, name)
    return value


def _trusted(namespace: dict, name: str) -> Any:
    """Return a global of NumPy's or the like, which is taken never to change."""
    outside, value = current().outside, namespace[name]
    if is_library(value) or is_constant(value) or isinstance(value, type):
        return outside.wrap(value)
    return outside.get("item", namespace, name, False)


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
        if not hasattr(owner, name):
            raise Raised(AttributeError, name)
        value = getattr(owner, name)
        if callable(value) and not isinstance(value, type):
            return Method(owner, name)
        return value if type(owner) is slice else fresh(value)
    if type(owner) is Combination and name == "dot":
        return Partial(operator.matmul, (owner,))
    raise _lacking(name, owner)


def _lacking(name: str, owner: Any) -> Refusal:
    return gap(unfit(owner, f"`{name}` is not compiled for"))


def _of_library(module: ModuleType, name: str) -> Any:
    trace, namespace = current(), vars(module)
    trace.is_seeded |= name == "seed"
    if name not in namespace:  # it may be imported on demand
        return trace.outside.wrap(really(getattr, module, name))
    if package_of(module) in NUMERICAL or is_library(namespace[name]):
        return _trusted(namespace, name)
    return trace.outside.get("item", namespace, name)


def imported_module(name: str) -> Any:
    """Return a module. Those of NumPy and SciPy are imported, as the function would."""
    if name not in sys.modules and name.partition(".")[0] in NUMERICAL:
        really(importlib.import_module, name)
    module = current().outside.get("item", sys.modules, name, False)
    return ask(importlib.import_module, name) if module is MISSING else module


def _of_container(owner: Any, name: str) -> Method:
    kind = owner.kind if type(owner) is Dict else {List: list, Set: set}[type(owner)]
    if not hasattr(kind, name):
        raise Raised(AttributeError, name)
    return Method(owner, name)


def _of_array(array: Array, name: str) -> Any:
    if name in ("shape", "ndim", "size"):
        return getattr(array.where, name)
    if name == "__class__":
        return np.ndarray
    if name == "dtype":
        return array.dtype
    if name in ("itemsize", "nbytes"):
        return array.dtype.itemsize * (array.where.size if name == "nbytes" else 1)
    if name in ("T", "mT"):
        return array.view(getattr(array.where, name))
    if name == "flat":
        return array.view(array.where.ravel())
    if name in ("real", "imag"):
        return call(getattr(np, name), array)
    if not hasattr(np.ndarray, name):
        raise Raised(AttributeError, name)
    if not callable(getattr(np.ndarray, name)):
        raise _lacking(name, array)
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
    if name == "conjugate" or not python:
        value = _of_array(Array.of(number), name)
        return (
            Method(number, name)
            if type(value) is Method
            else (number if type(value) is Array else value)
        )
    if not hasattr(dtype_of(number).type(0).item(), name):
        raise Raised(AttributeError, name)
    raise _lacking(name, number)


def _of_class(kind: type, name: str) -> Any:
    outside, meta = current().outside, type(kind)
    if issubclass(kind, Enum) and name in kind.__members__:
        return outside.wrap(outside.log.read("attribute", kind, name, False))
    if name in ("__name__", "__qualname__", "__mro__", "__bases__", "__class__"):
        return getattr(kind, name)
    if (value := outside.get("member", kind, name)) is not MISSING:
        return _bound(value, None, kind, name)
    if (value := outside.get("member", meta, name)) is not MISSING:
        return _bound(value, kind, meta, name)
    if (hook := outside.get("member", meta, "__getattr__")) is MISSING:
        raise Raised(AttributeError, name)
    return call(hook, kind, name)


def _bound(value: Any, owner: Any, kind: type, name: str) -> Any:
    """Apply the descriptor protocol to a member of a class."""
    outside = current().outside
    if type(value) is Function or isinstance(value, (FunctionType, *DESCRIPTORS)):
        return value if owner is None else Partial(value, (owner,))
    if type(value) is not Object or member(type(value.value), "__get__") is MISSING:
        return value
    descriptor, form = value.value, type(value.value)
    if form is ClassMethodDescriptorType:
        return Method(kind, name)
    if form is staticmethod or form is classmethod:
        function = outside.get("attribute", descriptor, "__func__", False)
        return function if form is staticmethod else Partial(function, (kind,))
    if callable(descriptor) and package_of(form) in ("functools", "numba"):
        return value if owner is None else Partial(value, (owner,))  # a wrapper
    if (method := special(value, "__get__")) is not MISSING:
        return call(method, value, owner, kind)
    if owner is None:
        return value
    if issubclass(form, property):
        return call(outside.get("attribute", descriptor, "fget", False), owner)
    if callable(descriptor):  # a method of an extension
        return Partial(value, (owner,))
    raise _lacking(name, owner)


def _own(owner: Any, name: str, found: Any) -> Any:
    """Return what an object itself holds, or `MISSING`; `found` is its class's."""
    outside = current().outside
    if type(owner) is Instance:
        return owner.attributes.get().get(name, MISSING)
    if type(owner) is Record:
        is_field = type(found) is _FIELD
        return owner[owner.kind._fields.index(name)] if is_field else MISSING
    if type(found) is MemberDescriptorType:
        return outside.get("attribute", owner.value, name)
    if not type(owner.value).__dictoffset__:
        return MISSING
    return outside.get("item", outside.log.read("variables", owner.value), name)


def look_up_attribute(owner: Any, name: str) -> Any:
    """Do what ``object.__getattribute__`` does."""
    outside, kind = current().outside, class_of(owner)
    if name == "__class__":
        return kind
    if name == "__dict__":
        return variables_of(owner)
    found = outside.log.read("member", kind, name, False)
    is_slot = type(found) in (MemberDescriptorType, _FIELD)
    hooks = (member(type(found), x) for x in ("__get__", "__set__"))
    is_own = is_slot or MISSING in hooks
    if is_own or (issubclass(kind, BaseException) and name == "args"):
        value = _own(owner, name, found)
        if value is not MISSING:
            return value
    if found is not MISSING and not is_slot:
        return _bound(outside.get("member", kind, name), owner, kind, name)
    if package_of(member(kind, "__getattribute__")) not in ("builtins", "types"):
        raise _lacking(name, owner)  # an extension may look elsewhere
    raise Raised(AttributeError, name)


def _of_instance(owner: Any, name: str) -> Any:
    try:
        hook = special(owner, "__getattribute__")
        return (
            call(hook, owner, name)
            if hook is not MISSING
            else look_up_attribute(owner, name)
        )
    except Raised as raised:
        hook = special(owner, "__getattr__")
        if hook is MISSING or not issubclass(raised.kind, AttributeError):
            raise
    return call(hook, owner, name)


def variables_of(owner: Any) -> Any:
    """Return the dictionary of an object's attributes."""
    if type(owner) is Instance:
        return owner.attributes
    return current().outside.get("variables", owner.value)


def _of_object(owner: Object, name: str) -> Any:
    kind, outside = type(owner.value), current().outside
    if not callable(member(kind, name)):
        outside.check_known(owner.value)
    if is_record(kind):
        raise _lacking(name, owner)
    if is_random(kind):
        return Method(owner, name)
    if issubclass(kind, Enum) and name in ("name", "value"):
        return _of_instance(owner, f"_{name}_")
    if kind is ModuleType and name not in vars(owner.value):
        hook = outside.get("item", variables_of(owner).value, "__getattr__")
        return _of_instance(owner, name) if hook is MISSING else call(hook, name)
    if not is_inert(owner.value):
        return _of_instance(owner, name)
    if isinstance(owner.value, dict) and name in owner.value:  # as an `OptimizeResult`
        return outside.get("item", owner.value, name)
    if callable(member(kind, name)):
        return Method(owner, name)
    value = fresh(really(getattr, plain(owner), name))
    if type(value) is Array:
        value.where.flags.writeable = False  # a write would not reach the real one
    return value


def _of_function(function: Function, name: str) -> Any:
    if name == "__call__":
        return function
    if name == "__get__":
        return Builtin(lambda owner, kind=None: _bound(function, owner, kind, name))
    if function.original is None:
        raise _lacking(name, function)
    if name in vars(FunctionType) and name != "__dict__":
        return current().outside.get("attribute", function.original, name)
    return _of_instance(Object(function.original), name)


def _of_super(parent: Super, name: str) -> Any:
    owner = parent.owner
    is_class = isinstance(owner, type) and issubclass(owner, parent.kind)
    kind = (
        owner
        if is_class
        else type(owner)
        if isinstance(owner, type)
        else class_of(owner)
    )
    for base in kind.__mro__[kind.__mro__.index(parent.kind) + 1 :]:
        if name in vars(base):
            value = current().outside.get("member", base, name)
            return _bound(value, None if is_class else owner, kind, name)
    raise Raised(AttributeError, name)


def _of_selection(selection: Selection, name: str) -> Any:
    if name == "size":
        return call(len, selection)
    if name not in ("sum", "mean", "max", "min", "prod", "any", "all"):
        raise unfit(selection, f"`{name}` cannot take")
    return Partial(getattr(np, name), (selection,))


_GETTERS: dict[type, Any] = {
    ModuleType: _of_library,
    Array: _of_array,
    Object: _of_object,
    Instance: _of_instance,
    Record: _of_instance,
    List: _of_container,
    Dict: _of_container,
    Set: _of_container,
    Matrix: _of_matrix,
    Function: _of_function,
    Super: _of_super,
    Selection: _of_selection,
}


@or_really(setattr)
def set_attribute(owner: Any, name: str, value: Any) -> None:
    """Do ``owner.name = value``; or ``del owner.name``, if that is `MISSING`."""
    hook = special(owner, "__delattr__" if value is MISSING else "__setattr__")
    if hook is MISSING:
        store_attribute(owner, name, value)
    else:
        call(hook, owner, name, *([] if value is MISSING else [value]))


def store_attribute(owner: Any, name: str, value: Any = MISSING) -> None:
    """Do what ``object.__setattr__`` or ``object.__delattr__`` does."""
    outside = current().outside
    if type(owner) is Function and owner.original is not None:
        owner = Object(owner.original)
    if isinstance(owner, type):
        return outside.cell("member", owner, name).set(value)
    if type(owner) is Array:
        return _change_array(owner, name, value)
    is_users = (
        type(owner) is Object and owner.watched and not is_record(class_of(owner))
    )
    if not (is_users or type(owner) is Instance):
        raise unfit(owner, f"It sets the attribute `{name}` of")
    kind = class_of(owner)
    found = outside.log.read("member", kind, name, False)
    if type(found) is MemberDescriptorType and is_users:
        return outside.cell("attribute", owner.value, name).set(value)
    if type(found) is not MemberDescriptorType and hasattr(type(found), "__set__"):
        return _set_through(outside.get("member", kind, name), owner, value)
    if is_users:
        return outside.cell("item", variables_of(owner).value, name).set(value)
    attributes = owner.attributes.edit()
    attributes[name] = value
    if value is MISSING:
        del attributes[name]
    return None


def _set_through(descriptor: Object, owner: Any, value: Any) -> None:
    deletes, outside = value is MISSING, current().outside
    args = (owner,) if deletes else (owner, value)
    method = special(descriptor, "__delete__" if deletes else "__set__")
    if method is not MISSING:
        call(method, descriptor, *args)
    elif isinstance(descriptor.value, property):
        name = "fdel" if deletes else "fset"
        call(outside.get("attribute", descriptor.value, name, False), *args)
    else:
        raise unfit(owner, "It sets an attribute in the native code of")


def _change_array(array: Array, name: str, value: Any) -> None:
    trace = current()
    if name == "flat":
        return array.write(array.where.ravel(), data_of(call(np.ravel, value)))
    if name != "shape":
        raise _lacking(name, array)
    where = really(array.where.reshape, plain(value))
    if where.shape != array.where.shape:
        if not (trace.is_unconditional or array.bit == trace.branch.bit):
            trace.guess(Refusal("It changes the shape of an array on a branch."))
        if array.buffer.origin is not None:
            trace.effect("It changes the shape of an array outside itself.")
        array.where = where
    return None
