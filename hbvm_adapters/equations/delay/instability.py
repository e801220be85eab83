"""A warning of instabilities that steps far longer than a delay pass over."""

import bisect
import math
from collections.abc import Callable

import numpy as np

from ...backends import Array, numpy_ops
from ...engine.equation import Point
from ...engine.sizes import magnitude
from ...engine.span import span_between
from ...engine.state import State
from ...options import warn
from ..output import Step
from ..steps import Steps
from .lookup import SHORT
from .problem import DelayProblem
from .stability import rightmost_root

# A look costs as much as hundreds of compiled steps, so the time elapsed must have
# grown by this factor since the last, unless the run is at its end.
_SPACING = 2.0
# The eigenvalues for more unknowns, or more groups of delays, take over 50 ms.
_MOST_UNKNOWNS = 32
_GROUPS = 4
# A step cannot follow a mode that grows or turns by more than this.
_UNRESOLVED = 10.0
_BISECTIONS = 8
_INCREMENT = 2.0**-26


class StabilityWatch:
    """Looks at the equation, linearized, where implicit steps span its delays.

    Such a step stays on a smooth solution that has become unstable, however fast a
    perturbation would grow.
    """

    def __init__(
        self, problem: DelayProblem, report: Callable[[str], None] = warn
    ) -> None:
        self._problem, self._report = problem, report
        self._next = 0.0
        if problem.options.fixed_step or problem.jacobian.n > _MOST_UNKNOWNS:
            self._next = math.inf

    def look(self, steps: Steps, state: State, t_end: float) -> None:
        """Look at some of the steps that have led to `state`."""
        if state.jacobian is None or self._next == math.inf:
            return
        elapsed = np.array(steps.t[1:]) - self._problem.t0
        long = SHORT * np.array(steps.h) > self._problem.shortest_delay
        stable = steps.t[0]
        for i in np.flatnonzero(long).tolist():
            if elapsed[i] < self._next and steps.t[i + 1] < t_end:
                continue
            self._next = _SPACING * elapsed[i]
            with np.errstate(all="ignore"):
                if (root := self._skipped_root(steps.step(i), 1.0)) is not None:
                    self._warn(steps, i, stable, root)
                    return
            stable = steps.t[i + 1]

    def _skipped_root(self, step: Step, c: float) -> complex | None:
        """Return a root that grows unseen at the fraction `c` of a step."""
        problem, t = self._problem, step.t + c * (step.end - step.t)
        y = step.states(np.array([t]))[:, 0]
        span = span_between(numpy_ops, step.t, step.end, step.h, step.y)
        point = Point(span, c, y, np.array(step.gamma))
        lags = problem.delays.retarded
        if problem.delays.variable:
            short = problem.short_delays(point)
            lags = [] if short is None else short.lags
        lags = sorted({lag for lag in lags if 0 < lag < SHORT * step.h})
        if not lags:
            return None
        groups = np.array_split(lags, min(len(lags), _GROUPS))
        size = magnitude(numpy_ops, y, point.gamma)
        shifts = _INCREMENT * np.where(size > 0, size, size.max() or 1.0)
        states = y[:, None] + np.eye(len(y), len(y) + 1) * shifts[:, None]

        def jacobian(below: float) -> Array:
            slopes = problem.finished_slopes(point, below, states)
            return (slopes[:, :-1] - slopes[:, -1:]) / shifts

        sums = [jacobian(x) for x in (0.0, *(x[-1] * (1 + 1e-6) for x in groups))]
        present, lagged = sums[0], list(np.diff(sums, axis=0))
        if not np.isfinite([present, *lagged]).all():
            return None
        # This bounds the real part of every root, whatever the delays are.
        diagonal = present.diagonal()
        bound = np.abs([present, *lagged]).sum(axis=(0, 2)) + diagonal - abs(diagonal)
        if bound.max() * step.h <= 1:
            return None
        root = rightmost_root(present, [x.mean() for x in groups], lagged)
        skipped = root.real * step.h > 1 and abs(root) * step.h > _UNRESOLVED
        return root if skipped else None

    def _warn(self, steps: Steps, i: int, low: float, root: complex) -> None:
        self._next, high = math.inf, steps.t[i + 1]
        for _ in range(_BISECTIONS):
            t = 0.5 * (low + high)
            step = steps.step(max(bisect.bisect_left(steps.t, t) - 1, 0))
            if self._skipped_root(step, (t - step.t) / step.h) is None:
                low = t
            else:
                high = t
        self._report(
            f"The solution is unstable from about t = {high:.3g}: a perturbation would "
            f"grow at the rate {root.real:.3g}, but the steps are too long to follow "
            f"that. Pass `max_step={1 / abs(root):.1g}` to see it grow."
        )
