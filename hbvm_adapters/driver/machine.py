"""The engine's loop as machine code, for an ordinary equation."""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..backends import Array, Scalar
from ..backends.native import machine
from ..backends.native.callback import Callback
from ..backends.native.callee import Callee
from ..backends.native.linalg import LU, Matrix
from ..backends.native.locks import BlockCallee
from ..backends.native.program import Program, WorkSpace
from ..backends.native.tables import Table
from ..engine.control import Controller
from ..engine.differences import differences, increments
from ..engine.equation import Equation, Field, Linearization, Point, frozen
from ..engine.iterations import Factorization
from ..engine.jacobian import Jacobian
from ..engine.loop import integrate
from ..engine.method import make_method
from ..engine.partition import Partition
from ..engine.refine import refined
from ..engine.span import Span, span_between
from ..engine.state import Limits, Record, Settings, State, Trial, at_rest, blank_record
from ..equations.sliding import StagedLocks
from ..equations.steps import Refinement, Steps
from .self_test import self_test

# A call cannot be interrupted, so it stops after about this many nanoseconds. They are
# estimated rather than measured, so that no result depends on the clock.
_LONGEST_CALL = 2e7
# An event may end the run at once, so the first call is short. Each is this much longer
# than the last.
_FIRST_CALL = 1e6
_GROWTH = 4
# No step takes less, which bounds the rows that a call can fill.
_QUICKEST_STEP = 1e3
# The numbers in the record of one call: 8 MB.
_MOST_NUMBERS = 2**20


class Budget(NamedTuple):
    """When a call returns.

    Attributes
    ----------
    rows : int
    evaluations : float
    factorization : float
        How many evaluations one counts for.
    own_jacobians : bool
        Whether the code may take a Jacobian, rather than return for one.
    """

    rows: Scalar = 1
    evaluations: Scalar = 0.0
    factorization: Scalar = 0.0
    own_jacobians: Scalar = True


class Callees(NamedTuple):
    """The kernels of a function, and of the switches that the settings use."""

    slopes: Any
    on_time: Any = None
    on_state: Any = None

    @classmethod
    def of(cls, settings: Settings, kernel: Any, problem: Any) -> "Callees":
        """Wrap the kernels; for an example, both arguments are None."""

        def wrap(locks: Any) -> BlockCallee:
            return BlockCallee(locks and locks.guards, locks and locks.table)

        return cls(
            Callee(kernel),
            wrap(problem and problem.time_locks) if settings.time_switches else None,
            wrap(problem and problem.state_locks) if settings.state_switches else None,
        )


class Given(NamedTuple):
    """What a call of the loop reads, or changes in place.

    For each row of the record, `switches` gets the count of those before that step.
    """

    limits: Limits
    callees: Callees
    record: Record
    budget: Budget
    switches: Any


class Compiled(Equation):
    """The equation of a compiled function, while the loop is being generated."""

    def __init__(self, ops: Any, callees: Callees, atol: Array) -> None:
        self.ops, self._callees, self._atol = ops, callees, atol
        self.time_locks, self.state_locks = map(StagedLocks, callees[1:])

    def field(self, span: Span, nodes: Array) -> Field:
        times = span.times(self.ops, nodes)
        return lambda states, gamma: self._callees.slopes(times, states, span.h)

    def linearize(self, point: Point, old: Array) -> Linearization:
        slopes = frozen(self.ops, self, point.span, point.c, point.gamma)
        steps = increments(self.ops, slopes, point, self._atol)
        return Linearization(differences(self.ops, slopes, point.y, steps, old=old))

    def declined(self) -> Scalar:
        return self._callees.slopes.declined()


def within_budget(ops: Any, given: Given, first: State, state: State) -> Scalar:
    """Tell whether a call that has come from `first` to `state` may go on."""
    budget, spent, ready = given.budget, given.callees.slopes.evaluations(), True
    if state.jacobian is not None and first.jacobian is not None:
        factored = state.jacobian.factorizations - first.jacobian.factorizations
        spent = spent + budget.factorization * factored
        ready = budget.own_jacobians | ops.negate(state.jacobian.stale)
    ops.put(given.switches, state.rows, state.work.switches)
    return (state.rows < budget.rows) & (spent <= budget.evaluations) & ready


def _loop(settings: Settings, ops: Any, first: State, given: Given) -> State:
    limits, callees, record, *_ = given
    equation = Compiled(ops, callees, limits.atol)
    proceed = partial(within_budget, ops, given, first)
    return integrate(ops, settings, equation, limits, first, record, proceed)[0]


