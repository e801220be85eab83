"""What a trace has found, kept for later functions that read the same values."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ..backends.native import machine
from .environment.reads import Read, guard_maker, replay
from .graph.kernel import Code, code_for
from .graph.nodes import ZERO, Graph, Table, TooLarge
from .passes import Passes
from .refusals import Impure, NeedsJax, Stop, TooLong, gap, located
from .signature import Signature

# A recipe holds a copy of the arrays that were read.
_MOST_RECIPES, _MOST_BYTES = 64, 256_000_000
# To compare an array or a list this long takes as long as a few calls of a function.
_LONGEST_WATCHED = {"bytes": 256_000, "items": 2000}


@dataclass(eq=False)
class Recipe:
    """The outcome of a trace, and the reads that it depends on.

    Attributes
    ----------
    reads : list of Read
    code, numbers : optional
        The machine code, with the numbers to run it on.
    reason : str
        The line and the reason, if there is no code or if it is not exact.
    reads_tables : bool
        Whether only a replay shows that nothing has changed.
    has_only_effects : bool
        Whether nothing else keeps it from being exact.
    fatal, is_impure : bool
        What kind of refusal that is.
    by_jax : JaxFunction or None
        The trace, if JAX has made it.
    """

    reads: list[Read]
    code: Code | None = None
    numbers: Any = ()
    reason: str = ""
    fatal: bool = True
    is_impure: bool = False
    reads_tables: bool = False
    has_only_effects: bool = False
    by_jax: Any = None

    @cached_property
    def _make_guard(self) -> Callable[[list], Callable[[], bool]]:
        return guard_maker(self.reads)

    def guard(self, results: list) -> Callable[[], bool]:
        """Return the test that the reads would give these results again."""
        if self.by_jax is not None and not self.reason:
            return self.by_jax.unchanged
        if self.reads_tables and not self.reason:
            return lambda: replay(self.reads, results[0]) is not None
        return self._make_guard(results)

    @cached_property
    def size(self) -> int:
        """Roughly the bytes that this holds."""
        copies = (x.signature for x in self.reads if type(x.signature) is bytes)
        return 8 * len(self.numbers) + sum(map(len, copies))

    def unwatch_noise(self, earlier: "Recipe | None") -> None:
        """Stop watching what has changed since an earlier trace, to no effect on it.

        The function may change that itself, in code that is not followed. It would
        then be traced again at every step. Confirmation finds any change that matters.
        """
        if not (earlier and self.reason and self.code is earlier.code):
            return
        if self.numbers.tobytes() == earlier.numbers.tobytes():
            for i, (new, old) in enumerate(
                zip(self.reads, earlier.reads, strict=False)
            ):
                if new[:2] == old[:2] and (
                    new.signature != old.signature or not old.test
                ):
                    self.reads[i] = new._replace(test="")

    def forget(self) -> None:
        """Do not use this again."""
        with machine.lock:
            for key in [key for key, x in _recipes.items() if x is self]:
                del _recipes[key]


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
    function: Callable, signature: Signature, strict: bool
) -> tuple[Recipe, list]:
    """Return the recipe of a function, and the results of its reads from that."""
    key = _codes(function), signature, strict
    with machine.lock:
        recipe = _recipes.get(key)
        if recipe is not None:
            _recipes.move_to_end(key)
    if recipe and recipe.code and recipe.code.processor != machine.processor():
        recipe = None
    results = None if recipe is None else replay(recipe.reads, function)
    if recipe is not None and results is not None:
        return recipe, results
    passes, earlier = Passes(function, signature, strict), recipe
    try:
        recipe = _compiled(passes)
        recipe.unwatch_noise(earlier)
    except Stop as stop:
        recipe = _refused(passes, stop)
        if isinstance(stop, NeedsJax) and not signature.delayed:
            return _translated(function, signature, strict, located(stop.places)), []
    if passes.trace.is_repeatable:
        with machine.lock:
            _recipes[key] = recipe
            while len(_recipes) > _MOST_RECIPES or (
                sum(x.size for x in _recipes.values()) > _MOST_BYTES
            ):
                _recipes.popitem(last=False)
    return recipe, passes.trace.outside.log.results


def _translated(
    function: Callable, signature: Signature, strict: bool, line: str
) -> Recipe:
    """Let JAX trace a function, which first uses it on this `line`."""
    from .jaxpr import NoRule
    from .jaxpr.function import JaxFunction

    try:
        traced = JaxFunction(function, signature, strict)
    except Exception as error:
        headline = str(error).partition("\n")[0]
        return Recipe([], reason=f"{line}JAX raises {type(error).__name__}: {headline}")
    try:
        builder, outputs = traced.graph()
        code = code_for(builder.graph(outputs, ZERO), builder.structure(outputs, ZERO))
    except (NoRule, TooLarge) as error:
        reason = f"{line}Its jaxpr holds {str(error) or 'too many operations'}."
        return Recipe([], reason=reason, fatal=False, by_jax=traced)
    reason = f"{line}It has effects." if traced.has_effects and not strict else ""
    numbers = np.array(builder.numbers)
    return Recipe([], code, numbers, reason, has_only_effects=True, by_jax=traced)


def _refused(passes: Passes, stop: Stop) -> Recipe:
    reads, reason = passes.trace.outside.log.reads, f"{located(stop.places)}{stop}"
    return Recipe(reads, None, (), reason, stop.fatal, isinstance(stop, Impure))


def _compiled(passes: Passes) -> Recipe:
    graph = passes.graph()
    trace = passes.trace
    try:
        structure = trace.builder.structure(graph.outputs, graph.failure)
        code = code_for(graph, (structure, graph.effects))
    except TooLarge:
        raise gap(TooLong()) from None
    log, numbers = trace.outside.log, np.array(trace.builder.numbers)
    recipe = Recipe(
        log.reads, code, numbers, trace.reason, reads_tables=trace.reads_tables
    )
    recipe.has_only_effects = not trace.is_approximate
    if _has_long_table(graph):
        for i, (read, result) in enumerate(zip(log.reads, log.results, strict=True)):
            longest = _LONGEST_WATCHED.get(read.how)
            if read.test and longest and len(result) > longest:
                log.reads[i], recipe.has_only_effects = read._replace(test=""), False
                recipe.reason = recipe.reason or "It reads a table too long to watch."
    return recipe


def _has_long_table(graph: Graph) -> bool:
    """Tell whether a graph picks from a table, of which a step needs few entries."""
    tables = (x.detail for x in graph.nodes if type(x.detail) is Table)
    return any(table.length >= min(_LONGEST_WATCHED.values()) for table in tables)
