"""The trace in progress, and the branch of the function that it is on."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from .graph.nodes import ONE, ZERO, Builder, Table
from .refusals import Place, Raised, Refusal, Stop, located


class Condition(NamedTuple):
    """When a branch is taken, as references to truths.

    Attributes
    ----------
    holds : int
        The whole condition.
    test : int
        What was tested last.
    parent : Condition or None
        The condition before that test.
    depth : int
        How many tests there were.
    """

    holds: int
    test: int
    parent: "Condition | None"
    depth: int


ALWAYS = Condition(ONE, ONE, None, 0)


class Branch:
    """A stretch of execution between two forks or joins, with its view of memory.

    Attributes
    ----------
    condition : Condition
    heap : dict
        The contents of the objects that have changed since the branch that made them.
    bit, ancestry : int
        A bit of its own, and those of all branches that lead to it, itself included.
    owned : set
        The objects whose entries in `heap` no other branch shares.
    """

    __slots__ = ("ancestry", "bit", "condition", "heap", "owned")

    def __init__(self, condition: Condition, heap: dict, bit: int, before: int) -> None:
        self.condition, self.heap = condition, heap
        self.bit, self.ancestry = bit, before | bit
        self.owned: set = set()


OUTSIDE_BIT = 1
"""The branch on which the user's own objects were made."""

# At about a microsecond each, this bounds the time of a trace, and of a refusal.
_MOST_INSTRUCTIONS = 400_000


