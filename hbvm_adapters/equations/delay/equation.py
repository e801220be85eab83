"""What delays add to an equation on every back end: its Jacobian and its stops."""

from abc import abstractmethod
from math import inf
from typing import Any

from ...backends import Array, Backend, Scalar
from ...engine.attempt import Attempt
from ...engine.equation import Equation, Linear, Linearization, Point
from ...engine.span import Span
from ...engine.state import Limits, Settings, State
from .breakpoints import Breakpoints, Points
from .jacobian import Band, Shifted, effective_delay


class DelayEquation(Equation):
    """An equation that reads its past. A back end says how it differentiates."""

    ops: Backend
    has_delays = True

    @property
    @abstractmethod
    def breakpoints(self) -> Breakpoints:
        """The breakpoints as they are now."""

    @abstractmethod
    def _short_delays(self, h: Scalar) -> tuple[Band, Scalar]:
        """Return the delays that Newton's matrix takes in, and if there may be any."""

    @abstractmethod
    def _present(self, point: Point, old: Array) -> Linearization:
        """Differentiate the slope in the present state."""

    @abstractmethod
    def _shifted(self, point: Point) -> tuple[Shifted, Array]:
        """Return the slopes at a point, and the increments of finite differences."""

    @abstractmethod
    def _add_jacobian(
        self, J: Array, slopes: Linear, point: Point, steps: Array
    ) -> tuple[Array, Array]:
        """Take the Jacobian of `slopes`; return its sum with `J`, and itself."""

    def linearize(self, point: Point, old: Array) -> Linearization:
        ops, present = self.ops, self._present(point, old)
        band, possible = self._short_delays(point.span.h)

        def examine() -> Linearization:
            slopes, steps = self._shifted(point)
            matters, lag = effective_delay(ops, slopes, band, steps)

            def delayed(states: Array) -> Array:
                return slopes(band, states - point.y[:, None])

            def with_lagged() -> Linearization:
                J, lagged = self._add_jacobian(present.J, delayed, point, steps)
                return Linearization(J, True, lag, lagged)

            return ops.either(matters, with_lagged, lambda: present)

        return ops.either(possible, examine, lambda: present)

    def next_stop(self, t: Scalar, t_end: Scalar, length: Scalar) -> Scalar:
        return self.breakpoints.next_stop(t, t_end, length)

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

        def culprit() -> Scalar:
            c, is_jump = self.breakpoints.culprit(span, verdict.factor)
            self._blame(is_jump)
            return c

        failed = verdict.converged & ops.negate(verdict.accurate)
        return ops.rarely(failed, culprit, inf + 0 * span.h)

    def _blame(self, is_jump: Scalar) -> None:
        """Note whether the image of one jump in the slope has made a step fail."""

    def accepted(
        self,
        settings: Settings,
        limits: Limits,
        record: Any,
        before: State,
        span: Span,
        after: State,
    ) -> Any:
        found = self.breakpoints.after_step(settings, limits, before, span, after)
        return self._with_points(record, found.points)

    def _with_points(self, record: Any, points: Points) -> Any:
        """Return the record with new points, unless those have changed in place."""
        return record
