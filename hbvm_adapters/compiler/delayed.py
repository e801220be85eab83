"""Reads of a delay equation's past, as nodes of the graph."""

import bisect
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..backends.native import machine
from .arithmetic.real import Real, node, select
from .arithmetic.traced import COMPLEX, FLOAT, Traced, cast, lift
from .graph.calculus import Rewriter, operands_of
from .graph.derived import Derived
from .graph.kernel import Code, Kernel
from .graph.nodes import ONE, SLOPE, TIME, VALUE, Graph, Lookup, Node, Ref
from .objects.values import Array, Builtin, data_of
from .trace import current

# In Python a read costs as much as interpreting this many instructions, in every call,
# so a trace may be that much longer for each: up to a network of 200 nodes.
_GRANT = 100
_MOST_GRANTS = 40_000
# Enough operations for `np.linspace` between two delayed times.
_DEEPEST = 8


class Readers:
    """The two ways to read the past, for a function whose present state is `y`."""

    def __init__(self, y: Traced) -> None:
        self._y, self._slot = y, -current().builder.number(0.0)
        literals = map(current().literal, range(y.size * len(y.parts)))
        self._components = np.array(list(literals)).reshape(y.size, -1).T
        self._granted = 0

    def stand_ins(self) -> tuple[Builtin, Builtin]:
        """Return `at` and `ago`, for the interpreter."""
        return Builtin(self.at), Builtin(self.ago)

    def at(self, times: Any) -> Array:
        """Return the states at `times`, with the components along a new last axis."""
        when = _real(times)
        if type(when.ref) is int and when.ref == TIME:
            return Array.of(self._y)
        lags = [_lag(ref) for ref in np.ravel(when.ref).tolist()]
        return self._read(when, when.moved(lambda x: np.reshape(lags, x.shape)), VALUE)

    def ago(self, lags: Any, slopes: bool = False) -> Array:
        """Like `at`, for ``t - lags``; or return the slopes there."""
        lag = _real(lags)
        return self._read(Real(TIME) - lag, lag, SLOPE if slopes else VALUE)

    def _read(self, when: Real, lag: Real, kind: int) -> Array:
        trace, y = current(), self._y
        if (holds := trace.branch.condition.holds) != ONE:
            # The history must not be asked for a time that the function never reads.
            when = select(Real(holds), when, math.inf)
        when, lag = (x.moved(lambda refs: refs[..., None]) for x in (when, lag))
        detail = Lookup(self._slot, kind)
        if self._granted < _MOST_GRANTS:
            trace.budget, self._granted = trace.budget + _GRANT, self._granted + 1
        re, *im = (
            node("past", when, lag, Real(own), part, detail=detail)
            for own, part in zip(self._components, y.parts, strict=True)
        )
        return Array.of(Traced(re, im[0], COMPLEX) if im else Traced(re))


def _real(value: Any) -> Real:
    return lift(cast(data_of(value), FLOAT)).re


def _lag(when: int) -> int:
    """Return t less a time: a number, if the time is t plus or minus numbers."""
    builder = current().builder
    op, operands = _definition(when)
    if op == "sub" and operands[0] == TIME:
        return operands[1]
    line = _line(when, _DEEPEST)
    if line is not None and line[0] == 1:
        return builder.number(-line[1])
    return builder.scalar("sub", (TIME, when))


def _definition(ref: int) -> tuple[str, list[int]]:
    """Return the operation that gives a value, and its operands, if arithmetic."""
    nodes = current().builder.nodes
    if nodes and ref >= nodes[0].first:
        found = nodes[bisect.bisect(nodes, ref, key=lambda x: x.first) - 1]
        if found.op in ("add", "sub", "mul", "div"):
            return found.op, operands_of(found, ref - found.first)
    return "", []


