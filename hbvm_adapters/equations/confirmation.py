"""The user's function confirms the steps that were taken on a model of it.

An exact model is compared with the function at the start, on each step that first takes
a side of a branch, and at a few points of every batch of steps. Any other is also
compared at four points of every step. With no model, there is nothing to confirm.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, numpy_ops
from ..backends.native.machine import Unavailable
from ..engine.patterns import irregular
from ..engine.polynomial import value_basis
from .problem import Problem
from .steps import Steps

# The nodes of Radau's rule. The last is the end, so an event that reads what the
# function has stored finds it up to date.
_FRACTIONS = 0.0886, 0.4095, 0.7877, 1.0
_EPS = float(np.finfo(float).eps)
# Slopes may differ by this fraction: far above rounding, and far below any mistake.
_RELATIVE = {"double": 1e-10, "single": 1e-5}
# Where terms cancel or a switch is near, they may differ as much as the model's own do
# among arguments that are this close.
_NEARBY = {"double": 1e-12, "single": 2e-6}
_DIRECTIONS = 8
# On a surface that the solution slides along, points are moved this far to either side.
_OFF_SURFACE = 1e-9


class _Points(NamedTuple):
    """Points on the solution in order of time, and the model's slopes there.

    Those of step i are ``starts[i]:starts[i + 1]``. The model declines those that
    are not `known`.
    """

    starts: list[int]
    times: Array
    lengths: Array
    states: Array
    slopes: Array
    known: Array


class Confirmation:
    """Compares a problem's model with its function, and replaces one that differs.

    Parameters
    ----------
    problem : Problem
    t0 : float
    rtol, atol : array

    Attributes
    ----------
    pending : bool
        Whether the last steps that were reviewed each still need `confirm`.
    """

    def __init__(self, problem: Problem, t0: float, rtol: Array, atol: Array) -> None:
        self._problem, self._model = problem, problem.model
        self._t0, self._rtol, self._atol = t0, rtol[:, None], atol[:, None]
        self.pending = self._on_probation = False
        self._traced: Any = None
        self._taken: Array = 0

    def review(self, steps: Steps, nodes: Array, stepwise: bool) -> bool:
        """Tell whether a batch of steps, with these nodes, may be kept.

        If they are handed over `stepwise`, a function with effects is not called yet.
        """
        model, self.pending = self._model, False
        # An impulse that ends the batch may have changed what the function reads.
        if model.traced is None or not (stepwise or model.unchanged()):
            return True
        with model.quiet():
            self._predict(*self._choose(steps, nodes))
            if not model.every_step:
                return self._agrees(slice(None))
        self.pending = stepwise
        return stepwise or all(map(self.confirm, range(len(steps.h))))

    def confirm(self, i: int) -> bool:
        """Call the function on one of the steps, and tell whether that may be kept."""
        starts = self._points.starts
        return self._agrees(slice(starts[i], starts[i + 1]))

    def _begin(self) -> None:
        """Start on a new model."""
        from ..compiler.graph.nodes import TooLarge
        from ..compiler.graph.sides import sides_kernel

        self._traced, self._sides, self._taken = self._model.traced, None, 0
        kernel, self._unwatched = self._traced.kernel, False
        self._precision = "single" if kernel.code.single else "double"
        if kernel.graph.effects or not kernel.code.smooth:
            try:
                self._sides = sides_kernel(kernel)
            except (TooLarge, Unavailable):
                self._unwatched = True

    def _choose(self, steps: Steps, nodes: Array) -> tuple:
        if first := self._traced is not self._model.traced:
            self._begin()
        count, y = len(steps.h), np.asarray(steps.y)
        gamma = np.asarray(steps.gamma[:count])
        c, basis, usual = _grid(gamma.shape[2], nodes.tobytes())
        ends, h = np.array(steps.t), np.asarray(steps.h)
        chosen = np.zeros((count, len(c)), bool)
        if self._model.every_step or self._unwatched:
            chosen[:, usual] = True
        else:
            chosen[[count // 3, 2 * count // 3, -1], usual[1:]] = True
            chosen[0, 0] = first
        if self._sides is not None:
            times = self._times(ends[:-1, None], ends[1:, None], c[1:]).ravel()
            states = (y[:-1, :, None] + gamma @ basis[:, 1:]).transpose(1, 0, 2)
            new = self._new_sides(times, states.reshape(len(states), -1))
            rows, columns = np.divmod(new, len(c) - 1)
            chosen[rows, columns + 1] = chosen[rows[:, None], usual] = True
        rows, columns = chosen.nonzero()
        times = self._times(ends[rows], ends[rows + 1], c[columns])
        states = (y[rows] + (gamma[rows] @ basis.T[columns, :, None])[..., 0]).T
        if self._model.sliding:
            size = abs(states) + np.minimum(self._atol, abs(states).max() or np.inf)
            signs = _pattern(len(states))[:, :1] * (-1) ** np.arange(len(rows))
            states = states + _OFF_SURFACE * size * signs
        starts = rows.searchsorted(np.arange(count + 1)).tolist()
        return starts, times, abs(h[rows]), states

    def _times(self, start: Array, end: Array, c: Array) -> Array:
        """Stay inside each step, as its stages do, on its own side of any jump."""
        h = end - start
        margin = 4 * _EPS * np.maximum(abs(start) + abs(h), abs(self._t0))
        margin = np.minimum(margin / abs(h), 0.25)
        return start + h * np.minimum(np.maximum(c, margin), 1 - margin)

    def _new_sides(self, times: Array, states: Array) -> Array:
        """Return the points that are the first to take a side."""
        words = self._problem.evaluate(self._sides, times, states)
        if words is None:
            return np.arange(len(times))
        taken = np.bitwise_or.accumulate(words.astype(np.int64) | self._taken, axis=1)
        grows = np.diff(taken, prepend=self._taken).any(axis=0)
        self._taken = taken[:, -1:]
        return np.flatnonzero(grows)

    def _predict(
        self, starts: list[int], times: Array, h: Array, states: Array
    ) -> None:
        found = self._model_slopes(times, states)
        self._points = _Points(starts, times, h, states, *found)
        self._allowed: Array = None

    def _allowance(self, points: _Points) -> Array:
        """Return by how much the slopes may differ."""
        change = points.lengths * abs(points.slopes)
        size = abs(points.states) + change
        # What is zero by symmetry may carry the rounding of the other components.
        floor = np.minimum(1e3 * _EPS * np.fmax.reduce(size), 1e-3 * self._atol)
        allowed = _RELATIVE[self._precision] * change + 8 * _EPS * size + floor
        return np.where(size < np.inf, allowed / points.lengths, 0)

    def _model_slopes(self, times: Array, states: Array) -> tuple[Array, Array]:
        """Return the model's slopes, and for which columns it has any."""
        slopes = self._problem.evaluate(self._model.traced, times, states)
        if slopes is not None or len(times) == 1:
            known = np.full(len(times), slopes is not None)
            return np.zeros_like(states) if slopes is None else slopes, known
        halves = slice(len(times) // 2), slice(len(times) // 2, None)
        parts = [self._model_slopes(times[x], states[:, x]) for x in halves]
        return np.hstack([x[0] for x in parts]), np.hstack([x[1] for x in parts])

    def _agrees(self, part: slice) -> bool:
        points, problem, model = self._points, self._problem, self._model
        times, states = points.times[part], points.states[:, part]
        try:
            truth = problem.true_slopes(times, states)
        except Exception as error:
            # The model may have led here. If not, the function will raise this again.
            if not problem.is_due_to_arguments(
                error, problem.true_slopes, times, states
            ):
                raise
            model.drop(f"It raises {error!r} where its machine code does not.")
            return False
        if not self._differences(part, truth):
            self._on_probation = False
            return True
        self._replace_model(part, truth)
        return False

    def _differences(self, part: slice, truth: Array) -> list[int]:
        """Return the columns of `truth` that the model does not explain."""
        points, first = self._points, part.start or 0
        if (slopes := points.slopes[:, part]).tobytes() == truth.tobytes():
            return []
        with self._model.quiet():
            if self._allowed is None:
                self._allowed = self._allowance(points)
            close = (abs(truth - slopes) <= self._allowed[:, part]).all(axis=0)
            doubtful = (points.known[part] > close).nonzero()[0].tolist()
            return [j for j in doubtful if not self._nearby(first + j, truth[:, j])]

    def _nearby(self, j: int, truth: Array) -> bool:
        """Tell whether `truth` lies among the model's slopes around a point."""
        points = self._points
        t, y, distance = points.times[j], points.states[:, j], _NEARBY[self._precision]
        pattern = _pattern(len(y) + 1)
        pattern = np.hstack([pattern, -pattern, 0 * pattern[:, :1]])
        reach = distance * points.lengths[j] + 64 * _EPS * max(abs(t), abs(self._t0))
        slopes, known = self._model_slopes(
            t + reach * pattern[-1], y[:, None] * (1 + distance * pattern[:-1])
        )
        slopes, allowed = slopes[:, known], self._allowed[:, j]
        low, high = np.fmin.reduce(slopes, axis=1), np.fmax.reduce(slopes, axis=1)
        within = (low - allowed <= truth) & (truth <= high + allowed)
        return bool((within | np.isnan(truth) & np.isnan(slopes).any(axis=1)).all())

    def _replace_model(self, part: slice, truth: Array) -> None:
        """Trace the function again, and if that does not help, do without a model."""
        model, self.pending = self._model, False
        if not self._on_probation:
            # No second trace before a step has been confirmed.
            self._on_probation = True
            self._problem.retrace()
            if model.traced is None:
                return
        with model.quiet():
            self._predict([], *(x[..., part] for x in self._points[1:4]))
        points, wrong = self._points, self._differences(slice(None), truth)
        if not wrong:
            return
        j = wrong[0]
        text = (
            f"Compiled, `{model.name}` gives {points.slopes[:, j]} at "
            f"t = {points.times.item(j)!r}, but as written it gives {truth[:, j]}."
        )
        model.drop(text)
        with np.errstate(all="ignore"):
            error = abs(truth - points.slopes) * points.lengths
            tolerable = (error <= self._atol + self._rtol * abs(points.states)).all()
        if model.jit is True and not tolerable:
            raise ValueError(
                f"`jit=True` cannot be used. {text} It must depend only on its "
                "arguments."
            )


@lru_cache(maxsize=64)
def _grid(s: int, nodes: bytes) -> tuple[Array, Array, Array]:
    """Return the fractions to choose from, their basis, and the usual ones' places."""
    c = np.unique([0.0, *_FRACTIONS, *np.frombuffer(nodes)])
    return c, value_basis(numpy_ops, c, s), c.searchsorted(_FRACTIONS)


def _pattern(rows: int) -> Array:
    """Return directions with no order in them, whose entries are at most 1."""
    return irregular(numpy_ops, np.zeros(rows * _DIRECTIONS)).reshape(rows, -1)
