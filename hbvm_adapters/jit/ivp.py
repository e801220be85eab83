"""``jit=True`` for ordinary equations.

The compiled loop takes the steps that go smoothly. At a jump, at stiffness or at a
failure it stops, and the Python stepper takes over until it has dealt with the cause.
"""

import math

import numpy as np

from ..compiled.solve import LARGEST_AUTO
from ..compiled.state import Position, Settings, Status, at_rest, make_cursor
from ..driver.function import Slopes
from ..driver.problem import Step
from ..driver.stepper import Stepper
from ..engine.control import Pace
from ..engine.links import Links
from ..options import MAX_K
from .function import TracedFunction, double_precision
from .leg import Leg
from .queue import FIRST_ATTEMPTS, Queue

# Python takes this many steps after trouble, and twice as many if trouble is soon back.
_SUPERVISED_STEPS = 8
_WATCH = 32
# Few enough that even a short run overlaps its batches with the host's work.
_USUAL_ATTEMPTS = 256


class Batches:
    """Advances a stepper by compiled batches where it can."""

    def __init__(self, stepper: Stepper, slopes: Slopes) -> None:
        self._stepper, self._slopes = stepper, slopes
        self._queue = Queue(stepper, slopes, _USUAL_ATTEMPTS)
        n = len(stepper.y.view(slopes.dtype))
        with double_precision():
            self._function = TracedFunction(
                "fun", slopes.fun, n, slopes.dtype, [()], slopes.vectorized
            )
            self._function.check(stepper.t, stepper.y)
        self._k = stepper.options.scheme.compiled_nodes(stepper.options.conserve)
        self._in_python, self._supervision = 0, _SUPERVISED_STEPS
        self._handed_out = self._leg_start = 0
        self._planned: tuple[float, float, Step | None] | None = None
        self._leg: Leg | None = None

    def step(self, t_end: float) -> Step:
        """Take one step towards `t_end`, or raise `StepFailure`."""
        stepper, steps = self._stepper, self._queue.steps
        if (steps or self._leg) and not self._still_planned(t_end):
            if steps and stepper.last is not None:
                stepper.restart(steps[0].t, steps[0].y)
            steps.clear()
            self._leg = None
            self._hand_over(self._handed_out - self._leg_start)
        while not steps and self._in_python <= 0:
            with double_precision():
                if (leg := self._leg or self._begin(t_end)) is None:
                    break
                self._run(leg, t_end)
        if steps:
            self._handed_out += 1
            # Someone who steps by hand may change the function's parameters on the way.
            if (
                self._handed_out < _WATCH
                or self._handed_out % _WATCH == 0
                or len(steps) == 1
            ):
                self._function.check_unchanged()
            return steps.popleft()
        self._in_python -= 1
        return stepper.step(t_end)

    def _still_planned(self, t_end: float) -> bool:
        """Tell whether the caller has changed nothing since the batch was computed."""
        if self._planned is None:
            return False
        end, max_step, last = self._planned
        return (
            end == t_end
            and max_step == self._stepper.max_step
            and last is self._stepper.last
        )

    def _begin(self, t_end: float) -> Leg | None:
        """Plan compiled steps from where the stepper is, if there can be any."""
        stepper, strategy = self._stepper, self._stepper.strategy
        n = len(stepper.y)
        # Autodiff gives dense Jacobians, which a large stiff problem cannot afford.
        too_large = strategy.implicit and n > LARGEST_AUTO
        if too_large or stepper.busy or not stepper.prepare(t_end):
            return None
        self._leg_start = self._handed_out
        settings = self._settings()
        position = self._position(settings.method.s)
        attempts = math.inf
        if self._damping_is_open or stepper.capping_atol:
            attempts = _USUAL_ATTEMPTS if self._handed_out else FIRST_ATTEMPTS
        return Leg(
            self._function,
            self._queue,
            settings,
            self._queue.limits(t_end),
            strategy.links or Links(np.arange(n), np.zeros(n)),
            make_cursor(np, position, stepper.pace, stiff=strategy.implicit),
            attempts,
        )

    @property
    def _damping_is_open(self) -> bool:
        strategy = self._stepper.strategy
        stiff = strategy.implicit or strategy.damped
        return stiff and self._stepper.options.damping == "auto"

    def _settings(self) -> Settings:
        stepper = self._stepper
        options, strategy = stepper.options, stepper.strategy
        fixed = options.fixed_step is not None
        while fixed and stepper.auditing and self._k < stepper.nodes.k:
            self._k = min(2 * self._k, MAX_K)
        iteration = options.iteration
        if iteration == "auto" and not (strategy.implicit or strategy.damped):
            iteration = "fixed_point"
        return Settings(
            options.scheme.method(self._k, strategy.damped),
            iteration,
            fixed,
            exact=stepper.exact,
            audit=stepper.auditing,
            limit_turn=options.limit_turn and not (fixed or strategy.damped),
            supervised=True,
        )

    def _run(self, leg: Leg, t_end: float) -> None:
        """Queue one batch, and move the stepper to its end."""
        stepper, steps = self._stepper, self._queue.steps
        # After an exception, neither the leg nor its steps may be used.
        self._leg = self._planned = None
        leg.advance()
        cursor, position = leg.cursor, leg.cursor.position
        stepper.pace = Pace(*map(float, cursor.pace))
        if steps:
            t_low, phase = float(position.t_low), float(position.phase)
            stepper.adopt(steps, t_low, position.y_low, phase, position.profile)
        self._planned = t_end, stepper.max_step, stepper.last
        if cursor.status == Status.RUNNING and leg.attempts and position.t != t_end:
            self._leg = leg
            return
        stepper.strategy.note_easy_steps(int(cursor.work.calm))
        if cursor.status == Status.TROUBLE:
            self._hand_over(leg.accepted)
        elif not leg.accepted or (
            self._damping_is_open and not stepper.strategy.damped
        ):
            # Only the Python stepper can tell when to damp.
            self._in_python = 1

    def _hand_over(self, useful: int) -> None:
        """Let Python take over from a leg that gave this many `useful` steps."""
        soon = useful < _SUPERVISED_STEPS
        self._supervision = 2 * self._supervision if soon else _SUPERVISED_STEPS
        self._in_python = self._supervision

    def _position(self, s: int) -> Position:
        stepper, last = self._stepper, self._stepper.last
        rest = at_rest(np, stepper.t, stepper.y, s)
        rest = rest._replace(
            t_low=stepper.t_low, y_low=stepper.y_low, phase=stepper.phase
        )
        if last is None or last.gamma.shape[1] != s:
            return rest
        return rest._replace(h=last.h, gamma=last.gamma, profile=stepper.profile)
