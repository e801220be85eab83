"""Calls the loop, and makes the decisions that it cannot make for itself."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import prepare
from ..engine.accept import with_capped_atol
from ..engine.control import Controller
from ..engine.loop import integrate
from ..engine.reject import reject
from ..engine.span import Stop
from ..engine.state import (
    Limits,
    Settings,
    State,
    Status,
    Strategy,
    Trial,
    at_rest,
    jumped,
)
from ..engine.switching import settled
from ..equations.confirmation import Confirmation
from ..equations.failure import Cause, Roughness, StepFailure
from ..equations.output import Step
from ..equations.problem import Problem
from ..equations.steps import Steps
from ..options import Options, warn
from .accuracy import Accuracy, Reason
from .configuration import Configuration
from .jumps import search_attempt, search_miss
from .remedies import Remedies
from .reshape import on_numpy, reshaped, with_stale_jacobian
from .start import first_step
from .stops import Stops
from .watchdog import Alarm, Watchdog

# A run ends here, before any arithmetic on time can overflow.
_END_OF_TIME = 1e305
# While steps go on failing, the watchdog is asked after this many attempts.
_ATTEMPTS_PER_CALL = 100
# The failures that a wrong model can cause.
_OF_THE_SLOPE = Cause.NONFINITE, Cause.TOO_SMALL, Cause.FIXED_STEP


class Supervisor:
    """Advances a problem, on NumPy a step at a time, or as machine code by many.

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
    max_step : float
        May be changed between calls.
    stepwise : bool
        Set by a host that hands over one step at a time. While `confirmation` is
        pending, it must have each confirmed first, and `rewind` to one that is not.
    confirmation : Confirmation
    remedies : Remedies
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
        self.max_step, self.stepwise = options.max_step, False
        self.confirmation = Confirmation(problem, t0, options.rtol, options.atol)
        self._machine: Any = None
        self.remedies = Remedies(problem, options, t0, report)
        self._configuration = Configuration(options, problem)
        self._watchdog = Watchdog(t0, self._configuration.obstacle is not None)
        self._stops, self._retired = Stops(), (0, 0)
        self._settings: Settings | None = None
        self._limits = Limits(t0, t0, options.rtol, options.atol, options.max_step)
        self._in_python = False
        self._alarm: Alarm | None = None
        position = at_rest(np, t0, y0, options.scheme.s)
        implicit = options.iteration in ("newton", "blended")
        state = State(
            position,
            Controller(options.fixed_step or options.first_step or 0.0),
            Trial(position.gamma),
            options.atol,
            0.0 if options.conserve and options.atol.any() else math.inf,
            Strategy(implicit, options.damping is not False),
        )
        self.state = self._before = with_capped_atol(numpy_ops, options.atol, state)

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of Jacobians and of factorizations."""
        (jacobians, factorizations), kept = self._retired, self.state.jacobian
        if kept is not None:
            jacobians += int(kept.renewals)
            factorizations += int(kept.factorizations)
        return jacobians * (self.problem.jacobian.constant is None), factorizations

    @property
    def accuracy(self) -> Accuracy:
        """The record of what accuracy the run has held."""
        return self._configuration.accuracy

    @property
    def machine(self) -> Any:
        """The `Machine` that takes the steps, if they can be machine code."""
        if not self.problem.model.has_native_loop:
            return None
        if self._machine is None:
            from .machine import machine_for

            self._machine = machine_for(self.problem)
        return self._machine

    def restart(self, t: float, y: Array) -> None:
        """Go on from an unrelated state."""
        self._move(t, y)
        self.remedies.restart(self.state)

    def _move(self, t: float, y: Array) -> None:
        self.state = jumped(self.state, t, y)._replace(status=Status.RUNNING)
        self._stops, self._alarm = Stops(), None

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

    def advance(self, t_end: float) -> Steps:
        """Take at least one step towards `t_end`, or raise `StepFailure`."""
        problem = self.problem
        problem.begin_steps()
        while True:
            try:
                steps = self._steps_towards(t_end)
            except StepFailure as failure:
                self._confirm_failure(failure)
                continue
            kept, first = False, steps.step(0)
            nodes = self._settings.method.nodes if self._settings else np.empty(0)
            try:
                kept = self.confirmation.review(steps, nodes, self.stepwise)
            finally:
                if not kept:
                    self.rewind(first)
            if kept:
                return steps

    def _steps_towards(self, t_end: float) -> Steps:
        with self.problem.model.quiet():
            try:
                self.remedies.before_steps(self.state)
                while (steps := self._run(t_end)) is None:
                    pass
            except BaseException:
                # The factors may be half written.
                self.state = with_stale_jacobian(self.state)
                raise
        return steps

    def _confirm_failure(self, failure: StepFailure) -> None:
        """Let the function itself try where its model has failed; else raise."""
        model, error = self.problem.model, self.problem.domain_error
        if model.traced is not None and failure.cause in _OF_THE_SLOPE:
            model.drop(f"Its machine code has failed at t = {float(failure.t)!r}.")
            self.restart(self.state.position.t, self.state.position.y)
        elif error is None or failure.cause is not Cause.NONFINITE:
            raise failure
        else:
            raise error from error.__cause__

    def _run(self, t_end: float) -> Steps | None:
        """Call the loop once, after seeing to what it has last asked for."""
        self._respond()
        t = self.state.position.t
        if abs(t) >= _END_OF_TIME and math.isinf(t_end):
            raise StepFailure(t, Cause.ENDLESS)
        end = math.copysign(_END_OF_TIME, t_end) if math.isinf(t_end) else t_end
        if not self.state.controller.h:
            self._choose_first_step(t_end)
        stop = self._stops.nearer(t, Stop(end))
        if self.remedies.short_steps is not None:
            return self._step_short(stop)

        machine = None if self._in_python or stop.overshoot else self.machine
        if not self._configuration.suits_machine(self.state):
            machine = None
        settings, limits = self._configure(stop)
        with self.problem.model.locked(settings.state_switches):
            if machine is None:
                once = stop.overshoot is not None
                steps = self._run_in_python(settings, limits, once)
            else:
                self._supply_jacobian(settings, limits)
                most = self._configuration.steps_unwatched(self.state, limits)
                self.state, steps = machine.run(settings, limits, self.state, most)
        if self.remedies.found_unrepeatable(self._before, self.state):
            self._move(t, self._before.position.y)
            return None
        if not settings.fixed:
            self._alarm = self._watchdog.alarm(self.state, t_end)
        return steps and self._note(steps, stop, t_end)

    def _configure(self, stop: Stop) -> tuple[Settings, Limits]:
        """Fit the state to the settings and the limits of the next call."""
        options, configuration = self.options, self._configuration
        distance = abs(stop.t - self.state.position.t)
        state = configuration.review_degree(self.state, min(distance, self.max_step))
        settings = configuration.settings(state.strategy)
        if settings != self._settings:
            if settings.iteration == "fixed_point":
                self._retired = self.counts
            state = reshaped(state, self._settings, settings)
        lands = distance <= min(state.controller.h, self.max_step)
        self._limits = Limits(
            self.t0,
            stop.t,
            options.rtol,
            options.atol,
            options.fixed_step or self.max_step,
            configuration.policy(self._stops.promising),
            stop.overshoot if lands else None,
            self.problem.slope_time,
        )
        self._settings, self.state, self._before = settings, state, state
        return settings, self._limits

    def _run_in_python(
        self, settings: Settings, limits: Limits, once: bool
    ) -> Steps | None:
        before = on_numpy(self.state)
        accepted = before.work.accepted
        last = before.work.attempts + (1 if once else _ATTEMPTS_PER_CALL)

        def proceed(state: State) -> bool:
            return state.work.accepted == accepted and state.work.attempts < last

        self.state, _ = integrate(
            numpy_ops, settings, self.problem, limits, before, None, proceed
        )
        if self.state.work.accepted == accepted:
            return None
        return Steps.between(before.position, self.state.position)

    def _supply_jacobian(self, settings: Settings, limits: Limits) -> None:
        """Take the Jacobian that is due, if machine code cannot."""
        state, problem = self.state, self.problem
        if state.jacobian and state.jacobian.stale and problem.jacobian.needs_python:
            span = prepare.plan(numpy_ops, settings, problem, limits, state)
            guess = prepare.first_guess(numpy_ops, settings, state, span)
            if settings.state_switches:
                settled(numpy_ops, settings, problem, limits, state, span, guess)
            jacobian = prepare.fresh_jacobian(numpy_ops, problem, state, span, guess)
            self.state = state._replace(jacobian=jacobian)

    def _step_short(self, stop: Stop) -> Steps:
        assert self.remedies.short_steps is not None
        end = self.problem.next_stop(
            self.state.position.t, stop.t, self.remedies.short_steps.reach
        )
        steps = self.remedies.step_short(end, self.max_step, self.state.atol)
        self.accuracy.note(steps.t[0], steps.t[-1], Reason.SHORT_STEPS)
        self._move(steps.t[-1], steps.y[-1])
        state = self.state._replace(controller=Controller(10 * abs(steps.h[-1])))
        self.state = with_capped_atol(numpy_ops, self.options.atol, state)
        self.problem.accept(steps, stop if steps.t[-1] == stop.t else None)
        return steps

    def _note(self, steps: Steps, stop: Stop, t_end: float) -> Steps:
        """Take note of accepted steps."""
        state, settings, self._in_python = self.state, self._settings, False
        assert settings is not None
        reached = stop if state.position.t == stop.t else None
        if self._watchdog.concerned(state.work):
            y, gamma = state.position.y, state.position.gamma
            allowed = self.remedies.allowed(y, state.atol)
            self._watchdog.moved(numpy_ops.largest(abs(gamma[:, 0]) / allowed))
        self._stops.passed(reached)
        if self._stops.after_jump:
            self.state = with_stale_jacobian(state)
        self.remedies.note(steps)
        self.problem.accept(steps, reached)
        switches, position = self.problem.model.switches, state.position
        point = np.array([position.t]), position.y[:, None]
        if (
            switches
            and switches.may_be_ambiguous
            and switches.is_ambiguous(lambda k: self.problem.evaluate(k, *point))
        ):
            self.remedies.go_short(state, Roughness.CHATTER)
        if reached and reached.overshoot and (left := t_end - reached.t):
            ahead = math.copysign(min(abs(left), abs(state.position.h)), left)
            self.remedies.found_chatter(state, ahead)
        return self._configuration.passed(settings, state, steps, reached)

    def _choose_first_step(self, t_end: float) -> None:
        t, y = self.state.position.t, self.state.position.y
        allowed = self.remedies.allowed(y, self.state.atol)
        h, forecast = first_step(self.problem, t, y, allowed, t_end)
        if math.isnan(h):
            raise StepFailure(t, Cause.NONFINITE)
        self.state = self.state._replace(controller=Controller(h))
        if forecast is not None and h <= self.max_step:
            self._configuration.begin(self.state, forecast)
            line = np.zeros_like(self.state.trial.gamma)
            line[:, 0] = forecast[:, 0]
            self.state = self.state._replace(trial=Trial(line, t_end - t, True))

    def _respond(self) -> None:
        """Act on the status with which the loop has stopped."""
        if self._alarm is not None:
            self._heed_alarm()
        while (status := self.state.status) != Status.RUNNING:
            self.state = state = self.state._replace(status=Status.RUNNING)
            settings = self._settings
            assert settings is not None
            if status == Status.INEXACT:
                self.state = self._after_miss(settings, state)
            elif status == Status.DECLINED:
                self._in_python, self.state = True, with_stale_jacobian(state)
            elif status == Status.JUMP:
                self.state = self._after_suspicion(settings, state)
            elif status == Status.CHATTER:
                self._after_turns(state)
            elif status != Status.SWITCH:
                raise StepFailure(state.position.t, self._diagnose(settings, status))

    def _after_turns(self, state: State) -> None:
        """Slide or step short, if the modes keep changing at one point."""
        model = self.problem.model
        assert model.switches is not None
        if model.traced is not None and model.switches.allow_sliding():
            self.problem.jacobian.forget()
            return
        if not model.switches.may_turn_again(state.trial.turns):
            self.remedies.go_short(state, Roughness.CHATTER)

    def _heed_alarm(self) -> None:
        alarm, self._alarm, state = self._alarm, None, self.state
        t, obstacle = state.position.t, self._configuration.obstacle
        if alarm is Alarm.CRAWLING:
            raise StepFailure(
                t, Cause.TOO_SMALL if state.verdict.finite else Cause.NONFINITE
            )
        if obstacle is not None:
            raise StepFailure(t, obstacle)
        self.remedies.go_short(state, Roughness.OTHER)
        self.state = state._replace(status=Status.RUNNING)

    def _after_miss(self, settings: Settings, state: State) -> State:
        """Return the state to go on from, after an attempt that is not exact."""
        configuration, trial = self._configuration, state.trial
        if settings.fixed:
            configuration.missed_on_fixed_step(state)
            return state
        state = state._replace(trial=trial._replace(misses=0.0, missed=0.0))
        stop, smooth = search_miss(self.problem, settings, self._limits, state)
        if not smooth and configuration.found_corner():
            return _retried(state)
        if self._stops.found(stop):
            return _retried(state)
        shorter = reject(numpy_ops, settings, self._limits, state)
        if shorter.status == Status.RUNNING:
            return shorter
        configuration.loosen()
        return _retried(state)

    def _after_suspicion(self, settings: Settings, state: State) -> State:
        """Return the state to go on from, after an attempt that may hold a jump."""
        remedies, trial = self.remedies, state.trial
        if remedies.found_noise_ahead(state) or (
            trial.retries and remedies.found_chatter(state, trial.h)
        ):
            # The failures were no sign of stiffness, nor of a step that is too long.
            strategy = state.strategy._replace(slowdowns=0.0, waste=0.0)
            position = state.position._replace(h=0.0)
            return with_stale_jacobian(state)._replace(
                position=position, trial=Trial(trial.gamma), strategy=strategy
            )
        if self.problem.model.switches is None and search_attempt(
            self.problem, settings, self._limits, state, self._stops
        ):
            return _retried(state)
        return reject(numpy_ops, settings, self._limits, state)

    def _diagnose(self, settings: Settings, status: int) -> Cause:
        state, problem = self.state, self.problem
        if status == Status.BELOW_SPACING:
            return Cause.BELOW_SPACING
        if status == Status.TOO_SMALL:
            return Cause.TOO_SMALL
        limits, method, y = self._limits, settings.method, state.position.y
        self.state = state._replace(controller=Controller(abs(state.trial.h)))
        if not settings.fixed:
            return Cause.NONFINITE
        # An iteration that diverges can make NaN of a sound function.
        problem.domain_error = None
        field = problem.field(
            prepare.plan(numpy_ops, settings, problem, limits, state), method.nodes
        )
        if np.isfinite(
            field(numpy_ops.columns(y, method.k), np.zeros((len(y), method.s)))
        ).all():
            return self._configuration.obstacle or Cause.FIXED_STEP
        return Cause.NONFINITE


def _retried(state: State) -> State:
    trial = state.trial
    return state._replace(
        trial=trial._replace(retries=trial.retries + 1, length=0.0, longest=0.0)
    )
