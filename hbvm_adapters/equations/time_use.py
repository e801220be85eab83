"""Whether a function that is not traced can depend on time.

The answer comes from its bytecode, and errs towards yes. A function ignores its
argument if all that it does with it is to pass it on to others that do.
"""

import functools
import inspect
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

# Wrappers that are nested more deeply than this may be recursive.
_DEEPEST = 8
# The instructions that may come between the time and the call that takes it, and how
# many values each takes to make one. None means as many as its argument says.
_OPERANDS = {
    "push": 0,
    "unary": 1,
    "load_attr": 1,
    "binary": 2,
    "binary_subscr": 2,
    "build_slice": None,
    "build_tuple": None,
    "build_map": 0,
}
_TIME, _NULL = object(), object()


class _Call(NamedTuple):
    """A call that is given the time: a name and attributes of it, and where."""

    callee: tuple[str, ...]
    argument: int | str


def ignores_time(function: Any, argument: int | str = 0, depth: int = _DEEPEST) -> bool:
    """Tell whether a function surely never looks at an argument, by place or name."""
    bound: list[Any] = []
    given: dict[str, Any] = {}
    while type(function) is not FunctionType:
        if type(function) is functools.partial:
            bound, given = [*function.args, *bound], function.keywords | given
            function = function.func
        elif type(function) is MethodType:
            function, bound = function.__func__, [function.__self__, *bound]
        elif type(call := _attribute(type(function), "__call__")) is FunctionType:
            function, bound = call, [function, *bound]
        else:
            return False
    code = function.__code__
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    if isinstance(argument, int):
        if len(bound) + argument >= code.co_argcount:
            return False
        argument = names[len(bound) + argument]
    if argument not in names or (calls := _calls(code, argument)) is None or not depth:
        return False
    known = dict(zip(names[: code.co_argcount], bound, strict=False)) | given
    # SciPy's closure for `args` holds the function as a default.
    if str(function.__module__).startswith("scipy.") and function.__defaults__:
        known[names[code.co_argcount - 1]] = function.__defaults__[-1]
    return all(
        ignores_time(_resolve(function, known, call.callee), call.argument, depth - 1)
        for call in calls
    )


def _attribute(owner: Any, name: str) -> Any:
    """Look an attribute up without running any code; None if that would take some."""
    if isinstance(owner, ModuleType):
        return vars(owner).get(name)
    value = inspect.getattr_static(owner, name, None)
    if isinstance(value, staticmethod):
        return value.__func__
    if isinstance(owner, type) or value is not getattr(type(owner), name, None):
        return value
    return MethodType(value, owner) if type(value) is FunctionType else None


def _resolve(function: FunctionType, known: dict, callee: tuple[str, ...]) -> Any:
    """Find what a name and its attributes stand for in a function, or None."""
    code, (name, *attributes) = function.__code__, callee
    if name in code.co_freevars and function.__closure__:
        try:
            value = function.__closure__[code.co_freevars.index(name)].cell_contents
        except ValueError:
            return None
    elif name in code.co_varnames + code.co_cellvars:
        value = known.get(name)
    else:
        value = function.__globals__.get(name)
    return functools.reduce(_attribute, attributes, value)


@functools.lru_cache(maxsize=256)
def _calls(code: CodeType, variable: str) -> list[_Call] | None:
    """List the calls that a variable is passed to; None if it has any other use."""
    from ..compiler.bytecode.decoding import Program
    from ..compiler.refusals import Refusal

    try:
        program = Program(code)
    except Refusal:
        return None
    names, steps = program.variables, program.instructions
    stored = {names[x] for op, x in steps if op in ("store_fast", "store_deref")}
    if program.shows_variables or variable in {*code.co_cellvars, *stored}:
        return None
    # Of the top of the stack: markers, paths to callees, and lists of arguments.
    stack: list[Any] = []
    calls: list[_Call] = []

    def pop(count: int) -> list[Any]:
        return [stack.pop() if stack else None for _ in range(count)][::-1]

    for i, (op, x) in enumerate(steps):
        used = pop(len(stack)) if i and program.joins[i - 1] == i else []
        if op in ("load_fast", "load_deref", "load_global"):
            name = x if op == "load_global" else names[x]
            local = op != "load_global" and name == variable
            stack.append(_TIME if local else None if name in stored else (name,))
        elif op == "push_null":
            stack.append(_NULL)
        elif op == "load_attr" and stack and type(stack[-1]) is tuple:
            stack[-1] += (x,)
        elif op == "build_list":
            stack.append(pop(x))
        elif op in ("list_extend", "dict_merge", "list_to_tuple"):
            # What is unpacked behind the time does not move it.
            used += pop(op != "list_to_tuple")
        elif op in ("call", "call_with_names", "call_unpacked"):
            keywords = steps[i - 1].argument if op == "call_with_names" else ()
            used += pop(x if op == "call_unpacked" else op == "call_with_names")
            arguments = pop(1)[0] if op == "call_unpacked" else pop(x)
            if type(arguments) is not list:
                used, arguments = [*used, arguments], []
            first, second = pop(2)
            callee = second if first is _NULL else first if second is _NULL else None
            places = [*range(len(arguments) - len(keywords)), *keywords]
            for place, value in zip(places, arguments, strict=True):
                if value is _TIME and type(callee) is tuple:
                    calls.append(_Call(callee, place))
                else:
                    used.append(value)
            used += [first, second]
            stack.append(None)
        elif op in _OPERANDS and not (op == "build_map" and x):
            count = _OPERANDS[op]
            used += pop(x if count is None else count)
            stack.append(None)
        else:
            used += pop(len(stack))
        if op == "refuse" or _holds_time(used):
            return None
    return calls


def _holds_time(value: Any) -> bool:
    return value is _TIME or (type(value) is list and any(map(_holds_time, value)))
