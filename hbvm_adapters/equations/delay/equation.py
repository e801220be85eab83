"""What delays add to an equation, for NumPy and for machine code."""

from abc import abstractmethod
from collections.abc import Callable
from enum import IntEnum, auto
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Backend, Scalar
from ...engine import polynomial
from ...engine.attempt import Attempt
from ...engine.differences import increments
from ...engine.equation import Equation, Field, Linearization, Point, frozen
from ...engine.judge import allowed_error
from ...engine.roots import NODES, first_root
from ...engine.span import Span, rounding, shortest
from ...engine.state import Limits, Settings, State
from .breakpoints import Breakpoints
from .lookup import SHORT, Band, effective_delay
from .past import Slot, floored
from .scales import scaled_atol, undershoot

WATCHED = 1024
"""The most variable delays whose breakpoints are located."""

# A defect this far above the tolerance at an output time is something that the step's
# own nodes have missed.
_MISSED = 100.0
# Four attempts land on a crossing. More mean that the solution cannot pass it, and so
# does a step that still diverges after two.
_MOST_AIMS, _MOST_DIVERGING_AIMS = 7, 2
# An attempt that has ended short of a crossing is extrapolated as far as this.
_EXTRAPOLATION = 1.08


class Note(IntEnum):
    """The numbers that the loop and its caller both read and write."""

    # `Delays.sharp`.
    SHARP = 0
    # The outputs up to this time need no check. No step passes one that has failed.
    CHECKED = auto()
    # The jumps of the history are known back to the first time, and needed back to the
    # second.
    SEARCHED = auto()
    NEEDED = auto()
    # Whether the caller must see the last step before the loop takes another.
    PAUSE = auto()
    # The time of the next impulse, and whether the loop may apply it.
    IMPULSE = auto()
    MAY_JUMP = auto()


class Tables(NamedTuple):
    """What a `DelayEquation` reads, or changes in place.

    Attributes
    ----------
    header, floors
        Those of the `Past`.
    notes
        Indexed by `Note`.
    points : Points
    delays : Delays
    rises : array or None
        As in `Delays`, for each variable delay that is watched. None if there is none.
    shortest : float
        No delay is shorter.
    outputs : array
        The times at which to check the equation.
    scales : array
        As from `first_scales`.
    length : float
        That of the run, if `atol` follows `scales`; otherwise 0.
    undershoots : bool
        Whether to try again where the slope is NaN, with an `undershoot` read as zero.
    least_lag : float
        The derivative in the present state lacks the delays from this one on.
    rtol, atol : array
    """

    header: Any
    floors: Any
    notes: Any
    points: Any
    delays: Any
    rises: Any
    shortest: Scalar
    outputs: Any
    scales: Any
    length: Scalar
    undershoots: Scalar
    least_lag: Scalar
    rtol: Array
    atol: Array


