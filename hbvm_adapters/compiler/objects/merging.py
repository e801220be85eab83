"""Join two branches into one, whose values are picked by the branches' condition."""

from typing import Any

import numpy as np

from ..arithmetic.real import Real, select
from ..arithmetic.traced import FLOAT, INT, Data, Traced, choose, lift
from ..refusals import Refusal
from ..trace import Branch, Condition, current
from .fallback import gravest
from .iteration import Cursor, Stream
from .values import (
    CONSTANTS,
    MISSING,
    SCALARS,
    STALE,
    Array,
    Buffer,
    Cell,
    Deferred,
    Dict,
    Instance,
    List,
    Matrix,
    Method,
    Mutable,
    Opaque,
    Partial,
    Record,
    Set,
    Unknown,
)


def _uncertain() -> Refusal:
    return Refusal("What this holds depends on the state or on t.")


class Unmergeable(Exception):
    """Two values differ in more than their numbers, so their branches stay apart."""


class Merger:
    """Picks values of the branch `a` where `test` holds, and else those of `b`."""

    def __init__(self, test: int, a: Branch, b: Branch) -> None:
        self._test, self._a, self._b = Real(test), a, b
        self._merged: dict[tuple[int, int], Any] = {}

    def value(self, x: Any, y: Any) -> Any:
        """Merge two stand-ins."""
        if x is y:
            return x
        if isinstance(x, SCALARS) and isinstance(y, SCALARS):
            return self._number(x, y)
        if MISSING not in (x, y) and (
            causes := [z for z in (x, y) if type(z) is Opaque]
        ):
            return Opaque(gravest([z.refusal for z in causes]))
        if type(x) is not type(y):
            raise Unmergeable
        if isinstance(x, (*CONSTANTS, Cursor)) and x == y:
            return x
        if type(x) not in _MERGES:
            raise Unmergeable
        pair = id(x), id(y)
        if pair not in self._merged:
            self._merged[pair] = _MERGES[type(x)](self, x, y), x, y
        return self._merged[pair][0]

    def _number(self, x: Data, y: Data) -> Data:
        if type(x) is type(y) and isinstance(x, int | np.integer | np.bool_) and x == y:
            return x
        return self._data(lift(x), lift(y))

    def _data(self, x: Traced, y: Traced) -> Traced:
        dtype = x.dtype
        if x.shape != y.shape:
            raise Unmergeable
        if x.dtype != y.dtype:
            # A truth of Python's is an integer, but NumPy's has its own arithmetic.
            if not all(
                z.dtype.char in "dlq" or (z.python and z.im is None) for z in (x, y)
            ):
                raise Unmergeable
            # If it matters that one side is an integer, confirming that side shows it.
            dtype = FLOAT if FLOAT in (x.dtype, y.dtype) else INT
        if x.shape:
            re, *im = map(self._entries, x.parts, y.parts)
            merged = Traced(re, im[0] if im else None, dtype)
        elif x.im is None and x.re.ref == y.re.ref:
            merged = Traced(x.re, None, dtype)
        else:
            merged = choose(self._test, x, y, dtype)
        merged.python = x.python or y.python  # which raises more often
        return merged

    def _entries(self, x: Real, y: Real) -> Real:
        """Merge two arrays, of which few entries may differ."""
        refs, differ = x.ref.copy(), x.ref != y.ref
        known = differ & (x.ref <= 0) & (y.ref <= 0)
        if known.any():
            bits = np.frombuffer(current().builder.numbers, np.int64)
            differ[known] = bits[-x.ref[known]] != bits[-y.ref[known]]
            del bits  # the numbers cannot grow while they are lent
        refs[differ] = select(self._test, Real(x.ref[differ]), Real(y.ref[differ])).ref
        return Real(refs)

    def _sequence(self, x: Any, y: Any) -> list:
        if len(x) != len(y):
            raise Unmergeable
        return list(map(self.value, x, y))

    def _mapping(self, x: dict, y: dict) -> dict:
        if list(x) != list(y):
            raise Unmergeable
        return {key: self.value(x[key], y[key]) for key in x}

    def _content(self, kind: type, x: Any, y: Any) -> Any:
        if x is y or isinstance(x, Unknown):
            return x
        if isinstance(y, Unknown):
            return y
        x, y = (z.value() if isinstance(z, Deferred) else z for z in (x, y))
        if kind is Set or (kind is Buffer and x.dtype.kind == "O"):
            raise Unmergeable
        if kind is Buffer:
            return self._data(lift(x), lift(y))
        if kind is List or kind is Dict:
            return self._sequence(x, y) if kind is List else self._mapping(x, y)
        if issubclass(kind, Stream) and type(x) is int and x != y:
            raise Unmergeable
        return self.value(x, y)

    def _contents(self, x: Mutable, y: Mutable) -> tuple[Any, Any]:
        return self._a.heap.get(x, x.initial), self._b.heap.get(y, y.initial)

    def _container(self, x: Mutable, y: Mutable) -> Mutable:
        if not current().merges_objects:
            raise Unmergeable
        merged = type(x)(self._content(type(x), *self._contents(x, y)))
        merged.may_be(x, y)
        return merged

    def _dictionary(self, x: Dict, y: Dict) -> Mutable:
        if x.kind is not dict or y.kind is not dict:
            raise Unmergeable
        return self._container(x, y)

    def _array(self, x: Array, y: Array) -> Array:
        if x.where.shape != y.where.shape or "O" in (x.dtype.kind, y.dtype.kind):
            raise Unmergeable
        if x.buffer is y.buffer and np.array_equal(x.where, y.where):
            return x
        if not current().merges_objects:
            raise Unmergeable
        a, b = self._contents(x.buffer, y.buffer)
        if a is STALE or b is STALE:
            raise Unmergeable
        a, b = (z.value() if isinstance(z, Deferred) else z for z in (a, b))
        merged = Array.of(self._data(lift(a[x.where]), lift(b[y.where])))
        merged.buffer.may_be(x.buffer, y.buffer)
        return merged

    def _record(self, x: Record, y: Record) -> Record:
        if x.kind is not y.kind:
            raise Unmergeable
        return Record.of(x.kind, self._sequence(x, y))

    def _instance(self, x: Instance, y: Instance) -> Instance:
        if x.kind is not y.kind:
            raise Unmergeable
        return Instance(x.kind, self.value(x.attributes, y.attributes))

    def _partial(self, x: Partial, y: Partial) -> Partial:
        function, args = self.value(x.function, y.function), self.value(x.args, y.args)
        return Partial(function, args, self._mapping(x.options, y.options), x.is_method)

    def heap(self) -> dict:
        """Merge the contents of the objects that either branch has changed."""
        a, b = self._a, self._b
        heap = a.heap | b.heap
        for target in heap:
            x, y = (
                a.heap.get(target, target.initial),
                b.heap.get(target, target.initial),
            )
            if x is y or not target.bit & a.ancestry:
                heap[target] = y
            elif not target.bit & b.ancestry:
                heap[target] = x
            else:
                heap[target] = self._changed(target, x, y)
        return heap

    def _changed(self, target: Mutable, x: Any, y: Any) -> Any:
        # These are seldom looked at again, so they must not keep the branches apart.
        optional = target.origin is not None or isinstance(target, Stream)
        try:
            return self._content(type(target), x, y)
        except (Unmergeable, Refusal):
            if not optional:
                raise
        if type(target) is Cell:
            return Opaque(_uncertain())
        return Unknown(_uncertain)


