"""The built-in functions that look at the variables of their caller."""

import functools
from collections.abc import Callable
from types import CodeType
from typing import Any

from ..objects.iteration import entries_of, is_mapping
from ..objects.values import MISSING, Cell, Dict, Function, Object
from ..refusals import Refusal
from ..trace import call
from .flow import Run


def _globals(run: Run) -> Any:
    return run.trace.outside.wrap(run.function.namespace)


def _locals(run: Run) -> Any:
    if run.function.scopes or not run.program.shows_variables:
        raise Refusal("The local variables are not known here.")
    values = (x.get() if type(x) is Cell else x for x in run.variables)
    pairs = zip(run.program.variables, values, strict=True)
    return Dict({name: value for name, value in pairs if value is not MISSING})


@functools.lru_cache(maxsize=256)
def _compiled(expression: str) -> CodeType:
    return compile(expression.lstrip(" \t"), "<string>", "eval")


def _eval(run: Run, source: Any, outer: Any = None, inner: Any = None) -> Any:
    code = source.value if type(source) is Object else source
    code = _compiled(code) if type(code) is str else code
    if type(code) is not CodeType or code.co_name != "<module>":
        raise Refusal("`eval` is compiled only for a known expression.")
    if outer is None:
        outer, inner = _globals(run), _locals(run) if inner is None else inner
    scopes = (outer,) if inner is None else (inner, outer)
    if not all(
        type(x) is Dict or (is_mapping(x) and type(x.value) is dict) for x in scopes
    ):
        raise Refusal("`eval` is compiled only with plain dictionaries.")
    if type(outer) is not Dict:
        return call(Function(code, outer.value, scopes=scopes))
    if (
        (entries_of(outer) or {}).get("__builtins__") is not None
        and entries_of(outer.get()["__builtins__"]) != {}
    ) or any(type(x) is CodeType for x in code.co_consts):
        raise Refusal("This `eval` needs a dictionary from outside the function.")
    return call(Function(code, {}, scopes=scopes))


IN_FRAME: dict[int, Callable] = {
    id(globals): _globals,
    id(locals): _locals,
    id(eval): _eval,
}
"""Keyed by the identity of the built-in. Each takes the run, and then its arguments."""
