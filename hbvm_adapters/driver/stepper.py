"""What fixed and adaptive stepping have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control, doubts, polynomial, summation
from ..engine.error import make_checks, quadrature_error
from ..engine.iterations import Iteration
from ..engine.method import Method, next_phase
from ..engine.sizes import Sizes, measure
from ..engine.solve import Field, Solution, make_sweep, solve
from ..engine.span import Span, make_span, rounding
from ..engine.stopping import unbiasing_kick
from ..options import Options
from .failure import Cause, StepFailure
from .nodes import NodeCount
from .problem import Problem, Step, Stop
from .strategy import Strategy

_LARGEST_ATOL = 1e-3


class Attempt(NamedTuple):
    """A solve on one step, converged or not."""

    span: Span
    method: Method
    iteration: Iteration
    solution: Solution
    sizes: Sizes
    slack: Array | None


class Stepper(ABC):
    """Advances a problem by one accepted step at a time.

    Attributes
    ----------
    t, t_low, y, y_low
        The present time and state, as compensated sums.
    phase : float
        The phase for rounding the matrices.
    last : Step or None
        The step that led here.
    profile : ndarray
        That of the last step, as in `Sizes`.
    pace : Pace
        The step-size controller's state; its `h` is 0 before the first step.
    atol : ndarray
        The absolute tolerance in force.
    max_step : float
        May be changed between steps.
    """

    def __init__(
        self, problem: Problem, options: Options, t0: float, y0: Array
    ) -> None:
        self.problem, self.options, self.t0 = problem, options, t0
        self.strategy = Strategy(problem, options)
        self.nodes = NodeCount(options)
        self.max_step = options.max_step
        self._t_end = t0
        self.pace = control.Pace(options.first_step or 0.0)
        self.atol = options.atol
        self._size = 0.0 if options.conserve and options.atol.any() else math.inf
        self._note_size(y0)
        self.phase = 0.0
        self.profile = np.zeros(options.scheme.s)
        self.restart(t0, y0)

    def restart(self, t: float, y: Array) -> None:
        """Go on from an unrelated state."""
        self.t, self.t_low, self.y, self.y_low = t, 0.0, y, np.zeros_like(y)
        self.last: Step | None = None
        self.strategy.forget()

    def step(self, t_end: float) -> Step:
        """Take one step towards `t_end`, or raise `StepFailure`."""
        self._t_end = t_end
        self.problem.domain_error = None
        # Trial steps stray where the solution never goes, so warnings mean nothing.
        with np.errstate(all="ignore"):
            return self._step(self.problem.next_stop(self.t, t_end))

    def prepare(self, t_end: float) -> bool:
        """Get ready for someone else to take the next steps; False if that fails."""
        self._t_end = t_end
        with np.errstate(all="ignore"):
            try:
                span = self._plan(Stop(t_end))
            except StepFailure:
                return False
            if not self.strategy.implicit:
                self.strategy.prepare(span, self._guess(span), self.profile)
        return True

    def adopt(
        self,
        steps: Sequence[Step],
        t_low: float,
        y_low: Array,
        phase: float,
        profile: Array,
    ) -> None:
        """Go on from the end of steps that someone else took."""
        last = steps[-1]
        self.restart(last.end, last.y_end)
        self.last, self.t_low, self.y_low = last, t_low, y_low
        self.phase, self.profile = phase, profile
        if self.capping_atol:
            self._note_size(np.array([step.y_end for step in steps]))

    @abstractmethod
    def _plan(self, stop: Stop) -> Span:
        """Describe the next step towards `stop`."""

    @abstractmethod
    def _step(self, bound: Stop) -> Step: ...

    @property
    def conserving(self) -> bool:
        """Whether steps are meant to conserve energy."""
        return self.options.conserve and not self.strategy.damped

    @property
    def exact(self) -> bool:
        """Whether iteration goes to round-off. A fixed step has no other tolerance."""
        return self.options.conserve if self.options.fixed_step else self.conserving

    @property
    def busy(self) -> bool:
        """Whether the next steps need this stepper's own attention."""
        return False

    @property
    def capping_atol(self) -> bool:
        """Whether `atol` may still change, as the state grows."""
        return self._size < math.inf

    @property
    def auditing(self) -> bool:
        """Whether the quadrature error is watched."""
        return self.nodes.adaptive and self.conserving

    @property
    def method(self) -> Method:
        """The method for the next solve."""
        return self.options.scheme.method(self.nodes.k, self.strategy.damped)

    def _make_span(self, end: float, h: float, lead: float, lag: float) -> Span:
        """Describe the step to `end`, keeping `lead` and `lag` away from its ends."""
        return make_span(numpy_ops, self.t, self.t_low, end, h, self.y, lead, lag)

    def _rounding(self, end: float) -> float:
        return rounding(numpy_ops, self.t0, self.t, end, self.y)

    def _guess(self, span: Span) -> Array:
        if self.last is None or self.last.h * span.h < 0:
            return np.zeros((len(self.y), self.options.scheme.s))
        ratio = span.h / self.last.h
        return polynomial.extrapolate(numpy_ops, self.last.gamma, self.profile, ratio)

    def _allowed(self, span: Span, gamma: Array) -> Array:
        rtol, blur = self.options.rtol, math.ulp(span.t) / abs(span.h)
        return control.tolerance(numpy_ops, rtol, self.atol, span.y, gamma, blur)

    def _solve(self, span: Span, guess: Array, leeway: Array = None) -> Attempt:
        strategy, y, exact = self.strategy, span.y, self.exact
        strategy.prepare(span, guess, self.profile)
        method = self.method
        if (missing := method.s - guess.shape[1]) != 0:
            guess = np.pad(guess[:, : method.s], ((0, 0), (0, max(missing, 0))))
        iteration = strategy.iteration(method, span.h)
        field = self.problem.field(span, method.nodes)
        slack = None if exact else control.SLACK * self._allowed(span, guess)
        if leeway is not None:
            slack = leeway if slack is None else slack + leeway
        kicked = exact and self.options.fixed_step
        solution = solve(
            numpy_ops,
            method,
            make_sweep(numpy_ops, method, field, y, self.phase),
            y,
            guess,
            iteration.correct,
            slack,
            strategy.max_sweeps,
            unbiasing_kick(numpy_ops, self.phase) if kicked else None,
            self.atol if exact else None,
        )
        sizes = measure(numpy_ops, y, solution.gamma, slack)
        attempt = Attempt(span, method, iteration, solution, sizes, slack)
        if (converged := self._reconsider(attempt, field)) != solution.converged:
            return attempt._replace(solution=solution._replace(converged=converged))
        return attempt

    def _reconsider(self, attempt: Attempt, field: Field) -> bool:
        """Decide whether a solve has converged, where its updates can mislead."""
        span, method, iteration, solution, *_ = attempt
        converged = solution.converged
        if solution.stalled and solution.finite and not converged:
            converged = doubts.rounding_explains(
                numpy_ops, method, field, span.y, solution, iteration.correct
            )
        if converged and iteration.smooth and self.strategy.could_mask(method, span.h):
            outer = self.problem.field(span, doubts.outer_nodes(method))
            return not doubts.is_masked(
                numpy_ops, method, outer, span.y, solution.gamma, iteration.smooth
            )
        return converged

    def _needs_nodes(self, attempt: Attempt, slopes: Array | None = None) -> bool:
        """Raise k if the `slopes` at the nodes of a finer rule call for it."""
        span, finer = attempt.span, make_checks(attempt.method, True).finer
        assert finer is not None

        def field(states: Array, gamma: Array) -> Array:
            return self.problem.field(span, finer.nodes)(states, gamma)

        gamma, sizes = attempt.solution.gamma, attempt.sizes
        error = quadrature_error(numpy_ops, finer, field, span.y, gamma, sizes, slopes)
        return self.nodes.raised(error)

    def _commit(self, attempt: Attempt, stop: Stop | None) -> Step:
        """Move to the end of a solved step."""
        span, gamma = attempt.span, attempt.solution.gamma
        self.profile = attempt.sizes.profile
        y, y_low = summation.add(self.y, self.y_low, gamma[:, 0])
        if not numpy_ops.largest(abs(y)) < math.inf:
            raise self._failure(Cause.NONFINITE)
        self.last = Step(self.t, self.t_low, span.end, span.h, self.y, y, gamma)
        self.t, self.t_low, self.y, self.y_low = span.end, span.end_low(), y, y_low
        self.phase = next_phase(self.phase)
        self._note_size(y)
        self.problem.accept(self.last, stop)
        return self.last

    def _note_size(self, y: Array) -> None:
        """Keep `atol` well below the largest size so far, while conserving energy.

        In tiny units the default `atol` would pass any step, however meaningless.
        """
        if not self.capping_atol:
            return
        wanted = self.options.atol
        self._size = max(self._size, abs(y).max(initial=0.0))
        self.atol = np.minimum(wanted, _LARGEST_ATOL * (self._size or math.inf))
        if self._size and (self.atol == wanted).all():
            self._size = math.inf

    def _failure(self, cause: Cause) -> Exception:
        if cause is Cause.NONFINITE and self.problem.domain_error is not None:
            return self.problem.domain_error
        return StepFailure(self.t, cause)
