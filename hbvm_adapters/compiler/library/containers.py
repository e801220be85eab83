"""Methods of lists, dictionaries, tuples and strings."""

from typing import Any

from ..arithmetic.ufuncs import really
from ..bytecode.branches import call
from ..bytecode.indexing import by_traced_key, get_item, look_up, set_item
from ..bytecode.iteration import checked_key, entries_of, items_of
from ..bytecode.operators import resized
from ..bytecode.values import (
    CONSTANTS,
    MISSING,
    TEXT,
    Dict,
    List,
    Marker,
    Object,
    describe,
    fresh,
    is_traced,
    plain,
)
from ..refusals import Raised, Unsupported


def call_method(owner: Any, name: str, args: tuple, options: dict) -> Any:
    """Call a method of a built-in container."""
    if isinstance(owner, Dict | Object):
        return _of_dict(owner, name, args, options)
    if type(owner) is List and name not in ("index", "count"):
        return _of_list(owner, name, args, options)
    if type(owner) is str and name in ("format", "join"):
        items = items_of(args[0]) if name == "join" else [*args, *options.values()]
        if not all(isinstance(item, CONSTANTS) for item in items):
            return TEXT
        args = (tuple(items),) if name == "join" else args
    data = plain((owner, *args))
    if is_traced(data):
        raise Unsupported(f"The method `{name}` is not compiled for traced values.")
    return fresh(really(getattr(data[0], name), *data[1:], **options))


def _of_list(owner: List, name: str, args: tuple, options: dict) -> Any:
    if name == "copy":
        return List(owner.get().copy())
    if name == "sort":
        return owner.set(items_of(call(sorted, owner, **options)))
    if name == "reverse":
        return owner.edit().reverse()
    if name == "remove":
        position = call_method(owner, "index", args, options)
        resized(owner).pop(position)
        return None
    if name == "extend":
        args = (items_of(args[0]),)
    elif name == "pop" and owner.origin is not None:
        resized(owner)
        return Marker("what an earlier call has stored")
    elif name not in ("append", "clear", "insert", "pop"):
        raise Unsupported(f"The method `{name}` of a list is not compiled.")
    if name in ("insert", "pop") and is_traced(args[:1]):
        raise Unsupported(f"The position for `{name}` depends on the state or on t.")
    return really(getattr(resized(owner), name), *args)


def _of_dict(owner: Any, name: str, args: tuple, options: dict) -> Any:
    if name == "__getitem__" and type(owner) is Dict:
        return get_item(owner, *args)
    if name in ("get", "__getitem__", "setdefault"):
        return _value(owner, name, *args)
    if name == "__setitem__":
        return set_item(owner, *args)
    if name == "update":
        for key, value in call(dict, *args, **options).get().items():
            set_item(owner, key, value)
        return None
    if name == "pop" and type(owner) is Dict:
        return really(owner.edit().pop, checked_key(args[0]), *args[1:])
    if name not in ("keys", "values", "items", "copy"):
        raise Unsupported(f"The method `{name}` of {describe(owner)} is not compiled.")
    entries = entries_of(owner) or {}
    if name == "copy" and type(owner) is Dict:
        return Dict(entries.copy(), owner.kind, owner.factory)
    if name == "copy":
        return Dict(entries.copy())
    return _view(owner, name, entries)


def _view(owner: Any, name: str, entries: dict) -> Any:
    """Return a snapshot of a view, which goes stale when the dictionary changes."""
    items = list(getattr(entries, name)())
    if type(owner) is not Dict:
        return tuple(items)
    view = List(items)
    view.may_be(owner)
    return view


def _value(owner: Any, name: str, key: Any, default: Any = None) -> Any:
    if is_traced(key) and name == "get" and type(key) is not tuple:
        return by_traced_key(owner, key, default)
    value = look_up(owner, key)
    if value is not MISSING:
        return value
    if name == "__getitem__":
        raise Raised(KeyError, key)
    if name == "setdefault":
        set_item(owner, key, default)
    return default
