"""Trace a function: as often as it takes to learn what it writes and what it needs."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .arithmetic.real import Real, select
from .arithmetic.traced import COMPLEX, FLOAT, Traced, cast, lift
from .bytecode.calls import dispatch
from .bytecode.flow import Frame
from .delayed import Readers, pruned
from .environment.outside import Outside
from .graph.nodes import ONE, STATE, TIME, ZERO, Graph, TooLarge
from .objects.fallback import gravest
from .objects.merging import join
from .objects.values import Array, data_of
from .refusals import (
    Aliased,
    Impure,
    Keeps,
    Memory,
    NeedsJax,
    Raised,
    Refusal,
    Stop,
    TooLong,
    as_refusal,
)
from .signature import Signature
from .trace import Split, Trace, active, current

# One who asks for compiling would rather wait than be refused.
_PATIENCE = 25
# Each pass but the last finds new writes, to objects that real calls may make anew.
_MOST_PASSES = 8
_CONTAINERS = "list", "bytes", "whole"


class Passes:
    """The passes over one function. `trace` is the latest, even if it was refused.

    With `strict`, effects are dropped and nothing is guessed.
    """

    def __init__(self, function: Callable, signature: Signature, strict: bool) -> None:
        self._function, self._signature, self._strict = function, signature, strict
        self._traces: list[Trace] = []  # which keep the written objects alive
        self._patience = _PATIENCE if strict else 1
        self._merges_objects = True
        self.trace: Trace

    def graph(self) -> Graph:
        """Trace the function, and do more than that only if the slopes need it.

        First its unknown calls on constants are made. Then the branches that have no
        model are left to Python.
        """
        try:
            return self._settled(calls_unknown=False)
        except Stop as stop:
            refusal = stop
        if calls := self.trace.has_skipped and type(refusal) not in (Impure, NeedsJax):
            try:
                return self._settled(calls_unknown=True)
            except Stop as stop:
                refusal = stop
        if self.trace.speculates and self.trace.could_decline:
            with contextlib.suppress(Refusal, Raised):
                return self._settled(calls, declines=True)
        raise refusal

    def what_is_kept(self) -> Keeps:
        """Tell what the function reads that an earlier call has written."""
        self._patience = 1
        try:
            self._settled(calls_unknown=False)
        except Memory:
            written = self.trace.outside.written.items()
            latches = (x for (how, *_), x in written if how not in _CONTAINERS)
            return Keeps.STATE if any(latches) else Keeps.CONTENTS
        except Stop:
            pass
        return Keeps.NOTHING

    def _settled(self, calls_unknown: bool, declines: bool = False) -> Graph:
        """Trace again, until all that is written is known from the start."""
        written: dict = {}
        reason, has_skipped = "", False
        for remaining in reversed(range(_MOST_PASSES)):
            trace = self.trace = Trace(self._signature.rows, self._strict, dispatch)
            trace.calls_unknown, trace.declines = calls_unknown, declines
            trace.merges_objects, trace.has_skipped = self._merges_objects, has_skipped
            trace.speculates = not (self._strict or self._signature.delayed)
            trace.budget *= self._patience
            trace.outside, trace.reason = Outside(self._function, written), reason
            self._traces.append(trace)
            try:
                graph = self._pass()
                if not trace.outside.has_new_writes:
                    return graph
            except Aliased:
                if not self._merges_objects:
                    raise
                self._merges_objects = False
            except (Refusal, Raised, TooLong):
                if not (trace.outside.has_new_writes and remaining):
                    raise
            reason, has_skipped = trace.reason, trace.has_skipped
        raise Refusal("It writes to ever new objects.")

    def _pass(self) -> Graph:
        token = active.set(self.trace)
        try:
            with np.errstate(all="ignore"):
                return self._finished(self._outputs())
        except (TooLarge, RecursionError):
            raise TooLong from None
        except Exception as error:
            raise error if isinstance(error, Stop) else as_refusal(error) from None
        finally:
            active.reset(token)

    def _finished(self, outputs: np.ndarray) -> Graph:
        """Return the graph of the outputs, unless they depend on what is opaque."""
        trace = self.trace
        trace.outside.check_overlaps()
        if trace.declined != ZERO:
            # The solver must see where such a branch begins, or it may step over it.
            outputs = select(Real(trace.declined), np.nan, Real(outputs)).ref
        graph = trace.builder.graph(outputs, ZERO)
        if trace.obstacles:
            nodes = graph.needed(outputs)
            if causes := [trace.obstacles[x.detail] for x in nodes if x.op == "opaque"]:
                raise gravest(causes)
            is_opaque = _opaque(graph)
            failures = [x for x in trace.failures if x <= 0 or not is_opaque[x]]
            if len(failures) < len(trace.failures):
                trace.effect("Whether it raises depends on what is not followed.")
            trace.failures = failures
            trace.effects = {x for x in trace.effects if x > 0 and not is_opaque[x]}
        failure = functools.reduce(trace.either, trace.failures, ZERO)
        if failure == ONE:
            raise Refusal("It raises an exception at every state.")
        graph = trace.builder.graph(outputs, failure)
        if self._signature.delayed:
            return pruned(graph)
        effects = tuple(sorted(x for x in trace.effects if x > 0))
        nodes = graph.needed(outputs, failure, *effects)
        return graph._replace(nodes=nodes, effects=effects)

    def _outputs(self) -> np.ndarray:
        function = self.trace.outside.wrap(self._function)
        try:
            slopes = self._slopes(dispatch(function, self._arguments(), {}))
        except Split as split:
            slopes = self._joined(split.outcomes)
        if slopes.im is None:
            return slopes.re.ref
        return np.stack([slopes.re.ref, slopes.im.ref], axis=1).ravel()

    def _arguments(self) -> tuple:
        signature = self._signature
        refs = np.arange(STATE, STATE + signature.rows)
        if signature.is_complex:
            pairs = zip(
                signature.arrays(refs[::2]), signature.arrays(refs[1::2]), strict=True
            )
            arrays = [Traced(Real(re), Real(im), COMPLEX) for re, im in pairs]
        else:
            arrays = [Traced(Real(re)) for re in signature.arrays(refs)]
        t: Any = Traced(Real(TIME), None, FLOAT, True)
        if signature.vectorized == "stages":
            t = Array.of(t[None])
        readers = Readers(arrays[0]).stand_ins() if signature.delayed else ()
        return t, *map(Array.of, arrays), *readers

    def _slopes(self, value: Any) -> Traced:
        """Convert a result as the solver does."""
        if value is None:
            raise Raised(TypeError, "the function returns None")
        slopes, n = lift(cast(data_of(value), self._signature.dtype)), self._signature.n
        if slopes.size != n:
            raise Raised(
                ValueError, f"the function returns {slopes.size} values, not {n}"
            )
        return slopes.moved(np.ravel)

    def _joined(self, outcomes: list[Frame]) -> Traced:
        """Merge results that differ until they are converted, as lists and tuples."""
        trace, converted = current(), []
        for outcome in outcomes:
            trace.branch = outcome.branch
            try:
                converted.append((outcome.branch, self._slopes(outcome.stack[0])))
            except Raised:
                trace.fail()
            outcome.branch.heap = {}
        if not converted:
            raise Refusal("On no branch does it return one slope for each unknown.")
        branch, slopes = converted.pop()
        while converted:
            branch, slopes = join(branch, slopes, *converted.pop())
        return slopes


def _opaque(graph: Graph) -> np.ndarray:
    """Tell for each reference whether it may depend on an opaque value."""
    found = np.zeros(graph.end, bool)
    for node in graph.nodes:
        found[node.first : node.first + node.size] = node.op == "opaque" or any(
            x > 0 and found[x] if type(x) is int else found[x[x > 0]].any()
            for x in node.operands
        )
    return found
