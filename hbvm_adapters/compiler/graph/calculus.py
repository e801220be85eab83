"""Copying a graph with some values replaced, and differentiating it forwards."""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .nodes import ONE, SLOPE, STATE, VALUE, ZERO, Builder, Graph, Node, Ref

Renaming = Callable[[Ref], Ref]
Replacement = Callable[[Renaming, int], int]
"""Makes a value of a copy, given the new references so far and its own plain copy."""

STEPWISE = frozenset(
    [
        "floor",
        "ceil",
        "trunc",
        "rint",
        "lt",
        "le",
        "eq",
        "ne",
        "and",
        "or",
        "not",
        "search",
        "take",
    ]
)
"""The operations whose results are piecewise constant."""


class NoDerivative(Exception):
    """The graph has an operation whose derivative is not known here."""


def operands_of(node: Node, entry: int) -> list[int]:
    """Return the operands of one result of a node that works entry by entry."""
    return [ref if type(ref) is int else int(ref[entry]) for ref in node.operands]


def name_of(node: Node) -> str:
    """Return the name of a node's operation, or of the function that it calls."""
    return node.detail if node.op == "libm" else node.op


def node_of(graph: Graph | Builder, ref: int) -> Node:
    """Return the node that has the result `ref`."""
    return graph.nodes[bisect.bisect(graph.nodes, ref, key=lambda x: x.first) - 1]


def definition(graph: Graph, ref: int) -> tuple[str, list[int]]:
    """Return the name and the operands of what gives a value entry by entry, if any."""
    if ref < STATE + graph.rows or (node := node_of(graph, ref)).op == "dot":
        return "", []
    return name_of(node), operands_of(node, ref - node.first)


def _lookup(table: np.ndarray, ref: Ref, numbers: Ref) -> Ref:
    """Map references through `table`, and those of numbers to `numbers`."""
    if type(ref) is int:
        return int(table[ref]) if ref > 0 else numbers
    return np.where(ref > 0, table[np.maximum(ref, 0)], numbers)


class Rewriter(Builder):
    """Builds a new graph from parts of an old one, whose numbers come first.

    Attributes
    ----------
    added : list of float
        The numbers that follow those.
    """

    def __init__(self, old: Graph) -> None:
        super().__init__(old.rows)
        self.old = old
        self.numbers.extend([0.0] * (old.numbers - len(self.numbers)))

    @property
    def added(self) -> list[float]:
        return self.numbers[self.old.numbers :].tolist()

    def op(self, name: str, *operands: Ref | float, detail: Any = None) -> Ref:
        """Apply an operation; a float among the operands becomes a number."""
        refs = (self.number(x) if type(x) is float else x for x in operands)
        return self.apply(name, tuple(refs), detail)

    def so_far(self) -> Graph:
        """Return what has been built, as a graph with no outputs."""
        return self.graph(np.zeros(0, np.int64), ZERO)

    def copy(self, roots: Ref, replaced: Mapping[int, Replacement]) -> Renaming:
        """Copy what the `roots` depend on, and return the map to the new references."""
        table = np.zeros(self.old.end, np.int64)
        table[: STATE + self.rows] = np.arange(STATE + self.rows)
        waiting = sorted(replaced, reverse=True)

        def new(ref: Ref) -> Ref:
            return _lookup(table, ref, ref)

        def replace(start: int, stop: int) -> None:
            while waiting and waiting[-1] < stop:
                if (ref := waiting.pop()) >= start:
                    table[ref] = replaced[ref](new, int(table[ref]))

        replace(STATE, STATE + self.rows)
        for node in self.old.needed(roots):
            table[node.first : node.first + node.size] = self.like(node, new)
            replace(node.first, node.first + node.size)
        return new

    def like(self, node: Node, new: Renaming) -> Ref:
        """Apply the operation of a node to new operands."""
        operands = tuple(map(new, node.operands))
        if node.op == "dot":
            return self.dot(*operands)
        return self.apply(node.op, operands, node.detail)

    def derivative(self, roots: Ref, seeds: np.ndarray) -> Renaming:
        """Differentiate new values, given the rates of t and of the rows of the state.

        Returns the map from the references that `roots` depend on to their rates.
        """
        so_far = self.so_far()
        table = np.zeros(so_far.end, np.int64)
        table[1 : STATE + self.rows] = seeds

        def rate(ref: Ref) -> Ref:
            return _lookup(table, ref, ZERO)

        for node in so_far.needed(roots):
            rates = [rate(ref) for ref in node.operands]
            if node.op not in STEPWISE and any(np.any(x) for x in rates):
                result = node.first + (np.arange(node.size) if node.is_loop else 0)
                table[node.first : node.first + node.size] = self._rule(
                    node, result, rates
                )
        return rate

    def _sum(self, *terms: tuple[Ref, Ref]) -> Ref:
        """Sum each rate times its factor. A zero rate gives zero even beside NaN."""
        total = None
        for rate, factor in terms:
            if np.any(rate):
                term = rate if factor is ONE else self.op("mul", rate, factor)
                total = term if total is None else self.op("add", total, term)
        return total

    def _rule(self, node: Node, result: Ref, rates: list[Ref]) -> Ref:
        op, operands = self.op, node.operands
        if node.op == "select":
            return op("select", operands[0], *rates[1:])
        if node.op == "dot":
            others = [(x,) for x in operands[::-1]] if operands[1:] else [()]
            pairs = zip(rates, others, strict=True)
            return self._sum(*((self.dot(r, *x), ONE) for r, x in pairs if np.any(r)))
        if node.op == "past" and node.detail.kind == VALUE:
            slope = op("past", *operands, detail=node.detail._replace(kind=SLOPE))
            return self._sum((rates[0], slope)) if np.any(rates[0]) else ZERO
        if (name := name_of(node)) not in _PARTIALS:
            raise NoDerivative(name)
        partials = _PARTIALS[name](op, result, *operands)
        return self._sum(*zip(rates, partials, strict=True))


