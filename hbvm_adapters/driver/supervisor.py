"""Calls the loop, and makes the decisions that it cannot make for itself."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..backends.native.machine import Unavailable
from ..engine import prepare, switching
from ..engine.accept import with_capped_atol
from ..engine.control import Controller, error_scale
from ..engine.loop import integrate
from ..engine.reject import reject
from ..engine.span import Stop
from ..engine.state import Limits, Settings, State, Status, Trial, jumped
from ..equations.confirmation import Confirmation
from ..equations.failure import Cause, Roughness, StepFailure
from ..equations.output import Step
from ..equations.problem import Problem
from ..equations.steps import Steps
from ..options import Options, warn
from . import jumps, roughness
from .accuracy import Reason
from .configuration import Configuration
from .pace import Pace, Stall
from .reshape import on_numpy, reshaped, with_stale_jacobian
from .short_steps import CALM_STEPS, ShortSteps
from .start import first_state, first_step

# A run ends here, before any arithmetic on time can overflow.
_END_OF_TIME = 1e305
# While steps go on failing, the pace is judged after this many attempts.
_ATTEMPTS_PER_CALL = 100
# After this many searches that found no jump, search only on stronger evidence.
_FUTILE_SEARCHES = 3
# A test for noise at every step costs 8% of a run. So a function is tested less often
# the longer it has behaved, by up to this factor.
_MOST_TRUST = 20
# The failures that a wrong model can cause.
_OF_THE_SLOPE = Cause.NONFINITE, Cause.TOO_SMALL, Cause.FIXED_STEP


class Supervisor:
    """Advances a problem, on NumPy a step at a time, or as machine code by many.

    `advance` calls the loop until it has taken steps, and has them confirmed. Whenever
    the loop stops with a `Status`, `_respond` sees to that before the next call.

    Parameters
    ----------
    problem : Problem
    options : Options
    t0, y0
    report : callable, optional
        Takes the text of a warning.

    Attributes
    ----------
    state : State
    settings, limits
        Those of the last call of the loop.
    max_step : float
        May be changed between calls.
    stepwise : bool
        Set by a host that hands over one step at a time. While `confirmation` is
        pending, it must have each confirmed first, and `rewind` to one that is not.
    confirmation : Confirmation
    accuracy : Accuracy
    pace : Pace
    short_steps : ShortSteps or None
        What takes the steps for now, if not the loop.
    roughness : Roughness or None
        The last reason for that.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        t0: float,
        y0: Array,
        report: Callable[[str], None] = warn,
    ) -> None:
        self.problem, self.options, self.t0 = problem, options, t0
        self.max_step, self.stepwise, self._report = options.max_step, False, report
        self.confirmation = Confirmation(problem, t0, options.rtol, options.atol)
        self._configuration = Configuration(options, problem)
        self.accuracy = self._configuration.accuracy

        self.state = self._before = first_state(options, t0, y0)
        self.settings: Any = None
        self.limits: Any = None
        self._machine: Any = None
        # Whether the machine code has declined the next step.
        self._in_python = False
        # The Jacobians and factorizations from before the last change of iteration.
        self._retired = 0, 0

        # A jump ahead that a search has found, and whether the last step ended on one.
        self._jump: Stop | None = None
        self._after_jump, self._futile_searches = False, 0

        self.pace = Pace(t0, t0)
        # What the last steps have shown, to act on once they have been handed over.
        self._pending: Stall | Roughness | None = None
        self.short_steps: ShortSteps | None = None
        self.roughness: Roughness | None = None
        # What short steps need: how many calm ones end them, and the largest state.
        self._calm_steps, self._peak = CALM_STEPS, 0.0
        # The number of evaluations at the last test for noise and memory.
        self._tested = -math.inf

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of Jacobians and of factorizations."""
        (jacobians, factorizations), kept = self._retired, self.state.jacobian
        if kept is not None:
            jacobians += int(kept.renewals)
            factorizations += int(kept.factorizations)
        return jacobians * (self.problem.jacobian.constant is None), factorizations

    @property
    def machine(self) -> Any:
        """The `Machine` that takes the steps, if they can be machine code."""
        if not self.problem.model.has_native_loop:
            return None
        if self._machine is None:
            from .machine import machine_for

            self._machine = machine_for(self.problem)
        return self._machine

    def advance(self, t_end: float) -> Steps:
        """Take at least one step towards `t_end`, or raise `StepFailure`."""
        self.problem.begin_steps()
        while True:
            try:
                with self.problem.model.quiet():
                    steps = self._take_steps(t_end)
            except BaseException as error:
                # The factors may be half written.
                self.state = with_stale_jacobian(self.state)
                if not isinstance(error, StepFailure):
                    raise
                self._retry_without_model(error)
                continue
            kept = False
            nodes = self.settings.method.nodes if self.settings else np.empty(0)
            try:
                kept = self.confirmation.review(steps, nodes, self.stepwise)
            finally:
                if not kept:
                    self.rewind(steps.step(0))
            if kept:
                return steps

    def restart(self, t: float, y: Array) -> None:
        """Go on from an unrelated state, or with another function."""
        self._move(t, y)
        self.short_steps = None
        if self.roughness is Roughness.MEMORY:
            self.go_short(Roughness.MEMORY)

    def rewind(self, step: Step) -> None:
        """Go back to the start of one of the steps that `advance` has last returned."""
        self.restart(step.t, np.array(step.y))
        self.problem.discard(step.t)
        self.state = self.state._replace(
            position=self.state.position._replace(t_low=step.t_low),
            controller=Controller(abs(step.h)),
            strategy=self._before.strategy,
        )
        if self.machine is not None:
            self.machine.slow_down()

    def go_short(self, cause: Roughness, warning: str = "") -> None:
        """Take short steps from here on, and say so the first time."""
        problem, h = self.problem, self.state.controller.h
        t, y = self.state.position.t, self.state.position.y
        unexplained = cause in (Roughness.CHATTER, Roughness.OTHER)
        if unexplained and roughness.is_singular(problem, t, y, self._tolerance()):
            raise StepFailure(t, Cause.SINGULAR)
        scale = abs(t - self.t0) or h
        problem.check_stall(t, y, scale)
        self.short_steps = ShortSteps(problem, t, y, 0.01 * h, scale, self._peak)
        is_first, self.roughness = self.roughness is None, cause
        if is_first:
            self._report(warning or cause.message(t))

    def _tolerance(self) -> Array:
        return error_scale(self.options.rtol, self.state.atol, self.state.position.y)

    def _move(self, t: float, y: Array) -> None:
        self.state = jumped(self.state, t, y)._replace(status=Status.RUNNING)
        self._jump = self._pending = None
        self._after_jump, self._futile_searches = False, 0

    def _retry_without_model(self, failure: StepFailure) -> None:
        """Let the function itself try where its model has failed; else raise."""
        model, error = self.problem.model, self.problem.domain_error
        if model.traced is not None and failure.cause in _OF_THE_SLOPE:
            model.drop(f"Its machine code has failed at t = {float(failure.t)!r}.")
            self.restart(self.state.position.t, self.state.position.y)
        elif error is None or failure.cause is not Cause.NONFINITE:
            raise failure
        else:
            raise error from error.__cause__

    # Taking steps

    def _take_steps(self, t_end: float) -> Steps:
        # Between the calls the caller may change the function, but not within one.
        slope = self._slope_to_repeat()
        while True:
            self._respond()
            stop = self._next_stop(t_end)
            if self.short_steps is not None:
                return self._step_short(self.short_steps, stop)
            steps = self._call_loop(stop)
            if slope is not None and self._is_unrepeatable(slope):
                continue
            if steps is not None:
                steps = self._accept(steps, stop, t_end)
            if not self.settings.fixed:
                has_jacobian = self._configuration.obstacle is None
                self.pace, stall = self.pace.judged(self.state, t_end, has_jacobian)
                self._pending = self._pending or stall
            if steps is not None:
                return steps

    def _next_stop(self, t_end: float) -> Stop:
        """Return the time that the next steps must not pass."""
        t, jump = self.state.position.t, self._jump
        if abs(t) >= _END_OF_TIME and math.isinf(t_end):
            raise StepFailure(t, Cause.ENDLESS)
        if not self.state.controller.h:
            self._choose_first_step(t_end)
        end = math.copysign(_END_OF_TIME, t_end) if math.isinf(t_end) else t_end
        if jump and (t < jump.t <= end or t > jump.t >= end):
            return Stop(end, overshoot=jump.overshoot) if jump.t == end else jump
        self._jump = None
        return Stop(end)

    def _choose_first_step(self, t_end: float) -> None:
        t, _, y = self.state.position[:3]
        h, forecast = first_step(self.problem, t, y, self._tolerance(), t_end)
        if math.isnan(h):
            raise StepFailure(t, Cause.NONFINITE)
        self.state = self.state._replace(controller=Controller(h))
        if forecast is not None and h <= self.max_step:
            self._configuration.begin(self.state, forecast)
            line = np.zeros_like(self.state.trial.gamma)
            line[:, 0] = forecast[:, 0]
            self.state = self.state._replace(trial=Trial(line, t_end - t, True))

    def _call_loop(self, stop: Stop) -> Steps | None:
        configuration = self._configuration
        declined = self._in_python or stop.overshoot
        machine = None if declined else self.machine
        if not configuration.suits_machine(self.state):
            machine = None
        settings, limits = self._configure(stop)
        with self.problem.model.locked(settings.state_switches):
            if machine is None:
                return self._loop_on_numpy(1 if stop.overshoot else _ATTEMPTS_PER_CALL)
            self._supply_jacobian()
            most = configuration.steps_unwatched(self.state, limits)
            self.state, steps = machine.run(settings, limits, self.state, most)
        return steps

    def _configure(self, stop: Stop) -> tuple[Settings, Limits]:
        """Fit the state to the settings and the limits of the next call."""
        options, configuration = self.options, self._configuration
        distance = abs(stop.t - self.state.position.t)
        state = configuration.review(self.state, min(distance, self.max_step))
        settings = configuration.settings(state.strategy)
        if settings != self.settings:
            if settings.iteration == "fixed_point":
                self._retired = self.counts
            state = reshaped(state, self.settings, settings)
        lands = distance <= min(state.controller.h, self.max_step)
        self.limits = Limits(
            self.t0,
            stop.t,
            options.rtol,
            options.atol,
            options.fixed_step or self.max_step,
            configuration.policy(
                state.strategy, self._futile_searches < _FUTILE_SEARCHES
            ),
            stop.overshoot if lands else None,
            self.problem.slope_time,
        )
        self.settings, self.state, self._before = settings, state, state
        return settings, self.limits

    def _loop_on_numpy(self, attempts: int) -> Steps | None:
        """Take one step, if so many attempts lead to one."""
        before = on_numpy(self.state)
        accepted, last = before.work.accepted, before.work.attempts + attempts

        def proceed(state: State) -> bool:
            return state.work.accepted == accepted and state.work.attempts < last

        self.state, _ = integrate(
            numpy_ops, self.settings, self.problem, self.limits, before, None, proceed
        )
        if self.state.work.accepted == accepted:
            return None
        return Steps.between(before.position, self.state.position)

    def _supply_jacobian(self) -> None:
        """Take the Jacobian that is due, if machine code cannot."""
        state, problem, settings = self.state, self.problem, self.settings
        if state.jacobian and state.jacobian.stale and problem.jacobian.needs_python:
            context = numpy_ops, settings, problem, self.limits, state
            span = prepare.plan(*context)
            guess = prepare.first_guess(numpy_ops, settings, state, span)
            if settings.state_switches:
                switching.settled(*context, span, guess)
            jacobian = prepare.fresh_jacobian(numpy_ops, problem, state, span, guess)
            self.state = state._replace(jacobian=jacobian)

    def _accept(self, steps: Steps, stop: Stop, t_end: float) -> Steps:
        """Take note of the steps that the loop has taken."""
        state, problem, pace = self.state, self.problem, self.pace
        position, switches = state.position, problem.model.switches
        reached = stop if position.t == stop.t else None
        problem.accept(steps, reached)
        self._in_python = False
        self._peak = max(self._peak, numpy_ops.largest(abs(np.asarray(steps.y))))
        if state.work.troubled > pace.work.troubled:
            motion = numpy_ops.largest(abs(position.gamma[:, 0]) / self._tolerance())
            pace = pace._replace(motion=max(pace.motion, motion))
        if self.settings.time_switches or self.settings.state_switches:
            pace = pace.among_switches(steps, t_end, self._tolerance())
        self.pace = pace.after(steps, state.work.accepted)
        self._after_jump = reached is not None and reached.order == 1
        if self._after_jump:
            self.state = with_stale_jacobian(state)
        if switches and switches.is_ambiguous(problem.evaluate, position.t, position.y):
            self._pending = Roughness.AMBIGUOUS
        if reached and reached.overshoot and (left := t_end - reached.t):
            self._chatters(math.copysign(min(abs(left), abs(position.h)), left))
        return self._configuration.passed(self.settings, state, steps, reached)

    def _step_short(self, short: ShortSteps, stop: Stop) -> Steps:
        """Take short steps, and see whether the loop can take the next."""
        problem, options, cause = self.problem, self.options, self.roughness
        assert cause is not None
        end = problem.next_stop(short.t, stop.t, short.reach)
        # A state that is held at 0 is no measure of what is small.
        atol = options.atol if cause.is_chatter else self.state.atol
        steps = short.step(end, self.max_step, options.rtol, atol)
        self._move(short.t, short.y)
        state = self.state._replace(controller=Controller(10 * abs(steps.h[-1])))
        self.state = with_capped_atol(numpy_ops, options.atol, state)
        # A long step would look ahead, and so spoil a memory again.
        lasting = cause in (Roughness.MEMORY, Roughness.RUNAWAY)
        if short.calm >= self._calm_steps and not lasting:
            self._calm_steps, short.calm = self._calm_steps + CALM_STEPS, 0
            if roughness.repeats(problem, short.t, short.y, self._tolerance(), short.h):
                self.short_steps = None
        self.accuracy.note(steps.t[0], short.t, Reason.SHORT_STEPS)
        problem.accept(steps, stop if short.t == stop.t else None)
        return steps

    # Responding to the loop

    def _respond(self) -> None:
        """Act on what the last steps have shown, or on the status of the loop."""
        pending, self._pending = self._pending, None
        if pending is not None:
            self._after_stall(pending)
            self.state = self.state._replace(status=Status.RUNNING)
        while (status := self.state.status) != Status.RUNNING:
            self.state = self.state._replace(status=Status.RUNNING)
            if status == Status.INEXACT:
                self.state = self._after_miss(self.state)
            elif status == Status.JUMP:
                self.state = self._after_suspicion(self.state)
            elif status == Status.CHATTER:
                self._after_turns()
            elif status == Status.DECLINED:
                self._in_python, self.state = True, with_stale_jacobian(self.state)
            elif status == Status.TOO_SMALL:
                self._after_stall(Stall.CRAWLING)
            elif status != Status.SWITCH:
                raise StepFailure(self.state.position.t, self._diagnose(status))

    def _after_stall(self, stall: Stall | Roughness) -> None:
        t, obstacle = self.state.position.t, self._configuration.obstacle
        if stall is Stall.STAIRS:
            if switches := self.problem.model.switches:
                switches.unlock()
            return
        if stall is Stall.CRAWLING:
            # Steps also collapse onto a jump that is not locked, and cannot be crossed.
            finite, left = self.state.verdict.finite, self.limits.t_end - t
            reach = min(abs(left), 1e-3 * abs(t - self.t0))
            if finite and reach and self._chatters(math.copysign(reach, left)):
                return
            raise StepFailure(t, Cause.TOO_SMALL if finite else Cause.NONFINITE)
        if stall is Stall.IDLE and obstacle is not None:
            raise StepFailure(t, obstacle)
        causes = {Stall.IDLE: Roughness.OTHER, Stall.PILE_UP: Roughness.PILE_UP}
        self.go_short(causes[stall] if isinstance(stall, Stall) else stall)

    def _after_turns(self) -> None:
        """Slide or step short, if the modes keep changing at one point."""
        model, trial = self.problem.model, self.state.trial
        assert model.switches is not None
        try:
            slides = model.traced is not None and model.switches.allow_sliding()
        except Unavailable as error:
            model.leave_machine_code(error)
            return
        if slides:
            self.problem.jacobian.forget(model.switches.sparsity)
        elif not model.switches.may_turn_again(trial.turns % switching.NUDGE):
            if trial.turns < switching.NUDGE and self.state.position.h:
                trial = trial._replace(turns=switching.NUDGE)
                self.state = self.state._replace(trial=trial)
            else:
                self.go_short(Roughness.CHATTER)

    def _after_miss(self, state: State) -> State:
        """Return the state to go on from, after an attempt that is not exact."""
        configuration, settings = self._configuration, self.settings
        if settings.fixed:
            configuration.missed_on_fixed_step(state)
            return state
        state = state._replace(trial=state.trial._replace(misses=0.0, missed=0.0))
        stop, smooth = jumps.search_miss(self.problem, settings, self.limits, state)
        if (not smooth and configuration.found_corner()) or self._stops_at(stop):
            return _retried(state)
        shorter = reject(numpy_ops, settings, self.limits, state)
        if shorter.status == Status.RUNNING:
            return shorter
        configuration.loosen()
        return _retried(state)

    def _after_suspicion(self, state: State) -> State:
        """Return the state to go on from, after an attempt that may hold a jump."""
        problem, trial = self.problem, state.trial
        if self._is_noisy(trial.h) or (trial.retries and self._chatters(trial.h)):
            # The failures were no sign of stiffness.
            strategy = state.strategy._replace(slowdowns=0.0, waste=0.0)
            return state._replace(strategy=strategy)
        context = problem, self.settings, self.limits, state, self._after_jump
        if problem.model.switches is None and any(
            map(self._stops_at, jumps.search_attempt(*context))
        ):
            return _retried(state)
        return reject(numpy_ops, self.settings, self.limits, state)

    def _stops_at(self, stop: Stop | None) -> bool:
        """Take the result of a search, and tell whether it is a jump not yet tried."""
        if stop is None or (self._jump and stop.t == self._jump.t):
            self._futile_searches += 1
            return False
        self._jump, self._futile_searches = stop, 0
        return True

    def _diagnose(self, status: int) -> Cause:
        state, problem, settings = self.state, self.problem, self.settings
        if status == Status.BELOW_SPACING:
            return Cause.BELOW_SPACING
        self.state = state._replace(controller=Controller(abs(state.trial.h)))
        if not settings.fixed:
            return Cause.NONFINITE
        # An iteration that diverges can make NaN of a sound function.
        problem.domain_error, method, y = None, settings.method, state.position.y
        span = prepare.plan(numpy_ops, settings, problem, self.limits, state)
        field = problem.field(span, method.nodes)
        slopes = field(numpy_ops.columns(y, method.k), np.zeros((len(y), method.s)))
        if np.isfinite(slopes).all():
            return self._configuration.obstacle or Cause.FIXED_STEP
        return Cause.NONFINITE

    # Testing a function that has no model. Each test that fails leads to short steps.

    def _slope_to_repeat(self) -> tuple[float, Array, Array] | None:
        """Return the present point and its slope, if a test for noise is due."""
        problem, (t, _, y) = self.problem, self.state.position[:3]
        if not problem.may_remember or self.short_steps or self.options.fixed_step:
            return None
        least, count = problem.evaluations_per_look, problem.evaluations
        if count < self._tested + min(max(least, count // 8), _MOST_TRUST * least):
            return None
        slope, self._tested = problem.slope(t, y), problem.evaluations
        return t, y, slope

    def _is_unrepeatable(self, sample: tuple[float, Array, Array]) -> bool:
        """Go back to before the last call, if the function has changed since."""
        (t, y, slope), before = sample, self._before
        allowed = error_scale(self.options.rtol, before.atol, y)
        if roughness.repeats(self.problem, t, y, allowed, before.controller.h, slope):
            return False
        self.state = self.state._replace(controller=before.controller)
        self._move(t, y)
        self.go_short(roughness.noise_or_memory(self.problem, t, y, allowed))
        return True

    def _is_noisy(self, h: float) -> bool:
        """Tell whether noise sets in within the signed time `h`."""
        problem, position = self.problem, self.state.position
        point = problem, position.t + 0.99 * h, position.y, self._tolerance()
        if noisy := problem.may_remember and not roughness.repeats(*point, abs(h)):
            self.go_short(roughness.noise_or_memory(*point))
        return noisy

    def _chatters(self, h: float) -> bool:
        """Tell whether the state cannot cross a jump within the signed time `h`."""
        t, _, y = self.state.position[:3]
        if found := roughness.chatters(self.problem, t, y, self._tolerance(), h):
            self.go_short(Roughness.CHATTER)
        return found


def _retried(state: State) -> State:
    trial = state.trial
    return state._replace(
        trial=trial._replace(retries=trial.retries + 1, length=0.0, longest=0.0)
    )
