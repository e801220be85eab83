"""Calls: the user's functions are interpreted, and those of libraries looked up."""

import contextlib
import functools
import inspect
import operator
import typing
from collections.abc import Callable
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from .. import library
from ..arithmetic.traced import Traced
from ..environment.names import DESCRIPTORS, is_inert, is_library, is_record, package_of
from ..objects.attributes import get_attribute
from ..objects.fallback import instead, is_exportable
from ..objects.iteration import Stream
from ..objects.values import (
    CONSTANTS,
    END,
    MISSING,
    Array,
    Builtin,
    Dict,
    Function,
    Instance,
    Method,
    Mutable,
    Object,
    Opaque,
    Partial,
    Record,
    class_of,
    fresh,
    member,
    special,
    unfit,
)
from ..refusals import Raised, Refusal, gap
from ..trace import Split, call, current
from .decoding import Program
from .flow import Run
from .instructions import INSTRUCTIONS

# Each call takes some ten frames of Python's own stack, which holds a thousand.
_DEEPEST = 50
_CACHED = type(functools.lru_cache(print))
# The Python of the standard library that is interpreted like the user's.
_FOLLOWED = {
    "abc", "collections", "contextlib", "dataclasses", "enum", "functools", "numbers",
    "statistics", "types", "unittest", "weakref",
}  # fmt: skip
_DATA = (*CONSTANTS, tuple, Traced, Array, Mutable, Instance)
_STARRED = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


@functools.lru_cache(maxsize=2048)
def _decoded(code: CodeType, line: int) -> tuple[Program, list]:
    program = Program(code)
    return program, [(INSTRUCTIONS[name], x) for name, x in program.instructions]


def dispatch(function: Any, args: tuple, options: dict) -> Any:
    """Call a stand-in. Results that cannot be merged come as a `Split`."""
    while type(function) is Partial:
        args, options = function.args + args, function.options | options
        function = function.function
    trace = current()
    branch = trace.branch
    try:
        return _dispatch(function, args, options)
    except (Split, Raised):
        raise
    except Exception as error:
        trace.branch = branch
        return instead(error, function, args, options)


def _dispatch(function: Any, args: tuple, options: dict) -> Any:
    kind = type(function)
    if kind is Function:
        return _interpret(function, args, options)
    if kind is Builtin:
        return function.run(*args, **options)
    if kind is Method:
        if function.name == "__new__" and isinstance(function.owner, type):
            return _allocate(function.owner, *args)
        return library.call_method(function.owner, function.name, args, options)
    if function is type.__call__:
        return _construct(args[0], args[1:], options)
    if kind in DESCRIPTORS:
        return library.call_slot(function, args, options)
    if isinstance(function, type):
        return _call_class(function, args, options)
    if is_library(function):
        return _call_library(function, args, options)
    return _call_object(function, args, options)


def _call_library(function: Any, args: tuple, options: dict) -> Any:
    """Call the imitation of a function, or else interpret its source."""
    trace = current()
    source = getattr(function, "_implementation", function)  # behind NumPy's dispatch
    is_python = type(source) is FunctionType
    if is_python and args and type(args[0]) is Object and is_inert(args[0].value):
        name = source.__name__
        if member(type(args[0].value), name) is function:
            return library.call_method(args[0], name, args[1:], options)
    is_followed = package_of(source) in _FOLLOWED or source is typing.cast
    if is_python and is_followed and not library.imitates(function):
        return _interpret(trace.outside.function(source), args, options)
    branch, reason = trace.branch, trace.reason
    try:
        return library.call_function(function, args, options)
    except Refusal:
        is_numpy = is_python and package_of(source) == "numpy"
        is_running = is_numpy and any(x.function.original is source for x in trace.runs)
        if not (is_numpy and library.is_pure(function)) or is_running:
            raise
        # If the source does not help, the reason is best given in the caller's terms.
        failures, declines, trace.declines = len(trace.failures), trace.declines, False
        try:
            with contextlib.suppress(Refusal, Raised):
                result = _interpret(trace.outside.function(source), args, options)
                if type(result) is not Opaque:
                    return result
        finally:
            trace.declines = declines
        trace.branch, trace.reason = branch, reason
        del trace.failures[failures:]
        raise


