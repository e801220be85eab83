"""A graph whose switches are locked, and the guards that tell how long that is right.

Each surface gets a *mode*, a number that the solver sets. It says between which edges
the level is taken to be: edge k lies between the modes k and k + 1. A two-sided surface
has the modes 0 and 1, and ½ for being exactly on it. With the modes fixed, the slopes
are smooth, also beyond an edge. `engine.modes` says what the guards are.
"""

import contextlib
from collections.abc import Collection
from functools import partial

import numpy as np

from ...engine.modes import Modes
from .calculus import (
    NoDerivative,
    Renaming,
    Replacement,
    Rewriter,
    name_of,
    node_of,
    operands_of,
)
from .nodes import ONE, STATE, ZERO, Graph, Ref
from .surfaces import MOST_SWITCHES, ON_TIME, VARIES, Surface, Switch, dependence

# Stands in for 0 in x / abs(x), which a solution that slides on x = 0 evaluates.
_NOT_ZERO = 1e-100
# What stands in for a function of a negative number, beyond the edge that rules it out.
_AT_ZERO = {"sqrt": 0.0, "pow": 0.0, "log": float(np.log(_NOT_ZERO))}


def _row_of(switch: Switch, graph: Graph) -> int:
    """Return the entry of the state that a switch compares with a number, or ZERO."""
    number, other = sorted((switch.a, switch.b))
    is_entry = STATE <= other < STATE + graph.rows
    return other if switch.two_sided and number <= 0 and is_entry else ZERO


