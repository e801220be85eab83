"""What each instruction of `bytecode` does to the running frame."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from ..arithmetic.traced import Traced
from ..refusals import Raised, Refusal, gap
from . import attributes, indexing, operators, patterns
from .branches import Split, call
from .concrete import ask
from .decoding import Jump
from .flow import TOO_LARGE, Run
from .iteration import (
    Cursor,
    Perhaps,
    checked_key,
    cursor,
    entries_of,
    items_of,
    special,
)
from .scopes import IN_FRAME
from .values import (
    CONSTANTS,
    END,
    MISSING,
    TEXT,
    Builtin,
    Cell,
    Dict,
    Error,
    Function,
    List,
    Marker,
    Method,
    Opaque,
    describe,
)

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


def _on_stack(name: str, count: int, function: Callable) -> None:
    """Define an instruction that replaces `count` values by a function of them."""

    def instruction(run: Run, _: Any) -> None:
        run.stack.append(function(*_take(run, count)))

    INSTRUCTIONS[name] = instruction


def _building(name: str, width: int, function: Callable) -> None:
    """Define an instruction that makes one value of a stated number of items."""

    def instruction(run: Run, count: int) -> None:
        run.stack.append(function(_take(run, width * count)))

    INSTRUCTIONS[name] = instruction


def _dictionary(keys: Any, values: list) -> Dict:
    return Dict(dict(zip(map(checked_key, keys), values, strict=True)))


_on_stack("binary_subscr", 2, indexing.get_item)
_on_stack("unary_not", 1, lambda x: operators.negation(operators.truth_of(x)))
_on_stack("to_bool", 1, operators.truth_of)
_on_stack("get_iter", 1, cursor)
_on_stack("list_to_tuple", 1, lambda x: tuple(x.get()))
_on_stack("load_super", 3, lambda _, kind, owner: attributes.Super(kind, owner))
_building("build_tuple", 1, tuple)
_building("build_list", 1, List)
_building("build_set", 1, lambda items: frozenset(map(checked_key, items)))
_building("build_map", 2, lambda items: _dictionary(items[::2], items[1::2]))
_building("build_slice", 1, lambda items: slice(*items))
_building("build_string", 1, lambda items: TEXT if TEXT in items else "".join(items))


@_instruction
def _refuse(run: Run, opcode: str) -> None:
    raise gap(Refusal(f"This statement is not compiled ({opcode})."))


@_instruction
def _push(run: Run, value: Any) -> None:
    run.stack.append(value)


@_instruction
def _push_null(run: Run, _: None) -> None:
    run.stack.append(NULL)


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
def _load_attr(run: Run, name: str) -> None:
    run.stack[-1] = attributes.get_attribute(run.stack[-1], name)


@_instruction
def _store_attr(run: Run, name: str) -> None:
    value, owner = _take(run, 2)
    attributes.set_attribute(owner, name, value)


@_instruction
def _store_subscr(run: Run, _: None) -> None:
    value, owner, index = _take(run, 3)
    indexing.set_item(owner, index, value)


@_instruction
def _delete_subscr(run: Run, _: None) -> None:
    indexing.delete_item(*_take(run, 2))


@_instruction
def _import_name(run: Run, name: str) -> None:
    level, wanted = _take(run, 2)
    if level:
        raise Refusal("It has a relative import. Move that outside the function.")
    module = attributes.imported_module(name)
    run.stack.append(
        module if wanted else attributes.imported_module(name.partition(".")[0])
    )


@_instruction
def _import_from(run: Run, name: str) -> None:
    run.stack.append(attributes.get_attribute(run.stack[-1], name))


@_instruction
def _binary(run: Run, function: Callable) -> None:
    stack = run.stack
    b = stack.pop()
    stack[-1] = operators.binary(function, stack[-1], b)


@_instruction
def _in_place(run: Run, function: Callable) -> None:
    b = run.stack.pop()
    run.stack[-1] = operators.in_place(function, run.stack[-1], b)


@_instruction
def _unary(run: Run, function: Callable) -> None:
    run.stack[-1] = operators.unary(function, run.stack[-1])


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
def _list_extend(run: Run, depth: int) -> None:
    items = items_of(run.stack.pop())
    run.stack[-depth].edit().extend(items)


@_instruction
def _set_update(run: Run, depth: int) -> None:
    items = items_of(run.stack.pop())
    run.stack[-depth] |= frozenset(map(checked_key, items))


@_instruction
def _map_add(run: Run, depth: int) -> None:
    key, value = _take(run, 2)
    run.stack[-depth].edit()[checked_key(key)] = value


@_instruction
def _dict_update(run: Run, depth: int) -> None:
    source = run.stack.pop()
    entries = entries_of(ask(dict, source) if type(source) is Opaque else source)
    if entries is None:
        raise Refusal("Only dictionaries can be unpacked with `**`.")
    run.stack[-depth].edit().update(entries)


@_instruction
def _dict_merge(run: Run, depth: int) -> None:
    if type(run.stack[-1]) is Opaque:
        run.stack[-1] = ask(dict, run.stack[-1])
    if run.stack[-depth - 1].get().keys() & (entries_of(run.stack[-1]) or {}).keys():
        raise Raised(TypeError, "multiple values for a keyword argument")
    _dict_update(run, depth)


@_instruction
def _unpack_sequence(run: Run, count: int) -> None:
    items = items_of(run.stack.pop())
    if len(items) != count:
        raise Raised(ValueError, f"{len(items)} values to unpack, expected {count}")
    run.stack += reversed(items)


@_instruction
def _unpack_ex(run: Run, counts: int) -> None:
    items, (after, before) = items_of(run.stack.pop()), divmod(counts, 256)
    end = len(items) - after
    if end < before:
        raise Raised(ValueError, "not enough values to unpack")
    run.stack += reversed([*items[:before], List(items[before:end]), *items[end:]])


@_instruction
def _format_value(run: Run, flags: int) -> None:
    style = run.stack.pop() if flags & 4 else ""
    value = run.stack.pop()
    if isinstance(value, CONSTANTS) and style is not TEXT:
        converted = (lambda x: x, str, repr, ascii)[flags & 3](value)
        run.stack.append(format(converted, style))
    else:
        run.stack.append(TEXT)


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
            raise Refusal(TOO_LARGE)
    item, leftovers = old.at(old.position), (None,) * jump.leftovers
    if item is END:
        run.stack += leftovers
        run.jump(jump.target)
        return
    if type(item) is Perhaps:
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
    args = items_of(run.stack.pop())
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


@_instruction
def _raise_varargs(run: Run, count: int) -> None:
    if not count:
        raise next(x for x in reversed(run.stack) if type(x) is Error).raised
    error = _take(run, count)[0]
    raise error.raised if type(error) is Error else Raised(error)


@_instruction
def _reraise(run: Run, _: int) -> None:
    raise run.stack.pop().raised


@_instruction
def _push_exc_info(run: Run, _: None) -> None:
    # Python saves the previous exception here. A bare `raise` finds this one instead.
    run.stack.append(run.stack[-1])


@_instruction
def _check_exc_match(run: Run, _: None) -> None:
    kinds = run.stack.pop()
    run.stack.append(issubclass(run.stack[-1].raised.kind, kinds))


@_instruction
def _before_with(run: Run, _: None) -> None:
    manager = run.stack.pop()
    if type(manager) is Marker or special(manager, "__exit__") is not MISSING:
        leave, enter = (
            attributes.get_attribute(manager, f"__{x}__") for x in ("exit", "enter")
        )
        run.stack += [leave, call(enter)]
        return
    if not run.trace.calls_unknown:
        raise Refusal(f"`with` is not compiled for {describe(manager)}.")
    block = ask(ExitStack)
    leave = Builtin(lambda *_: ask(ExitStack.close, block))
    run.stack += [leave, ask(ExitStack.enter_context, block, manager)]


@_instruction
def _with_except_start(run: Run, depth: int) -> None:
    leave = run.stack[-depth]
    if type(leave) is not Method or type(leave.owner) is not Marker:
        raise Refusal("An exception that leaves a `with` block is not compiled.")
    run.stack.append(False)


@_instruction
def _get_len(run: Run, _: None) -> None:
    run.stack.append(call(len, run.stack[-1]))


@_instruction
def _match_sequence(run: Run, _: None) -> None:
    run.stack.append(patterns.is_sequence(run.stack[-1]))


@_instruction
def _match_mapping(run: Run, _: None) -> None:
    run.stack.append(call(isinstance, run.stack[-1], Mapping))


@_instruction
def _match_keys(run: Run, _: None) -> None:
    run.stack.append(patterns.values(*run.stack[-2:]))


@_instruction
def _match_class(run: Run, count: int) -> None:
    run.stack.append(patterns.fields(count, *_take(run, 3)))