def _blank_factors(settings: Settings, n: int) -> Factorization:
    blocks = settings.method.schur.blocks if settings.iteration == "newton" else ()
    pairs = [isinstance(block.shift, complex) for block in blocks]
    return Factorization(LU(n, False), tuple(LU(n, pair) for pair in pairs))


def example(settings: Settings, n: int) -> tuple[State, Given]:
    """Return arguments of the loop's form, for `n` unknowns."""
    y = np.zeros(n)
    position = at_rest(np, 0.0, y, settings.method.s)
    state = State(position, Controller(0.0), Trial(position.gamma), y)
    if settings.iteration == "fixed_point":
        state = state._replace(partition=Partition(np.arange(n), y))
    else:
        factors = _blank_factors(settings, n)
        jacobian = Jacobian(Linearization(Matrix(y)), factors, y[:, None])
        state = state._replace(jacobian=jacobian)
    record = Record(*map(Table, blank_record(np, 1, n, settings.method.s, float)))
    return state, Given(
        Limits(0.0, 0.0, y, y, 0.0),
        Callees.of(settings, None, None),
        record,
        Budget(),
        record.t,
    )


@lru_cache(maxsize=64)
def _program(settings: Settings, processor: machine.Processor) -> Program:
    method = settings.method
    key = repr((method.k, method.s, method.quadrature, method.damped, settings[1:]))

    def test(program: Program) -> None:
        self_test(settings, lambda problem: Machine(problem, program))

    return Program(partial(_loop, settings), partial(example, settings), key, test)


def try_smallest_loop() -> None:
    """Have a small ordinary loop built and tested, unless it is in the cache."""
    _program(
        Settings(make_method(2, 2), "fixed_point", True, False), machine.processor()
    )


class _Unrefined(NamedTuple):
    t: Any
    end: Any
    h: Any
    y: Any
    gamma: Any
    finer: Any
    refinement: Refinement
    callee: Any
    count: Scalar


def _refine_rows(ops: Any, done: Scalar, given: _Unrefined) -> Scalar:
    t, end, h, y, gamma, finer, refinement, callee, count = given
    equation = Compiled(ops, Callees(callee), refinement.atol)

    def refine_row(i: Scalar) -> Scalar:
        span = span_between(ops, t[i], end[i], h[i], y[i])
        ops.put(finer, i, refined(ops, equation, span, gamma[i], *refinement))
        return ops.select(callee.declined(), i, i + 1)

    return ops.loop(
        lambda i: (i < count) & ops.negate(callee.declined()), refine_row, done
    )


@lru_cache(maxsize=16)
def _refiner(s: int, processor: machine.Processor) -> Program:
    def example(n: int) -> tuple[int, _Unrefined]:
        shapes = (1,), (1,), (1, n), (1, n, s), (1, n, 2 * s)
        refinement = Refinement(Partition(np.arange(n), np.zeros(n)), np.zeros(n))
        t, h, y, gamma, finer = (Table(np.zeros(shape)) for shape in shapes)
        return 0, _Unrefined(t, t, h, y, gamma, finer, refinement, Callee(None), 0)

    return Program(_refine_rows, example, f"refine {s}")


