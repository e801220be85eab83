"""A delay equation of any kind, for NumPy and for machine code.

To constant delays it adds variable ones, and what a script needs: a check at its output
times, a tolerance that follows its units, and a solution that touches zero.
"""

from abc import abstractmethod
from collections.abc import Callable
from math import inf
from typing import Any

from ...backends import Array, Scalar
from ...engine import polynomial
from ...engine.attempt import Attempt
from ...engine.differences import increments
from ...engine.equation import Field, Point, frozen
from ...engine.judge import allowed_error
from ...engine.span import Span, rounding
from ...engine.state import Limits, Settings, State
from .breakpoints import Breakpoints, margin
from .crossings import first_crossing, note_crossings
from .equation import DelayEquation
from .jacobian import SHORT, Band, Shifted
from .past import Slot, floored
from .scales import scaled_atol, undershoot
from .tables import Register, Tables

# A defect this far above the tolerance at an output time is something that the step's
# own nodes have missed.
_MISSED = 100.0


class GeneralEquation(DelayEquation):
    """A mixin for an ordinary equation whose function reads a `Past`."""

    tables: Tables
    _breakpoints = Breakpoints

    @abstractmethod
    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        """Let the function read the step in progress, and return `states`."""

    @abstractmethod
    def _set_shifts(self, shifts: Array) -> None:
        """Fill in `Past.shifts`."""

    @abstractmethod
    def times_read(self, times: Array, states: Array) -> Callable[[Scalar], Array]:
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
        delays = tables.delays._replace(sharp=tables.registers[Register.SHARP])
        return self._breakpoints(self.ops, tables.points, delays)

    @property
    def ends_near_jumps(self) -> bool:
        return self.tables.rises is not None

    def field(self, span: Span, nodes: Array) -> Field:
        ops, tables = self.ops, self.tables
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

            def floored_slopes() -> Array:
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
            return ops.branch(retry, floored_slopes, lambda: slopes)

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

    def _short_delays(self, h: Scalar) -> tuple[Band, Scalar]:
        band = Band(self.tables.least_lag, SHORT * h)
        return band, self.tables.shortest < band.high

    def _shifted(self, point: Point) -> tuple[Shifted, Array]:
        ops, (span, c, y, gamma) = self.ops, point
        at = frozen(ops, self, span, c, gamma)

        def slopes(band: Band, shifts: Array) -> Array:
            states = y[:, None] + ops.zeros(y, shifts.shape[1])
            return self.shifted(band, shifts, lambda: at(states))

        return slopes, increments(ops, at, point, self.tables.atol)

    def absolute_tolerance(
        self, atol: Array, span: Span, gamma: Array, retries: Scalar
    ) -> Array:
        ops, tables = self.ops, self.tables

        def scaled() -> Array:
            known = tables.scales, tables.rtol, tables.length
            found = scaled_atol(ops, *known, span, gamma, retries)
            return ops.select(tables.length > 0, found, atol)

        return ops.branch(
            tables.undershoots | (tables.length > 0), scaled, lambda: atol
        )

    def next_stop(self, t: Scalar, t_end: Scalar, length: Scalar) -> Scalar:
        stop = super().next_stop(t, t_end, length)
        failed = self.tables.registers[Register.CHECKED]
        near = margin(self.ops, failed, self.tables.delays.extent)
        return self.ops.select(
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
        ops, verdict = self.ops, state.verdict
        c = super().cut(settings, limits, state, span, attempt, guess)
        if self.tables.rises is not None:
            path = ops.select(verdict.converged, attempt.solution.gamma, guess)
            c = ops.minimum(
                c, first_crossing(self, settings, limits, state, span, path)
            )
        passes = verdict.accurate & (c == inf)
        return ops.rarely(passes, lambda: self._missed(limits, state, span, attempt), c)

    def _blame(self, is_jump: Scalar) -> None:
        # Then so would the like jumps of the other delays.
        ops, registers = self.ops, self.tables.registers
        sharp = ops.select(is_jump, 1.0, 0.0)
        registers[Register.SHARP] = ops.maximum(registers[Register.SHARP], sharp)

    def _missed(
        self, limits: Limits, state: State, span: Span, attempt: Attempt
    ) -> Scalar:
        """Return the fraction of a step at the first output that it misses."""
        ops, outputs, registers = self.ops, self.tables.outputs, self.tables.registers
        gamma, near = attempt.solution.gamma, self.breakpoints.margin(span.end)
        after = ops.maximum(span.earliest + near, registers[Register.CHECKED])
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
            registers[Register.CHECKED] = ops.select(
                t < inf, t, registers[Register.CHECKED]
            )
            return (t - span.t) / span.h

        return ops.branch(first < stop, check, lambda: inf)

    def search_history(self) -> None:
        """Find the jumps of the history as far back as they are needed, if possible."""

    def declined(self) -> Scalar:
        tables = self.tables
        unknown = (
            tables.registers[Register.NEEDED] < tables.registers[Register.SEARCHED]
        )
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
        super().accepted(settings, limits, record, before, span, after)
        if self.tables.rises is not None and not settings.fixed:
            note_crossings(self, limits, span, after.position.gamma)
        return record
