"""A warning of instabilities that steps far longer than a delay pass over."""

import bisect
import itertools
import math
from collections.abc import Callable

import numpy as np

from ...backends import Array, numpy_ops
from ...engine.sizes import magnitude
from ...engine.state import State
from ..output import Step
from ..steps import Steps
from .jacobian import SHORT, Band, effective_delay
from .problem import DelayProblem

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
# With a delayed term this weak over its delay, the roots that matter are an ODE's.
_WEAK = 0.25
# Enough for the roots that turn by a few radians over the longest delay.
_NODES = 10


class StabilityWatch:
    """Looks at the equation, linearized, where implicit steps span its delays.

    Such a step stays on a smooth solution that has become unstable, however fast a
    perturbation would grow.
    """

    def __init__(self, problem: DelayProblem, report: Callable[[str], None]) -> None:
        self._problem, self._report = problem, report
        self._next = 0.0
        if problem.options.fixed_step or problem.jacobian.n > _MOST_UNKNOWNS:
            self._next = math.inf

    def look(self, steps: Steps, state: State, t_end: float) -> None:
        """Look at some of the steps that have led to `state`."""
        if state.jacobian is None or self._next == math.inf:
            return
        elapsed = np.array(steps.t[1:]) - self._problem.t0
        long = SHORT * np.array(steps.h) > self._problem.tables.shortest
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
        size = magnitude(numpy_ops, y, np.array(step.gamma))
        steps = _INCREMENT * np.where(size > 0, size, size.max() or 1.0)
        shifts = np.eye(len(y), len(y) + 1) * steps[:, None]

        def slopes(band: Band, shifts: Array, moves: Array = 0.0) -> Array:
            times, states = np.full(shifts.shape[1], t), y[:, None] + moves + 0 * shifts
            return problem.shifted(
                band, shifts, lambda: problem.finished_slopes(times, states)
            )

        def jacobian(values: Array) -> Array:
            return (values[:, :-1] - values[:, -1:]) / steps

        known, longest = problem.tables.delays.lags, SHORT * step.h
        groups = np.array_split(known[known < longest], _GROUPS)
        edges = [5e-324, *(x[0] for x in groups[1:] if len(x)), longest]
        lags, lagged = [], []
        for band in itertools.starmap(Band, itertools.pairwise(edges)):
            matters, lag = effective_delay(numpy_ops, slopes, band, steps)
            if matters and lag > 0:
                lags.append(lag)
                lagged.append(jacobian(slopes(band, shifts)))
        if not lags:
            return None
        present = jacobian(slopes(Band(), shifts, shifts))
        if not np.isfinite([present, *lagged]).all():
            return None
        # This bounds the real part of every root, whatever the delays are.
        diagonal = present.diagonal()
        bound = np.abs([present, *lagged]).sum(axis=(0, 2)) + diagonal - abs(diagonal)
        if bound.max() * step.h <= 1:
            return None
        root = rightmost_root(present, lags, lagged)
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


def rightmost_root(present: Array, lags: list[float], lagged: list[Array]) -> complex:
    """Return the λ with the largest real part, for ``y' = A y + Σ B y(t - lag)``.

    These are the eigenvalues of the generator of its semigroup, collocated at Chebyshev
    points.
    """
    n, longest = len(present), max(lags)
    if longest * abs(np.linalg.eigvals(np.abs(lagged).sum(axis=0))).max() < _WEAK:
        generator = present + np.sum(lagged, axis=0)
    else:
        chebyshev = np.polynomial.chebyshev
        x = np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
        series = np.linalg.inv(chebyshev.chebvander(x, _NODES))
        slopes = chebyshev.chebval(x, chebyshev.chebder(series)).T * (2 / longest)
        generator = np.kron(slopes, np.eye(n))
        generator[:n] = np.kron(np.eye(1, _NODES + 1), present)
        for lag, matrix in zip(lags, lagged, strict=True):
            generator[:n] += np.kron(
                chebyshev.chebval(1 - 2 * lag / longest, series), matrix
            )
    roots = np.linalg.eigvals(generator)
    return complex(roots[roots.real.argmax()])
