"""What each instruction of `bytecode` does to the running frame."""

import importlib.util
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..arithmetic.traced import Traced
from ..objects import attributes, indexing, operators
from ..objects.attributes import get_attribute, set_attribute
from ..objects.iteration import Conditional, Cursor, cursor, unpacked
from ..objects.values import (
    END,
    MISSING,
    Builtin,
    Cell,
    Dict,
    Function,
    Instance,
    List,
    Marker,
    Opaque,
    unfit,
)
from ..refusals import Raised, TooLong, gap
from ..trace import Split, call
from . import patterns
from .decoding import Jump
from .flow import Run
from .scopes import IN_FRAME

NULL = Marker("an empty slot")
# After this many turns, the cost of a whole loop is clear enough to refuse it early.
_SAMPLED_TURNS = 64

INSTRUCTIONS: dict[str, Callable[[Run, Any], None]] = {}


def _instruction(function: Callable[[Run, Any], None]) -> Callable[[Run, Any], None]:
    INSTRUCTIONS[function.__name__.lstrip("_")] = function
    return function


def _take(run: Run, count: int) -> list:
    start = len(run.stack) - count
    items = run.stack[start:]
    del run.stack[start:]
    return items


def _replacing(count: int, function: Callable) -> Callable[[Run, Any], None]:
    """Replace the top `count` values by a function of them and of the argument."""
    return lambda run, x: run.stack.append(function(*_take(run, count), x))


def _consuming(count: int, function: Callable) -> Callable[[Run, Any], None]:
    """Hand the top `count` values, and the argument, to a function."""
    return lambda run, x: function(*_take(run, count), x)


def _peeking(count: int, function: Callable) -> Callable[[Run, Any], None]:
    """Push a function of the top `count` values and of the argument."""
    return lambda run, x: run.stack.append(function(*run.stack[-count:], x))


def _building(width: int, function: Callable) -> Callable[[Run, Any], None]:
    """Make one value of a stated number of items."""
    return lambda run, count: run.stack.append(function(_take(run, width * count)))


def _adding(method: Any) -> Callable[[Run, Any], None]:
    """Add the top value to a container at a stated depth below it."""
    return lambda run, depth: call(method, run.stack[-depth - 1], run.stack.pop())


def _dictionary(keys: Any, values: list) -> Any:
    return call(dict, tuple(zip(keys, values, strict=True)))


INSTRUCTIONS |= {
    "unary": _replacing(1, lambda x, function: operators.unary(function, x)),
    "in_place": _replacing(
        2, lambda a, b, function: operators.in_place(function, a, b)
    ),
    "unary_not": _replacing(1, lambda x, _: operators.negation(operators.truth_of(x))),
    "to_bool": _replacing(1, lambda x, _: operators.truth_of(x)),
    "get_iter": _replacing(1, lambda x, _: cursor(x)),
    "list_to_tuple": _replacing(1, lambda x, _: call(tuple, x)),
    "binary_subscr": _replacing(2, lambda x, i, _: indexing.get_item(x, i)),
    "store_subscr": _consuming(3, lambda new, x, i, _: indexing.set_item(x, i, new)),
    "delete_subscr": _consuming(2, lambda x, i, _: indexing.delete_item(x, i)),
    "load_attr": _replacing(1, get_attribute),
    "store_attr": _consuming(2, lambda new, x, name: set_attribute(x, name, new)),
    "delete_attr": _consuming(1, lambda x, name: set_attribute(x, name, MISSING)),
    "load_super": _replacing(3, lambda _, kind, x, __: attributes.Super(kind, x)),
    "import_from": _peeking(1, get_attribute),
    "build_tuple": _building(1, tuple),
    "build_list": _building(1, List),
    "build_set": _building(1, lambda items: call(set, tuple(items))),
    "build_map": _building(2, lambda items: _dictionary(items[::2], items[1::2])),
    "build_slice": _building(1, lambda items: slice(*items)),
    "build_string": _building(1, lambda items: call(str.join, "", tuple(items))),
    "list_extend": _adding(list.extend),
    "set_update": _adding(set.update),
    "dict_update": _adding(dict.update),
    "push_null": lambda run, _: run.stack.append(NULL),
    # Python saves the previous exception here. A bare `raise` finds this one instead.
    "push_exc_info": _peeking(1, lambda error, _: error),
    "get_len": _peeking(1, lambda x, _: call(len, x)),
    "match_sequence": _peeking(1, lambda x, _: patterns.is_sequence(x)),
    "match_mapping": _peeking(1, lambda x, _: call(isinstance, x, Mapping)),
    "match_keys": _peeking(2, lambda x, keys, _: patterns.values(x, keys)),
    "match_class": _replacing(3, patterns.fields),
}


@_instruction
def _refuse(run: Run, opcode: str) -> None:
    raise gap(f"This statement is not compiled ({opcode}).")


@_instruction
def _push(run: Run, value: Any) -> None:
    run.stack.append(value)


