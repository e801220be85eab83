"""Steps as long as the tolerance allows."""

import math
from typing import NamedTuple

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control, polynomial
from ..engine.appraisal import Appraisal, appraise
from ..engine.control import SLACK
from ..engine.error import Checks, make_checks
from ..engine.scout import MOST_SWEEPS, roughened, scout
from ..engine.solve import make_sweep
from ..engine.span import Span, plain_span
from ..options import Options
from .failure import Cause
from .jumps import Search
from .problem import Problem, Step, Stop
from .stepper import Attempt, Stepper
from .stops import Stops
from .watchdog import Watchdog

# A smooth problem is seldom rejected with an error above this, or twice in a row.
_SUSPICIOUS = 20.0
# Keep h, and so the LU factors, while the ideal step is within these ratios of it.
_HOLD = (0.95, 1.2)
# After this many stalls within the tolerance, the slope is taken to be noisy, and
# that many steps are not solved to round-off.
_NOISY_STALLS = 3
_NOISY_STEPS = 100
_MOST_ATTEMPTS = {None: 1e7, Cause.STIFF: 1e6, Cause.TOO_LARGE: 1e4}
# A step with less error than this was not limited by accuracy.
_SPARE = 1e-5
# A step is shortened at most this often before it is solved in full.
_SCOUTS = 3
_EPS = np.finfo(float).eps


class Verdict(NamedTuple):
    """The tests of a converged step.

    Attributes
    ----------
    appraisal : Appraisal
    ok : bool
    allowed : ndarray, shape (n,)
        The tolerance.
    samples : ndarray
        h times the slopes at the end of the step and at the probes.
    """

    appraisal: Appraisal
    ok: bool
    allowed: Array
    samples: Array