class Machine:
    """Takes a problem's steps: many to a call on a model, and one on a callback.

    The user's own function must not be called ahead of the step that is handed over,
    since an event may end the run there, or change what the function reads.
    """

    def __init__(self, problem: Any, program: Program | None = None) -> None:
        self._problem, self._model, self._program = problem, problem.model, program
        self._work, self._nanoseconds = WorkSpace(), _FIRST_CALL
        self._callback: Callback | None = None

    def _kernel(self) -> Any:
        if self._model.kernel is None and self._callback is None:
            n = self._problem.jacobian.n
            self._callback = Callback(self._problem.called_back, n, n)
        return self._model.kernel or self._callback

    def _finish(self, callee: Callee) -> None:
        if isinstance(callee.kernel, Callback):
            callee.kernel.raise_error()
        else:
            self._model.count(callee.evaluations)

    def slow_down(self, nanoseconds: float = _QUICKEST_STEP) -> None:
        """Take few steps ahead, since the last have been thrown away."""
        self._nanoseconds = nanoseconds

    def run(
        self, settings: Settings, limits: Limits, state: State, most_steps: float
    ) -> tuple[State, Steps | None]:
        """Call the loop once. If it cannot be had, leave the steps to Python."""
        try:
            return self._run(settings, limits, state, most_steps)
        except machine.Unavailable as error:
            self._model.leave_machine_code(error)
            return state, None

    def _run(
        self, settings: Settings, limits: Limits, state: State, most_steps: float
    ) -> tuple[State, Steps | None]:
        most_steps = 1 if self._model.kernel is None else most_steps
        budget = self._budget(self._kernel().cost, state, most_steps)
        state = state._replace(rows=0)
        if state.jacobian is not None:
            state = state._replace(jacobian=_lent(settings, state.jacobian))
        state, steps = self._call(settings, limits, state, budget)
        if (kept := state.jacobian) is not None:
            plain = kept.linearization._replace(J=kept.linearization.J.array)
            state = state._replace(jacobian=kept._replace(linearization=plain))
        return state, steps

    def _call(
        self, settings: Settings, limits: Limits, state: State, budget: Budget
    ) -> tuple[State, Steps | None]:
        kernel, (n, s) = self._kernel(), state.position.gamma.shape
        rows = budget.rows + 1
        times, y, gamma = (
            np.empty((4, rows)),
            np.empty((rows, n)),
            np.empty((rows, n, s)),
        )
        record = Record(*map(Table, (*times[:3], y, gamma)))
        callees = Callees.of(settings, kernel, self._problem)
        state = self._execute(
            settings, state, Given(limits, callees, record, budget, Table(times[3]))
        )
        self._finish(callees.slopes)
        if not (count := state.rows):
            return state, None
        times[0, count], y[count] = state.position.t, state.position.y
        if 2 * count < rows:
            # A few steps that are kept must not keep all this alive.
            times, y, gamma = (
                times[:, : count + 1].copy(),
                y[: count + 1].copy(),
                gamma[:count].copy(),
            )
        t, t_low, h, switches = times
        switches[count] = state.work.switches
        ends = t[: count + 1].tolist()
        return state, Steps(
            ends,
            t_low[:count],
            h[:count],
            y[: count + 1],
            gamma,
            True,
            None,
            switches[1:],
        )

    def _execute(self, settings: Settings, state: State, given: Given) -> State:
        program = self._program or _program(settings, machine.processor())
        return program(state, given, len(state.position.y), self._work)

    def refine(self, steps: Steps, rows: Array) -> Array:
        """Refine some of the steps, up to the first that the kernel declines."""
        assert steps.refinement is not None
        partition, atol = steps.refinement
        t, end, h, y, _, gamma = map(Table, steps.select(rows))
        count, n, s = gamma.array.shape
        refinement = Refinement(partition or Partition(np.arange(n), np.zeros(n)), atol)
        finer, callee = np.empty((count, n, 2 * s)), Callee(self._kernel())
        given = _Unrefined(t, end, h, y, gamma, Table(finer), refinement, callee, count)
        done = _refiner(s, machine.processor())(0, given, n, self._work)
        self._finish(callee)
        return finer[:done]

    def _budget(self, cost: float, state: State, most_steps: float) -> Budget:
        n, s = state.position.gamma.shape
        nanoseconds = self._nanoseconds
        self._nanoseconds = min(_GROWTH * nanoseconds, _LONGEST_CALL)
        # Two products with s columns for each evaluation, and its share of the solves.
        cost += 5 + 0.3 * n * s + (0 if state.jacobian is None else 2.0 * n * n)
        rows = min(
            most_steps, nanoseconds / _QUICKEST_STEP, _MOST_NUMBERS / (n * (s + 1))
        )
        return Budget(
            math.ceil(rows),
            nanoseconds / cost,
            0.05 * s * n**3 / cost,
            not self._problem.jacobian.needs_python,
        )


def by_columns(matrix: Array) -> Array:
    """Return a dense or sparse matrix in the layout that machine code takes."""
    return np.asfortranarray(
        matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    )


def _lent(settings: Settings, kept: Jacobian) -> Jacobian:
    """Return a Jacobian in the form that machine code takes."""
    J, n = kept.linearization.J, len(kept.sample)
    J = np.zeros((n, n), order="F") if J is None else by_columns(J)
    if not isinstance(kept.factors.shifted, LU):
        kept = kept._replace(factors=_blank_factors(settings, n), h=0.0)
    return kept._replace(linearization=kept.linearization._replace(J=Matrix(J)))