def _call_object(function: Any, args: tuple, options: dict) -> Any:
    trace = current()
    value = function.value if type(function) is Object else None
    if type(value) is _CACHED:
        trace.approximate("It calls a function that has a cache.")
        if trace.is_unconditional and is_exportable(args, options):
            raise gap("It calls a function that has a cache.")
        return dispatch(
            trace.outside.get("attribute", value, "__wrapped__"), args, options
        )
    if type(value) is np.vectorize:
        return library.vectorized(function, args, options)
    if type(value) in (operator.itemgetter, operator.attrgetter):
        trace.outside.log.read("identity", value, watch=False)
        return call(call(type(value), *fresh(value.__reduce__()[1])), *args)
    if package_of(value) == "numba":
        return _call_numba(value, args, options)
    if is_inert(value):
        return library.call_method(function, "__call__", args, options)
    if (method := special(function, "__call__")) is MISSING:
        if isinstance(function, _DATA) or (value is not None and not callable(value)):
            raise Raised(TypeError, "this object is not callable")
        refusal = unfit(function, "It calls native code, in")
        plain = package_of(value) in ("builtins", "operator")
        raise gap(refusal, plain or type(value).__module__ == "typing")
    return dispatch(method, (function, *args), options)


def _call_numba(compiled: Any, args: tuple, options: dict) -> Any:
    trace = current()
    function = trace.outside.get("attribute", compiled, "__wrapped__", False)
    types = str(getattr(compiled, "signatures", None) or getattr(compiled, "types", ""))
    if function is MISSING or any(x in types for x in ("float32", "complex64", "->f")):
        raise Refusal("Only Numba's functions of doubles are compiled.")
    trace.approximate("It calls Numba, whose rules are not Python's.")
    before, trace.strict_division = trace.strict_division, True
    try:
        if hasattr(compiled, "py_func"):
            return call(function, *args, **options)
        return library.map_entries(function, args, options)
    finally:
        trace.strict_division = before


def _call_class(kind: type, args: tuple, options: dict) -> Any:
    if kind is SimpleNamespace and not args:
        return Instance(kind, Dict(dict(options)))
    is_native = (
        type(member(kind, "__new__")) is not staticmethod
        and member(kind, "__new__") is not object.__new__
    )
    is_own = package_of(kind) in ("numpy", "scipy", "sympy", "numba") or is_record(kind)
    if (is_native or is_own) and not issubclass(kind, BaseException):
        return library.call_function(kind, args, options)
    if type(member(type(kind), "__call__")) is FunctionType:
        hook = current().outside.get("member", type(kind), "__call__")
        return dispatch(hook, (kind, *args), options)
    return _construct(kind, args, options)


def _construct(kind: type, args: tuple, options: dict) -> Any:
    """Do what ``type.__call__`` does."""
    if member(kind, "__del__") is not MISSING:
        current().effect(f"The class `{kind.__name__}` defines `__del__`.")
    made = call(get_attribute(kind, "__new__"), kind, *args, **options)
    if isinstance(made, Instance | Object) and issubclass(class_of(made), kind):
        call(get_attribute(class_of(made), "__init__"), made, *args, **options)
    return made


def _allocate(base: type, kind: type, *args: Any) -> Any:
    """Do what the ``__new__`` of a built-in class does."""
    if base is tuple:
        return Record.of(kind, call(tuple, *args))
    if base is not object and not issubclass(base, BaseException):
        raise gap(f"Making a `{kind.__name__}` is not compiled.")
    return Instance(kind, Dict({} if base is object else {"args": args}))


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
    if Opaque in map(type, args) and any(
        x.function.code is code for x in current().runs
    ):
        raise gap("It recurses on what is not known.")  # which would never end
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
