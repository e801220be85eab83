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
    stack = _Stack()
    for i, (op, x) in enumerate(steps):
        used = stack.pop(None) if i and program.joins[i - 1] == i else []
        if op in ("load_fast", "load_deref", "load_global"):
            name = x if op == "load_global" else names[x]
            local = op != "load_global" and name == variable
            stack.values.append(_TIME if local else None if name in stored else (name,))
        elif op == "call_with_names":
            used += stack.pop(1) + stack.call(stack.pop(x), steps[i - 1].argument)
        else:
            used += stack.apply(op, x)
        if op == "refuse" or _holds_time(used):
            return None
    return stack.calls


class _Stack:
    """The top of the stack: markers, paths to callees, lists of arguments, or None.

    Each method returns the values that it has used, other than the time in `calls`.
    """

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.calls: list[_Call] = []

    def pop(self, count: int | None) -> list[Any]:
        values = self.values
        count = len(values) if count is None else count
        return [values.pop() if values else None for _ in range(count)][::-1]

    def apply(self, op: str, x: Any) -> list[Any]:
        values, used = self.values, []
        if op == "push_null":
            values.append(_NULL)
        elif op == "load_attr" and values and type(values[-1]) is tuple:
            values[-1] += (x,)
        elif op == "build_list":
            values.append(self.pop(x))
        elif op in ("list_extend", "dict_merge", "list_to_tuple"):
            # What is unpacked behind the time does not move it.
            used = self.pop(op != "list_to_tuple")
        elif op == "call":
            used = self.call(self.pop(x))
        elif op == "call_unpacked":
            arguments, *used = self.pop(1 + x)
            listed = type(arguments) is list
            used += self.call(arguments) if listed else [arguments, *self.call([])]
        elif op in _OPERANDS and not (op == "build_map" and x):
            used = self.pop(x if _OPERANDS[op] is None else _OPERANDS[op])
            values.append(None)
        else:
            used = self.pop(None)
        return used

    def call(self, arguments: list[Any], keywords: tuple[str, ...] = ()) -> list[Any]:
        used = first, second = self.pop(2)
        callee = second if first is _NULL else first if second is _NULL else None
        places = [*range(len(arguments) - len(keywords)), *keywords]
        for place, value in zip(places, arguments, strict=True):
            if value is _TIME and type(callee) is tuple:
                self.calls.append(_Call(callee, place))
            else:
                used.append(value)
        self.values.append(None)
        return used


def _holds_time(value: Any) -> bool:
    return value is _TIME or (type(value) is list and any(map(_holds_time, value)))
