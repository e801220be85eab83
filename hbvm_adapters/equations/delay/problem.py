"""A delay equation on NumPy, and what its driver needs of it."""

import contextlib
import math
from collections.abc import Callable, Sequence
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
    SHARP_PASSES,
    Delays,
    Points,
    isolated_lengths,
    margin,
    sharp_order,
)
from .general import GeneralEquation
from .history import Start
from .history_slope import NumericalSlope
from .model import DelayFunction, DelayModel
from .past import Past
from .scales import first_scales
from .solution import Ending
from .tables import WATCHED, Register, Tables

# Steps end on this many images of the history, however many delays there are.
_FEW_IMAGES = 512


class DelayProblem(GeneralEquation, OrdinaryProblem):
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
        registers[[Register.CHECKED, Register.SEARCHED, Register.NEEDED]] = (
            t0,
            self._origin,
            t0,
        )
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

    def _follow_model(self) -> None:
        """Take up the delays of the function, as they are now known."""
        model, tables, fixed = self.model, self.tables, self.options.fixed_step
        (retarded, neutral, variable), self._followed = model.lags, model.traced
        pairs = {(lag, 1.0) for lag in retarded} | {(lag, 0.0) for lag in neutral}
        shortest = 0.0 if variable else min(pairs, default=[math.inf])[0]
        pairs = {pair for pair in pairs if pair[0] > 0}
        lags, rises = np.array(sorted(pairs) or [(math.inf, 1.0)]).T.copy()
        count = len({lag for lag, _ in pairs}) + len(variable)
        sharp = sharp_order(count, self.options.scheme.s)
        tables.registers[Register.SHARP] = max(sharp, bool(fixed))
        self.tables = tables._replace(
            delays=tables.delays._replace(lags=lags, rises=rises),
            rises=np.array(variable[:WATCHED], float)
            if variable and not fixed
            else None,
            shortest=shortest,
        )
        function, reach = model.function, lags[-1] if pairs else 0.0
        complete = function.declares_lags or model.traced is not None
        bounded = complete and not (variable or function.lags.variable)
        self._reach = reach if bounded else math.inf
        if fixed or model.has_smooth_history:
            tables.registers[Register.SEARCHED] = -math.inf
        tables.registers[Register.NEEDED] = min(
            tables.registers[Register.NEEDED], self.t0 - reach
        )
        self.search_history()
        self._follow_slope()

    def search_history(self) -> None:
        registers = self.tables.registers
        needed, searched = (
            registers.item(Register.NEEDED),
            registers.item(Register.SEARCHED),
        )
        if needed >= searched:
            return
        registers[Register.SEARCHED] = needed
        # A variable delay creeps back, but the history may not go much further.
        ample = min(needed, 2 * searched - self._origin)
        for start in dict.fromkeys([ample, needed]):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                jumps = self.model.history_jumps(start, searched)
                # The jumps of a table count as switches do.
                is_table = len(jumps) > MANY and not self.is_neutral
                order = (
                    max(registers[Register.SHARP] - SHARP_PASSES, 0) if is_table else 0
                )
                self.add_points(jumps, order)
                # A lone peak encloses nothing, so only ending on it shows it.
                if 0 < len(jumps) * len(self.tables.delays.lags) <= _FEW_IMAGES:
                    registers[Register.SHARP] = max(registers[Register.SHARP], 1)
                registers[Register.SEARCHED] = start
                break
        self._follow_slope()

    def _follow_slope(self) -> None:
        """Take over what has been found in differentiating the history."""
        slope = self.past.slope.source
        if self.is_neutral and isinstance(slope, NumericalSlope):
            (starts, widths), corners = (
                np.reshape(slope.smooth, (-1, 2)).T,
                slope.corners,
            )
            slope.smooth, slope.corners = [], []
            self.add_points(corners, 1)
            self.add_points(starts, math.inf, self.tables.delays.noticed * widths)

    def add_points(self, times: Any, orders: Any, lengths: Any = None) -> None:
        """Note breakpoints in the past. By default, any two may enclose a pulse."""
        if not len(times):
            return
        tables, times = self.tables, np.array(times, float)
        if lengths is None:
            order = times.argsort()
            times, orders = times[order], np.broadcast_to(orders, len(times))[order]
            lengths = isolated_lengths(np, np.append(times, self.t0))[:-1]
        if self.options.fixed_step:
            lengths = math.inf
        new = np.array(np.broadcast_arrays(times, orders, lengths), float)
        table = np.hstack([tables.points, new])
        extent = max(tables.delays.extent, abs(times).max())
        self.tables = tables._replace(
            points=Points(*table[:, table[0].argsort(kind="stable")].copy()),
            delays=tables.delays._replace(extent=float(extent)),
        )

    def add_stops(self, times: Sequence[float]) -> None:
        """Note later times at which the function or the state jumps."""
        if len(times):
            delays = self.tables.delays
            stops = np.union1d(delays.stops, times)
            self.tables = self.tables._replace(delays=delays._replace(stops=stops))

    def declare(self, times: Array, ending: Ending) -> None:
        """Note the times of the user's jumps, and the breakpoints of an earlier run."""
        self.add_stops(times[times > self.t0])
        if not self.options.fixed_step:
            self.add_points(times[times <= self.t0], 0)
        # Only those of impulses split fixed steps.
        points = ending.breakpoints[ending.breakpoints[:, 0] >= self.t0 - self._reach]
        if ending.fixed or not self.options.fixed_step:
            self.add_points(*points.T)
        if self._origin < self.t0 and not self.options.fixed_step:
            # Any step of which nothing is known may have resolved something.
            known, (t, _, h, *_) = self.t0, self.past.finished()
            if points.shape[1] == 3 and not ending.fixed:
                known = ending.breakpoints[:, 0].min(initial=known)
            rows = (t >= self._origin) & (t + h > self.t0 - self._reach) & (t < known)
            self.add_points(t[rows], math.inf, self.tables.delays.noticed * h[rows])

    def passed_points(self) -> Array:
        """Return the time, order and length of each point that matters, in rows."""
        table = np.array(self.tables.points).T
        return table[np.isfinite(table[:, 1:]).any(axis=1) & (table[:, 0] < math.inf)]

    def margin(self, t: float) -> float:
        """Return the distance within which two times near `t` are the same."""
        return margin(numpy_ops, t, self.tables.delays.extent)

    def reserve(self, steps: int) -> None:
        """Make room for more steps, and forget what no delay can reach any more."""
        if self._followed is not self.model.traced:
            self._follow_model()
        past, points = self.past, self.tables.points
        past.memory = math.inf if self.keeps_all else self._reach
        past.reserve(steps)
        count = int(points.t.searchsorted(math.inf))
        if count + steps + 4 >= len(points.t):
            first = int(points.t.searchsorted(points.t[count - 1] - past.memory))
            first = max(first - 1, 0)
            table = np.full((3, 2 * (count - first + steps) + 32), math.inf)
            table[:, : count - first] = [x[first:count] for x in points]
            self.tables = self.tables._replace(points=Points(*table))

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

    def _drop_points(self, t: float) -> None:
        times = self.tables.points.t
        times[times.searchsorted(t + self.margin(t), "right") :] = math.inf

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