class AdaptiveStepper(Stepper):
    """A stepper that controls the error everywhere within each step."""

    def __init__(
        self, problem: Problem, options: Options, t0: float, y0: Array
    ) -> None:
        super().__init__(problem, options, t0, y0)
        self._stalls = self._noisy_steps = 0
        self._watchdog = Watchdog(t0, _MOST_ATTEMPTS[self.strategy.obstacle])

    def restart(self, t: float, y: Array) -> None:
        super().restart(t, y)
        self._stops = Stops()
        self._slope: Array | None = None
        self._scouting = self._dodged = False

    @property
    def conserving(self) -> bool:
        return super().conserving and not self._noisy_steps

    @property
    def busy(self) -> bool:
        return self._stops.active or self._noisy_steps > 0

    def _step(self, bound: Stop) -> Step:
        self._stalls = rejections = 0
        rejected: Attempt | None = None
        while True:
            stop = self._stops.nearer(self.t, bound)
            span = self._plan(stop)
            guess = (
                self._guess(span) if rejected is None else self._reuse(rejected, span)
            )
            if self._scouting and not rejections:
                span, guess = self._scout(span, guess, stop)
            attempt, verdict = self._try(span, guess, rejections)
            rejected = None
            if verdict is None:
                self._watch(attempt.solution.finite)
                self._after_divergence(attempt, guess, rejections)
            elif cut := self._review(attempt, verdict):
                self._stops.pending, rejected = cut, attempt
            elif verdict.ok:
                return self._accept(attempt, verdict, stop)
            else:
                self._after_rejection(attempt, verdict, guess, rejections)
                rejected = attempt
            rejections += 1

    def _first_step(self) -> float:
        reach = self._t_end - self.t
        if math.isinf(reach):
            reach = math.copysign(max(1.0, abs(self.t)), reach)
        span = self._make_span(self.t + reach, reach, 0.0, 0.0)
        zero = np.zeros((len(self.y), self.options.scheme.s))
        slope = self.problem.frozen(span, 0.0, zero)(self.y[:, None])[:, 0]
        if not np.isfinite(slope).all():
            raise self._failure(Cause.NONFINITE)
        allowed = self._allowed(span, zero)
        return control.first_step(numpy_ops, self.y, slope, allowed, abs(reach))

    def _plan(self, stop: Stop) -> Span:
        if not self.pace.h:
            self.pace = control.Pace(self._first_step())
        length = max(min(self.pace.h, self.max_step), self._shortest)
        end = control.land(
            numpy_ops, self.t, math.copysign(length, stop.t - self.t), stop.t
        )
        if abs(end - self.t) > self.max_step > self._shortest:
            end = math.nextafter(end, self.t)
        if not math.isfinite(end):
            raise self._failure(Cause.ENDLESS)
        if self._slope is not None and end != stop.t:
            return plain_span(self.t, self.t_low, end, self.y)
        rounding = self._rounding(end)
        lead = rounding if self._slope is None else 0.0
        lag = max(rounding, stop.margin) if end == stop.t else 0.0
        return self._make_span(end, end - self.t, lead, lag)

    @property
    def _shortest(self) -> float:
        return max(8 * math.ulp(self.t), 1e-300)

    def _scout(self, span: Span, guess: Array, stop: Stop) -> tuple[Span, Array]:
        """Improve the guess, and shorten the step if it turns out too long."""
        method = self.method
        rough = roughened(method)
        dodged, self._dodged = self._dodged, False
        for _ in range(_SCOUTS):
            field = self.problem.field(span, rough.method.nodes)
            sweep = make_sweep(numpy_ops, rough.method, field, self.y)
            correct = self.strategy.iteration(method, span.h).correct
            gamma, factor, converging = scout(
                numpy_ops, rough, sweep, self.y, guess, correct, self.atol
            )
            if not converging and self.strategy.recover(MOST_SWEEPS * rough.method.k):
                break
            drastic = factor == control.MOST_TRIMMING
            # Halving step after step would creep up to a jump, and never find it.
            if factor == 1 or (drastic and dodged):
                return span, gamma
            self._dodged |= drastic
            self.pace = self.pace._replace(h=abs(span.h) * factor)
            longer, span = span, self._plan(stop)
            if drastic:
                guess = self._guess(span)
            else:
                guess = polynomial.restrict(numpy_ops, method, gamma, span.h / longer.h)
        return span, guess

    def _reuse(self, rejected: Attempt, span: Span) -> Array:
        ratio = span.h / rejected.span.h
        gamma = rejected.solution.gamma
        return polynomial.restrict(numpy_ops, rejected.method, gamma, ratio)

    def _try(
        self, span: Span, guess: Array, rejections: int
    ) -> tuple[Attempt, Verdict | None]:
        """Solve a step with as many nodes as it needs, and test its error."""
        self.nodes.begin()
        stop = self._stops.at(span)
        while True:
            attempt = self._solve(span, guess, stop.leeway)
            if not attempt.solution.converged:
                return attempt, None
            guess = attempt.solution.gamma
            self.atol = self.problem.absolute_tolerance(
                self.atol, span, guess, rejections
            )
            checks = make_checks(attempt.method, self.auditing)
            verdict = self._judge(attempt, checks, stop)
            if checks.finer is None or not verdict.ok or stop.leeway is not None:
                return attempt, verdict
            if not self._needs_nodes(attempt, verdict.samples[:, 1:]):
                resolved = self.nodes.settle(control.bends_sharply(verdict.appraisal))
                return attempt, verdict if resolved else verdict._replace(ok=False)

    def _judge(self, attempt: Attempt, checks: Checks, stop: Stop) -> Verdict:
        span, _, iteration, solution, sizes, slack = attempt
        gamma = solution.gamma
        start, samples = self._sample(span, checks, gamma, stop.margin)
        allowed = self._allowed(span, gamma)
        if stop.leeway is not None:
            allowed = allowed + 4 * stop.leeway
        shaped = self.options.limit_turn and not self.strategy.damped
        appraisal = appraise(
            numpy_ops,
            checks,
            gamma,
            sizes,
            (solution.slopes, start, samples),
            iteration.smooth,
            slack,
            allowed,
            self.atol if shaped else None,
        )
        return Verdict(appraisal, control.acceptable(appraisal), allowed, samples)

    def _sample(
        self, span: Span, checks: Checks, gamma: Array, margin: float
    ) -> tuple[Array, Array]:
        """Return h times the slopes at the first of `checks.nodes`, and at the rest."""
        nodes, basis = checks.nodes, checks.basis
        if margin:
            # The jump depends on the state, so step back in the state as in time.
            nodes = np.minimum(nodes, max(1 - margin / abs(span.h), 0))
            basis = polynomial.value_basis(numpy_ops, nodes, len(basis))
        if self._slope is None:
            states = span.y[:, None] + numpy_ops.dot(gamma, basis)
            samples = self.problem.field(span, nodes)(states, gamma)
            return samples[:, :1], samples[:, 1:]
        states = span.y[:, None] + numpy_ops.dot(gamma, basis[:, 1:])
        return span.h * self._slope, self.problem.field(span, nodes[1:])(states, gamma)

    def _review(self, attempt: Attempt, verdict: Verdict) -> Stop | None:
        span, _, iteration, solution, *_ = attempt
        return self.problem.review(
            span, solution.gamma, verdict.allowed, iteration.smooth, verdict.ok
        )

    def _accept(self, attempt: Attempt, verdict: Verdict, stop: Stop) -> Step:
        span, method, _, solution, sizes, _ = attempt
        appraisal, strategy = verdict.appraisal, self.strategy
        accuracy = control.accuracy_factor(numpy_ops, method.s, appraisal)
        slow = not strategy.implicit and control.is_stiff(
            numpy_ops, solution.rate, accuracy, sizes.shape
        )
        factor = accuracy
        if strategy.limits_step:
            factor = min(factor, control.convergence_factor(numpy_ops, solution.rate))
        spare = appraisal.error < _SPARE and appraisal.turn < 1
        strategy.observe(method, span.h, solution, slow, spare)
        if self._watchdog.concerned:
            self._watchdog.moved(
                numpy_ops.largest(sizes.coefficients[:, 0] / verdict.allowed)
            )
        self._watch(
            slow or strategy.hampered or self._stops.at(span).leeway is not None
        )
        reached = stop if span.end == stop.t else None
        self._set_pace(attempt, appraisal, factor, reached is not None)
        self._noisy_steps = max(self._noisy_steps - 1, 0)
        self._slope = None if reached else verdict.samples[:, :1] / span.h
        self._stops.passed(reached)
        if self._stops.after_jump:
            strategy.forget()
        return self._commit(attempt, reached)

    def _set_pace(
        self, attempt: Attempt, appraisal: Appraisal, factor: float, stopped: bool
    ) -> None:
        """Choose the length of the next step, and whether to scout it."""
        s, length = attempt.method.s, abs(attempt.span.h)
        implicit = self.strategy.implicit
        self._scouting = False
        if self.auditing and self.nodes.tolerated == 1:
            factor = min(factor, control.economy_factor(numpy_ops, s, appraisal))
            if not (stopped or implicit):
                self._scouting = control.worth_scouting(s, appraisal)
        self.pace = control.after_acceptance(
            numpy_ops,
            self.pace,
            length,
            factor,
            appraisal.outlook,
            attempt.sizes.shape,
            self._scouting and appraisal.turn < control.BOLD_TURN,
        )
        if implicit and _HOLD[0] < self.pace.h / length < _HOLD[1]:
            self.pace = self.pace._replace(h=length)

    def _after_rejection(
        self, attempt: Attempt, verdict: Verdict, guess: Array, rejections: int
    ) -> None:
        appraisal = verdict.appraisal
        finite = appraisal.error < math.inf
        suspicious = appraisal.error > _SUSPICIOUS and self._stops.promising
        if finite and (suspicious or (rejections and appraisal.error > 1)):
            # A step that ended just short of a jump points straight at it.
            pointing = self._stops.after_jump and not rejections
            paths = [guess] * pointing + [attempt.solution.gamma]
            if any(self._locate(attempt, path) for path in paths):
                return
        factor = control.accuracy_factor(numpy_ops, attempt.method.s, appraisal)
        # An acceptable step is rejected if no number of nodes resolves it.
        if rejections or control.acceptable(appraisal):
            factor = min(factor, 0.5)
        self._shrink(
            attempt.span, factor, Cause.TOO_SMALL if finite else Cause.NONFINITE
        )

    def _after_divergence(
        self, attempt: Attempt, guess: Array, rejections: int
    ) -> None:
        span, method, _, solution, *_ = attempt
        if self.strategy.implicit and self.strategy.recover(0):
            return
        suspicious = rejections or self._stops.promising
        if solution.finite and suspicious and self._locate(attempt, guess):
            return
        blameless = not self.strategy.implicit or self.strategy.is_easy(method, span.h)
        if solution.stalled and self.conserving and blameless:
            allowed = self._allowed(span, solution.gamma)
            self._stalls += bool((10 * SLACK * allowed >= solution.update.T).all())
            if self._stalls >= _NOISY_STALLS:
                self._noisy_steps = _NOISY_STEPS
                return
        if solution.finite and self.strategy.recover(solution.sweeps * method.k):
            return
        if solution.finite:
            self._shrink(span, control.DIVERGED_SHRINK, Cause.TOO_SMALL)
        else:
            self._shrink(span, control.MIN_SHRINK, Cause.NONFINITE)

    def _shrink(self, span: Span, factor: float, cause: Cause) -> None:
        if abs(span.h) <= 1.5 * self._shortest:
            near = abs(self.t - self._stops.last_switch) < 1e4 * self._shortest
            chatter = near and cause is Cause.TOO_SMALL
            raise self._failure(Cause.CHATTER if chatter else cause)
        self.pace = self.pace._replace(h=abs(span.h) * factor)

    def _locate(self, attempt: Attempt, path: Array) -> bool:
        """Look for a jump along the polynomial `path`, and plan to stop on it."""
        span, _, iteration, *_ = attempt
        allowed = self._allowed(span, path)
        search = Search(self.problem, span, path, allowed, iteration.smooth)
        slack = _EPS / self.options.rtol.min() if self.conserving else SLACK
        return self._stops.found(search.locate(slack))

    def _watch(self, troubled: bool) -> None:
        if self._watchdog.stuck(self.t, self._t_end, troubled):
            raise self._failure(self.strategy.obstacle or Cause.CHATTER)
