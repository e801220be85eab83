"""The surfaces on which a graph goes from one formula to another.

A *switch* is an operation with a jump or a corner. It changes its formula where a
smooth function, its *level*, reaches an edge: 0 for a comparison, or a whole number for
`floor`. Switches with the same level and edges are one *surface*.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .calculus import (
    STEPWISE,
    Renaming,
    Replacement,
    Rewriter,
    definition,
    name_of,
    node_of,
    operands_of,
)
from .nodes import ONE, STATE, TIME, ZERO, Graph

# What a value depends on, as bits. It `VARIES` unless it is piecewise constant.
ON_TIME, ON_STATE, VARIES = 1, 2, 4
# Each crossing takes a few steps of the whole system. With more switches than this,
# it costs less to leave them to the error control.
MOST_SWITCHES = 1024
_STAIRS = {"floor", "ceil", "trunc", "rint", "search"}
_SIDES = {"lt", "le", "abs", "copysign"}
# Two ways to write one level differ near the top of their expressions.
_DEEPEST = 24


class Switch(NamedTuple):
    """One result of a node, whose level is ``a - b``, and its place in a surface.

    It is `flipped` if its level falls where that of the surface rises. With no `ref`,
    steps end on its edges but nothing is locked.
    """

    name: str
    ref: int
    a: int
    b: int
    detail: Any = None
    flipped: bool = False

    @property
    def two_sided(self) -> bool:
        """Whether 0 is its only edge."""
        return self.name not in _STAIRS


Surface = tuple[Switch, ...]
"""Its level is that of the first switch."""


def dependence(graph: Graph) -> np.ndarray:
    """Return the bits of each reference; negative ones wrap round, to zeros."""
    bits = np.zeros(graph.end + graph.numbers, np.uint8)
    bits[TIME], bits[STATE : STATE + graph.rows] = ON_TIME | VARIES, ON_STATE | VARIES
    for node in graph.needed(graph.outputs):
        each: list[Any] = [bits[ref] for ref in node.operands]
        if node.op == "select":
            each[0] = each[0] & (ON_TIME | ON_STATE)
        if node.op == "dot":
            each = [np.bitwise_or.reduce(x, axis=1) for x in each]
        found = np.bitwise_or.reduce(np.broadcast_arrays(*each))
        if node.op in STEPWISE:
            found = found & (ON_TIME | ON_STATE)
        bits[node.first : node.first + node.size] = found
    return bits


def without_remainders(old: Graph) -> Graph:
    """Write `fmod`, ``%``, ``//`` and `round` with one rounding each.

    Their exact formulas have several switches on the same edges.
    """
    nodes = old.needed(old.outputs)
    sizes = [node.size for node in nodes if name_of(node) in ("fmod", "rint")]
    if not 0 < sum(sizes) <= MOST_SWITCHES:
        return old
    graph, bits = Rewriter(old), dependence(old)

    def rewrite(name: str, rest: bool, a: int, b: int, new: Renaming, _: int) -> int:
        whole = graph.op(name, graph.op("div", new(a), new(b)))
        return (
            graph.op("sub", new(a), graph.op("mul", whole, new(b))) if rest else whole
        )

    replaced: dict[int, Replacement] = {}
    for node in nodes:
        if name_of(node) in ("fmod", "copysign", "select") and node.size <= max(sizes):
            for ref in range(node.first, node.first + node.size):
                found = _division(old, ref)
                if found and (bits[found[2]] | bits[found[3]]) & VARIES:
                    replaced[ref] = partial(rewrite, *found)
    new = graph.copy(np.append(old.outputs, old.failure), replaced)
    return graph.graph(new(old.outputs), new(old.failure))


def _division(graph: Graph, ref: int) -> tuple[str, bool, int, int] | None:
    """Recognize a division: its rounding, whether this is the rest, its operands."""

    def follow(*path: str | int) -> list[int]:
        """Go down through alternate names and places, to the last one's operands."""
        name, operands = definition(graph, ref)
        for wanted, place in zip(path[:-1:2], path[1::2], strict=True):
            if name != wanted:
                return []
            name, operands = definition(graph, operands[int(place)])
        return operands if name == path[-1] else []

    if pair := follow("fmod"):
        return "trunc", True, pair[0], pair[1]
    pair = follow("copysign", 0, "select", 1, "add", 0, "fmod")
    if pair and pair == follow("copysign", 0, "select", 2, "fmod"):
        return "floor", True, pair[0], pair[1]
    pair = follow("select", 2, "select", 1, "copysign", 1, "div")
    if pair and pair == follow("select", 1, "div"):
        return "floor", False, pair[0], pair[1]
    scaled = follow("select", 2, "rint")
    is_tie = follow("select", 1, "add", 1, "copysign")
    if scaled and is_tie and scaled == follow("select", 1, "add")[:1]:
        return "rint", False, scaled[0], ONE
    return None


