"""Turn the many like operations of an unrolled Python loop back into loops."""

from collections import Counter, defaultdict
from collections.abc import Hashable

import numpy as np

from .nodes import STATE, Graph, Node

# A loop costs LLVM about as much as this many single operations.
_SHORTEST_LOOP = 8


def rolled(graph: Graph) -> Graph:
    """Return the same graph with single nodes gathered into loops where possible."""
    renamed = np.arange(graph.end)

    def rename(refs: np.ndarray | int) -> np.ndarray | int:
        if isinstance(refs, int):
            return int(renamed[refs]) if refs > 0 else refs
        return np.where(refs > 0, renamed[np.maximum(refs, 0)], refs)

    nodes, end = [], STATE + graph.rows
    for family in _families(graph):
        if len(family) >= _SHORTEST_LOOP:
            columns = tuple(np.array([node.operands for node in family]).T)
            old = np.array([node.first for node in family])
            parts = [(family[0]._replace(operands=columns, size=len(family)), old)]
        else:
            parts = [(n, np.arange(n.first, n.first + n.size)) for n in family]
        for node, old in parts:
            operands = tuple(map(rename, node.operands))
            nodes.append(node._replace(operands=operands, first=end))
            renamed[old] = np.arange(end, end + node.size)
            end += node.size
    outputs, failure = np.asarray(rename(graph.outputs)), int(rename(graph.failure))
    return graph._replace(nodes=tuple(nodes), outputs=outputs, failure=failure)


def _families(graph: Graph) -> list[list[Node]]:
    """Group nodes that do the same at one depth, and so do not depend on each other.

    Nodes with like expressions below them go together if they are enough, since their
    loops then line up with those of their operands, and can be fused.
    """
    depths, forms = [0] * graph.end, [0] * graph.end
    known: dict[Hashable, int] = {}
    for node in graph.nodes:
        if node.is_loop:
            refs = np.concatenate([np.ravel(ref) for ref in node.operands])
            below = [depths[ref] for ref in np.unique(refs[refs > 0]).tolist()]
            key: Hashable = node.first
        else:
            below = [depths[ref] for ref in node.operands if ref > 0]
            operands = [forms[ref] if ref > 0 else -1 for ref in node.operands]
            key = node.op, node.detail, *operands
        results = slice(node.first, node.first + node.size)
        depths[results] = [max(below, default=0) + 1] * node.size
        forms[results] = [known.setdefault(key, len(known) + 1)] * node.size
    counts = Counter(forms[node.first] for node in graph.nodes)
    families = defaultdict(list)
    for node in graph.nodes:
        form = forms[node.first]
        apart = node.is_loop or counts[form] >= _SHORTEST_LOOP
        key = form if apart else (node.op, node.detail, depths[node.first])
        families[key].append(node)
    return sorted(families.values(), key=lambda family: depths[family[0].first])
