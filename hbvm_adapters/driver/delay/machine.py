"""What a delay equation adds to the compiled loop."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Scalar
from ...backends.native import machine
from ...backends.native.arrays import Memory, in_memory, stored, write
from ...backends.native.callback import Callback
from ...backends.native.callee import Callee
from ...backends.native.gather import Column, Vector
from ...backends.native.linalg import LU, Matrix
from ...backends.native.machine import LANES
from ...backends.native.program import Program
from ...backends.native.tables import Table
from ...engine.differences import differences
from ...engine.equation import Linear, Linearization, Point
from ...engine.iterations import WHOLE_LAGGED_SYSTEM
from ...engine.loop import integrate, is_running
from ...engine.span import Span
from ...engine.state import (
    Limits,
    Record,
    Settings,
    State,
    Status,
    blank_record,
    jumped,
)
from ...equations.delay.breakpoints import Delays, Points, ScalarBreakpoints
from ...equations.delay.general import GeneralEquation
from ...equations.delay.past import COLUMNS, Slot
from ...equations.delay.problem import DelayProblem
from ...equations.delay.tables import WATCHED, Register, Tables
from ...equations.steps import Steps
from ..machine import (
    Compiled,
    Given,
    Machine,
    by_columns,
    example,
    try_smallest_loop,
    within_budget,
)

# The numbers that one call may add to the past. More would only cost memory.
_MOST_NUMBERS = 2**15
_MOST_ROWS = 2048


class _Delayed(NamedTuple):
    """What the loop is given besides that of an ordinary equation.

    `past`, `offsets` and `shifts` are those of the `Past`. The kernel `read_times` does
    as `DelayFunction.read_times` does, and `jump` applies the impulses that are due.
    """

    tables: Tables
    past: Record
    offsets: Any
    shifts: Any
    read_times: Any
    jump: Any


class _Form(NamedTuple):
    """What is compiled in besides the `Settings`."""

    width: int
    neutral: bool
    variable: bool
    whole: bool


class _Equation(GeneralEquation, Compiled):
    """A delay equation, while the loop is being generated."""

    _breakpoints = ScalarBreakpoints

    def __init__(self, ops: Any, first: State, given: Given, delayed: _Delayed) -> None:
        super().__init__(ops, given.callees, given.limits.atol)
        self.tables, self._delayed = delayed.tables, delayed
        self._lagged = first.jacobian and first.jacobian.linearization.lagged

    def _write(self, span: Span, gamma: Array) -> None:
        row, step = (
            self.tables.header[Slot.LAST],
            (span.t, span.t_low, span.h, span.y, gamma),
        )
        for column, value in zip(self._delayed.past, step, strict=True):
            self.ops.put(column, row, value)

    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        self._write(span, gamma)
        offsets, shared = (
            self._callees.slopes.argument(span.h * c),
            self._delayed.offsets,
        )
        whole = in_memory(shared.code, None, offsets.pitch, offsets)
        write([(Memory(shared.pointer, offsets.pitch), whole)])
        self.tables.header[Slot.TURN] = 0.0
        return stored(states)

    def accepted(
        self,
        settings: Settings,
        limits: Limits,
        record: Any,
        before: State,
        span: Span,
        after: State,
    ) -> Any:
        super().accepted(settings, limits, record, before, span, after)
        self._write(span, after.position.gamma)
        self.tables.header[Slot.LAST] += 1
        return record

    def _set_shifts(self, shifts: Array) -> None:
        self.ops.put(self._delayed.shifts, 0, shifts)

    def _present(self, point: Point, old: Array) -> Linearization:
        return Compiled.linearize(self, point, old)._replace(lagged=self._lagged)

    def _add_jacobian(
        self, J: Array, slopes: Linear, point: Point, steps: Array
    ) -> tuple[Array, Array]:
        lagged = differences(self.ops, slopes, point.y, steps, old=self._lagged)
        return J.add(lagged), lagged

    def times_read(self, times: Array, states: Array) -> Callable[[Scalar], Array]:
        rows = self._delayed.read_times(times, states, 1.0, WATCHED)
        table, pitch = Column(rows.code, rows.memory.pointer), rows.memory.pitch
        return lambda j: in_memory(
            rows.code, None, rows.lanes, Memory(table.onward(j * pitch).pointer, pitch)
        )

    def _first_output(
        self, first: Scalar, stop: Scalar, fails: Callable[[Array], Array]
    ) -> Scalar:
        ops = self.ops

        def block(carried: tuple) -> tuple:
            index = ops.xp.minimum(carried[0] + np.arange(LANES), stop - 1)
            times = self.tables.outputs[index]
            failed = -ops.largest(ops.xp.where(fails(times), -times, -math.inf))
            return carried[0] + LANES, failed

        return ops.loop(
            lambda x: (x[0] < stop) & (x[1] == math.inf), block, (first, math.inf)
        )[1]

    def declined(self) -> Scalar:
        return super().declined() | (self.tables.header[Slot.DECLINED] != 0)


def _loop(settings: Settings, ops: Any, first: State, both: tuple) -> State:
    given, delayed = both
    equation = _Equation(ops, first, given, delayed)
    limits, registers = given.limits, delayed.tables.registers

    def is_due(state: State) -> Scalar:
        t = state.position.t
        return registers[Register.IMPULSE] <= t + equation.breakpoints.margin(t)

    def proceed(state: State) -> Scalar:
        waits = is_due(state) | (registers[Register.PAUSE] != 0)
        return within_budget(ops, given, first, state) & ops.negate(waits)

    def jump(state: State) -> State:
        t, y = state.position.t, state.position.y
        equation.breakpoints.noted(t, 0.0)
        return jumped(state, t, delayed.jump(t, y[:, None], 1.0)[:, 0])

    def run(state: State) -> State:
        end = integrate(ops, settings, equation, limits, state, given.record, proceed)[
            0
        ]
        may = (registers[Register.MAY_JUMP] != 0) & (end.status == Status.RUNNING)
        return ops.branch(may & is_due(end), lambda: jump(end), lambda: end)

    def goes_on(state: State) -> Scalar:
        halted = delayed.jump.declined()
        return is_running(state, limits) & proceed(state) & ops.negate(halted)

    return ops.loop(goes_on, run, first)


def _shared(tables: Tables, points: Points, delays: Delays) -> Tables:
    """Wrap the arrays that the loop takes by their addresses."""
    vectors = "header", "registers", "outputs", *["rises"] * (tables.rises is not None)
    return tables._replace(
        **{name: Vector(getattr(tables, name)) for name in vectors},
        floors=Table(tables.floors),
        scales=Table(tables.scales),
        points=Points(*map(Vector, points)),
        delays=Delays._make([*map(Vector, delays[:3]), *delays[3:]]),
    )


def _with_room(settings: Settings, whole: bool, state: State, lagged: Array) -> State:
    """Add the lagged part to the Jacobian, and room for the `whole` Newton matrix."""
    if (kept := state.jacobian) is None:
        return state
    n, factors = len(kept.sample), kept.factors
    if whole and factors.whole is None:
        factors = factors._replace(
            whole=LU(n, False, settings.method.s), is_whole=False
        )
    linearization = kept.linearization._replace(lagged=Matrix(lagged))
    return state._replace(
        jacobian=kept._replace(linearization=linearization, factors=factors)
    )


@lru_cache(maxsize=64)
def _program(settings: Settings, form: _Form, processor: machine.Processor) -> Program:
    def both(n: int) -> tuple:
        state, given = example(settings, n)
        v, rows, y = np.zeros(1), np.zeros((1, n)), np.zeros(n)
        rises = v if form.variable else None
        tables = Tables(v, rows, v, v, v, rises, 0.0, v, rows, 0.0, True, 0.0, y, y)
        delayed = _Delayed(
            _shared(tables, Points(v, v, v), Delays(v, v, v, 0.0, 0.0)),
            Record(*map(Table, blank_record(np, 1, n, form.width, float))),
            Vector(v),
            Table(np.zeros((1, n, COLUMNS))),
            Callee(None),
            Callee(None),
        )
        limits = given.limits._replace(slope_time=1.0 if form.neutral else None)
        state = _with_room(settings, form.whole, state, y)
        return state, (given._replace(limits=limits), delayed)

    method = settings.method
    scheme = method.k, method.s, method.quadrature, method.damped
    key = repr((form, scheme, settings[1:]))
    return Program(partial(_loop, settings), both, key, lambda _: try_smallest_loop())


class DelayMachine(Machine):
    """Takes the steps of a delay problem."""

    _problem: DelayProblem

    def __init__(self, problem: DelayProblem) -> None:
        super().__init__(problem)
        self._callbacks: dict[str, Callback] = {}

    def run(
        self, settings: Settings, limits: Limits, state: State, most_steps: float
    ) -> tuple[State, Steps | None]:
        size = self._problem.past.record.gamma[0].size
        most_steps = min(most_steps, _MOST_ROWS, _MOST_NUMBERS // size + 1)
        if self._problem.model.calls_history and self._problem.impulses.events:
            # An event function may change a history that no trace watches.
            most_steps = 1
        return super().run(settings, limits, state, most_steps)

    def _calling(self, function: Callable, outputs: int) -> Callback:
        if (name := f"{function.__name__} {outputs}") not in self._callbacks:
            self._callbacks[name] = Callback(function, len(self._problem.y0), outputs)
        return self._callbacks[name]

    def _execute(self, settings: Settings, state: State, given: Given) -> State:
        problem, kernel = self._problem, given.callees.slopes.kernel
        problem.reserve(given.budget.rows)
        past, tables, model = problem.past, problem.tables, problem.model
        past.renew()
        tables.registers[Register.PAUSE] = 0
        _, n, width = past.record.gamma.shape
        read_times = jump = kernel
        if variable := tables.rises is not None:
            read_times = model.read_times or self._calling(
                problem.read_times, len(tables.rises)
            )
        if tables.registers[Register.MAY_JUMP]:
            jump = self._calling(problem.jump, n)
        delayed = _Delayed(
            _shared(tables, tables.points, tables.delays),
            Record(*map(Table, past.record)),
            Vector(past.offsets),
            Table(past.shifts),
            Callee(read_times),
            Callee(jump),
        )
        size = n * settings.method.s
        whole = settings.iteration == "newton" and size <= WHOLE_LAGGED_SYSTEM
        if (kept := state.jacobian) is not None:
            lagged = kept.linearization.lagged
            lagged = (
                np.zeros((n, n), order="F") if lagged is None else by_columns(lagged)
            )
            state = _with_room(settings, whole, state, lagged)
        form = _Form(width, problem.is_neutral, variable, whole)
        program = _program(settings, form, machine.processor())
        state = program(state, (given, delayed), n, self._work)
        for callback in (*self._callbacks.values(), *model.callbacks):
            callback.raise_error()
        if (kept := state.jacobian) is None:
            return state
        linearization = kept.linearization
        linearization = linearization._replace(
            lagged=lagged if linearization.delayed else None
        )
        return state._replace(jacobian=kept._replace(linearization=linearization))