def find_switches(graph: Graph) -> tuple[list[Switch], list[Switch]]:
    """Return the switches that depend on time alone, and the others.

    A list of more than `MOST_SWITCHES` may be incomplete.
    """
    bits = dependence(graph)
    found: tuple[list[Switch], list[Switch]] = [], []
    for node in graph.needed(graph.outputs):
        if node.op not in _STAIRS | _SIDES | {"eq", "ne"}:
            continue
        for entry in range(min(node.size, MOST_SWITCHES + 1)):
            *others, a = operands_of(node, entry)
            b = others[0] if others and node.op != "copysign" else ZERO
            if (level := bits[a] | bits[b]) & VARIES and a != b:
                switch = Switch(node.op, node.first + entry, a, b, node.detail)
                if node.detail and node.detail.corners:
                    switch = switch._replace(ref=ZERO, detail=node.detail.corners)
                found[bool(level & ON_STATE)].append(switch)
    return found


def group(
    graph: Graph, switches: list[Switch], numbers: np.ndarray | None = None
) -> tuple[Surface, ...]:
    """Gather switches into surfaces, and drop the tests of equality that are on none.

    Given the `numbers`, levels are one if they are proportional. That matters for
    sliding: a force and its reaction may be written with a `sign` each.
    """
    forms = _Forms(graph, numbers)
    found: dict[Hashable, tuple[float, list[Switch]]] = {}
    for switch in sorted(switches, key=lambda x: x.name in ("eq", "ne")):
        form = _combined(forms.of(switch.a), forms.of(switch.b), -1.0)
        scale = (form[max(form)] if form and switch.two_sided else 1.0) or 1.0
        key: Hashable = frozenset((atom, x / scale) for atom, x in form.items())
        if not switch.two_sided:
            key = key, switch.name, switch.detail
        if key in found or switch.name not in ("eq", "ne"):
            first, members = found.setdefault(key, (scale, []))
            members.append(switch._replace(flipped=(scale < 0) != (first < 0)))
    surfaces = (tuple(members) for _, members in found.values())
    return tuple(sorted(surfaces, key=lambda surface: surface[0].ref))


_Form = dict[int, float]


def _combined(a: _Form, b: _Form, factor: float) -> _Form:
    terms = {atom: a.get(atom, 0.0) + factor * b.get(atom, 0.0) for atom in a | b}
    return {atom: x for atom, x in terms.items() if x}


class _Forms:
    """Values as sums of numbered atoms, each times a number. Atom 0 is the number 1."""

    def __init__(self, graph: Graph, numbers: np.ndarray | None) -> None:
        self._graph, self._numbers = graph, numbers
        self._known: dict[int, _Form] = {ZERO: {}}
        self._atoms: dict[Hashable, int] = {}

    def of(self, ref: int, depth: int = 0) -> _Form:
        if ref not in self._known:
            self._known[ref] = self._expand(ref, depth)
        return self._known[ref]

    def _atom(self, key: Hashable) -> _Form:
        return {self._atoms.setdefault(key, len(self._atoms) + 1): 1.0}

    def _expand(self, ref: int, depth: int) -> _Form:
        if self._numbers is None or depth > _DEEPEST:
            return self._atom(ref)
        if ref <= 0:
            value = self._numbers.item(-ref)
            return (
                _combined({}, {0: value}, 1) if np.isfinite(value) else self._atom(ref)
            )
        name, operands = definition(self._graph, ref)
        if not name:
            return self._atom(ref)
        forms = [self.of(x, depth + 1) for x in operands]
        if name in ("add", "sub", "neg"):
            a, b = [{}, *forms][-2:]
            return _combined(a, b, 1.0 if name == "add" else -1.0)
        if name in ("mul", "div") and forms[1].keys() == {0}:
            number = forms[1][0]
            return _combined({}, forms[0], number if name == "mul" else 1 / number)
        if name == "mul" and forms[0].keys() == {0}:
            return _combined({}, forms[1], forms[0][0])
        detail = node_of(self._graph, ref).detail
        return self._atom((name, detail, *(frozenset(x.items()) for x in forms)))