@_instruction
def _pop(run: Run, count: int) -> None:
    del run.stack[-count:]


@_instruction
def _copy(run: Run, depth: int) -> None:
    run.stack.append(run.stack[-depth])


@_instruction
def _swap(run: Run, depth: int) -> None:
    run.stack[-1], run.stack[-depth] = run.stack[-depth], run.stack[-1]


@_instruction
def _load_fast(run: Run, index: int) -> None:
    value = run.variables[index]
    if value is MISSING:
        raise Raised(UnboundLocalError, run.program.variables[index])
    run.stack.append(value)


@_instruction
def _load_fast_and_clear(run: Run, index: int) -> None:
    run.stack.append(run.variables[index])
    run.variables[index] = MISSING


@_instruction
def _store_fast(run: Run, index: int) -> None:
    run.variables[index] = run.stack.pop()


@_instruction
def _delete_fast(run: Run, index: int) -> None:
    _load_fast(run, index)
    run.stack.pop()
    run.variables[index] = MISSING


@_instruction
def _make_cell(run: Run, index: int) -> None:
    run.variables[index] = Cell(run.variables[index])


@_instruction
def _load_deref(run: Run, index: int) -> None:
    value = run.variables[index].get()
    if value is MISSING:
        raise Raised(NameError, run.program.variables[index])
    run.stack.append(value)


@_instruction
def _store_deref(run: Run, index: int) -> None:
    run.variables[index].set(run.stack.pop())


@_instruction
def _load_global(run: Run, name: str) -> None:
    run.stack.append(attributes.get_global(run.function.namespace, name))


@_instruction
def _load_name(run: Run, name: str) -> None:
    values = (indexing.look_up(scope, name) for scope in run.function.scopes)
    value = next((x for x in values if x is not MISSING), MISSING)
    if value is MISSING:
        value = attributes.get_global(run.function.namespace, name)
    run.stack.append(value)


@_instruction
def _store_global(run: Run, name: str) -> None:
    run.trace.outside.cell("item", run.function.namespace, name).set(run.stack.pop())


@_instruction
def _import_name(run: Run, name: str) -> None:
    level, wanted = _take(run, 2)
    if level:
        package = run.function.namespace["__package__"]
        name = importlib.util.resolve_name("." * level + name, package)
    module = attributes.imported_module(name)
    run.stack.append(
        module if wanted else attributes.imported_module(name.partition(".")[0])
    )


@_instruction
def _binary(run: Run, function: Callable) -> None:
    stack = run.stack
    b = stack.pop()
    stack[-1] = operators.binary(function, stack[-1], b)


@_instruction
def _is_op(run: Run, negated: int) -> None:
    same = operators.is_same(*_take(run, 2))
    run.stack.append(operators.negation(same) if negated else same)


@_instruction
def _contains_op(run: Run, negated: int) -> None:
    found = operators.contains(*_take(run, 2))
    run.stack.append(operators.negation(found) if negated else found)


@_instruction
def _build_const_key_map(run: Run, count: int) -> None:
    *values, keys = _take(run, count + 1)
    run.stack.append(_dictionary(keys, values))


@_instruction
def _list_append(run: Run, depth: int) -> None:
    item = run.stack.pop()
    run.stack[-depth].edit().append(item)


@_instruction
def _map_add(run: Run, depth: int) -> None:
    key, value = _take(run, 2)
    indexing.set_item(run.stack[-depth], key, value)


@_instruction
def _dict_merge(run: Run, depth: int) -> None:
    source = call(dict, run.stack.pop())
    if type(source) is not Dict:
        raise unfit(source, "`**` cannot take")
    if run.stack[-depth].get().keys() & source.get().keys():
        raise Raised(TypeError, "multiple values for a keyword argument")
    run.stack[-depth].edit().update(source.get())


@_instruction
def _unpack_sequence(run: Run, count: int) -> None:
    items = unpacked(run.stack.pop(), count)
    if len(items) != count:
        raise Raised(ValueError, f"{len(items)} values to unpack, expected {count}")
    run.stack += reversed(items)


@_instruction
def _unpack_ex(run: Run, counts: int) -> None:
    after, before = divmod(counts, 256)
    items = unpacked(run.stack.pop(), before + after + 1)
    end = len(items) - after
    if end < before:
        raise Raised(ValueError, "not enough values to unpack")
    run.stack += reversed([*items[:before], List(items[before:end]), *items[end:]])


@_instruction
def _format_value(run: Run, flags: int) -> None:
    style = run.stack.pop() if flags & 4 else ""
    value = run.stack.pop()
    if flags & 3:
        value = call((str, repr, ascii)[(flags & 3) - 1], value)
    run.stack.append(call(format, value, style))


@_instruction
def _jump(run: Run, jump: Jump) -> None:
    run.jump(jump.target)


