"""Calls: the user's functions are interpreted, and those of libraries looked up."""

import functools
import inspect
from collections.abc import Callable
from enum import EnumMeta
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from .. import foreign, library
from ..refusals import Raised, Refusal, Unsupported, gap
from .branches import Split, call, current
from .concrete import instead_of_call
from .decoding import Program
from .flow import Run
from .instructions import INSTRUCTIONS
from .iteration import Stream, items_of, special
from .names import DESCRIPTORS, is_library, package_of
from .reads import member
from .values import (
    END,
    MISSING,
    Array,
    Builtin,
    Dict,
    Error,
    Foreign,
    Function,
    Instance,
    Method,
    Mutable,
    Object,
    Partial,
    Record,
    describe,
)

# Each call takes some ten frames of Python's own stack, which holds a thousand.
_DEEPEST = 50
_CACHED = type(functools.lru_cache(print))
# The Python of libraries that is interpreted like the user's.
_FOLLOWED = (
    "collections.", "typing.", "numpy.polynomial.", "contextlib.suppress.",
    "contextlib.nullcontext.",
)  # fmt: skip
_STARRED = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


@functools.lru_cache(maxsize=512)
def _decoded(code: CodeType, line: int) -> tuple[Program, list]:
    program = Program(code)
    return program, [(INSTRUCTIONS[name], x) for name, x in program.instructions]


def dispatch(function: Any, args: tuple, options: dict) -> Any:
    """Call a stand-in. Results that cannot be merged come as a `Split`."""
    trace = current()
    branch, writes = trace.branch, trace.writes
    try:
        return _dispatch(function, args, options)
    except Exception as error:
        # Half a call may have changed what the real one would be given.
        is_spoilt = trace.writes != writes and any(
            isinstance(x, Mutable | Array) for x in (*args, *options.values())
        )
        if is_spoilt or trace.branch is not branch:
            raise
        return instead_of_call(error, function, args, options)


def _dispatch(function: Any, args: tuple, options: dict) -> Any:
    kind = type(function)
    if kind is Function:
        return _interpret(function, args, options)
    if kind is Partial:
        return dispatch(
            function.function, function.args + args, function.options | options
        )
    if kind is Builtin:
        return function.run(*args, **options)
    if kind is Method:
        return library.call_method(function.owner, function.name, args, options)
    if kind is Foreign:
        return foreign.apply(function.value, args, options)
    if kind in DESCRIPTORS:
        return library.call_slot(function, args, options)
    if isinstance(function, type):
        return _construct(function, args, options)
    if kind is FunctionType and _is_followed(function):
        return _interpret(current().outside.function(function), args, options)
    if is_library(function):
        return library.call_function(function, args, options)
    return _call_object(function, args, options)


def _is_followed(function: FunctionType) -> bool:
    name = f"{function.__globals__.get('__name__')}.{function.__qualname__}"
    return name.startswith(_FOLLOWED) and not library.knows(function)


def _call_object(function: Any, args: tuple, options: dict) -> Any:
    outside = current().outside
    value = function.value if type(function) is Object else None
    if type(value) is _CACHED:
        current().approximate("It calls a function that has a cache.")
        return dispatch(outside.get("attribute", value, "__wrapped__"), args, options)
    if type(value) is np.vectorize:
        return library.vectorized(function, args, options)
    if package_of(value) == "numba":
        return _call_numba(value, args, options)
    if package_of(value) in ("numpy", "scipy"):
        return library.call_method(function, "__call__", args, options)
    method = special(function, "__call__")
    if method is MISSING:
        unknown = Unsupported(f"It calls {describe(function)}, which is not known.")
        raise gap(unknown, type(value).__module__ == "builtins")
    return dispatch(method, (function, *args), options)


def _call_numba(compiled: Any, args: tuple, options: dict) -> Any:
    trace = current()
    function = trace.outside.get("attribute", compiled, "__wrapped__", False)
    types = str(getattr(compiled, "signatures", None) or getattr(compiled, "types", ""))
    if function is MISSING or any(x in types for x in ("float32", "complex64", "->f")):
        raise Unsupported("Only Numba's functions of doubles are compiled.")
    trace.approximate("It calls Numba, whose rules are not Python's.")
    before, trace.strict_division = trace.strict_division, True
    try:
        if hasattr(compiled, "py_func"):
            return call(function, *args, **options)
        return library.map_entries(function, args, options)
    finally:
        trace.strict_division = before


def _construct(kind: type, args: tuple, options: dict) -> Any:
    if issubclass(kind, BaseException):
        if type(member(kind, "__init__")) is FunctionType:
            current().effect("makes an exception that has a constructor")
        return Error(Raised(kind, args[0] if args and type(args[0]) is str else ""))
    if kind is SimpleNamespace and not args:
        return Instance(kind, Dict(dict(options)))
    outside = current().outside
    if type(kind) is EnumMeta and len(args) == 1 and type(args[0]) in (int, float, str):
        members = (x for x in items_of(kind) if x.value._value_ == args[0])
        if (found := next(members, None)) is not None:
            return found
    is_plain = member(type(kind), "__call__") is vars(type)["__call__"]
    if is_plain and tuple in kind.__bases__ and hasattr(kind, "_fields"):
        fields = inspect.signature(kind).bind(*args, **options)
        defaults = outside.entries(outside.log.read("member", kind, "_field_defaults"))
        return Record.of(kind, ((defaults | fields.arguments)[x] for x in kind._fields))
    if (
        not is_plain
        or member(kind, "__new__") is not object.__new__
        or library.owns(kind)
    ):
        return library.call_function(kind, args, options)
    for name in ("__del__", "__getattribute__"):
        if member(kind, name) is not member(object, name):
            raise Unsupported(f"The class `{kind.__name__}` defines `{name}`.")
    instance = Instance(kind, Dict({}))
    call(outside.get("member", kind, "__init__"), instance, *args, **options)
    return instance


