"""Whether a function that is not traced can depend on time."""

import dis
from functools import lru_cache
from types import CodeType, FunctionType, MethodType
from typing import Any


def ignores_time(function: Any) -> bool:
    """Tell whether a function surely never looks at its first argument."""
    position = 0
    # SciPy's closure for `args` holds the function as its only default.
    if type(function) is FunctionType and str(function.__module__).startswith("scipy."):
        function = (function.__defaults__ or [None])[0]
    if type(function) is MethodType:
        function, position = function.__func__, 1
    return type(function) is FunctionType and _is_unused(function.__code__, position)


@lru_cache(maxsize=256)
def _is_unused(code: CodeType, position: int) -> bool:
    if position >= code.co_argcount or {"locals", "vars", "eval"} & set(code.co_names):
        return False
    name = code.co_varnames[position]
    return name not in code.co_cellvars and not any(
        name in (x.argval if isinstance(x.argval, tuple) else (x.argval,))
        for x in dis.get_instructions(code)
    )
