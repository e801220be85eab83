"""Steps of one length, on the grid t0 + n h."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control
from ..engine.span import Span
from .failure import Cause
from .problem import Step, Stop
from .stepper import Attempt, Stepper

_RELINEARIZATIONS = 5


class FixedStepper(Stepper):
    """A stepper with no error control. A step that does not converge ends the run."""

    def _step(self, bound: Stop) -> Step:
        span = self._plan(bound)
        self.nodes.begin()
        attempt = self._converge(span, self._guess(span))
        if self.auditing:
            while self._needs_nodes(attempt):
                attempt = self._converge(span, attempt.solution.gamma)
            self.nodes.settle()
        solution = attempt.solution
        self.strategy.observe(
            attempt.method, span.h, solution, solution.rate > control.SLOW_RATE
        )
        return self._commit(attempt, bound if span.end == bound.t else None)

    def _plan(self, bound: Stop) -> Span:
        assert self.options.fixed_step is not None
        h = math.copysign(self.options.fixed_step, bound.t - self.t)
        end, h = control.land_on_grid(numpy_ops, self.t0, h, self.t, bound.t)
        if not (end - self.t) * h > 0:
            raise self._failure(Cause.BELOW_SPACING)
        return self._make_span(end, h, self._rounding(end), self._rounding(end))

    def _converge(self, span: Span, guess: Array) -> Attempt:
        """Solve the step by whatever means the options allow."""
        zero = np.zeros_like(guess)
        attempt = self._solve(span, guess)
        while not attempt.solution.converged and self.strategy.recover(math.inf):
            attempt = self._solve(span, guess)
        if not attempt.solution.converged and guess.any():
            attempt = self._solve(span, zero)
        for _ in range(_RELINEARIZATIONS if self.strategy.implicit else 0):
            solution = attempt.solution
            if solution.converged or not solution.finite:
                break
            # The Jacobian at the start is too far from those inside the step.
            self.strategy.linearize(span, solution.gamma, 0.5)
            attempt = self._solve(span, solution.gamma)
        if attempt.solution.converged:
            return attempt
        nodes = attempt.method.nodes
        at_rest = self.problem.field(span, nodes)(
            span.y[:, None].repeat(len(nodes), 1), zero
        )
        if not np.isfinite(at_rest).all():
            raise self._failure(Cause.NONFINITE)
        raise self._failure(self.strategy.obstacle or Cause.FIXED_STEP)
