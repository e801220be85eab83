"""When to stop iterating on a step, and whether the result is a solution.

Each update is measured twice. Its `size` is in units of each component's own round-off,
so that the units of the problem do not matter. Its `spread` is absolute, and takes over
when a component is no more than the rounding error of the others, and so never settles
relative to itself.
"""

from math import inf
from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from .sizes import magnitude, precision, resolved

# The error that iteration leaves has the same sign in every step, so it must be far
# below one unit.
_REMAINDER = 0.02
# Below this size, rounding hides how fast the updates shrink.
_NOISE = 32.0
# The updates are not monotone. Stop after this many sweeps without a new minimum; a
# sweep within the noise counts twice.
_PATIENCE = 6
# A new minimum must be this far below the old, or a cycle could pass for progress.
_PROGRESS = 0.98
# Updates that converge may first grow, since X is far from normal, but not by this.
_BLOW_UP = 1e4
# The first update below this size is relaxed: late enough to decide the side from which
# the iteration arrives, and early enough to leave no error. Single precision, with its
# fewer digits, relaxes halfway through them.
_RELAXED_SIZE = 1e6
# So few sweeps are too few to measure a rate, and too few to worry about.
_SHORT = 3
# Noise stays within this factor of its least sample. A divergence soon leaves it.
_STEADY = 4.0
# A stall below eps to this power is put down to rounding inside the user's function.
_STALL_EXPONENT = 0.7


class Goal(NamedTuple):
    """How far to iterate.

    Attributes
    ----------
    max_sweeps : float
        With 0, fail at once. Compiled code has no cheaper way to leave a solve out.
    iteration_tol : array, shape (n,), or None
        The error that may be left. None means round-off.
    atol : array, shape (n,), or None
        The absolute tolerance, if known. It tells which components are negligible.
    relaxation : float or None
        From `dithered_relaxation`.
    """

    max_sweeps: Scalar = 500.0
    iteration_tol: Array | None = None
    atol: Array | None = None
    relaxation: Scalar | None = None


class Progress(NamedTuple):
    """What the updates so far have shown.

    Attributes
    ----------
    going, met : bool
        Whether to sweep again, and whether the goal is met.
    sweeps, stalls : float
        The sweeps in all, and those since the last new minimum.
    size, spread : float
        Of the last update.
    ratio, older : float
        The last two ratios of sizes that were clear of the noise.
    expected : float
        The size that the last update would have had without rounding.
    least_size, least_spread : float
    reference : float
        The size at the last new minimum.
    """

    going: Scalar
    met: Scalar = False
    sweeps: Scalar = 0.0
    stalls: Scalar = 0.0
    size: Scalar = inf
    spread: Scalar = inf
    ratio: Scalar = 0.0
    older: Scalar = 0.0
    expected: Scalar = inf
    least_size: Scalar = inf
    least_spread: Scalar = inf
    reference: Scalar = inf


class Convergence(NamedTuple):
    """How an iteration has ended.

    Attributes
    ----------
    converged, finite : bool
    stalled : bool
        Whether the updates stopped shrinking before the goal was met.
    sweeps : float
    rate : float
        The factor by which the updates last shrank; 0 after a stall or very few sweeps.
    """

    converged: Scalar
    finite: Scalar
    stalled: Scalar
    sweeps: Scalar
    rate: Scalar


def dithered_relaxation(ops: Backend, dither: Scalar) -> Scalar:
    """Return by how much to overdo or underdo one update, at the cost of a sweep.

    An iteration that always arrives from the same side is always rounded the same way,
    and the energy drifts by about 1e-18 a step. This picks the side by `dither`.
    """
    return ops.select(dither < 0.5, 0.7, -0.7)