def _defaults(function: Function) -> tuple:
    if function.original is None:
        return function.defaults
    return current().outside.get("attribute", function.original, "__defaults__") or ()


def _keyword_defaults(function: Function) -> dict:
    if function.original is None:
        return function.keyword_defaults
    outside = current().outside
    return outside.entries(
        outside.log.read("attribute", function.original, "__kwdefaults__") or {}
    )


def _bind(function: Function, args: tuple, options: dict) -> list:
    """Return the values of a function's parameters."""
    code = function.code
    count, total = code.co_argcount, code.co_argcount + code.co_kwonlyargcount
    names, extra = code.co_varnames[:total], {}
    values = [*args[:count], *[MISSING] * (total - min(len(args), count))]
    for name, value in options.items():
        if name not in names[code.co_posonlyargcount :]:
            extra[name] = value
        elif values[names.index(name)] is MISSING:
            values[names.index(name)] = value
        else:
            raise Raised(TypeError, f"multiple values for `{name}`")
    for i in (i for i, value in enumerate(values) if value is MISSING):
        values[i] = _default(function, i)
    for flag, rest in (
        (inspect.CO_VARARGS, args[count:]),
        (inspect.CO_VARKEYWORDS, extra),
    ):
        if code.co_flags & flag:
            values.append(Dict(extra) if rest is extra else rest)
        elif rest:
            raise Raised(TypeError, f"`{code.co_name}` is given too many arguments")
    return values


def _default(function: Function, position: int) -> Any:
    code = function.code
    name, from_end = code.co_varnames[position], code.co_argcount - position
    if from_end <= 0:
        value = _keyword_defaults(function).get(name, MISSING)
    else:
        defaults = _defaults(function)
        value = defaults[-from_end] if from_end <= len(defaults) else MISSING
    if value is MISSING:
        raise Raised(TypeError, f"`{code.co_name}` is missing the argument `{name}`")
    return value


def _interpret(function: Function, args: tuple, options: dict) -> Any:
    code = function.code
    program, steps = _decoded(code, code.co_firstlineno)
    is_simple = not (options or code.co_flags & _STARRED or code.co_kwonlyargcount)
    if is_simple and len(args) == code.co_argcount:
        variables = list(args)
    else:
        variables = _bind(function, args, options)
    unset = len(program.variables) - len(variables) - len(function.cells)
    variables += [MISSING] * unset + list(function.cells)
    if code.co_flags & inspect.CO_GENERATOR:
        return Generator(function, variables)
    return _finish(Run(function, program, steps, variables))


def _finish(run: Run) -> Any:
    trace = run.trace
    if len(trace.runs) >= _DEEPEST:
        raise Refusal("Its calls are nested too deeply.")
    trace.runs.append(run)
    try:
        outcomes = run.finish()
    finally:
        trace.runs.pop()
    if len(outcomes) > 1:
        raise Split(outcomes)
    trace.branch = outcomes[0].branch
    return outcomes[0].stack[0]


class Generator(Stream):
    """A generator. Its content is its suspended frame, or None once it has ended."""

    __slots__ = ("_function",)

    def __init__(self, function: Function, variables: list) -> None:
        super().__init__(lambda _: END)
        self._function = function
        # The position is a string, so that two of them are not merged as numbers.
        self.set(("0", (), tuple(variables)))

    def next(self) -> Any:
        """Run to the next ``yield``."""
        return self.next_or(END)

    def next_or(self, default: Any) -> Any:
        """Run to the next ``yield``, or else give `default`, on each branch."""

        def suspend(run: Run, item: Any) -> None:
            self.set((str(run.pc), tuple(run.stack), run.needed(run.variables, run.pc)))
            run.leave(item)

        return self._resume(suspend, default)

    def drain(self, take: Callable[[Any], None]) -> None:
        """Run to the end, also past items that there are on some branches only."""
        self._resume(lambda _, item: take(item), END)

    def _resume(self, on_yield: Callable[[Run, Any], None], default: Any) -> Any:
        frame, code = self.get(), self._function.code
        if frame is None:
            return super().next_or(default) if default is MISSING else default
        self.set(None)
        pc, stack, variables = frame
        run = Run(self._function, *_decoded(code, code.co_firstlineno), list(variables))
        run.pc, run.stack = int(pc), list(stack)
        run.on_yield, run.exhausted = functools.partial(on_yield, run), default
        try:
            return _finish(run)
        except Split:
            raise Refusal("The number of items depends on the state or on t.") from None
