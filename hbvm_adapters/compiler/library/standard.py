"""Functions of Python's standard library that work on any object."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from ..arithmetic.traced import Traced
from ..arithmetic.ufuncs import OPERATORS
from ..objects import attributes, indexing, operators
from ..objects.iteration import entries_of
from ..objects.values import (
    CONSTANTS,
    MISSING,
    Array,
    Dict,
    Function,
    Instance,
    List,
    Object,
    Partial,
    Set,
    class_of,
    member,
    special,
    unfit,
)
from ..refusals import Raised, gap
from ..trace import call
from .builtin import type_of
from .registry import ON_VALUES, interpreted, on_values

_COPY_HOOKS = (
    "__deepcopy__ __reduce__ __reduce_ex__ __getstate__ __setstate__ __slots__"
)


@on_values("sys")
def _exit(status: Any = None) -> None:
    raise Raised(SystemExit)


def _copy(copies: dict | None, value: Any) -> Any:
    """Copy a stand-in: deeply if `copies` is there to hold those that were made."""

    def inner(item: Any) -> Any:
        if copies is not None and id(item) not in copies:
            copies[id(item)] = _copy(copies, item), item
        return item if copies is None else copies[id(item)][0]

    if isinstance(value, (*CONSTANTS, Traced, Function, type)):
        return value
    if type(value) is Array and value.dtype.kind != "O":
        return Array.of(value.read())
    if type(value) is Set:
        return Set(value.get().copy())
    if type(value) in (List, tuple):
        items = list(map(inner, value.get() if type(value) is List else value))
        return List(items) if type(value) is List else tuple(items)
    if type_of(value) is dict:
        return Dict({key: inner(x) for key, x in (entries_of(value) or {}).items()})
    if copies is None and (method := special(value, "__copy__")) is not MISSING:
        return call(method, value)
    if isinstance(value, Object | Instance) and all(
        member(class_of(value), name) is member(object, name)
        for name in ("__new__", *_COPY_HOOKS.split())
    ):
        return Instance(class_of(value), _copy(copies, attributes.variables_of(value)))
    raise gap(unfit(value, "Copying is not compiled for"))


def _operator(function: Callable, *args: Any) -> Any:
    apply = operators.binary if len(args) == 2 else operators.unary
    return apply(function, *args)


for _function in (*OPERATORS, operator.matmul):
    ON_VALUES[f"operator.{_function.__name__}"] = partial(_operator, _function)
ON_VALUES["operator.getitem"] = indexing.get_item
ON_VALUES["operator.setitem"] = indexing.set_item
ON_VALUES["functools.partial"] = lambda f, /, *args, **options: Partial(
    f, args, options, is_method=False
)
ON_VALUES["copy.copy"] = partial(_copy, None)
ON_VALUES["copy.deepcopy"] = lambda value: _copy({}, value)


@interpreted("builtins.dict.fromkeys")
def _fromkeys(iterable: Any, value: Any = None) -> dict:
    return {key: value for key in iterable}  # noqa: C420


@interpreted("operator.itemgetter")
def _itemgetter(*keys: Any) -> Callable:
    return lambda x: tuple([x[key] for key in keys]) if len(keys) > 1 else x[keys[0]]


@interpreted("operator.attrgetter")
def _attrgetter(*paths: str) -> Callable:
    def get(value: object, path: str) -> object:
        for name in path.split("."):
            value = getattr(value, name)
        return value

    if len(paths) == 1:
        return lambda owner: get(owner, paths[0])
    return lambda owner: tuple([get(owner, path) for path in paths])


@interpreted("operator.methodcaller")
def _methodcaller(name: str, /, *args: Any, **options: Any) -> Callable:
    return lambda owner: getattr(owner, name)(*args, **options)
