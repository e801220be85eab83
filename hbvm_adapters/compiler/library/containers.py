"""Methods of lists, dictionaries and sets. Python does those of strings and tuples."""

from typing import Any

from ..arithmetic.traced import Traced
from ..arithmetic.ufuncs import really
from ..objects.indexing import by_traced_key, get_item, look_up, memo, put
from ..objects.iteration import checked_key, entries_of, is_mapping, items_of
from ..objects.operators import contains, resized
from ..objects.values import MISSING, Dict, List, Object, Opaque, Set, unfit
from ..refusals import Memory, Raised, gap
from ..trace import call


def call_method(owner: Any, name: str, args: tuple, options: dict) -> Any:
    """Call a method of a built-in container."""
    if type(owner) is Dict or (type(owner) is Object and isinstance(owner.value, dict)):
        return _of_dict(owner, name, args, options)
    if name == "__contains__":
        return contains(args[0], owner)
    if name == "index" and isinstance(owner, List | tuple) and len(args) == 1:
        for position, item in enumerate(items_of(owner)):
            if contains(item, args):
                return position
        raise Raised(ValueError, "the item is not in the sequence")
    if type(owner) is List:
        return _of_list(owner, name, args, options)
    if type(owner) is Set and name in ("add", "discard", "remove"):
        return really(getattr(owner.edit(), name), *map(checked_key, args))
    if type(owner) is Set and name == "update":
        return owner.edit().update(
            checked_key(x) for arg in args for x in items_of(arg)
        )
    if type(owner) is str and name == "join" and type(args[0]) not in (tuple, Opaque):
        return call(str.join, owner, call(tuple, *args))
    raise gap(unfit(owner, f"The method `{name}` is not compiled for"))


def _of_list(owner: List, name: str, args: tuple, options: dict) -> Any:
    if name == "copy":
        return List(owner.get().copy())
    if name in ("sort", "clear"):
        items = items_of(call(sorted, owner, **options)) if name == "sort" else []
        resized(owner)
        return owner.set(items)
    if name == "remove":
        call(list.pop, owner, call_method(owner, "index", args, options))
        return None
    if name == "extend":
        args = (items_of(*args),)
    elif name not in ("append", "insert", "pop", "reverse"):
        raise gap(f"The method `{name}` of a list is not compiled.")
    if name in ("insert", "pop") and args and type(args[0]) in (Traced, Opaque):
        raise unfit(args[0], f"The position for `{name}` is")
    if (content := resized(owner)) is None:
        return Opaque(Memory())
    return really(getattr(content, name), *args)


def _of_dict(owner: Any, name: str, args: tuple, options: dict) -> Any:
    if name == "__getitem__" and (type(owner) is Dict or is_mapping(owner)):
        return get_item(owner, *args)
    if name in ("get", "__getitem__", "__contains__", "setdefault", "pop"):
        return _value(owner, name, *args)
    if name == "__setitem__":
        return put(owner, *args)
    if name in ("update", "clear"):
        changes = call(dict, *args, **options).get()
        if name == "clear":
            changes = dict.fromkeys(items_of(owner), MISSING)
        for key, value in changes.items():
            put(owner, key, value)
        return None
    entries = entries_of(owner)
    if name not in ("keys", "values", "items", "copy") or entries is None:
        raise gap(unfit(owner, f"The method `{name}` is not compiled for"))
    if name == "copy":
        like = (owner.kind, owner.factory) if type(owner) is Dict else ()
        return Dict(entries.copy(), *like)
    # A view is a snapshot, which goes stale when the dictionary changes.
    view = List(list(getattr(entries, name)()))
    view.may_be(*[owner] * (type(owner) is Dict))
    return view


def _value(owner: Any, name: str, key: Any, *default: Any) -> Any:
    if type(key) is Traced and memo(owner, key) is None:
        if name == "__contains__":
            return contains(key, tuple(items_of(owner)))
        if name == "get":
            return by_traced_key(owner, key, *default or [None])
    value = look_up(owner, key)
    if name == "__contains__":
        return value if type(value) is Opaque else value is not MISSING
    if value is not MISSING:
        if name == "pop":
            put(owner, key, MISSING)
        return value
    if name in ("__getitem__", "pop") and not default:
        raise Raised(KeyError, key)
    if name == "setdefault":
        put(owner, key, *default or [None])
    return default[0] if default else None
