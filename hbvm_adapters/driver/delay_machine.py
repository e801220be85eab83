"""The engine's loop as machine code, for a delay equation."""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Scalar
from ..backends.native import machine
from ..backends.native.arrays import stored
from ..backends.native.callee import Callee
from ..backends.native.gather import Vector, address_in, any_lane
from ..backends.native.machine import LANES
from ..backends.native.program import Program
from ..backends.native.tables import Table
from ..engine.equation import Field, Linear, Linearization, Point
from ..engine.iterations import WHOLE_LAGGED_SYSTEM
from ..engine.loop import integrate, is_running
from ..engine.span import Span, Stop
from ..engine.state import Limits, Record, Settings, State, Status, Trial, blank_record
from ..equations.delay.breakpoints import first_stop, margin
from ..equations.delay.lookup import SHORT
from ..equations.delay.native import Slot
from ..equations.delay.notes import Kernels, Note
from ..equations.delay.outputs import excess_defects
from ..equations.delay.propagated import propagated_modes
from ..equations.delay.scales import dip, first_scales, scaled_atol
from ..equations.steps import Steps
from .machine import Budget, Callees, Compiled, Given, Machine, example, within_budget

# The numbers that one call may add to the past: 1 MB. More would only cost memory.
_MOST_NUMBERS = 2**17
_MOST_ROWS = 2048
# After this many implicit solves have diverged, NumPy takes a few steps, and goes on
# while they are longer by about the factor that they cost more.
_DIVERGENCES = 12
_TRIAL_STEPS = 12
_WORTHWHILE = 30.0


class Delayed(NamedTuple):
    """What the loop of a delay equation is given besides that of an ordinary one.

    Attributes
    ----------
    header, adjustments
        Those of the `CompiledPast`.
    notes
        Indexed by `Note`.
    stops, outputs
        The breakpoints, and the times at which to check the equation.
    lags
        Those by which switches in time come again.
    scales
        As from `first_scales`.
    kernels : Kernels
    present : Kernels
        Which of them exist.
    """

    header: Any
    adjustments: Any
    notes: Any
    stops: Any
    outputs: Any
    lags: Any
    scales: Any
    kernels: Kernels
    present: Kernels