@_instruction
def _jump_if(run: Run, jump: Jump) -> None:
    test, trace = operators.truth_of(run.stack.pop()), run.trace
    known = trace.decided(test.re.ref) if isinstance(test, Traced) else test
    if known is not None:
        if known == jump.when:
            run.jump(jump.target)
        return
    assert isinstance(test, Traced)
    jumps = test.re.ref if jump.when else trace.opposite(test.re.ref)
    # A branch that can only raise is left to Python, with all that it does on the way.
    if not run.program.returns[jump.target]:
        trace.fail(jumps)
    elif not run.program.returns[run.pc]:
        trace.fail(trace.opposite(jumps))
        run.jump(jump.target)
    else:
        run.fork(jumps, jump.target)


@_instruction
def _for_iter(run: Run, jump: Jump) -> None:
    old = cursor(run.stack.pop())
    if old.position == _SAMPLED_TURNS:
        spent = old.budget - run.trace.budget
        if spent * (old.length - old.position) > run.trace.budget * old.position:
            raise TooLong
    item, leftovers = old.at(old.position), (None,) * jump.leftovers
    if item is END:
        run.stack += leftovers
        run.jump(jump.target)
        return
    if type(item) is Conditional:
        run.fork(run.trace.opposite(item.test.ref), jump.target, leftovers)
        item = item.item
    run.stack += [Cursor(old.at, old.position + 1, old.length, old.budget), item]


@_instruction
def _return_value(run: Run, _: None) -> None:
    if run.on_yield and run.exhausted is MISSING:
        raise Raised(StopIteration)
    run.leave(run.exhausted if run.on_yield else run.stack.pop())


@_instruction
def _yield_value(run: Run, _: None) -> None:
    item, run.stack[-1] = run.stack[-1], None
    assert run.on_yield is not None
    run.on_yield(item)


def _invoke(run: Run, args: list, options: dict) -> None:
    """Call what lies in the two slots below the arguments."""
    function, first = _take(run, 2)
    if function is NULL:
        function = first
    elif first is not NULL:
        args.insert(0, first)
    if function is super and not args:
        owner = run.variables[0]
        kind = run.variables[run.program.variables.index("__class__")].get()
        args = [kind, owner.get() if type(owner) is Cell else owner]
    if id(function) in IN_FRAME:
        function = Builtin(partial(IN_FRAME[id(function)], run))
    try:
        run.stack.append(run.trace.dispatch(function, tuple(args), options))
    except Split as split:
        run.split(split.outcomes)


@_instruction
def _call(run: Run, count: int) -> None:
    _invoke(run, _take(run, count), {})


@_instruction
def _call_with_names(run: Run, count: int) -> None:
    *args, names = _take(run, count + 1)
    start = count - len(names)
    _invoke(run, args[:start], dict(zip(names, args[start:], strict=True)))


@_instruction
def _call_unpacked(run: Run, has_options: bool) -> None:
    options: Any = run.stack.pop() if has_options else NULL
    args = unpacked(run.stack.pop(), 1)
    _invoke(run, args, {} if options is NULL else dict(options.get()))


@_instruction
def _make_function(run: Run, flags: int) -> None:
    run.stack[-1] = Function(run.stack[-1], run.function.namespace)
    for flag in (8, 4, 2, 1):
        if flags & flag:
            _set_function_attribute(run, flag)


@_instruction
def _set_function_attribute(run: Run, flag: int) -> None:
    value, function = _take(run, 2)
    if flag == 1:
        function.defaults = value
    elif flag == 2:
        function.keyword_defaults = value.get()
    elif flag == 8:
        function.cells = value
    run.stack.append(function)


def _raised(error: Any) -> Exception:
    error = call(error) if isinstance(error, type) else error
    if type(error) is not Instance:
        return unfit(error, "It raises")
    text = error.attributes.get()["args"]
    raised = Raised(error.kind, *[x for x in unpacked(text, 1)[:1] if type(x) is str])
    raised.instance = error
    return raised


def _is_exception(value: Any) -> bool:
    return type(value) is Instance and issubclass(value.kind, BaseException)


@_instruction
def _raise_varargs(run: Run, count: int) -> None:
    errors = _take(run, count) or filter(_is_exception, reversed(run.stack))
    raise _raised(next(iter(errors)))


@_instruction
def _check_exc_match(run: Run, _: None) -> None:
    kinds = run.stack.pop()
    run.stack.append(issubclass(run.stack[-1].kind, kinds))


@_instruction
def _before_with(run: Run, _: None) -> None:
    manager = run.stack.pop()
    leave, enter = (call(getattr, manager, f"__{x}__") for x in ("exit", "enter"))
    run.stack += [leave, call(enter)]


@_instruction
def _with_except_start(run: Run, depth: int) -> None:
    error = run.stack[-1]
    swallows = call(run.stack[-depth], error.kind, error, None)
    # Locks, files and the like let exceptions through.
    run.stack.append(False if type(swallows) is Opaque else swallows)
