"""The graph: plain data that says how slopes follow from time, state and numbers.

Every value is a double, and has an integer reference. A reference ``r <= 0`` stands for
``numbers[-r]``, `TIME` for t, the next `rows` for the state, and the rest for results
of nodes. A truth is 0 or 1. An array is an integer array of references, so slicing,
rolling and joining cost nothing at run time.

=========================================  ============================================
Operation                                  Meaning
=========================================  ============================================
add, sub, mul, div, neg, abs, sqrt,        As in C
floor, ceil, trunc, rint, copysign
lt, le, eq, ne                             Comparisons; with NaN only ne holds
and, or, not, select                       Logic, in which all but 0 is true
single                                     Rounds to single precision
libm, special                              The function `detail` of C, or of SciPy
search                                     Counts the entries of the ascending `Table`
                                           that are not greater than the operand
take                                       Reads the `Table` at a clamped index
dot                                        Sums the product of its one or two operands,
                                           of shape (size, terms), along each row
opaque                                     What is not known, which no output needs
past                                       Reads a delay equation's past; see `Lookup`
=========================================  ============================================
"""

import hashlib
import math
from array import array
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Ref: TypeAlias = Any
"""An int, or an integer array."""

ZERO, ONE, TIME, STATE = 0, -1, 1, 2
# What a `Lookup` gives: a state, a slope, or how many watched times are not later.
VALUE, SLOPE = range(2)

# Up to a 4 by 4 matrix, entries stay in registers. A loop would pass through memory.
LARGEST_UNROLLED = 16
# Each stored value takes 64 bytes of work space, so this is at most 256 MB.
_MOST_VALUES = 4_000_000
# A sum this short is cheaper as additions, which join the loop around them.
_SHORT_SUM = 8

_ROUGH = {"abs", "floor", "ceil", "trunc", "rint", "copysign", "lt", "le", "eq", "ne"}
_ROUGH |= {"and", "or", "not", "select", "single", "search", "take", "special"}
_ROUGH_LIBM = {"atan2", "fmod", "hypot", "cbrt"}


class TooLarge(Exception):
    """The graph would take too long to compile, or too much memory to run."""


class Table(NamedTuple):
    """Consecutive numbers.

    If `corners` are given, a search switches only at those. At the other entries, the
    function that it serves is smooth to round-off, unless it is `rough`.
    """

    start: int
    length: int
    corners: "Table | None" = None
    rough: bool = False


class Lookup(NamedTuple):
    """A read of the past, at the operands (time, lag, component, its present value).

    ``numbers[slot]`` is the address of doubles, of which the first is the address of
    ``void read(ptr operands, i64 lane, i64 kind, ptr doubles, i64 their_second)``.
    """

    slot: int
    kind: int


class Node(NamedTuple):
    """One operation, whose results have the `size` references from `first` on.

    An operand is one reference for all results, or an array with one for each.
    """

    op: str
    operands: tuple[Ref, ...]
    detail: Any
    first: int
    size: int

    @property
    def is_loop(self) -> bool:
        """Whether this works on arrays."""
        return self.size > 1 or self.op == "dot"


class Graph(NamedTuple):
    """Nodes in an order of evaluation, and which of their results are wanted.

    Attributes
    ----------
    rows, numbers : int
        How many entries the state has, and how many numbers there are.
    nodes : tuple of Node
    outputs : ndarray
        The references of the slopes.
    failure : int
        The reference of a truth: that the slopes are not those of the function.
    effects : tuple of int
        Those of the truths of the branches on which the function has effects.
    """

    rows: int
    numbers: int
    nodes: tuple[Node, ...]
    outputs: np.ndarray
    failure: int
    effects: tuple[int, ...] = ()

    @property
    def end(self) -> int:
        """One more than the largest reference."""
        last = self.nodes[-1] if self.nodes else None
        return last.first + last.size if last else STATE + self.rows

    def needed(self, *roots: Ref) -> tuple[Node, ...]:
        """Return the nodes that the roots depend on."""
        used = bytearray(self.end)
        flags = np.frombuffer(used, np.uint8)

        def mark(refs: tuple[Ref, ...]) -> None:
            for ref in refs:
                if type(ref) is not int:
                    flags[ref[ref > 0]] = 1
                elif ref > 0:
                    used[ref] = 1

        mark(roots)
        kept = []
        for node in reversed(self.nodes):
            if used.find(1, node.first, node.first + node.size) >= 0:
                kept.append(node)
                mark(node.operands)
        return tuple(reversed(kept))

    def is_smooth(self) -> bool:
        """Tell whether no operation behind the slopes has a jump or a corner.

        Poles and branch points do not count, except the root of a single square.
        """
        nodes = self.needed(self.outputs)
        squares = {
            x.first for x in nodes if x.op == "mul" and np.array_equal(*x.operands)
        }
        return not any(
            node.op in _ROUGH
            or (node.op == "libm" and node.detail in _ROUGH_LIBM)
            or (node.op == "sqrt" and np.ravel(node.operands[0])[0] in squares)
            for node in nodes
        )


