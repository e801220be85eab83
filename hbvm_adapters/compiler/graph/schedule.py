"""Fuse the nodes of a graph into loops, and say which values need a place in memory."""

from dataclasses import dataclass, field

import numpy as np

from .demand import ALWAYS, Demand, demands
from .nodes import LARGEST_UNROLLED, STATE, Graph, Node, Ref, TooLarge
from .operations import cost
from .rolling import rolled

# LLVM takes some 50 µs for a node. Beyond this many, a loop's speed is the better deal.
_MOST_UNROLLED = 1200
# A loop takes LLVM as long as this many nodes.
_LOOP_WEIGHT = 10
# Under a second of LLVM. Should all nodes be spilled, they take 256 kB of the stack.
_MOST_NODES, _MOST_WEIGHT = 4000, 20_000
# Nanoseconds for one state. A cheaper loop is not worth a test of whether it is needed.
_COSTLY = 2.0


@dataclass
class Block:
    """Nodes that run in one loop of `size` turns, or in no loop if that is 0.

    The loop is skipped where no lane meets its `demand`.
    """

    size: int
    demand: Demand = ALWAYS
    nodes: list[Node] = field(default_factory=list)

    @property
    def is_dot(self) -> bool:
        """Whether this is a sum, which has a nest of loops to itself."""
        return self.nodes[0].op == "dot"

    def admits(self, node: Node) -> bool:
        """Tell whether a node of the right size may join."""
        if node.op == "past" and self.size:
            # A read is cheap only after another at the same time.
            return all(other.op not in ("past", "dot") for other in self.nodes)
        return not self.is_dot


class Schedule:
    """The blocks of a graph in order, and the layout of its work space.

    Attributes
    ----------
    graph : Graph
        Without the nodes that nothing needs.
    blocks : list of Block
    direct : dict
        For the first reference of a node that writes slopes itself, their rows.
    copied : ndarray
        The rows of the slopes that are written at the end.
    slots : int
        How many values the work space holds.
    weight : int
        The size of the code, in nodes.
    """

    def __init__(self, graph: Graph) -> None:
        graph = graph._replace(nodes=graph.needed(graph.outputs, graph.failure))
        if len(graph.nodes) > _MOST_UNROLLED:
            graph = rolled(graph)
        if len(graph.nodes) > _MOST_NODES:
            raise TooLarge
        self.graph = graph
        self.blocks: list[Block] = []
        self._loops = {node.first: node for node in graph.nodes if node.is_loop}
        # These are indexed by references: the negative ones count from the end.
        self._block = np.full(graph.end + graph.numbers, -1)
        self.slot = np.full(graph.end + graph.numbers, -1)
        self._stored = np.zeros(graph.end + graph.numbers, bool)
        costly = {first for first, x in self._loops.items() if cost(x) > _COSTLY}
        wanted = demands(graph) if costly else {}
        for node in graph.nodes:
            self._place(
                node, wanted.get(node.first, ALWAYS) if node.first in costly else ALWAYS
            )
        loops = sum(block.size > 0 for block in self.blocks)
        self.weight = len(graph.nodes) + _LOOP_WEIGHT * loops
        if self.weight > _MOST_WEIGHT:
            raise TooLarge
        self._route_outputs()
        self._allocate()

    def in_register(self, refs: Ref, node: Node) -> bool:
        """Tell whether an operand is a result of the same turn of the same loop."""
        return self._is_aligned(refs, node) and bool(
            self._block[refs[0]] == self._block[node.first]
        )

    def is_state(self, refs: np.ndarray) -> np.ndarray:
        """Tell which references are entries of the state."""
        return (refs >= STATE) & (refs < STATE + self.graph.rows)

    def _is_aligned(self, refs: Ref, node: Node) -> bool:
        if type(refs) is int or refs.ndim > 1:
            return False
        source = self._loops.get(int(refs[0]))
        return (
            source is not None
            and source.op != "dot"
            and source.size == node.size
            and bool((np.diff(refs) == 1).all())
        )

    def _place(self, node: Node, demand: Demand) -> None:
        """Put a node in the first block of its size that may hold it."""
        size, earliest = node.size * node.is_loop, 0
        for refs in (*node.operands, *(test for test, _ in demand)):
            last = self._block[refs] if type(refs) is int else self._block[refs].max()
            if last >= 0:
                joins = self._is_aligned(refs, node) or not self.blocks[last].size
                earliest = max(earliest, last + (not joins))
        fitting = (
            index
            for index in range(earliest, len(self.blocks))
            if (self.blocks[index].size, self.blocks[index].demand) == (size, demand)
            and self.blocks[index].admits(node)
        )
        index = None if node.op == "dot" else next(fitting, None)
        if index is None:
            index = len(self.blocks)
            self.blocks.append(Block(size, demand))
        self.blocks[index].nodes.append(node)
        self._block[node.first : node.first + node.size] = index

    def _route_outputs(self) -> None:
        outputs = self.graph.outputs
        row = np.full(len(self.slot), -1)
        row[outputs] = np.arange(len(outputs))
        left = np.ones(len(outputs), bool)
        self.direct = {}
        for node in self.graph.nodes:
            rows = row[node.first : node.first + node.size]
            if (rows.min() if node.is_loop else rows[0]) >= 0:
                self.direct[node.first], left[rows] = rows, False
        self.copied = np.flatnonzero(left)

    def _read(self, refs: Ref) -> None:
        """Note that values will be read from memory."""
        if type(refs) is int:
            if self._block[refs] >= 0 and self.blocks[self._block[refs]].size:
                self._stored[refs] = True
        elif not (refs.max() <= 0 or self.is_state(refs).all()):
            self._stored[refs] = True

    def _allocate(self) -> None:
        for node in self.graph.nodes:
            for refs in node.operands:
                if not self.in_register(refs, node):
                    self._read(refs)
        self._read(self.graph.failure)
        for test, _ in ALWAYS.union(*(block.demand for block in self.blocks)):
            self._read(test)
        for rows in self.output_groups():
            refs = self.graph.outputs[rows]
            self._read(refs if len(refs) > 1 else refs.item())
        for first, node in self._loops.items():
            results = self._stored[first : first + node.size]
            results[:] = results.any()
        self.slots = int(self._stored.sum())
        self.slot[self._stored] = np.arange(self.slots)

    def output_groups(self) -> list[np.ndarray]:
        """Split the copied rows into those for one loop each, and single ones."""
        refs = self.graph.outputs[self.copied]
        looped = np.array([block.size > 0 for block in self.blocks] + [False])
        kinds = [refs <= 0, self.is_state(refs), looped[self._block[refs]]]
        groups = []
        for kind in kinds:
            rows = self.copied[kind]
            groups += (
                [rows] if len(rows) > 2 * LARGEST_UNROLLED else list(rows[:, None])
            )
        return groups + list(self.copied[~np.any(kinds, axis=0), None])
