"""Trace a function: as often as it takes to learn what it writes and what may alias."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .arithmetic.real import Real
from .arithmetic.traced import COMPLEX, FLOAT, Traced, cast, lift
from .bytecode.branches import Split, Trace, active, current
from .bytecode.calls import dispatch
from .bytecode.flow import Frame
from .bytecode.merging import join
from .bytecode.outside import Outside
from .bytecode.tape import Tape
from .bytecode.values import Array, data_of
from .delayed import Readers, pruned
from .graph.nodes import ONE, STATE, TIME, Graph
from .refusals import Aliased, Raised, Refusal, memory
from .signature import Signature

T = TypeVar("T")
# One who asks for compiling would rather wait than be refused.
_PATIENCE = 25


class Passes:
    """The passes over one function. `trace` is the latest, even if it was refused.

    They are `patient` if the user has asked for compiling.
    """

    def __init__(
        self,
        function: Callable,
        signature: Signature,
        insist: bool,
        patient: bool = True,
    ) -> None:
        self._patient = patient and insist
        self._function, self._signature, self._insist = function, signature, insist
        self._written: dict = {}
        self._merges_objects = True
        self.trace: Trace

    def run(self, body: Callable[[Any], T], foreign: bool = False) -> T:
        """Apply `body` to the stand-in of the function, until a pass has no news."""
        while True:
            trace = self.trace = Trace(self._signature.rows, self._insist, dispatch)
            trace.merges_objects, trace.foreign = self._merges_objects, foreign
            trace.budget *= _PATIENCE if self._patient else 1
            trace.outside = Outside(self._function, self._written)
            trace.calls_unknown = self._patient and not foreign
            trace.tape = Tape(trace.calls_unknown)
            token = active.set(trace)
            try:
                with np.errstate(all="ignore"):
                    result = body(trace.outside.wrap(self._function))
                if not trace.outside.has_news:
                    trace.outside.check_overlaps()
                    return result
            except Aliased:
                if not self._merges_objects:
                    raise
                self._merges_objects = False
            finally:
                active.reset(token)
                trace.tape.close()

    def graph(self) -> Graph:
        """Trace the function into a graph."""
        outputs = self.run(self._outputs)
        if self.trace.failure == ONE:
            raise Refusal("It raises an exception at every state.")
        graph = self.trace.builder.graph(outputs, self.trace.failure)
        if self._written and any(node.op == "memory" for node in graph.needed(outputs)):
            raise memory()
        return pruned(graph) if self._signature.delayed else graph

    def _outputs(self, function: Any) -> np.ndarray:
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
        return t, *(Array.of(array, len(array.shape) < 2) for array in arrays), *readers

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