def _digest(ref: Ref) -> Hashable:
    if type(ref) is int:
        return ref
    distinct = ref[tuple(slice(None if step else 1) for step in ref.strides)]
    return ref.shape, distinct.shape, hashlib.sha256(distinct.tobytes()).digest()


class Builder:
    """A graph under construction, in which equal nodes are one."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.numbers = array("d", [0.0, 1.0])
        self.nodes: list[Node] = []
        self._end = STATE + rows
        self._known: dict[Hashable, int] = {}

    def number(self, value: float) -> int:
        """Add a number."""
        self.numbers.append(value)
        return 1 - len(self.numbers)

    def table(self, values: np.ndarray) -> Table:
        """Add the entries of a real array as numbers."""
        start = len(self.numbers)
        if start + values.size > _MOST_VALUES:
            raise TooLarge
        self.numbers.frombytes(np.asarray(values, float).tobytes())
        return Table(start, values.size)

    def scalar(self, op: str, operands: tuple[int, ...], detail: Any = None) -> int:
        """Apply an operation to single values."""
        first = self._known.setdefault((op, operands, detail), self._end)
        if first == self._end:
            self.nodes.append(tuple.__new__(Node, (op, operands, detail, first, 1)))
            self._end += 1
        return first

    def apply(self, op: str, operands: tuple[Ref, ...], detail: Any = None) -> Ref:
        """Apply an operation entry by entry, with broadcasting."""
        shapes = {ref.shape for ref in operands if type(ref) is not int}
        if not shapes:
            return self.scalar(op, operands, detail)
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        size = math.prod(shape)
        if size > _MOST_VALUES:
            raise TooLarge
        flat = [ref if type(ref) is int else _flat(ref, shape) for ref in operands]
        if size > LARGEST_UNROLLED:
            return self.loop(op, tuple(flat), detail, size).reshape(shape)
        columns = [[x] * size if isinstance(x, int) else x.tolist() for x in flat]
        refs = [self.scalar(op, row, detail) for row in zip(*columns, strict=True)]
        return np.array(refs, np.int64).reshape(shape)

    def dot(self, *factors: np.ndarray) -> Ref:
        """Sum the product of one or two arrays, with broadcasting, on the last axis."""
        if len(factors) > 1 and factors[0].shape != factors[1].shape:
            factors = tuple(np.broadcast_arrays(*factors))
        *shape, terms = factors[0].shape
        size = math.prod(shape)
        if size * terms > _MOST_VALUES:
            raise TooLarge
        if not size * terms:
            return np.full(shape, ZERO) if shape else ZERO
        if terms > _SHORT_SUM and size * terms > 4 * LARGEST_UNROLLED:
            operands = tuple(factor.reshape(size, terms) for factor in factors)
            refs = self.loop("dot", operands, None, size)
            return refs.reshape(shape) if shape else refs.item()
        columns = [np.moveaxis(f, -1, 0) if shape else f.tolist() for f in factors]
        total = None
        for row in zip(*columns, strict=True):
            term = self.apply("mul", row) if len(row) > 1 else row[0]
            total = term if total is None else self.apply("add", (total, term))
        return total

    def loop(self, op: str, operands: tuple, detail: Any, size: int) -> np.ndarray:
        """Add one node with many results."""
        key = op, tuple(map(_digest, operands)), detail, size
        first = self._known.setdefault(key, self._end)
        if first == self._end:
            self.nodes.append(Node(op, operands, detail, first, size))
            self._end += size
            if self._end > _MOST_VALUES:
                raise TooLarge
        return np.arange(first, first + size)

    def graph(self, outputs: np.ndarray, failure: int) -> Graph:
        """Return the finished graph."""
        return Graph(self.rows, len(self.numbers), tuple(self.nodes), outputs, failure)

    def structure(self, outputs: np.ndarray, failure: int) -> Hashable:
        """Return a key that is equal for graphs that differ only in their numbers."""
        nodes = tuple(self._known)
        return self.rows, len(self.numbers), nodes, outputs.tobytes(), failure


def _flat(refs: np.ndarray, shape: tuple[int, ...]) -> Ref:
    if refs.size == 1:
        return refs.item()
    if refs.shape == shape:
        return refs.flatten()
    full = np.empty(shape, np.int64)
    full[...] = refs
    return full.ravel()
