"""The slopes of a solution that slides along any number of surfaces.

On one surface they are the convex combination of the slopes of its two sides that is
tangent to it (Filippov, Differential Equations with Discontinuous Righthand Sides, §4).
The share of the upper side is the *equivalent control* (Utkin). On several, the slopes
are blended multilinearly, and the controls solve one system of equations, which is
linear if the switches enter additively.

One graph serves every set of active surfaces: on a surface that is not active, the two
sides are the same.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .calculus import STEPWISE, NoDerivative, node_of, operands_of
from .locking import Locking
from .nodes import ONE, STATE, ZERO, Graph, Node, Ref, TooLarge
from .surfaces import Surface

_EPS = float(np.finfo(float).eps)
# Newton's method from the middle of the unit cube, if switches multiply each other.
_NEWTON_STEPS = 6
# A smaller pivot, relative to its row, means that a control has nothing left to move.
_SINGULAR = 1e-10
# Each of these takes some microseconds to build, and far more to compile.
_MOST_OPERATIONS = 100_000

_Sides = tuple[int, int]
"""As bits: the surfaces with a chosen side, and those where it is the upper."""


def members(bits: int) -> Iterator[int]:
    while bits:
        yield (bits & -bits).bit_length() - 1
        bits &= bits - 1


def _gathered(node: Node, each: list[Any]) -> Any:
    """Join the bits of the operands of a node."""
    if node.op == "dot":
        each = [np.bitwise_or.reduce(x, axis=-1) for x in each]
    found = 0
    for bits in each:
        found = found | bits
    return found


def _spread(graph: Graph, roots: Ref, seeds: dict[int, int], smoothly: bool) -> Any:
    """Return for each reference the bits of the `seeds` that it depends on."""
    bits = np.zeros(graph.end + graph.numbers, object)
    bits[list(seeds)] = list(seeds.values())
    for node in graph.needed(roots):
        if not (smoothly and node.op in STEPWISE):
            each = [bits[ref] for ref in node.operands]
            bits[node.first : node.first + node.size] = _gathered(node, each)
    return bits


def sparsity(graph: Graph) -> list[int]:
    """Return for each output, as bits, the entries of the state that it depends on."""
    seeds = {STATE + i: 1 << i for i in range(graph.rows)}
    return _spread(graph, graph.outputs, seeds, smoothly=True)[graph.outputs].tolist()


def _nonlinear(op: str, each: list[Any]) -> Any:
    """Return the surfaces over which an operation cannot be applied to averages."""
    if op in ("add", "sub", "neg"):
        return 0
    if op == "mul":
        return each[0] & each[1]
    if op == "dot":
        return np.bitwise_or.reduce(each[0] & each[1], axis=-1) if each[1:] else 0
    if op in ("div", "select"):
        return each[op == "div"]
    found = 0
    for bits in each:
        found = found | bits
    return found


class _Blend:
    """Averages the slopes over the sides of some surfaces, each with its own share."""

    def __init__(self, graph: Locking, chosen: list[int]) -> None:
        self._graph, self._chosen, self._old = graph, chosen, graph.so_far()
        roots = np.append(graph.slopes, graph.failure)
        seeds = {graph.modes[j]: 1 << j for j in chosen}
        self.bits = _spread(self._old, roots, seeds, smoothly=False)
        self._nodes = [
            node
            for node in self._old.needed(roots)
            if self.bits[node.first : node.first + node.size].any()
        ]
        self._upper = {
            j: graph.op("add", graph.modes[j], graph.sliding[j]) for j in chosen
        }
        self._operations = 0

    def is_additive(self, roots: Ref) -> bool:
        """Tell whether no term behind the roots can depend on two surfaces."""
        for node in self._old.needed(roots):
            each = [self.bits[ref] for ref in node.operands]
            mixed = _nonlinear(node.op, each) != 0
            if node.op in ("mul", "dot") and each[1:]:
                both = (each[0] != 0) & (each[1] != 0)
                mixed = np.any(both, axis=-1) if node.op == "dot" else both
            bits = self.bits[node.first : node.first + node.size]
            if np.any(mixed & (bits & (bits - 1) != 0)):
                return False
        return True

    def failure(self) -> int:
        """Add the truth that the function fails on either side."""
        graph, table = self._graph, self._table(self._upper)
        for node in self._nodes:
            self._store(table, node)
        return graph.op("or", graph.failure, int(table[graph.failure]))

    def slopes(self, shares: dict[int, int]) -> Ref:
        """Add the average, with these shares of the upper sides."""
        graph, op = self._graph, self._graph.op
        self._shares = shares
        self._known: dict[tuple[int, _Sides], int] = {}
        self._means = self._table(
            {
                j: op("add", graph.modes[j], op("mul", shares[j], graph.sliding[j]))
                for j in self._chosen
            }
        )
        wanted = {node.first for node in self._old.needed(graph.slopes)}
        for node in (node for node in self._nodes if node.first in wanted):
            self._store(self._means, node)
            hard = _nonlinear(node.op, [self.bits[ref] for ref in node.operands])
            for entry in np.flatnonzero(np.broadcast_to(hard, node.size)).tolist():
                self._means[node.first + entry] = self._expand(node, entry, (0, 0))
        return self._means[graph.slopes]

    def _table(self, modes: dict[int, int]) -> np.ndarray:
        """Return a renaming that changes only the modes."""
        table = np.append(np.arange(self._old.end), np.arange(-self._old.numbers, 0))
        table[[self._graph.modes[j] for j in modes]] = list(modes.values())
        return table

    def _store(self, table: np.ndarray, node: Node) -> None:
        self.spend(1)
        table[node.first : node.first + node.size] = self._graph.like(
            node, lambda ref: int(table[ref]) if type(ref) is int else table[ref]
        )

    def spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > _MOST_OPERATIONS:
            raise TooLarge

    def _mean(self, ref: int, sides: _Sides) -> int:
        """Add the average of a value over the surfaces whose side is not chosen."""
        fixed, upper = sides[0] & self.bits[ref], sides[1] & self.bits[ref]
        if not fixed:
            return int(self._means[ref])
        if ref < 0:
            return self._upper[fixed.bit_length() - 1] if upper else ref
        if (key := (ref, (fixed, upper))) not in self._known:
            node = node_of(self._old, ref)
            self._known[key] = self._expand(node, ref - node.first, key[1])
        return self._known[key]

    def _expand(self, node: Node, entry: int, sides: _Sides) -> int:
        graph, op, (fixed, upper) = self._graph, self._graph.op, sides
        operands: list[Any] = (
            [x[entry] for x in node.operands]
            if node.op == "dot"
            else operands_of(node, entry)
        )
        self.spend(np.size(operands[0]))
        if hard := _nonlinear(node.op, [self.bits[x] & ~fixed for x in operands]):
            j, ref = next(members(hard)), node.first + entry
            low = self._mean(ref, (fixed | 1 << j, upper))
            high = self._mean(ref, (fixed | 1 << j, upper | 1 << j))
            mean = op("add", low, op("mul", self._shares[j], op("sub", high, low)))
            return op("select", graph.sliding[j], mean, low)
        if node.op == "dot":
            rows = [[self._mean(x, sides) for x in row.tolist()] for row in operands]
            return graph.dot(*map(np.array, rows))
        means = tuple(self._mean(x, sides) for x in operands)
        return graph.scalar(node.op, means, node.detail)


class Sliding:
    """A locked graph that can slide on those of the `wanted` surfaces that may attract.

    Attributes
    ----------
    graph : Locking
    chosen : list of int
        The surfaces that it can slide on.
    additive : bool
        Whether they are known to enter the slopes additively.
    slopes, failure
        References.
    rates : dict
        For each of those surfaces, how fast its two sides push towards it.

    Raises
    ------
    TooLarge
    """

    def __init__(
        self, old: Graph, surfaces: tuple[Surface, ...], wanted: list[int]
    ) -> None:
        graph = Locking(old, surfaces)
        self.graph, self.slopes, self.failure = graph, graph.slopes, graph.failure
        self.rates: dict[int, list[int]] = {}
        self.additive, reach = True, self._reach(wanted)
        self.chosen = [j for j in wanted if reach[j] >> j & 1]
        if self.chosen and not self._have_rates(self.chosen):
            self.chosen = [j for j in self.chosen if self._have_rates([j])]
        if not self.chosen:
            return
        seeds = {graph.modes[j]: 1 << j for j in self.chosen}
        nested = _spread(graph.so_far(), np.array(graph.levels), seeds, smoothly=False)
        outer = [
            [i for i in members(nested[level]) if i != j]
            for j, level in enumerate(graph.levels)
        ]
        self.graph = Locking(old, surfaces, outer, self.chosen)
        among = sum(seeds.values())
        self._columns = {j: list(members(reach[j] & among)) for j in self.chosen}
        self._blend = _Blend(self.graph, self.chosen)
        try:
            self._solve()
        except RecursionError:
            raise TooLarge from None

    def _reach(self, wanted: list[int]) -> list[int]:
        """Return, as bits, the surfaces whose modes act on the rate of each level."""
        graph = self.graph
        so_far, seeds = graph.so_far(), {graph.modes[j]: 1 << j for j in wanted}
        rows = _spread(so_far, graph.slopes, seeds, smoothly=False)[graph.slopes]
        levels = np.array(graph.levels)
        seeds = dict(enumerate(rows.tolist(), STATE))
        return _spread(so_far, levels, seeds, smoothly=True)[levels].tolist()

    def _have_rates(self, surfaces: list[int]) -> bool:
        graph = self.graph
        try:
            levels = np.array(graph.levels)[surfaces]
            graph.derivative(levels, np.full(1 + graph.rows, ONE))
        except NoDerivative:
            return False
        return graph.rows == len(graph.slopes)

    def _residuals(self, shares: dict[int, int]) -> tuple[Ref, dict[int, int]]:
        """Add the blended slopes, and the rate of each active level under them."""
        graph, slopes = self.graph, self._blend.slopes(shares)
        levels = np.array(graph.levels)[self.chosen]
        rate = graph.derivative(levels, np.append(ONE, slopes))
        return slopes, {
            j: graph.op("select", graph.sliding[j], rate(graph.levels[j]), ZERO)
            for j in self.chosen
        }

    def _solve(self) -> None:
        graph, op = self.graph, self.graph.op
        shares = dict.fromkeys(self.chosen, graph.half)
        self.additive = self._blend.is_additive(graph.slopes)
        for _ in range(1 if self.additive else _NEWTON_STEPS):
            residuals = self._residuals(shares)[1]
            matrix = self._matrix(shares, residuals)
            own = {j: matrix[j][j] for j in self.chosen}
            steps, regular = self._eliminate(matrix, residuals)
            shares = {j: op("sub", shares[j], steps[j]) for j in self.chosen}
        self.slopes, residuals = self._residuals(shares)
        self.failure = self._blend.failure()
        margin = graph.number(32 * _EPS)
        for j, share in shares.items():
            # Without the margin, a force that just balances friction would be noise.
            slack = op("mul", margin, op("abs", own[j]))
            lower = op("neg", op("mul", share, own[j]))
            upper = op("mul", op("sub", share, ONE), own[j])
            lower = op("select", regular[j], lower, residuals[j])
            upper = op("select", regular[j], upper, op("neg", residuals[j]))
            self.rates[j] = [
                op("add", op("mul", graph.forward, rate), slack)
                for rate in (lower, upper)
            ]
        self._make_tangent(regular)

    def _make_tangent(self, regular: dict[int, int]) -> None:
        """Where the controls move a level through one slope alone, solve for that.

        A speed that sticks at 0 then has the slope 0, and not the rounding of forces.
        """
        graph, op, slopes = self.graph, self.graph.op, self.slopes.copy()
        levels = np.array(graph.levels)[self.chosen]
        moved = np.flatnonzero(self._blend.bits[graph.slopes]).tolist()
        seeds = {STATE + i: 1 << i for i in moved}
        through = _spread(graph.so_far(), levels, seeds, smoothly=True)[levels]
        ones = np.full(len(slopes), ZERO)
        ones[moved], slopes[moved] = ONE, ZERO
        weight = graph.derivative(levels, np.append(ZERO, ones))(levels)
        rest = graph.derivative(levels, np.append(ONE, slopes))(levels)
        for j, rows, a, b in zip(
            self.chosen, through, rest.tolist(), weight.tolist(), strict=True
        ):
            if rows.bit_count() == 1:
                i, slope = rows.bit_length() - 1, op("neg", op("div", a, b))
                self.slopes[i] = op("select", regular[j], slope, int(self.slopes[i]))

    def _matrix(
        self, shares: dict[int, int], residuals: dict[int, int]
    ) -> dict[int, dict[int, int]]:
        """Add the derivatives of the residuals by the shares, in each of which they
        are linear. Columns that share no row are found together.
        """
        op, rows = self.graph.op, dict.fromkeys(self.chosen, 0)
        for i, columns in self._columns.items():
            for j in columns:
                rows[j] |= 1 << i
        groups: list[tuple[int, set[int]]] = []
        for j in self.chosen:
            free = (k for k, group in enumerate(groups) if not group[0] & rows[j])
            if (k := next(free, len(groups))) == len(groups):
                groups.append((0, set()))
            groups[k] = groups[k][0] | rows[j], groups[k][1] | {j}
        matrix: dict[int, dict[int, int]] = {i: {} for i in self.chosen}
        for _, group in groups:
            moved = shares | {j: op("add", shares[j], ONE) for j in sorted(group)}
            changed = self._residuals(moved)[1]
            for j in sorted(group):
                for i in members(rows[j]):
                    matrix[i][j] = op("sub", changed[i], residuals[i])
        return matrix

    def _eliminate(
        self, matrix: dict[int, dict[int, int]], residuals: dict[int, int]
    ) -> tuple[dict[int, int], dict[int, int]]:
        """Add Gauss's elimination; return the solution, and which pivots are regular.

        Surfaces that attract give principal minors of one sign, and need no pivoting.
        """
        op, right = self.graph.op, dict(residuals)
        least = self.graph.number(_SINGULAR)
        sizes = {
            j: op("add", op("abs", matrix[j][j]), op("abs", right[j])) for j in matrix
        }
        regular, inverses = {}, {}
        steps: dict[int, int] = {}
        for j, row in matrix.items():
            pivot = row.pop(j)
            regular[j] = op("lt", op("mul", least, sizes[j]), op("abs", pivot))
            inverses[j] = op("select", regular[j], op("div", ONE, pivot), ZERO)
            for i in (i for i in matrix if i > j and j in matrix[i]):
                self._blend.spend(2 * len(row))
                factor = op("mul", matrix[i].pop(j), inverses[j])
                right[i] = op("sub", right[i], op("mul", factor, right[j]))
                for k, entry in row.items():
                    old = matrix[i].get(k, ZERO)
                    matrix[i][k] = op("sub", old, op("mul", factor, entry))
        for j, row in reversed(matrix.items()):
            for k, entry in row.items():
                right[j] = op("sub", right[j], op("mul", entry, steps[k]))
            steps[j] = op("mul", right[j], inverses[j])
        return steps, regular
