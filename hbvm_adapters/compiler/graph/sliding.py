"""The slope on a switching surface that attracts from both sides.

It is the convex combination of the slopes of the two sides that is tangent to the
surface (Filippov, Differential Equations with Discontinuous Righthand Sides, §4). That
is one more smooth equation, of which the switching function is an invariant.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...backends.native import machine
from .calculus import NoDerivative, Replacement, Rewriter, operands_of
from .evaluate import Evaluator
from .kernel import Code, Kernel
from .nodes import ONE, STATE, ZERO, Graph, Ref, TooLarge
from .switches import Derived, Switch, Switches

_MOST_SURFACES = 64


class _Graphs(NamedTuple):
    """`rates` gives those of each switching function under the two sides' slopes."""

    slopes: Graph
    rates: Graph
    added: list[float]
    code: list[Derived]


def _equalities(old: Graph, switches: list[Switch]) -> dict[int, Replacement]:
    """Off the surface, on either side, a test for being exactly on it fails."""
    levels = {ref for switch in switches for ref in switch.deciding if ref > 0}
    found: dict[int, Replacement] = {}
    for node in old.needed(old.outputs):
        for entry in range(node.size if node.op in ("eq", "ne") else 0):
            operands = set(operands_of(node, entry))
            if len(operands) == 2 and operands & levels:
                found[node.first + entry] = partial(
                    _constant, ONE if node.op == "ne" else ZERO
                )
    return found


def _constant(ref: int, *operands: int) -> int:
    return ref


def _build(old: Graph, switches: list[Switch]) -> _Graphs:
    """The new numbers begin with the modes of each side, and the orientation."""
    graph = Rewriter(old)
    op, n = graph.op, len(old.outputs)
    modes = [[graph.number(0.0) for _ in switches] for _ in range(2)]
    orientation = graph.number(1.0)
    slopes, rates, failures = [], [], []
    for side in modes:
        replaced = _equalities(old, switches)
        for switch, mode in zip(switches, side, strict=True):
            replaced[switch.ref] = partial(switch.frozen, graph, mode)
        new = graph.copy(np.append(old.outputs, old.failure), replaced)
        levels = np.array([switch.level(graph, new) for switch in switches])
        if _reads_beyond(graph, levels, n):
            raise NoDerivative("a delayed value")
        slopes.append(new(old.outputs))
        failures.append(new(old.failure))
        seeds = np.concatenate([[ONE], slopes[-1], np.full(old.rows - n, ZERO)])
        rates.append(graph.derivative(levels, seeds)(levels))
    # Oriented, the first side pushes the function up, and the second down.
    up, down = (op("mul", orientation, int(rate[0])) for rate in rates)
    share = op("div", up, op("sub", up, down))
    mixed = op("add", slopes[0], op("mul", share, op("sub", slopes[1], slopes[0])))
    beyond = op("select", op("lt", down, ZERO), mixed, slopes[1])
    result = op("select", op("lt", ZERO, up), beyond, slopes[0])
    return _Graphs(
        graph.graph(result, op("or", *failures)),
        graph.graph(np.concatenate(rates), ZERO),
        graph.added[2 * len(switches) + 1 :],
        [],
    )


def _reads_beyond(graph: Rewriter, roots: Ref, n: int) -> bool:
    """Tell whether the roots depend on rows whose rates the slopes do not give."""
    nodes = graph.graph(roots, ZERO).needed(roots)
    refs = np.concatenate(
        [roots, *(np.ravel(x) for node in nodes for x in node.operands)]
    )
    return bool(((refs >= STATE + n) & (refs < STATE + graph.rows)).any())


class Sliding:
    """The equation on one surface. `Sliding.between` finds it."""

    def __init__(
        self, graphs: _Graphs, numbers: np.ndarray, orientation: float
    ) -> None:
        self._graphs, self._orientation = graphs, orientation
        self._numbers = np.concatenate([numbers, [orientation], graphs.added])
        self._rates = Evaluator(graphs.rates, self._numbers)

    @classmethod
    def between(
        cls, switches: Switches, times: np.ndarray, sides: np.ndarray
    ) -> "Sliding | None":
        """Return the sliding between two close states, the columns of `sides`.

        None means that they are not on the two sides of one attracting surface.
        """
        analysis, numbers = switches.analysis, switches.kernel.numbers
        modes = modes_at(switches, times, sides)
        flipped = np.flatnonzero(abs(modes[:, 0] - modes[:, 1]) > 0).tolist()
        if not flipped:
            return None
        with machine.lock:
            graphs = analysis.surfaces.get(tuple(flipped))
            if graphs is None:
                try:
                    graphs = _build(
                        analysis.graph, [analysis.on_state[j] for j in flipped]
                    )
                except (NoDerivative, TooLarge):
                    return None
                if len(analysis.surfaces) < _MOST_SURFACES:
                    analysis.surfaces[tuple(flipped)] = graphs
        numbers = np.append(numbers, modes[flipped].T)
        first, second = cls(graphs, numbers, 1.0)._both_rates(times[0], sides[:, 0])
        # Functions that are one surface change in the same proportion.
        same = np.allclose(first * second[0], second * first[0], rtol=1e-6, atol=0)
        if not (same and first[0] * second[0] < 0):
            return None
        return cls(graphs, numbers, np.sign(first[0]))

    def _both_rates(self, t: float, state: np.ndarray) -> np.ndarray:
        rates = self._rates.slopes(np.array([t]), state[:, None])
        assert rates is not None
        return rates.reshape(2, -1)

    def holds(self, t: float, state: np.ndarray) -> bool:
        """Tell whether both sides push towards the surface at a state."""
        up, down = self._orientation * self._both_rates(t, state)[:, 0]
        return bool(up > 0 > down)

    def kernel(self) -> Kernel:
        """Compile the slope. Where only one side pushes, it is that of the other."""
        with machine.lock:
            if not self._graphs.code:
                self._graphs.code.append(Derived(Code(self._graphs.slopes), []))
        return self._graphs.code[0].kernel(self._numbers)


def modes_at(switches: Switches, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the mode of each switch of the state, at each column of `states`."""
    analysis = switches.analysis
    graph = Rewriter(analysis.graph)
    new = graph.copy(np.array([switch.ref for switch in analysis.on_state]), {})
    modes = np.array([switch.mode(graph, new) for switch in analysis.on_state])
    numbers = np.append(switches.kernel.numbers, graph.added)
    found = Evaluator(graph.graph(modes, ZERO), numbers).slopes(times, states)
    assert found is not None
    return found