class _Equation(Compiled):
    """A delay equation, while the loop is being generated."""

    def __init__(self, ops: Any, given: Given, delayed: Delayed, past: Record) -> None:
        super().__init__(ops, given.callees, given.limits.atol)
        self._limits, self._delayed, self._record = given.limits, delayed, past
        self._header, self._notes = delayed.header, delayed.notes
        self._row = self._header[Slot.LAST]

    def reading(self, record: Any) -> "_Equation":
        # The loop leaves the time of a row infinite unless its step was accepted.
        last = self._header[Slot.LAST]
        self._row = last + self._ops.select(record.t[last] < math.inf, 1.0, 0.0)
        self._header[Slot.LAST] = self._row
        return self

    def _enter(self, span: Span, c: Array, gamma: Array) -> None:
        """Make a step the last row of the past, for stages at the fractions `c`."""
        ops, header = self._ops, self._header
        step = span.t, span.t_low, span.h, span.y, gamma
        for column, value in zip(self._record, step, strict=True):
            ops.put(column, self._row, value)
        offsets = self._callees.slopes.argument(span.h * c)
        header[Slot.OFFSETS] = address_in(header.code, offsets.pointer)
        header[Slot.CURRENT] = header[Slot.TURN] = 0.0

    def field(self, span: Span, nodes: Array) -> Field:
        ops, plain = self._ops, super().field(span, nodes)
        header, adjustments = self._header, self._delayed.adjustments

        def field(states: Array, gamma: Array) -> Array:
            self._enter(span, nodes, gamma)
            states = stored(states)
            slopes = plain(states, gamma)

            def without_dips() -> Array:
                least = -dip(ops, self._delayed.scales, self._limits.rtol, gamma)
                ops.put(adjustments, 0, least)
                adjusting, header[Slot.ADJUST] = header[Slot.ADJUST], 1.0
                header[Slot.TURN] = 0.0
                dipped = (states < 0) & (states >= least[:, None])
                again = plain(ops.xp.where(dipped, 0.0, states), gamma)
                ops.put(adjustments, 0, 0 * least)
                header[Slot.ADJUST] = adjusting
                return ops.xp.where(slopes != slopes, again, slopes)

            largest = ops.largest(slopes)
            retry = (largest != largest) & (self._notes[Note.DIPS] != 0)
            return ops.branch(retry, without_dips, lambda: slopes)

        return field

    def linearize(self, point: Point, old: Array) -> Linearization:
        header = self._header
        self._ops.put(self._delayed.adjustments, 1, point.y)
        header[Slot.ADJUST], header[Slot.LAGGED] = 1.0, 0.0
        header[Slot.SHORT] = SHORT * point.span.h
        J = super().linearize(point, old).J
        header[Slot.ADJUST] = header[Slot.SHORT] = 0.0
        return Linearization(J, header[Slot.LAGGED] != 0)

    def _modes(self, name: str, times: Array, states: Array = None) -> Array:
        kernel, present = (getattr(x, name) for x in self._delayed[-2:])
        return self._ops.branch(
            present, lambda: kernel.row(times, states), lambda: 0 * times
        )

    def time_modes(self, times: Array) -> Array:
        own, history = (
            partial(self._modes, x) for x in ("time_modes", "history_modes")
        )
        lags = self._delayed.lags
        return propagated_modes(
            self._ops, own, history, lags, lags.length, self._limits.t0, times
        )

    def state_modes(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        self._enter(span, c, gamma)
        times, states = span.t + span.h * c, stored(states)
        own = self._modes("state_modes", times, states)
        return own + math.pi * self._modes("crossing_modes", times, states)

    def next_stop(self, t: Scalar, t_end: Scalar) -> Scalar:
        return first_stop(self._ops, self._delayed.stops, self._limits.t0, t, t_end)

    def absolute_tolerance(
        self, atol: Array, span: Span, gamma: Array, retries: Scalar
    ) -> Array:
        ops, notes = self._ops, self._notes

        def scaled() -> Array:
            known = self._delayed.scales, self._limits.rtol, notes[Note.SCALED]
            found = scaled_atol(ops, *known, span, gamma, retries)
            return ops.select(notes[Note.SCALED] > 0, found, atol)

        return ops.branch(
            notes[Note.DIPS] + notes[Note.SCALED] > 0, scaled, lambda: atol
        )

    def cuts(
        self,
        span: Span,
        gamma: Array,
        allowed: Array,
        error_filter: Linear | None,
        ok: Scalar,
    ) -> Scalar:
        ops, outputs, notes = self._ops, self._delayed.outputs, self._notes
        near = margin(ops, self._limits.t0, span.end)
        first = ops.search(
            outputs, ops.maximum(span.earliest + near, notes[Note.CHECKED])
        )
        stop = ops.select(ok, ops.search(outputs, span.latest - near), 0.0)

        def check(carried: tuple) -> tuple:
            times = outputs[ops.xp.minimum(carried[0] + np.arange(LANES), stop - 1)]
            c = (times - span.t) / span.h
            field = self.field(span, c)
            bad = (
                excess_defects(ops, field, span.y, gamma, c, allowed, error_filter) > 0
            )
            missed = ops.branch(
                any_lane(bad),
                lambda: -ops.largest(ops.xp.where(bad, -times, -math.inf)),
                lambda: math.inf,
            )
            return carried[0] + LANES, missed

        _, missed = ops.loop(
            lambda x: (x[0] < stop) & (x[1] == math.inf), check, (first, math.inf)
        )
        notes[Note.CHECKED] = ops.select(missed < math.inf, missed, notes[Note.CHECKED])
        return missed < math.inf

    def declined(self) -> Scalar:
        return super().declined() | (self._header[Slot.DECLINED] != 0)


def _loop(settings: Settings, ops: Any, first: State, both: tuple) -> State:
    given, delayed = both
    limits, record, notes = given.limits, given.record, delayed.notes

    may_jump = notes[Note.MAY_JUMP]

    def is_due(state: State) -> Scalar:
        t = state.position.t
        return notes[Note.IMPULSE] <= t + margin(ops, limits.t0, t)

    def proceed(state: State) -> Scalar:
        landed = state.trial.after_switch & (state.work.accepted > first.work.accepted)
        waits = is_due(state) | (landed & (notes[Note.WATCHING] != 0))
        if state.jacobian is not None:
            diverged = state.work.diverged - first.work.diverged
            waits = waits | (diverged >= notes[Note.DIVERGENCES])
        return within_budget(ops, given, first, state) & ops.negate(waits)

    def jump(state: State) -> State:
        old = state.position
        y = delayed.kernels.jump(old.t, old.y[:, None], 1.0)[:, 0]
        new = old._replace(y=y, y_low=0 * y, h=0.0)
        jacobian = state.jacobian and state.jacobian._replace(stale=True)
        return state._replace(position=new, trial=Trial(old.gamma), jacobian=jacobian)

    def run(state: State) -> State:
        equation = _Equation(ops, given, delayed, record)
        end = integrate(ops, settings, equation, limits, state, record, proceed)[0]
        may = (notes[Note.MAY_JUMP] != 0) & (end.status == Status.RUNNING)
        return ops.branch(may & is_due(end), lambda: jump(end), lambda: end)

    def goes_on(state: State) -> Scalar:
        # If an impulse has changed what the slope depends on, the loop must return.
        halted = delayed.kernels.jump.declined() | (notes[Note.MAY_JUMP] != may_jump)
        return is_running(state, limits) & proceed(state) & ops.negate(halted)

    return ops.loop(goes_on, run, first)


@lru_cache(maxsize=64)
def _program(
    settings: Settings, width: int, neutral: bool, processor: machine.Processor
) -> Program:
    def both(n: int) -> tuple:
        state, given = example(settings, n)
        record = Record(*map(Table, blank_record(np, 1, n, width, float)))
        limits = given.limits._replace(slope_time=1.0 if neutral else None)
        vector, table = Vector(np.zeros(1)), Table(first_scales(np.zeros(n)))
        kernels = Kernels(*[Callee(None)] * len(Kernels._fields))
        present = Kernels(*[True] * len(kernels))
        delayed = Delayed(
            vector, table, vector, vector, vector, vector, table, kernels, present
        )
        callees = Callees(Callee(None))
        return state, (Given(limits, callees, record, given.budget), delayed)

    method = settings.method
    scheme = method.k, method.s, method.quadrature, method.damped
    key = repr(("delay", width, scheme, settings[1:]))
    return Program(partial(_loop, settings), both, key)


class DelayMachine(Machine):
    """Takes the steps of a delay problem, and writes them straight into its past."""

    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self._rest, self._pace = 0, math.inf
        problem.notes[Note.DIVERGENCES] = _DIVERGENCES

    @property
    def resting(self) -> bool:
        """Whether NumPy is to take the next step.

        Only its Newton matrix can tell a short delay from none. Where the delayed term
        nearly cancels the present one, that makes steps a thousand times as long.
        """
        return self._rest > 0

    def note_step(self, h: float) -> None:
        """Note the length of a step that NumPy has taken."""
        if self.resting:
            self._rest = (
                _TRIAL_STEPS if h > _WORTHWHILE * self._pace else self._rest - 1
            )

    def _rest_if_hampered(self, before: State, after: State) -> None:
        notes, record = self._problem.notes, self._problem.past.record
        diverged = after.work.diverged - before.work.diverged
        if after.jacobian is None or diverged < notes[Note.DIVERGENCES]:
            return
        notes[Note.DIVERGENCES] *= 4
        steps = max(after.work.accepted - before.work.accepted, 1)
        self._pace = (after.position.t - before.position.t) / steps
        if self._problem.shortest_delay < self._pace * _WORTHWHILE:
            self._rest = _TRIAL_STEPS * (record.gamma[0].size <= WHOLE_LAGGED_SYSTEM)

    def _call(
        self, settings: Settings, limits: Limits, state: State, budget: Budget
    ) -> tuple[State, Steps | None]:
        problem, kernel = self._problem, self._kernel()
        past, compiled = problem.past, problem.model.past
        _, n, width = past.record.gamma.shape
        most = min(_MOST_ROWS, _MOST_NUMBERS // (n * width) + 1)
        past.settle(state.position.t)
        past.reserve(most)
        first, past.record.t[past.count] = past.count, math.inf
        compiled.point_at(first)
        budget = budget._replace(rows=first + min(budget.rows, most))
        callees, kernels = Callees(Callee(kernel)), problem.kernels()
        given = Given(limits, callees, Record(*map(Table, past.record)), budget)
        delayed = Delayed(
            Vector(compiled.header),
            Table(compiled.adjustments),
            Vector(problem.notes),
            Vector(problem.breakpoints.times),
            Vector(problem.outputs),
            Vector(problem.propagating_lags),
            Table(problem.scales),
            Kernels(*(Callee(x or kernel) for x in kernels)),
            Kernels(*(x is not None for x in kernels)),
        )
        neutral = limits.slope_time is not None
        program = _program(settings, width, neutral, machine.processor())
        before = state._replace(rows=first)
        state = program(before, (given, delayed), n, self._work)
        self._rest_if_hampered(before, state)
        self._finish(callees.slopes)
        past.adopt(state.rows - first)
        problem.model.raise_error()
        problem.on_switch = state.trial.after_switch
        if state.status == Status.CUT:
            problem.cut = Stop(problem.notes.item(Note.CHECKED))
        if past.count == first:
            return state, None
        t, t_low, h, y, gamma = (x[first : past.count + 1] for x in past.record)
        y[-1], ends = state.position.y, [*t[:-1].tolist(), state.position.t]
        return state, Steps(ends, t_low[:-1], h[:-1], y, gamma[:-1], True)