_MERGES: dict[type, Any] = {
    tuple: lambda merger, x, y: tuple(merger._sequence(x, y)),
    Record: Merger._record,
    List: Merger._container,
    Dict: Merger._dictionary,
    Array: Merger._array,
    Matrix: lambda merger, x, y: Matrix(merger.value(x.array, y.array)),
    Instance: Merger._instance,
    Partial: Merger._partial,
    Method: lambda m, x, y: Method(m.value(x.owner, y.owner), m.value(x.name, y.name)),
}


def join(a: Branch, x: Any, b: Branch, y: Any) -> tuple[Branch, Any]:
    """Merge two branches, on which a value is `x` and `y`; or raise `Unmergeable`."""
    trace, p, q = current(), a.condition, b.condition
    if p.parent is q.parent is not None and trace.opposite(p.test) == q.test:
        condition = p.parent
        if p.test > q.test:  # the graph reads better with the test than its negation
            a, x, b, y = b, y, a, x
        test = a.condition.test
    else:
        test, holds = p.holds, trace.either(p.holds, q.holds)
        condition = Condition(holds, holds, None, min(p.depth, q.depth))
    assert condition is not None
    branch = trace.branch = trace.new_branch(condition, {}, a.ancestry | b.ancestry)
    merger = Merger(test, a, b)
    value = merger.value(x, y)
    branch.heap = merger.heap()
    return branch, value


def pick(test: Real, x: Any, y: Any) -> Any:
    """Return one of two stand-ins on this branch, depending on a traced truth."""
    branch = current().branch
    try:
        return Merger(test.ref, branch, branch).value(x, y)
    except Unmergeable:
        raise Refusal(
            "It picks among values of different types or shapes by the state or by t."
        ) from None