def _call(op: Callable, name: str, *operands: Ref | float) -> Ref:
    return op("libm", *operands, detail=name)


def _one_minus_square(op: Callable, x: Ref) -> Ref:
    return op("sub", ONE, op("mul", x, x))


def _over_squares(op: Callable, top: Ref, a: Ref, b: Ref) -> Ref:
    return op("div", top, op("add", op("mul", a, a), op("mul", b, b)))


# For each operation with the result r, its partial derivatives.
_PARTIALS: dict[str, Callable[..., tuple]] = {
    "add": lambda op, r, a, b: (ONE, ONE),
    "sub": lambda op, r, a, b: (ONE, -1.0),
    "mul": lambda op, r, a, b: (b, a),
    "div": lambda op, r, a, b: (op("div", ONE, b), op("neg", op("div", r, b))),
    "neg": lambda op, r, a: (-1.0,),
    "single": lambda op, r, a: (ONE,),
    "abs": lambda op, r, a: (op("copysign", ONE, a),),
    "copysign": lambda op, r, a, b: (op("copysign", ONE, op("mul", a, b)), ZERO),
    "sqrt": lambda op, r, a: (op("div", 0.5, r),),
    "sin": lambda op, r, a: (_call(op, "cos", a),),
    "cos": lambda op, r, a: (op("neg", _call(op, "sin", a)),),
    "tan": lambda op, r, a: (op("add", ONE, op("mul", r, r)),),
    "sinh": lambda op, r, a: (_call(op, "cosh", a),),
    "cosh": lambda op, r, a: (_call(op, "sinh", a),),
    "tanh": lambda op, r, a: (_one_minus_square(op, r),),
    "asin": lambda op, r, a: (op("div", ONE, op("sqrt", _one_minus_square(op, a))),),
    "acos": lambda op, r, a: (op("div", -1.0, op("sqrt", _one_minus_square(op, a))),),
    "atan": lambda op, r, a: (_over_squares(op, ONE, ONE, a),),
    "atan2": lambda op, r, a, b: (
        _over_squares(op, b, a, b),
        _over_squares(op, op("neg", a), a, b),
    ),
    "hypot": lambda op, r, a, b: (op("div", a, r), op("div", b, r)),
    "exp": lambda op, r, a: (r,),
    "expm1": lambda op, r, a: (op("add", r, ONE),),
    "log": lambda op, r, a: (op("div", ONE, a),),
    "log10": lambda op, r, a: (op("div", 1 / math.log(10), a),),
    "log1p": lambda op, r, a: (op("div", ONE, op("add", ONE, a)),),
    "cbrt": lambda op, r, a: (op("div", r, op("mul", 3.0, a)),),
    "fmod": lambda op, r, a, b: (ONE, op("div", op("sub", r, a), b)),
    "pow": lambda op, r, a, b: (
        op("mul", b, _call(op, "pow", a, op("sub", b, ONE))),
        op("mul", r, _call(op, "log", a)),
    ),
}
