"""A delay equation on NumPy, and what its driver needs of it."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ...backends import Array, numpy_ops
from ...engine.equation import Field, Linear, Linearization, Point
from ...engine.span import Span, Stop
from ...engine.state import Record
from ...options import Options
from ..function import real_view
from ..impulses import Impulses
from ..jacobian import JacobianSource
from ..ordinary import OrdinaryProblem
from ..steps import Steps
from .breakpoints import (
    MANY,
    Delays,
    Points,
)
from .history import Start
from .model import DelayFunction, DelayModel
from .past import Past
from .scales import first_scales
from .sources import Sources
from .tables import Register, Tables


class DelayProblem(Sources, OrdinaryProblem):
    """A problem whose slope reads its history before `t0`, and its `past` after.

    Parameters
    ----------
    function : DelayFunction
    start : Start
    t_end : float
    jacobian : JacobianSource
    options : Options
    impulses : Impulses
    outputs : ndarray, optional
        The times at which a script wants its results. The equation is checked there,
        and a solution that touches zero is kept from NaN.
    scales_atol : bool, optional
        Whether `atol` follows the sizes that the components have had.

    Attributes
    ----------
    options : Options
        As they are for these delays.
    past : Past
    tables : Tables
    keeps_all : bool
        Whether the past must hold the whole run.
    """

    model: DelayModel
    ops: Any = numpy_ops
    # The run is one call, so any change in the function is its own doing.
    evaluations_per_look = 0
    keeps_all = False

    def __init__(
        self,
        function: DelayFunction,
        start: Start,
        t_end: float,
        jacobian: JacobianSource,
        options: Options,
        impulses: Impulses,
        outputs: Array | None = None,
        scales_atol: bool = False,
    ) -> None:
        t0, y0 = start.t0, real_view(start.y0)
        self.t0, self.t_end, self.y0, self.outputs = t0, t_end, y0, outputs
        self.impulses = impulses
        self._origin = start.earlier[0].t.item(0) if start.earlier else t0
        self.past = function.past = past = Past(start, options.scheme.s)
        past.enter(_instant(t0, y0), np.zeros(1), np.zeros((len(y0), 1)))
        function.begin(t0, y0)
        model = DelayModel(function, options.jit, len(start.y0))
        super().__init__(model, jacobian, options.atol)
        self.options = options = _adapted(options, len(set(model.lags.retarded)))
        self.is_neutral = bool(model.lags.neutral) or not all(function.lags.variable)
        if self.is_neutral:
            self.slope_time = t_end - t0 if t0 < t_end < math.inf else 1.0
        registers = np.zeros(len(Register))
        registers[Register.CHECKED] = registers[Register.NEEDED] = t0
        registers[Register.SEARCHED] = self._origin
        registers[Register.IMPULSE] = math.inf
        infinite = np.full(1, math.inf)
        delays = Delays(infinite, np.ones(1), infinite, 0.0, abs(t0))
        points = np.full((3, 1024), math.inf)
        # Whether or not the history joins the initial state, assume the worse.
        points[:2, 0] = t0, math.inf if options.fixed_step else 0.0
        self.tables = Tables(
            past.header,
            past.floors,
            registers,
            Points(*points),
            delays._replace(noticed=math.inf) if options.fixed_step else delays,
            None,
            0.0,
            np.empty(0) if outputs is None else outputs,
            first_scales(y0),
            (t_end - t0) * scales_atol,
            outputs is not None and start.y0.dtype == float,
            0.0 if jacobian.given else 5e-324,
            options.rtol,
            options.atol,
        )
        self._follow_model()
        # Times that differ by rounding are the same, also for a later run.
        last = t_end - self.margin(t_end) if t_end < math.inf else t_end
        first = t0 - self.margin(t0)
        impulses.timed = [x for x in impulses.timed if first <= x.t < last]
        self.add_stops([x.t for x in impulses.timed])

    def reserve(self, steps: int) -> None:
        """Make room for more steps, and forget what no delay can reach any more."""
        if self._followed is not self.model.traced:
            self._follow_model()
        self.past.memory = math.inf if self.keeps_all else self._reach
        self.past.reserve(steps)
        self._reserve_points(steps)

    def begin_steps(self) -> None:
        super().begin_steps()
        self.reserve(1)

    @property
    def autonomous(self) -> bool:
        return False

    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        self.past.enter(span, c, gamma)
        return states

    def field(self, span: Span, nodes: Array) -> Field:
        self.past.renew()
        return super().field(span, nodes)

    def _set_shifts(self, shifts: Array) -> None:
        self.past.shifts[0, :, : shifts.shape[1]] = shifts

    def _present(self, point: Point, old: Array) -> Linearization:
        return OrdinaryProblem.linearize(self, point, old)

    def _add_jacobian(
        self, J: Array, slopes: Linear, point: Point, steps: Array
    ) -> tuple[Array, Array]:
        lagged = self.jacobian.differences(slopes, point.y, steps)
        J = self.jacobian.add(J, lagged)
        return J, lagged.toarray() if issparse(lagged) and not issparse(J) else lagged

    def read_times(self, times: Array, states: Array) -> Array:
        """Return the times that the watched delays read, NaN where they have none."""
        model, count = self.model, np.size(self.tables.rises)
        found = np.full((count, len(times)), math.nan)
        # The slopes meet any error in their turn.
        with contextlib.suppress(Exception):
            if model.read_times is not None:
                rows = model.evaluate(model.read_times, times, states)
            else:
                rows = model.function.read_times(times, states)
            assert rows is not None
            found[: len(rows)] = rows[:count]
        return found

    def times_read(self, times: Array, states: Array) -> Callable[[int], Array]:
        return self.read_times(times, states).__getitem__

    def _first_output(
        self, first: int, stop: int, fails: Callable[[Array], Array]
    ) -> float:
        times = self.tables.outputs[first:stop]
        return float(times[fails(times)].min(initial=math.inf))

    def _arguments(self, point: Point) -> tuple:
        span, c, y, gamma = point
        self.past.renew()
        self.inputs(span, np.array([c]), y, gamma)
        return self.model.function.arguments(float(span.times(numpy_ops, c)), y)

    def arriving_slope(self, t: float) -> Array:
        """Return the slope with which the finished solution comes to `t`."""
        past = self.past
        if not past.count or t <= past.origin:
            return real_view(past.slope(t))
        past.revisit(np.array([t]))
        before = np.array([t - self.margin(t) - 1e-300])
        return past.read(before, np.zeros((1, 1)), True)[0, 0]

    def slope(self, t: float, y: Array, arriving: Array = None) -> Array:
        """Return the slope, in which a vanishing neutral delay reads `arriving`."""
        if arriving is None:
            arriving = self.arriving_slope(t) if self.is_neutral else 0 * y
        field = self.field(_instant(t, y), np.zeros(1))
        return field(y[:, None].copy(), arriving[:, None])[:, 0]

    def true_slopes(self, times: Array, states: Array) -> Array:
        self.past.revisit(times)
        return self.model.function.slopes(times, states)

    def evaluate(self, kernel: Any, times: Array, states: Array) -> Array | None:
        self.past.revisit(times)
        return self.model.evaluate(kernel, times, states)

    def finished_slopes(self, times: Array, states: Array) -> Array:
        """Return the slopes at `states`, within the finished solution."""
        self.past.revisit(times)
        return self.tolerant(partial(self.model.slopes, times), states)

    def retrace(self) -> None:
        super().retrace()
        self.take_up_model()

    def take_up_model(self) -> None:
        """Go on with a new trace, which may have other delays and another history."""
        self.tables.registers[Register.SEARCHED] = self._origin
        self._follow_model()

    def discard(self, t: float) -> None:
        self.past.truncate(t)
        self._drop_points(t)
        self.impulses.discard(t)
        self.tables.registers[Register.IMPULSE] = self.impulses.next

    def let_loop_jump(self, harmless: bool) -> None:
        """Let the compiled loop apply timed impulses, unless its steps must be seen.

        They are `harmless` if those so far have left the function as it was.
        """
        model, impulses, registers = self.model, self.impulses, self.tables.registers
        seen = impulses.events or model.every_step or model.calls_history
        registers[Register.MAY_JUMP] = (
            harmless and model.kernel is not None and not seen
        )
        registers[Register.IMPULSE] = impulses.next

    def jump(self, times: Array, states: Array) -> Array:
        """Apply the impulses that are due, for the compiled loop."""
        t, registers = times.item(0), self.tables.registers
        y = self.impulses.apply(t, states[:, 0].copy(), t + self.margin(t))
        registers[Register.IMPULSE] = self.impulses.next
        registers[Register.PAUSE] = not self.model.unchanged()
        return y[:, None]

    def interrupt(self, t: float, order: float) -> None:
        """Go on from `t`, where this derivative of the solution jumps."""
        self.discard(t)
        registers, past = self.tables.registers, self.past
        registers[Register.CHECKED] = min(registers[Register.CHECKED], t)
        start = past.record.t.item(past.count - 1) if t > self._origin else t
        self.reserve(1)
        if order < math.inf:
            self.breakpoints.with_source(start, t, order)

    def remember(self, span: Span, gamma: Array) -> None:
        self.past.extend(Record([span.t], [0.0], [span.h], [span.y], [gamma]))

    def accept(self, steps: Steps, stop: Stop | None) -> None:
        self.past.extend(steps)
        self._drop_points(t := steps.t[-1])
        if stop is not None and stop.order is not None:
            breakpoints, near = self.breakpoints, self.margin(t)
            # A jump that a delay has caused is no new source.
            if breakpoints.reached(t - near, t + near)[0] > stop.order:
                breakpoints.with_source(steps.t[-2], t, stop.order)
        # Short steps have one coefficient, and must call the function in order of time.
        if self.model.traced is None and steps.gamma[-1].shape[1] > 1:
            times = t - (t - steps.t[-2]) * np.array([0.01, 1e-6])
            states = steps.step(len(steps.h) - 1).states(times)
            self.past.revisit(times)
            if self.model.function.observe(times, states):
                self._follow_model()

    def check_stall(self, t: float, y: Array, h: float) -> None:
        from .neutral import check_continuation, check_convergence

        self.model.function.check_stall(t, 1e-6 * h)
        check_continuation(self, t, y, h)
        check_convergence(self, t, y, failed=True)


def _instant(t: float, y: Array) -> Span:
    """Return a step whose stages are all at its start."""
    return Span(t, 0.0, t, 1.0, y, t, t)


def _adapted(options: Options, delays: int) -> Options:
    scheme = options.scheme
    if options.fixed_step and scheme.k is None and delays > MANY:
        # Every step holds corners, so no number of nodes would reach round-off.
        k = scheme.compiled_nodes(options.conserve)
        return replace(options, scheme=scheme._replace(k=k))
    return options
