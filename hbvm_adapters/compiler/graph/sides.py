"""Which side of each branch or selection a graph takes, where that side matters."""

from functools import lru_cache

import numpy as np

from .calculus import Rewriter
from .derived import Derived
from .kernel import Code, Kernel
from .nodes import ONE, ZERO, Graph, Node, Ref

_TRUTHS = {"lt", "le", "eq", "ne", "and", "or"}
_FORKS = _TRUTHS | {"select", "abs", "copysign"}
# A double holds this many flags.
_BITS = 52


def sides_kernel(kernel: Kernel) -> Kernel | None:
    """Return the code of whole numbers with a bit for each side, if there are any.

    A bit is set where its side is taken, and neither a selection nor a factor of zero
    hides it from the slopes. An operation on an array has two sides in all. A branch
    that has effects is a side too.

    Raises
    ------
    TooLarge
    """
    derived = _compiled(kernel.code)
    return derived and derived.kernel(kernel.numbers)


@lru_cache(maxsize=128)
def _compiled(code: Code) -> Derived | None:
    old = code.graph
    nodes = _after_forks(old)
    if not (nodes or old.effects):
        return None
    graph = _Flags(old)
    flags = sorted(graph.sides(nodes) - {ZERO})
    words = [
        graph.dot(np.array(part), graph.powers[: len(part)])
        for part in (flags[j : j + _BITS] for j in range(0, len(flags), _BITS))
    ]
    return Derived.compile(graph, np.array(words))


def _after_forks(graph: Graph) -> list[Node]:
    """Return the forks behind the slopes, and all that depends on them."""
    reached, found = np.zeros(graph.end + graph.numbers, bool), []
    for node in graph.needed(graph.outputs):
        if node.op in _FORKS or any(reached[ref].any() for ref in node.operands):
            reached[node.first : node.first + node.size] = True
            found.append(node)
    return found


class _Flags(Rewriter):
    """Adds truths, one for all the entries of a node, to a copy of a graph."""

    def __init__(self, old: Graph) -> None:
        super().__init__(old)
        self._new = self.copy(np.array([*old.outputs, *old.effects]), {})
        start = self.table(2.0 ** np.arange(_BITS)).start
        self.powers = -np.arange(start, start + _BITS)

    def sides(self, nodes: list[Node]) -> set[int]:
        """Go backwards from the slopes, and collect the truth of each side."""
        owner = np.full(self.old.end + self.old.numbers, -1)
        for j, node in enumerate(nodes):
            owner[node.first : node.first + node.size] = j
        live, found = dict.fromkeys(np.unique(owner[self.old.outputs]), ONE), set()
        for j, node in reversed(list(enumerate(nodes))):
            here = live.get(j, ZERO)
            sides = [self._both(here, x) for x in self._fork(node)]
            found.update(sides)
            for place, refs in enumerate(node.operands):
                for source in set(np.ravel(owner[refs]).tolist()) - {-1}:
                    used = here
                    if node.op == "select" and place:
                        used = sides[place - 1]
                    elif node.op == "mul":
                        factor = self._new(node.operands[1 - place])
                        used = self._both(here, self._any(factor))
                    live[source] = self._either(live.get(source, ZERO), used)
        return found | {self._any(self._new(x)) for x in self.old.effects}

    def _fork(self, node: Node) -> list[int]:
        if node.op not in _FORKS:
            return []
        if node.op in _TRUTHS:
            results = node.first + (np.arange(node.size) if node.is_loop else 0)
            test = self._new(results)
        elif node.op == "select":
            test = self._new(node.operands[0])
        else:
            test = self.op("lt", self._new(node.operands[-1]), ZERO)
        return [self._any(test), self._any(self.op("not", test))]

    def _any(self, values: Ref) -> int:
        truths = self.op("ne", values, ZERO)
        return truths if type(truths) is int else self._any(self.dot(truths))

    def _both(self, a: int, b: int) -> int:
        return b if a == ONE else self.op("and", a, b)

    def _either(self, a: int, b: int) -> int:
        if ONE in (a, b):
            return ONE
        return b if a in (ZERO, b) else self.op("or", a, b)
