"""What all delay equations have in common, as the supervisor sees them."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from ...backends import Array, numpy_ops
from ...engine.equation import Field, Linearization, Point
from ...engine.span import Span, Stop
from ...engine.state import Record
from ...options import Options
from ..function import real_view
from ..jacobian import JacobianSource
from ..problem import Problem
from ..steps import Steps
from .breakpoints import MANY, Breakpoints, first_stop, highest_order, propagation
from .crossings import Crossings
from .history import History
from .model import DelayModel
from .notes import Kernels, Note
from .past import Past
from .propagated import propagated_modes
from .scales import first_scales
from .staircase import staircase_jumps

# Follow a jump or kink that was found on the way through this many delays.
_FOUND_DEPTH = 3
# Each lag by which a switch in time comes again costs one more look in every step.
_MOST_PROPAGATING = 8


class Start(NamedTuple):
    """What lies before a run.

    Attributes
    ----------
    t0, y0
        The latter in the user's dtype.
    history : History
    earlier : list of Record
        The real steps of the runs that lie between the history and `t0`.
    slope : History or None
        The history's derivative, if the equation is neutral.
    """

    t0: float
    y0: Array
    history: History
    earlier: list[Record]
    slope: History | None = None


class Delays(NamedTuple):
    """The constant delays that are known, and whether there may be others."""

    retarded: list[float]
    neutral: list[float]
    variable: bool


class ShortDelays(NamedTuple):
    """The delays that are `SHORT` at a point.

    ``slopes(states, below)`` gives the slopes (n, m) if what those `below` a length
    read is shifted by the differences of `states` from the point's.
    """

    lags: list[float]
    slopes: Callable[..., Array]


class DelayProblem(Problem):
    """A problem whose slope reads its history before `t0`, and its `past` after.

    Attributes
    ----------
    options : Options
        As they are for the function, now that it is known whether it is compiled.
    past : Past
    shortest_delay : float
        Of those that are not zero; 0 if it is not known.
    breakpoints : Breakpoints
    crossings : Crossings or None
    notes, outputs, propagating_lags, scales : ndarray
        As in `Delayed`.
    jump : Callback or None
        As in `Kernels`.
    on_switch : bool
        Whether the last compiled step has ended on a switch of the state.
    """

    model: DelayModel
    # The run is one call, so any change in the function is its own doing.
    evaluations_per_look = 0

    def __init__(
        self,
        start: Start,
        delays: Delays,
        model: DelayModel,
        jacobian: JacobianSource,
        options: Options,
    ) -> None:
        t0, y0, history, earlier, slope = start
        super().__init__(model, jacobian, options.atol)
        self.t0, self.history, self.delays = t0, history, delays
        self.options = options = _adapted(options, delays, model.is_native)
        s, constant = options.scheme.s, delays.retarded + delays.neutral
        degrees = [
            s,
            options.scheme.damped_s or 0,
            *(x.gamma.shape[2] for x in earlier),
        ]
        self.past = Past(jacobian.n, max(degrees), t0)
        self.past.begin(model.constant(history) if slope is None else None, earlier, t0)
        self.shortest_delay = 0.0
        if not delays.variable:
            self.shortest_delay = min(filter(None, delays.retarded), default=math.inf)
            self.past.memory = max(constant, default=0.0)
        model.connect(self.past, [history, *filter(None, [slope])])

        highest = 0 if options.fixed_step else highest_order(s)
        self.breakpoints = Breakpoints(t0, highest, delays.retarded, delays.neutral)
        # Whether or not the history joins the initial state, assume the worse.
        self.breakpoints.add(t0, 0)
        self._add_history_jumps(max(constant, default=0.0))
        self.crossings: Crossings | None = None
        self.notes, self.outputs = np.zeros(len(Note)), np.empty(0)
        self.notes[[Note.CHECKED, Note.IMPULSE]] = t0, math.inf
        self.scales = first_scales(real_view(y0))
        self.propagating_lags = _propagating(sorted(set(constant) - {0.0}))
        self.jump: Any = None
        self.on_switch = False
        self._machine: Any = None
        self._planned: Stop | None = None

    def _add_history_jumps(self, reach: float) -> None:
        """Find those of a staircase, unless its trace shows them."""
        if self.past.origin == self.t0 and not self.model.traces_history:
            jumps = staircase_jumps(self.history, self.t0 - reach, self.t0)
            if len(jumps) and self.breakpoints.highest:
                self.breakpoints.add(jumps, 0, _FOUND_DEPTH)

    @abstractmethod
    def _python_field(self, span: Span, nodes: Array) -> Field: ...

    @abstractmethod
    def _original(self, t: float, y: Array) -> Array:
        """Call the user's own function at a point of the finished solution."""

    @abstractmethod
    def short_delays(self, point: Point) -> ShortDelays | None:
        """Describe the delays that are `SHORT`, if there are any."""

    def _field(self, span: Span, nodes: Array) -> Field:
        model = self.model
        if not model.is_native:
            return self._python_field(span, nodes)
        times = span.times(numpy_ops, nodes)

        def field(states: Array, gamma: Array) -> Array:
            found = model.kernel.slopes(times, self.inputs(span, nodes, states, gamma))
            model.raise_error()
            if found is None or model.past.declined or self._dips(found):
                return self._python_field(span, nodes)(states, gamma)
            model.count(len(times))
            return found * span.h

        return field

    def true_slopes(self, times: Array, states: Array) -> Array:
        pairs = zip(times.tolist(), states.T.copy(), strict=True)
        return np.array([self._original(t, y) for t, y in pairs]).T

    def evaluate(self, kernel: Any, times: Array, states: Array) -> Array | None:
        last = self.past.count - 1
        self.model.past.aim(last, times - self.past.record.t[last])
        found = kernel.slopes(times, states)
        self.model.raise_error()
        declined = found is None or self.model.past.declined or self._dips(found)
        return None if declined else found

    def retrace(self) -> None:
        self.model.recompile()

    def discard(self, t: float) -> None:
        self.past.truncate(t)

    def _dips(self, slopes: Array) -> bool:
        return bool(self.notes[Note.DIPS] and np.isnan(slopes).any())

    @property
    def autonomous(self) -> bool:
        return False

    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        self.past.enter(span, gamma)
        self.model.past.aim(self.past.count, span.h * c)
        return states

    def kernels(self) -> Kernels:
        """Return the kernels that there are besides the slope's."""
        model, switches = self.model, self.switches
        if switches is None:
            return Kernels()
        crossing = self.crossings and model.read_times
        return Kernels(
            switches.time_modes,
            switches.state_modes,
            model.history_modes if len(self.propagating_lags) else None,
            crossing.modes if crossing else None,
            self.jump,
        )

    def switch_kinds(self) -> tuple[bool, bool]:
        kernels = self.kernels()
        crossing = self.crossings is not None
        in_time = bool(kernels.time_modes or kernels.history_modes)
        return in_time, crossing or bool(kernels.state_modes)

    def time_modes(self, times: Array) -> Array:
        def modes(kernel: Any, times: Array) -> Array:
            return 0 * times if kernel is None else kernel.slopes(times, 0.0)[0]

        kernels, lags = self.kernels(), self.propagating_lags
        own, history = (partial(modes, x) for x in kernels[0:3:2])
        return propagated_modes(
            numpy_ops, own, history, lags, len(lags), self.t0, times
        )

    def state_modes(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        modes = np.zeros(len(c))
        if self.kernels().state_modes is not None:
            modes = super().state_modes(span, c, states, gamma)
        if self.crossings is not None:
            modes = modes + self.crossings.modes(
                self.read_times(span, c, states, gamma)
            )
        return modes

    def read_times(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        """Return the times that the variable delays read, a column for each state."""
        inputs = self.inputs(span, c, states, gamma)
        return self.model.read_times.times.slopes(span.t + span.h * c, inputs)

    def ignore_switches(self) -> bool:
        had = any(self.switch_kinds())
        super().ignore_switches()
        self.model.history_modes = self.crossings = None
        return had

    def next_stop(self, t: float, t_end: float) -> float:
        return float(first_stop(numpy_ops, self.breakpoints.times, self.t0, t, t_end))

    def bound(self, t: float, t_end: float) -> Stop:
        horizon = self.breakpoints.horizon(t)
        complete = horizon + self.breakpoints.rounding(horizon) >= t_end
        self._planned = Stop(t_end if complete else horizon)
        watched = None if self.crossings is None else self.crossings.update(t)
        self.notes[Note.WATCHING] = watched is not None
        if watched is not None and self.model.is_native:
            self.model.past.watch(watched)
        return self._planned

    def accept(self, steps: Steps, stop: Stop | None) -> None:
        breakpoints = self.breakpoints
        if not steps.compiled:
            self.past.extend(steps)
            if self._machine is not None:
                self._machine.note_step(steps.h[0])
        if stop is not None and stop is not self._planned and stop.order is not None:
            breakpoints.add(stop.t, stop.order, _FOUND_DEPTH)
        breakpoints.note_steps(steps.t)
        if self.crossings is not None:
            self._note_crossings(steps)
        self.past.settle(steps.t[0])
        breakpoints.forget(steps.t[0] - self.past.memory)

    def _note_crossings(self, steps: Steps) -> None:
        assert self.crossings is not None
        ends, states = np.array(steps.t), np.array(steps.y).T
        # A step of no length after these, whose stages reach back over them.
        t, first = steps.t[-1], steps.t[0]
        span = Span(t, 0.0, t, 1.0, states[:, -1], first, t)
        times = self.read_times(span, ends - t, states, np.zeros((len(states), 1)))
        if not self.crossings.note(ends, times) and steps.compiled and self.on_switch:
            self.breakpoints.add(t, 1, _FOUND_DEPTH)

    def machine(self) -> Any:
        if not self.model.is_native:
            return None
        if self._machine is None:
            from ...driver.delay_machine import DelayMachine

            self._machine = DelayMachine(self)
        return None if self._machine.resting else self._machine

    def close(self) -> None:
        """Break the cycles of references, since a past can take much memory."""
        self._machine = self.jump = None
        self.model.disconnect()

    def states(self, times: Array) -> Array:
        """Return the finished solution at some times, shape (q, n)."""
        compiled = self.model.is_native and len(times)
        return (self.model.past if compiled else self.past).states(times)

    def linearize(self, point: Point, old: Array) -> Linearization:
        present = super().linearize(point, old)
        if (short := self.short_delays(point)) is None:
            return present
        slopes = partial(short.slopes, below=math.inf)
        lagged = self.jacobian.differences(slopes, point.y, self._increments(point))
        J = self.jacobian.add(present.J, lagged)
        if issparse(lagged) and not issparse(J):
            lagged = lagged.toarray()
        return Linearization(J, True, float(np.mean(short.lags)), lagged)

    def finished_slopes(self, point: Point, below: float, states: Array) -> Array:
        """Return the slopes at `states` near a point of a finished step.

        What the delays `below` a length read moves along with them.
        """
        model, t = self.model, float(point.span.times(numpy_ops, point.c))
        if model.is_native:
            kernel = model.kernel
            slopes = model.past.shifted_slopes(kernel, t, point.y, states, below)
            model.raise_error()
            return np.nan * states if slopes is None else slopes
        slopes = np.array([self._original(t, y.copy()) for y in states.T]).T
        if below and (short := self.short_delays(point)) is not None:
            slopes += short.slopes(states, below) - short.slopes(point.y[:, None], 0.0)
        return slopes


def _adapted(options: Options, delays: Delays, compiled: bool) -> Options:
    options = options.compiled() if compiled else options
    scheme = options.scheme
    if options.fixed_step and scheme.k is None and len(set(delays.retarded)) > MANY:
        # Every step holds corners, so no number of nodes would reach round-off.
        k = scheme.compiled_nodes(options.conserve)
        return replace(options, scheme=scheme._replace(k=k))
    return options


def _propagating(lags: list[float]) -> Array:
    """Return the first sums of one or two delays."""
    if not 0 < len(lags) <= MANY:
        return np.empty(0)
    return propagation(len(lags), 2).dot(lags)[: max(_MOST_PROPAGATING, len(lags))]