def _line(ref: int, depth: int) -> tuple[float, float] | None:
    """Return the slope and the intercept of a value that is linear in t."""
    if ref <= TIME:
        return (1.0, 0.0) if ref == TIME else (0.0, current().builder.numbers[-ref])
    op, operands = _definition(ref)
    if not (op and depth):
        return None
    first, second = (_line(operand, depth - 1) for operand in operands)
    if first is None or second is None:
        return None
    (a, b), (c, d) = first, second
    if op in ("add", "sub"):
        return (a + c, b + d) if op == "add" else (a - c, b - d)
    if op == "mul":
        return None if a and c else (a * d + b * c, b * d)
    return None if c or not d else (a / d, b / d)


def pruned(graph: Graph) -> Graph:
    """Keep only those entries of the past that are used.

    A network takes one component from each of its n² delayed states.
    """
    nodes = graph.needed(graph.outputs, graph.failure)
    if not any(x.op == "past" and x.size > 1 for x in nodes):
        return graph._replace(nodes=nodes)
    used, renamed = np.zeros(graph.end, bool), np.arange(graph.end)
    roots: list[Ref] = [graph.outputs, graph.failure]
    for refs in roots + [ref for x in nodes for ref in x.operands]:
        used[np.maximum(refs, 0)] = True

    def rename(refs: Ref) -> Ref:
        if type(refs) is int:
            return int(renamed[refs]) if refs > 0 else refs
        return np.where(refs > 0, renamed[np.maximum(refs, 0)], refs)

    def narrowed(old: Node) -> Node:
        new = old._replace(operands=tuple(map(rename, old.operands)))
        if old.op != "past" or old.size == 1:
            return new
        kept = np.flatnonzero(used[old.first : old.first + old.size])
        renamed[old.first + kept] = old.first + np.arange(len(kept))
        operands = [x if type(x) is int else x[kept] for x in new.operands]
        if len(kept) == 1:
            operands = [np.asarray(x).item() for x in operands]
        return new._replace(operands=tuple(operands), size=len(kept))

    nodes = tuple(map(narrowed, nodes))
    outputs, failure = rename(graph.outputs), rename(graph.failure)
    return graph._replace(nodes=nodes, outputs=outputs, failure=failure)


class Reads(NamedTuple):
    """What a graph reads of the past.

    Attributes
    ----------
    slot : int or None
        As in `Lookup`; None if there is no read.
    retarded, neutral : list of float
        The constant lags at which states are read, and slopes.
    variable : list of tuple
        For each other read, the reference of its time, and whether it reads a state.
    entries : int
        How many numbers are read in all.
    """

    slot: int | None
    retarded: list[float]
    neutral: list[float]
    variable: list[tuple[int, bool]]
    entries: int


def reads_of(graph: Graph, numbers: np.ndarray) -> Reads:
    """List the reads of a pruned graph."""
    nodes = [x for x in graph.nodes if x.op == "past"]
    constant: dict[int, set[float]] = {VALUE: set(), SLOPE: set()}
    variable: set[tuple[int, bool]] = set()
    for x in nodes:
        pairs = [x.operands[:2]]
        if not type(x.operands[0]) is type(x.operands[1]) is int:
            pairs = np.transpose(np.broadcast_arrays(*x.operands[:2])).tolist()
        for when, lag in pairs:
            if lag > 0:
                variable.add((when, x.detail.kind == VALUE))
            elif numbers.item(-lag) < math.inf:
                constant[x.detail.kind].add(max(numbers.item(-lag), 0.0))
    slot, entries = nodes[0].detail.slot if nodes else None, sum(x.size for x in nodes)
    return Reads(
        slot, [*constant[VALUE]], [*constant[SLOPE]], sorted(variable), entries
    )


def times_kernel(kernel: Kernel, variable: list[tuple[int, bool]]) -> Kernel:
    """Return the code that gives the times of some `Reads.variable`."""
    with machine.lock:
        derived = _times(kernel.code, tuple(ref for ref, _ in variable))
    return derived.kernel(kernel.numbers)


@lru_cache(maxsize=64)
def _times(code: Code, variable: tuple[int, ...]) -> Derived:
    graph, refs = Rewriter(code.graph), np.array(variable)
    return Derived.compile(graph, graph.copy(refs, {})(refs))