class Stopping:
    """The stopping rule for one solve from `guess`, on a step that starts at `y`."""

    def __init__(self, ops: Backend, y: Array, guess: Array, goal: Goal) -> None:
        eps, tiny = precision(guess.dtype)
        s = guess.shape[1]
        scale = magnitude(ops, y, guess)
        self._negligible = _REMAINDER * eps * ops.largest(scale)
        scale = resolved(ops, scale, goal.atol)
        self._noise, self._harmless = _NOISE, eps ** (_STALL_EXPONENT - 1)
        if goal.iteration_tol is not None:
            own, scale = scale, scale + goal.iteration_tol * (1 / (_REMAINDER * eps))
            self._noise = _NOISE * ops.largest(own / (scale + tiny))
            self._harmless = _REMAINDER
        self._weights = ops.columns((1 / eps) / (scale + tiny / eps), s)
        self._remainder = _REMAINDER
        if goal.relaxation is not None:
            self._remainder = _REMAINDER * ops.select(goal.relaxation == 0, 1.0, 0.1)
        self._ops, self._y, self._tiny, self._goal = ops, y, tiny, goal
        self._patience = _PATIENCE + s // 4

    def assess(self, old: Progress, update: Array) -> Progress:
        """Take in the absolute value of one more update."""
        ops, noise = self._ops, self._noise
        select, minimum = ops.select, ops.minimum
        size, spread = ops.both_largest(update * self._weights, update)
        sweeps, least_size, least_spread = (
            old.sweeps + 1,
            old.least_size,
            old.least_spread,
        )

        # In the noise, go on by the rate seen before it. The ratios alternate in a
        # second-order system, so take the slower of two.
        clean = old.size > noise
        older = select(clean, select(sweeps > 2, old.ratio, 0.5), old.older)
        ratio = select(clean, size / (old.size + self._tiny), old.ratio)
        rate = ops.maximum(ratio, older)
        expected = select(clean, size, minimum(size, old.expected * rate))
        near = (expected * rate <= self._remainder * (1 - rate)) & (sweeps > 1)
        met = near | (spread == 0)

        better = (size < _PROGRESS * least_size) | (
            (spread < _PROGRESS * least_spread) & (least_spread > self._negligible)
        )
        stalls = select(better, 0.0, old.stalls + select(size < noise, 2.0, 1.0))
        bounded = (size <= _BLOW_UP * least_size) | (spread <= _BLOW_UP * least_spread)
        going = (stalls < self._patience) & (sweeps < self._goal.max_sweeps)
        return Progress(
            select(met, False, going & bounded & (spread < inf)),
            met,
            sweeps,
            stalls,
            size,
            spread,
            ratio,
            older,
            expected,
            # The first sweep may reach only some components, and so sets no record.
            select(sweeps > 1, minimum(least_size, size), inf),
            minimum(least_spread, spread),
            select(better, size, old.reference),
        )

    def relaxed(self, step: Array, before: Progress, after: Progress) -> Array:
        """Relax the update between two assessments, if that is due."""
        if self._goal.relaxation is None:
            return step
        size = min(_RELAXED_SIZE, precision(step.dtype)[0] ** -0.5)
        due = (before.size >= size) & (after.size < size)
        factor = self._ops.select(due & after.going, self._goal.relaxation, 0.0)
        return step * (1 + factor)

    def verdict(self, last: Progress, gamma: Array, update: Array) -> Convergence:
        """Judge the last iterate, and the `update` that led to it."""
        ops = self._ops
        finite, stalled = last.spread < inf, last.stalls >= self._patience

        def harmless() -> Scalar:
            limit = precision(gamma.dtype)[0] ** _STALL_EXPONENT
            scale = magnitude(ops, self._y, gamma)
            small = last.spread <= 0.1 * limit * ops.largest(scale)
            steady = last.size <= _STEADY * last.reference
            # The weights come from the guess, which may have been far too small.
            settled = ops.largest(update - limit * scale[:, None]) <= 0
            rounding = (last.size <= self._harmless) | settled | (small & steady)
            return stalled & finite & rounding

        converged = ops.either(last.met, lambda: finite, harmless)
        measured = last.met & (last.sweeps > _SHORT)
        rate = ops.select(measured, (last.ratio * last.older) ** 0.5, 0.0)
        return Convergence(converged, finite, stalled, last.sweeps, rate)
