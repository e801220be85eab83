"""The tests that must come out one way for a node's result to be used."""

from typing import TypeAlias

import numpy as np

from .nodes import Graph, Node

Demand: TypeAlias = frozenset[tuple[int, bool]]
"""Pairs of the reference of a truth, and the value that it must have."""

ALWAYS: Demand = frozenset()


def demands(graph: Graph) -> dict[int, Demand]:
    """Return the demand of each node that has one, by its first reference.

    It holds only truths that come before the node, and so can be known in time.
    """
    if not any(node.op == "select" for node in graph.nodes):
        return {}
    owner = np.zeros(graph.end + graph.numbers, np.int64)
    for node in graph.nodes:
        owner[node.first : node.first + node.size] = node.first
    roots = owner[np.append(graph.outputs, graph.failure)]
    found = dict.fromkeys(np.unique(roots).tolist(), ALWAYS)
    for node in reversed(graph.nodes):
        own = found[node.first]
        for place, refs in enumerate(node.operands):
            demand = own | _added(node, place)
            for source in np.unique(owner[refs]).tolist():
                found[source] = found.get(source, demand) & demand
        found[node.first] = frozenset(x for x in own if x[0] < node.first)
    return found


def _added(node: Node, place: int) -> Demand:
    test = node.operands[0]
    if place and type(test) is int and node.op in ("select", "and"):
        return frozenset([(test, place == 1)])
    return ALWAYS
