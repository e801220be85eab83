"""What a trace has found, kept for later functions that read the same values."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ..backends.native import machine
from .bytecode.flow import TOO_LARGE
from .bytecode.reads import Read, guard_maker, replay
from .graph.evaluate import Evaluator
from .graph.kernel import Code, Kernel, code_for
from .graph.nodes import TooLarge
from .passes import Passes
from .refusals import (
    Impure,
    NeedsJax,
    Refusal,
    Stop,
    Unfamiliar,
    Unrepeatable,
    Untraceable,
    located,
    not_compiled,
)
from .signature import Signature

_MOST_RECIPES = 64
# A recipe holds a copy of the arrays that were read. This keeps all of them in 256 MB.
_MOST_BYTES = 2_000_000


@dataclass
class Recipe:
    """The outcome of a trace, and the reads that it depends on.

    Attributes
    ----------
    reads : list of Read
    refusal : str
        The user's line and the reason, if the function cannot be traced.
    code, numbers : optional
        Its machine code, with the numbers to run it on.
    evaluator : optional
        Or else what runs it in NumPy or in JAX.
    uses_jax : bool
    error : type
        The exception for the refusal.
    tape : Tape, optional
    """

    reads: list[Read]
    refusal: str = ""
    code: Code | None = None
    numbers: Any = None
    evaluator: Any = None
    uses_jax: bool = False
    error: type[Untraceable] = Untraceable
    tape: Any = None
    reason: str = ""
    _make_guard: Any = None

    def kernel(self) -> Kernel | None:
        """Return the machine code, with work space of its own."""
        return None if self.code is None else Kernel(self.code, self.numbers)

    def guard(self, results: list) -> Callable[[], bool]:
        """Return the test that the reads would give these results again."""
        if self._make_guard is None:
            self._make_guard = guard_maker(self.reads)
        logged = self._make_guard(results, self.reads)
        return logged if self.tape is None else self.tape.guard(logged)


_recipes: OrderedDict[Hashable, Recipe] = OrderedDict()


def _codes(function: Any) -> Hashable:
    """Tell functions apart cheaply, also behind a closure that passes `args`."""
    if type(function) is not FunctionType:
        return _code(function)
    inner = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        try:
            inner.append(cell.cell_contents)
        except ValueError:
            continue
    return id(function.__code__), *(_code(x) for x in inner if callable(x))


def _code(function: Any) -> int:
    function = function.__func__ if type(function) is MethodType else function
    return id(function.__code__ if type(function) is FunctionType else type(function))


def recipe_for(
    function: Callable, signature: Signature, insist: bool
) -> tuple[Recipe, list]:
    """Return the recipe of a function, and the results of its reads from that."""
    key = _codes(function), signature, insist
    with machine.lock:
        recipe = _recipes.get(key)
        if recipe is not None:
            _recipes.move_to_end(key)
    if recipe and recipe.code and recipe.code.processor != machine.processor():
        recipe = None
    results = None if recipe is None else replay(recipe.reads, function)
    if recipe is not None and results is not None:
        return recipe, results
    passes = Passes(function, signature, insist)
    recipe = _traced(passes, function, signature, insist)
    recipe.tape, results = passes.trace.tape, passes.trace.outside.log.results
    recipe.reason = passes.trace.reason
    size = sum(len(x) for x in results if type(x) is bytes)
    size = max(size, 8 * len(passes.trace.builder.numbers))
    if size <= _MOST_BYTES and not recipe.uses_jax and passes.trace.is_repeatable:
        with machine.lock:
            _recipes[key] = recipe
            if len(_recipes) > _MOST_RECIPES:
                _recipes.popitem(last=False)
    return recipe, results


def _traced(
    passes: Passes, function: Callable, signature: Signature, insist: bool
) -> Recipe:
    try:
        try:
            return _compiled(passes, insist)
        except NeedsJax:
            if not insist:
                raise
            if signature.delayed:
                raise Refusal("It uses JAX, which cannot read the past.") from None
            from .staging import Staged

            staged = Staged(passes, function, signature)
            return Recipe(staged.reads, evaluator=staged, uses_jax=True)
    except Stop as stop:
        reads, text = passes.trace.outside.log.reads, f"{located(stop.places)}{stop}"
        error = Unfamiliar if stop.is_gap else Untraceable
        return Recipe(
            reads, text, error=Unrepeatable if isinstance(stop, Impure) else error
        )


def _compiled(passes: Passes, insist: bool) -> Recipe:
    try:
        graph = passes.graph()
    except (TooLarge, RecursionError):
        raise Refusal(TOO_LARGE) from None
    except Stop:
        raise
    except Exception as error:
        raise not_compiled(error) from error
    trace = passes.trace
    numbers, reads = np.array(trace.builder.numbers), trace.outside.log.reads
    nodes = graph.needed(graph.outputs, graph.failure) if trace.calls_python else ()
    if not any(node.op == "call" for node in nodes):
        try:
            code = code_for(
                graph, trace.builder.structure(graph.outputs, graph.failure)
            )
            return Recipe(reads, code=code, numbers=numbers)
        except TooLarge:
            if not insist:
                raise Refusal(TOO_LARGE) from None
    if any(node.op == "past" for node in graph.nodes):
        raise Refusal(TOO_LARGE)
    return Recipe(reads, evaluator=Evaluator(graph, numbers))
