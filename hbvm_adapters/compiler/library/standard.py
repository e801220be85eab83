"""Functions of Python's standard library that work on any object."""

import dataclasses
import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from ..arithmetic.ufuncs import OPERATORS
from ..bytecode import attributes, indexing, operators
from ..bytecode.branches import call, current
from ..bytecode.iteration import Stream, entries_of, items_of, stream
from ..bytecode.values import (
    CONSTANTS,
    SCALARS,
    Array,
    Builtin,
    Dict,
    List,
    Partial,
    describe,
    plain,
)
from ..refusals import Raised, Refusal, Unsupported
from .builtin import by_type, types_of
from .registry import ON_VALUES, on_values


@on_values("sys")
def _exit(status: Any = None) -> None:
    raise Raised(SystemExit)


def _copy(is_deep: bool, value: Any) -> Any:
    if isinstance(value, (*SCALARS, *CONSTANTS)):
        return value
    if type(value) is Array:
        return Array.of(value.read())
    entries = entries_of(value)
    if type(value) is not List and (entries is None or types_of(value) != {dict}):
        raise Unsupported(f"Copying {describe(value)} is not compiled.")
    items = items_of(value) if entries is None else list(entries.values())
    if is_deep:
        if not all(isinstance(x, (*SCALARS, *CONSTANTS, Array)) for x in items):
            raise Unsupported("A deep copy is compiled only one level deep.")
        copies = {id(item): _copy(True, item) for item in items}
        items = [copies[id(item)] for item in items]
    return (
        List(items) if entries is None else Dict(dict(zip(entries, items, strict=True)))
    )


def _fields(instance: Any) -> dict:
    fields = dataclasses.fields(by_type(lambda kind: kind, instance))
    return {x.name: attributes.get_attribute(instance, x.name) for x in fields}


@on_values("dataclasses")
def _asdict(instance: Any) -> Dict:
    return _copy(True, Dict(_fields(instance)))


@on_values("dataclasses")
def _astuple(instance: Any) -> tuple:
    return tuple(_asdict(instance).get().values())


@on_values("dataclasses")
def _replace(instance: Any, /, **changes: Any) -> Any:
    return call(by_type(lambda kind: kind, instance), **_fields(instance) | changes)


def _rearranging(
    function: Callable, count: int | None, *args: Any, **options: Any
) -> Stream:
    """Use a function of `itertools` whose first `count` arguments are iterables."""
    pools = [items_of(x) for x in args[:count]]
    items = function(*pools, *plain(args[len(pools) :]), **options)
    made = tuple(itertools.islice(items, current().budget + 1))
    if len(made) > current().budget:
        raise Refusal("This iteration is too long to compile.")
    return stream(made)


@on_values("operator")
def _itemgetter(*keys: Any) -> Builtin:
    def get(owner: Any) -> Any:
        items = tuple(indexing.get_item(owner, key) for key in keys)
        return items if len(items) > 1 else items[0]

    return Builtin(get)


def _operator(function: Callable, *args: Any) -> Any:
    apply = operators.binary if len(args) == 2 else operators.unary
    return apply(function, *args)


for _function in (*OPERATORS, operator.matmul):
    ON_VALUES[f"operator.{_function.__name__}"] = partial(_operator, _function)
for _names, _count in (
    ("product chain zip_longest", None),
    ("combinations combinations_with_replacement permutations pairwise", 1),
):
    for _name in _names.split():
        ON_VALUES[f"itertools.{_name}"] = partial(
            _rearranging, getattr(itertools, _name), _count
        )
ON_VALUES["operator.getitem"] = indexing.get_item
ON_VALUES["functools.partial"] = lambda f, /, *args, **options: Partial(
    f, args, options
)
ON_VALUES["copy.copy"] = partial(_copy, False)
ON_VALUES["copy.deepcopy"] = partial(_copy, True)