class Trace:
    """All that one pass over a function shares.

    Attributes
    ----------
    builder : Builder
    strict : bool
        Whether side effects are dropped and nothing is guessed, as for ``jit=True``.
    reason : str
        Why the graph is only a model of the function; empty if it is exact.
    is_approximate : bool
        Whether there is more to that than effects.
    calls_unknown, has_skipped : bool
        Whether unknown calls on constants are really made; whether one was not.
    speculates : bool
        Whether a stored key is taken to differ from a new one.
    declines, could_decline : bool
        Whether a branch is left to Python once it does what is not followed; whether
        there is such a branch.
    declined : int
        The truth that one of those is taken.
    reads_tables : bool
        Whether real calls have read objects that can change.
    is_seeded : bool
        Whether the function has seeded the global random generator.
    outside : Outside
    dispatch : callable
        Calls a stand-in. The layers below the interpreter reach it through `call`.
    branch : Branch
    runs : list of Run
        The calls in progress.
    failures : list of int
        Truths, each that the graph does not stand for the function.
    effects : set of int
        The truths of the branches that have effects.
    obstacles : list of Refusal
        Why a value is not known, by the detail of its "opaque" node.
    budget : int
        How many more instructions may be interpreted.
    magnitudes : set of int
        Values that are never negative.
    masks : dict
        The comparisons of arrays so far.
    merges_objects : bool
        Whether two lists or arrays may become one where branches join.
    is_repeatable : bool
        Whether the log of reads holds all that the trace depends on.
    strict_division : bool
        Whether NumPy's scalars too raise on division by zero, as they do under Numba.
    """

    def __init__(self, rows: int, strict: bool, dispatch: Callable) -> None:
        self.builder, self.strict, self.dispatch = Builder(rows), strict, dispatch
        self.outside: Any = None
        self._bit = 2 * OUTSIDE_BIT
        self.branch = Branch(ALWAYS, {}, self._bit, OUTSIDE_BIT)
        self.runs: list = []
        self.failures: list[int] = []
        self.effects: set[int] = set()
        self.obstacles: list[Refusal] = []
        self.budget, self.reason = _MOST_INSTRUCTIONS, ""
        self.calls_unknown = self.has_skipped = self.is_seeded = False
        self.is_approximate = False
        self.merges_objects = self.is_repeatable = True
        self.declines = self.could_decline = False
        self.declined = ZERO
        self.speculates = self.reads_tables = self.strict_division = False
        self.magnitudes: set[int] = set()
        self.masks: dict[tuple, Any] = {}
        self._floats: dict[int, tuple[int, Any]] = {}
        self._tables: dict[tuple, Table] = {}
        self._literals: dict[str, int] = {"0.0": ZERO, "1.0": ONE}
        self._opposites = {ZERO: ONE, ONE: ZERO}

    @property
    def is_unconditional(self) -> bool:
        """Whether every call of the function comes here."""
        return self.branch.condition.holds == ONE

    def places(self) -> tuple[Place, ...]:
        """Return the lines that are running, innermost first."""
        return tuple(run.place() for run in reversed(self.runs))

    def placed(self, stop: Stop) -> Any:
        """Return a stop, with the present lines unless it has some."""
        stop.places = stop.places or self.places()
        return stop

    def approximate(self, reason: object) -> None:
        """Note that the graph is only a model of the function, because of this line."""
        self.reason = self.reason or f"{located(self.places())}{reason}"
        self.is_approximate = True

    def effect(self, reason: object) -> None:
        """Note a side effect, which is left out of the graph."""
        if not self.strict:
            self.reason = self.reason or f"{located(self.places())}{reason}"
            condition: Condition | None = self.branch.condition
            while condition and condition.holds not in self.effects:
                self.effects.add(condition.holds)
                condition = condition.parent

    def guess(self, refusal: Refusal) -> None:
        """Go on in the hope that something makes no difference, unless `strict`."""
        if self.strict:
            raise refusal
        self.approximate(refusal)

    def decline(self) -> None:
        """Leave this branch to Python, if the trace `declines` and it has others."""
        self.could_decline |= not self.is_unconditional
        if self.declines and not self.is_unconditional:
            self.fail()
            self.declined = self.either(self.declined, self.branch.condition.holds)
            raise Raised(BaseException)

    def number(self, value: Any) -> int:
        """Return a reference to a real number of the user's.

        Equal numbers are one only if they are one float, or else the structure of the
        graph would depend on which parameters happen to be equal.
        """
        if not isinstance(value, float):
            return self.builder.number(value)
        known = self._floats.get(id(value))
        if known is None:
            known = self._floats[id(value)] = self.builder.number(value), value
        return known[0]

    def table(self, values: np.ndarray) -> Table:
        """Return the place of a real array, which is added only once."""
        key = values.dtype, values.tobytes()
        if key not in self._tables:
            self._tables[key] = self.builder.table(values)
        return self._tables[key]

    def literal(self, value: float) -> int:
        """Return a reference to a constant of a formula."""
        key = repr(float(value))
        if key not in self._literals:
            self._literals[key] = self.builder.number(value)
        return self._literals[key]

    def both(self, a: int, b: int) -> int:
        """Return the conjunction of two truths."""
        if a == ONE or b in (ZERO, a):
            return b
        return a if a == ZERO or b == ONE else self.builder.scalar("and", (a, b))

    def either(self, a: int, b: int) -> int:
        """Return the disjunction of two truths."""
        if a == ZERO or b in (ONE, a):
            return b
        return a if a == ONE or b == ZERO else self.builder.scalar("or", (a, b))

    def opposite(self, a: int) -> int:
        """Return the negation of a truth."""
        if a not in self._opposites:
            b = self.builder.scalar("not", (a,))
            self._opposites[a], self._opposites[b] = b, a
        return self._opposites[a]

    def fail(self, test: int = ONE) -> None:
        """Leave to Python the states that are on this branch and meet `test`."""
        self.failures.append(self.both(self.branch.condition.holds, test))

    def new_branch(self, condition: Condition, heap: dict, before: int) -> Branch:
        """Return a branch that follows those in the ancestry `before`."""
        self._bit *= 2
        return Branch(condition, heap, self._bit, before)

    def fork(self, test: int) -> tuple[Branch, Branch]:
        """Return what becomes of this branch where `test` holds, and where not."""
        old, parent = self.branch, self.branch.condition
        yes, no = (
            self.new_branch(
                Condition(self.both(parent.holds, x), x, parent, parent.depth + 1),
                old.heap.copy(),
                old.ancestry,
            )
            for x in (test, self.opposite(test))
        )
        return yes, no

    def decided(self, test: int) -> bool | None:
        """Return the value of a test that this branch has already made."""
        condition: Condition | None = self.branch.condition
        opposite = self._opposites.get(test)
        while condition is not None:
            if condition.test in (test, opposite):
                return condition.test == test
            condition = condition.parent
        return None


active: ContextVar[Trace] = ContextVar("trace")
current = active.get


class Split(Stop):
    """A call has ended on several branches, with results that cannot be merged."""

    def __init__(self, outcomes: list) -> None:
        super().__init__(
            "The type or the shape of this result depends on the state or on t."
        )
        self.outcomes = outcomes


def call(function: Any, *args: Any, **options: Any) -> Any:
    """Call a stand-in, for one result."""
    trace = current()
    branch = trace.branch
    try:
        return trace.dispatch(function, args, options)
    except Split as split:
        trace.branch, refusal = branch, Refusal(*split.args)
        trace.approximate(refusal)
        raise refusal from None