class Locking(Rewriter):
    """Copies a graph with its `surfaces` locked.

    The new numbers begin with the fields of `Modes`.

    Parameters
    ----------
    old : Graph
    surfaces : sequence of Surface
    outer : list of list of int, optional
        For each surface, those that it is unlocked by while the solution slides on
        them, because its level differs between their two sides.
    slides_on : list of int, optional
        The surfaces that the solution may slide on.

    Attributes
    ----------
    modes, sliding : list of int
        The references of these numbers, for each surface.
    levels : list of int
    slopes : ndarray
    failure : int
    """

    def __init__(
        self,
        old: Graph,
        surfaces: Collection[Surface],
        outer: list[list[int]] | None = None,
        slides_on: Collection[int] = (),
    ) -> None:
        super().__init__(old)
        self.surfaces, rows = list(surfaces), 2 * len(surfaces)
        start = self.table(np.zeros(len(Modes._fields) * rows)).start
        fields = Modes(*-np.arange(start, len(self.numbers)).reshape(-1, rows)[:, ::2])
        self.modes, self.sliding = fields.mode.tolist(), fields.sliding.tolist()
        self.forward = int(fields.forward[0])
        self.half = self.number(0.5)
        self._unlocked = [self._any_slides(x) for x in outer or [[]] * len(self.modes)]
        replaced = self._extensions()
        self._is_extended = bool(replaced)
        for j in slides_on:
            if row := _row_of(self.surfaces[j][0], old):
                replaced[row] = partial(self._pinned, j, replaced.get(row))
        for j, surface in enumerate(self.surfaces):
            replaced |= {x.ref: partial(self._locked, j, x) for x in surface if x.ref}
        self.new = self.copy(np.append(old.outputs, old.failure), replaced)
        self.slopes, self.failure = self.new(old.outputs), self.new(old.failure)
        self.levels = [self._level(surface[0], self.new) for surface in self.surfaces]

    def _any_slides(self, surfaces: list[int]) -> int:
        return self.dot(np.array(self.sliding)[surfaces]) if surfaces else ZERO

    def _level(self, switch: Switch, new: Renaming) -> int:
        a, b = switch.a, switch.b
        if not _row_of(switch, self.old):
            a, b = new(a), new(b)
        return a if b == ZERO else self.op("sub", a, b)

    def _pinned(self, j: int, then: Replacement | None, new: Renaming, x: int) -> int:
        """Put a component that slides on a number exactly there.

        Otherwise the rounding error of a speed would move a block that sticks.
        """
        switch = self.surfaces[j][0]
        x = self.op("select", self.sliding[j], min(switch.a, switch.b), x)
        return x if then is None else then(new, x)

    def _natural(self, switch: Switch, level: int) -> int:
        """Add the mode that a level has by itself."""
        op = self.op
        if not switch.two_sided:
            return op(switch.name, level, detail=switch.detail)
        on = op("mul", self.half, op("eq", level, ZERO))
        return op("add", op("lt", ZERO, level), on)

    def _locked(self, j: int, switch: Switch, new: Renaming, free: int) -> int:
        """Add the formula of a switch in the mode of its surface."""
        op, name, mode, a = self.op, switch.name, self.modes[j], new(switch.a)
        pair = (mode, self.half) if switch.flipped else (self.half, mode)
        if name in ("abs", "copysign"):
            size = a if name == "abs" else op("abs", free)
            mode = op("select", op("lt", *pair[::-1]), op("neg", size), size)
        elif switch.two_sided:
            mode = op(name, *pair)
        level = self._level(switch, new)
        # With NaN there is no mode.
        is_free = op("ne", level, level)
        if self._unlocked[j] != ZERO:
            is_free = op("or", is_free, self._unlocked[j])
        return op("select", is_free, free, mode)

    def _extensions(self) -> dict[int, Replacement]:
        """Continue formulas that have no value on or beyond an edge."""
        old, op = self.old, self.op
        switches = [switch for surface in self.surfaces for switch in surface]
        locked = np.zeros(old.end + old.numbers, bool)
        locked[[switch.ref for switch in switches if switch.ref]] = True
        nodes = old.needed(old.outputs)
        chosen: list[Ref] = []
        for node in nodes:
            results = slice(node.first, node.first + node.size)
            locked[results] |= any(locked[refs].any() for refs in node.operands)
            if node.op == "select" and locked[node.operands[0]].any():
                chosen += node.operands[1:]
        used = {node.first for node in nodes}
        guarded = {node.first for node in old.needed(*chosen)}
        roots = [
            node
            for node in nodes
            if name_of(node) in _AT_ZERO and node.size <= MOST_SWITCHES
            if node.first in guarded or locked[node.operands[0]].any()
        ]

        def real(limit: float, new: Renaming, x: int) -> int:
            return op("select", op("lt", -np.inf, x), x, limit)

        def not_zero(new: Renaming, x: int) -> int:
            return op("select", op("eq", x, ZERO), _NOT_ZERO, x)

        found: dict[int, Replacement] = {
            ref: partial(real, _AT_ZERO[name_of(x)])
            for x in roots
            for ref in range(x.first, x.first + x.size)
        }
        # `math.sqrt` leaves a negative number to Python.
        squares = {x.operands[0] for x in roots if x.op == "sqrt" and not x.is_loop}
        for node in old.needed(old.failure):
            is_test = node.op == "lt" and not node.is_loop and node.first not in used
            if is_test and node.operands[0] in squares:
                found[node.first] = lambda new, _: ZERO
        divisors = {
            ref
            for node in nodes
            if node.op == "div"
            for ref in np.ravel(node.operands[1]).tolist()
        }
        return found | {
            x.a: not_zero
            for x in switches
            if x.name == "abs" and x.ref in divisors and x.a >= STATE
        }

    def checked(self, slopes: Ref, failure: int) -> tuple[Ref, int]:
        """Make slopes invalid where the function's own are, in spite of extensions."""
        if not self._is_extended:
            return slopes, failure
        old, op = self.old, self.op
        new = self.copy(np.append(old.outputs, old.failure), {})
        own = new(old.outputs)
        slopes = op("select", op("eq", own, own), slopes, own)
        return slopes, op("or", failure, new(old.failure))

    def guards(self, rates: dict[int, list[int]]) -> np.ndarray:
        """Add the fields of `Reading`; `rates` are the guards of sliding."""
        op, rows = self.op, []
        for j, (surface, level) in enumerate(
            zip(self.surfaces, self.levels, strict=True)
        ):
            mode, sliding = self.modes[j], self.sliding[j]
            natural = self._natural(surface[0], level)
            natural = op("select", op("eq", level, level), natural, mode)
            distances = self._distances(surface[0], level, mode, sliding)
            for side, distance in enumerate(distances):
                guard = distance
                if j in rates:
                    guard = op("select", sliding, rates[j][side], distance)
                row = [guard, distance]
                if self._unlocked[j] != ZERO:
                    row = [op("select", self._unlocked[j], ONE, x) for x in row]
                rows.append([*row, natural, self._terms(level)])
        return np.array(rows).T.ravel()

    def _terms(self, ref: int, depth: int = 4) -> int:
        """Add the sizes of the computed terms that a value is the sum of."""
        if ref < STATE + self.rows:
            return ZERO
        node = node_of(self, ref)
        if node.op not in ("add", "sub") or not depth:
            return self.op("abs", ref)
        a, b = (self._terms(x, depth - 1) for x in operands_of(node, ref - node.first))
        return a if b == ZERO else b if a == ZERO else self.op("add", a, b)

    def _distances(
        self, switch: Switch, level: int, mode: int, sliding: int
    ) -> tuple[int, int]:
        """Add how far a level is above its lower edge and below its upper; else 1."""
        op, above = self.op, self.op("add", mode, sliding)
        if switch.two_sided:
            return (
                op("select", op("lt", ZERO, above), level, ONE),
                op("select", op("lt", mode, ONE), op("neg", level), ONE),
            )
        lower = op("sub", level, self._edge(switch, op("sub", above, ONE)))
        upper = op("sub", self._edge(switch, mode), level)
        if switch.name == "search":
            lower = op("select", op("lt", ZERO, above), lower, ONE)
            upper = op(
                "select", op("lt", mode, float(switch.detail.length)), upper, ONE
            )
        return lower, upper

    def _edge(self, switch: Switch, k: int) -> int:
        """Add the level between the modes k and k + 1 of a staircase."""
        if switch.name == "search":
            return self.op("take", k, detail=switch.detail)
        if switch.name == "trunc":
            return self.op("add", k, self.op("le", ZERO, k))
        return self.op(
            "add", k, {"floor": ONE, "rint": self.half, "ceil": ZERO}[switch.name]
        )


def with_peaks(old: Graph) -> tuple[Graph, list[float]]:
    """Add outputs that switch where an `exp` of time alone has a peak.

    The tails of a narrow bell are too small for any sample of them to betray it.
    Returns the graph, and the numbers that it adds.
    """
    bits, exponents = dependence(old), []
    for node in old.needed(old.outputs):
        if name_of(node) == "exp" and node.size <= MOST_SWITCHES:
            refs = np.ravel(node.operands[0])
            exponents += refs[bits[refs] == ON_TIME | VARIES].tolist()
    if not exponents:
        return old, []
    graph, signs = Rewriter(old), []
    new, seeds = graph.copy(old.outputs, {}), np.array([ONE] + [ZERO] * old.rows)
    for exponent in map(new, dict.fromkeys(exponents)):
        with contextlib.suppress(NoDerivative):
            rate = graph.derivative(exponent, seeds)(exponent)
            signs.append(graph.op("lt", rate, ZERO))
    outputs = np.append(new(old.outputs), signs).astype(np.int64)
    return graph.graph(outputs, ZERO), graph.added