class DelayEquation(Equation):
    """A mixin for an equation whose function reads a `Past`."""

    _ops: Backend
    tables: Tables
    _breakpoints = Breakpoints

    @abstractmethod
    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        """Let the function read the step in progress, and return `states`."""

    @abstractmethod
    def _set_shifts(self, shifts: Array) -> None:
        """Fill in `Past.shifts`."""

    @abstractmethod
    def _with_lagged(
        self, J: Array, slopes: Callable[[Array], Array], y: Array, steps: Array
    ) -> tuple[Array, Array]:
        """Take the Jacobian of `slopes`; return its sum with `J`, and itself."""

    def _unlagged(self, J: Array) -> Linearization:
        """Return a Jacobian that has no lagged part."""
        return Linearization(J)

    @abstractmethod
    def _read_times(self, times: Array, states: Array) -> Callable[[Scalar], Array]:
        """Return the times that each variable delay reads, by its number."""

    @abstractmethod
    def _first_output(
        self, first: Scalar, stop: Scalar, fails: Callable[[Array], Array]
    ) -> Scalar:
        """Return the first in a range of outputs that `fails`, or infinity."""

    @property
    def breakpoints(self) -> Breakpoints:
        """The breakpoints as they are now."""
        tables = self.tables
        delays = tables.delays._replace(sharp=tables.notes[Note.SHARP])
        return self._breakpoints(self._ops, tables.points, delays)

    @property
    def ends_near_jumps(self) -> bool:
        return self.tables.rises is not None

    def field(self, span: Span, nodes: Array) -> Field:
        ops, tables = self._ops, self.tables
        # A jump in the history is read at a time as coarsely rounded as its own.
        inset = rounding(ops, tables.delays.extent, span.t, span.t, span.y)
        inset = ops.minimum(inset, 0.25 * (span.latest - span.earliest))
        inside = span._replace(
            earliest=ops.maximum(
                span.earliest, ops.minimum(span.t, span.latest) + inset
            ),
            latest=ops.minimum(
                span.latest, ops.maximum(span.end, span.earliest) - inset
            ),
        )
        plain = super().field(inside, nodes)  # type: ignore[safe-super]

        def field(states: Array, gamma: Array) -> Array:
            states = self.inputs(span, nodes, states, gamma)
            slopes = plain(states, gamma)

            def without_dips() -> Array:
                header, floors = (
                    tables.header,
                    -undershoot(ops, tables.scales, tables.rtol, gamma),
                )
                ops.put(tables.floors, 0, floors)
                adjusting, header[Slot.ADJUST] = header[Slot.ADJUST], 1.0
                header[Slot.TURN] = 0.0
                again = plain(floored(ops, states, floors[:, None]), gamma)
                ops.put(tables.floors, 0, 0 * floors)
                header[Slot.ADJUST] = adjusting
                return ops.xp.where(slopes != slopes, again, slopes)

            largest = ops.largest(slopes)
            retry = (largest != largest) & tables.undershoots
            return ops.branch(retry, without_dips, lambda: slopes)

        return field

    def shifted(self, band: Band, shifts: Array, slopes: Callable[[], Array]) -> Array:
        """Return ``slopes()``, with what the delays of a `band` read shifted."""
        header = self.tables.header
        self._set_shifts(shifts)
        for slot, value in enumerate([*band, 1.0], Slot.LOW):
            header[slot] = value
        found = slopes()
        header[Slot.HIGH] = header[Slot.ADJUST] = 0.0
        return found

    def linearize(self, point: Point, old: Array) -> Linearization:
        ops, (span, c, y, gamma) = self._ops, point
        present = self._unlagged(super().linearize(point, old).J)  # type: ignore[safe-super]
        band, at = (
            Band(self.tables.least_lag, SHORT * span.h),
            frozen(ops, self, span, c, gamma),
        )

        def slopes(band: Band, shifts: Array) -> Array:
            states = y[:, None] + ops.zeros(y, shifts.shape[1])
            return self.shifted(band, shifts, lambda: at(states))

        def examine() -> Linearization:
            steps = increments(ops, at, point, self.tables.atol)
            matters, lag = effective_delay(ops, slopes, band, steps)

            def lagged() -> Linearization:
                J, part = self._with_lagged(
                    present.J, lambda x: slopes(band, x - y[:, None]), y, steps
                )
                return Linearization(J, True, lag, part)

            return ops.branch(matters, lagged, lambda: present)

        return ops.branch(self.tables.shortest < band.high, examine, lambda: present)

    def absolute_tolerance(
        self, atol: Array, span: Span, gamma: Array, retries: Scalar
    ) -> Array:
        ops, tables = self._ops, self.tables

        def scaled() -> Array:
            known = tables.scales, tables.rtol, tables.length
            found = scaled_atol(ops, *known, span, gamma, retries)
            return ops.select(tables.length > 0, found, atol)

        return ops.branch(
            tables.undershoots | (tables.length > 0), scaled, lambda: atol
        )

    def next_stop(self, t: Scalar, t_end: Scalar, length: Scalar) -> Scalar:
        breakpoints, failed = self.breakpoints, self.tables.notes[Note.CHECKED]
        stop = breakpoints.next_stop(t, t_end, length)
        near = breakpoints.margin(failed)
        return self._ops.select(
            (t + near < failed) & (failed + near < stop), failed, stop
        )

    def cut(
        self,
        settings: Settings,
        limits: Limits,
        state: State,
        span: Span,
        attempt: Attempt,
        guess: Array,
    ) -> Scalar:
        ops, notes, verdict = self._ops, self.tables.notes, state.verdict

        def culprit() -> Scalar:
            c, to_blame = self.breakpoints.culprit(span, verdict.factor)
            # Then so would the like jumps of the other delays be.
            notes[Note.SHARP] = ops.maximum(
                notes[Note.SHARP], ops.select(to_blame, 1.0, 0.0)
            )
            return c

        c: Scalar = inf
        if self.tables.rises is not None:
            path = ops.select(verdict.converged, attempt.solution.gamma, guess)
            c = self._crossing(settings, limits, state, span, path)
        return ops.branch(
            verdict.accurate,
            lambda: ops.branch(
                c < inf, lambda: c, lambda: self._missed(limits, state, span, attempt)
            ),
            lambda: ops.minimum(c, ops.branch(verdict.converged, culprit, lambda: inf)),
        )

    def _missed(
        self, limits: Limits, state: State, span: Span, attempt: Attempt
    ) -> Scalar:
        """Return the fraction of a step at the first output that it misses."""
        ops, outputs, notes = self._ops, self.tables.outputs, self.tables.notes
        gamma, near = attempt.solution.gamma, self.breakpoints.margin(span.end)
        after = ops.maximum(span.earliest + near, notes[Note.CHECKED])
        first, stop = (
            ops.search(outputs, after),
            ops.search(outputs, span.latest - near),
        )

        def check() -> Scalar:
            limit = _MISSED * allowed_error(ops, limits, state.atol, span, gamma)
            limit, trace = (
                ops.columns(limit, 1),
                polynomial.evaluator(ops, span.y, gamma),
            )

            def fails(times: Array) -> Array:
                c = (times - span.t) / span.h
                states, slopes = trace(c)
                defects = self.field(span, c)(states, gamma) - slopes
                if attempt.error_filter is not None:
                    defects = attempt.error_filter(defects)
                missed = ops.xp.where(abs(defects) <= limit, 0.0, 1.0)
                return ops.blend(0 * span.y + 1, missed) > 0

            t = self._first_output(first, stop, fails)
            notes[Note.CHECKED] = ops.select(t < inf, t, notes[Note.CHECKED])
            return (t - span.t) / span.h

        return ops.branch(first < stop, check, lambda: inf)

    def _reads(self, span: Span, c: Array, gamma: Array) -> Callable[[Scalar], Array]:
        """Return `_read_times` at the fractions `c` of a step."""
        states = polynomial.evaluate(self._ops, span.y, gamma, c)
        times = self._ops.xp.minimum(span.t + span.h * c, span.latest)
        return self._read_times(times, self.inputs(span, c, states, gamma))

    def _each_variable(self, body: Callable[[Scalar, Any], Any], first: Any) -> Any:
        rises = self.tables.rises
        count = len(rises) if isinstance(rises, np.ndarray) else rises.length
        return self._ops.loop(
            lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), (0, first)
        )[1]

    def _crossing(
        self, settings: Settings, limits: Limits, state: State, span: Span, path: Array
    ) -> Scalar:
        """Return the fraction of a step at which a variable delay reads a jump."""
        ops, xp, notes = self._ops, self._ops.xp, self.tables.notes
        verdict, landings, margin = (
            state.verdict,
            state.trial.landings,
            _margin(ops, limits, span),
        )
        # What lies within a few margins of the start belongs to the step before.
        first, last = 4 * margin, ops.select(landings > 0, _EXTRAPOLATION, 1.0)
        stop = self.next_stop(span.t, limits.t_end, span.h)
        last = ops.maximum(ops.minimum(last, (stop - span.t) / span.h), 1.0)
        longer = span._replace(latest=span.latest + (last - 1) * span.h)
        sampled = self._reads(longer, first + (last - first) * NODES, path)
        # A mild image is the end of a step that has failed, unless that is too near. It
        # stays the end while the attempts close in on it.
        failed = verdict.converged & ops.negate(verdict.accurate)
        mild = ops.select(landings > 0, 2 - _EXTRAPOLATION**2, inf)
        mild = ops.select(failed, ops.minimum(mild, 0.5 * verdict.factor), mild)

        def nearer(j: Scalar, c: Scalar) -> Scalar:
            # A read in a branch that is not taken is infinite.
            when = sampled(j)
            start = ops.scalars(when[:1])[0]
            high = ops.largest(xp.where(when < inf, when, -inf))
            low = -ops.largest(xp.where(when < inf, -when, -inf))
            needed = ops.select(verdict.converged, low, inf)
            notes[Note.NEEDED] = ops.minimum(notes[Note.NEEDED], needed)
            self._search_history()

            def bounds() -> tuple[Scalar, Scalar]:
                rise, far = self.tables.rises[j], mild * (high - low)
                return self.breakpoints.bounds(start, low, high, rise, far)

            down, up = ops.branch(start < inf, bounds, lambda: (-inf, inf))

            def locate() -> Scalar:
                below = ops.maximum(down, 2 * low - high)
                above = ops.minimum(up, 2 * high - low)

                def guards(points: Array) -> Array:
                    when = self._reads(longer, points, path)(j)
                    inside = (above - when) * ((when - below) / (high - low))
                    inside = xp.where(when < inf, inside, inf)
                    return ops.zeros(span.y, points.shape[0]) + inside[None]

                noise = 0 * span.y + self.breakpoints.margin(start)
                end = ops.minimum(c, last)
                root = first_root(ops, guards, first, end, noise, 0.25 * margin)
                return ops.minimum(c, root.at)

            return ops.branch((low < down) | (up < high), locate, lambda: c)

        c = self._each_variable(nearer, inf)
        most = ops.select(verdict.converged, _MOST_AIMS, _MOST_DIVERGING_AIMS)
        room = (landings < most) & (span.h > 4 * shortest(span.t, span.y))
        off = (c < 1 - margin) | ((c > 1 + margin) & (c < inf) & verdict.accurate)
        if settings.method.nodes.max() == 1:
            # A node at the end would feel the least overshoot, so approach from inside.
            inside = ops.minimum(c, 2.0)
            c = inside - 0.01 * ops.minimum(abs(inside - 1), inside) - 0.5 * margin
        return ops.select(room & off, c, inf)

    def _search_history(self) -> None:
        """Find the jumps of the history as far back as they are needed, if possible."""

    def declined(self) -> Scalar:
        tables = self.tables
        unknown = tables.notes[Note.NEEDED] < tables.notes[Note.SEARCHED]
        return super().declined() | unknown

    def accepted(
        self,
        settings: Settings,
        limits: Limits,
        record: Any,
        before: State,
        span: Span,
        after: State,
    ) -> Any:
        ops, notes = self._ops, self.tables.notes
        breakpoints = self.breakpoints.after_step(settings, limits, before, span, after)
        if self.tables.rises is None or settings.fixed:
            return record
        ends = 1 - 4 * _margin(ops, limits, span) * np.array([1.0, 0.0])
        reads = self._reads(span, ends, after.position.gamma)

        def note(j: Scalar, _: None) -> None:
            (inside, end), rise = ops.scalars(reads(j)), self.tables.rises[j]

            def landed() -> None:
                near = abs(end - inside) + 2 * breakpoints.margin(end)
                order, length = breakpoints.reached(end - near, end + near, rise)
                breakpoints.noted(span.end, order, length)
                # The solution may end where a neutral delay reads a jump.
                doubtful = (order == 1) & (rise == 0)
                notes[Note.PAUSE] = ops.select(doubtful, 1.0, notes[Note.PAUSE])

            ops.branch(abs(inside) + abs(end) < inf, landed, lambda: None)

        self._each_variable(note, None)
        return record


def _margin(ops: Backend, limits: Limits, span: Span) -> Scalar:
    """Return the fraction of a step by which it may miss a crossing."""
    # A miss makes an error of about this much of the step's own movement.
    margin = ops.minimum(-0.01 * ops.largest(-limits.rtol), 1e-6)
    spacing = 4e-15 + shortest(span.t, span.y) / span.h
    return ops.minimum(margin + spacing, 0.01)
