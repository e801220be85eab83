"""When to stop iterating on a step, and whether the result is a solution.

Each update is measured twice. Its `size` is in units of each component's own round-off,
so that the units of the problem do not matter. Its `spread` is absolute, and takes over
when a component is no more than the rounding error of the others, and so never settles
relative to itself.
"""

from math import inf
from typing import TypeAlias

from ..backends import Array, Backend, Scalar
from .sizes import magnitude, precision

# The error that iteration leaves has the same sign in every step, so it must be far
# below one unit.
_REMAINDER = 0.02
# Below this size, rounding hides how fast the updates shrink.
_NOISE = 32.0
# The updates are not monotone. Stop after this many sweeps without a new minimum; a
# sweep within the noise counts twice.
_PATIENCE = 6
_PROGRESS = 0.98
_BLOW_UP = 1e4
_FAINT = 1e-6
# The first update below this size gets the kick.
_KICK_SIZE = 1e6
# So few sweeps are too few to measure a rate, and too few to worry about.
_SHORT = 3
# A stall below eps to this power is put down to rounding inside the user's function.
_STALL_EXPONENT = 0.7

Progress: TypeAlias = tuple
"""``(going, met, sweeps, trend, records)``; plain tuples are the fastest in Python."""


def unbiasing_kick(ops: Backend, phase: Scalar) -> Scalar:
    """Return by how much to overdo or underdo one update, at the cost of a sweep.

    An iteration that always arrives from the same side is always rounded the same way,
    and the energy drifts by about 1e-18 a step. This picks the side by `phase`.
    """
    return ops.select(phase < 0.5, 0.7, -0.7)


class Stopping:
    """The stopping rule for one solve; the arguments are those of `solve`."""

    def __init__(
        self,
        ops: Backend,
        y: Array,
        guess: Array,
        slack: Array | None,
        max_sweeps: int,
        kick: Scalar | None,
        atol: Array | None,
        paired: bool,
    ) -> None:
        eps, tiny = precision(guess.dtype)
        s = guess.shape[1]
        scale = magnitude(ops, y, guess)
        overall = ops.largest(scale)
        # Ahead of a wave, components are tiny and settle only as it reaches them. But a
        # tiny component may also just have tiny units, and only `atol` can tell.
        floor = eps**1.5 * overall
        if atol is not None:
            floor = ops.xp.where(atol, ops.xp.minimum(atol, _FAINT * overall), floor)
        scale = scale + floor
        self._noise, self._harmless = _NOISE, eps ** (_STALL_EXPONENT - 1)
        if slack is not None:
            own, scale = scale, scale + slack * (1 / (_REMAINDER * eps))
            self._noise = _NOISE * ops.largest(own / (scale + tiny))
            self._harmless = _REMAINDER
        self._weights = ops.columns((1 / eps) / (scale + tiny / eps), s)
        self._negligible = _REMAINDER * eps * overall
        self._goal = _REMAINDER
        if kick is not None:
            self._goal = ops.select(kick == 0, _REMAINDER, 0.1 * _REMAINDER)
        self._ops, self._y, self._tiny, self._kick = ops, y, tiny, kick
        self._stride, self._max_sweeps = 1 + paired, max_sweeps
        self._patience = _PATIENCE + s // 4

    def start(self, skip: Scalar) -> Progress:
        """Return the progress before the first sweep."""
        going = self._ops.select(skip, False, True)
        return going, False, 0, (inf, inf, 0.0, 0.0, inf), (inf, inf, inf, 0)

    def assess(self, progress: Progress, update: Array) -> Progress:
        """Take in the absolute value of one more update."""
        ops, stride, noise = self._ops, self._stride, self._noise
        select, minimum = ops.select, ops.minimum
        _, _, sweeps, (previous, _, ratio, older, expected), records = progress
        size, spread = ops.both_largest(update * self._weights, update)

        # In the noise, go on by the rate seen before it. The ratios alternate in a
        # second-order system, so take the slower of two, or the mean over a pair.
        clean, latest = previous > noise, size / (previous + self._tiny)
        if stride == 2:
            rate = older = ratio = select(clean, ops.xp.sqrt(latest), ratio)
        else:
            older = select(clean, select(sweeps > 1, ratio, 0.5), older)
            ratio = select(clean, latest, ratio)
            rate = ops.maximum(ratio, older)
        expected = select(clean, size, minimum(size, expected * rate**stride))
        met = (expected * rate <= self._goal * (1 - rate)) & (sweeps > 0) | (
            spread == 0
        )

        best, narrowest, reference, stalls = records
        narrower = (spread < _PROGRESS * narrowest) & (narrowest > self._negligible)
        better = (size < _PROGRESS * best) | narrower
        stalls = select(better, 0, stalls + select(size < noise, 2 * stride, stride))
        bounded = (size <= _BLOW_UP * best) | (spread <= _BLOW_UP * narrowest)
        sweeps = sweeps + stride
        going = (stalls < self._patience) & (sweeps < self._max_sweeps) & (spread < inf)
        reference = select(better, size, reference)
        # The first sweep may reach only some components, and so sets no record.
        best = select(sweeps > 1, minimum(best, size), inf)
        return (
            select(met, False, going & bounded),
            met,
            sweeps,
            (size, spread, ratio, older, expected),
            (best, minimum(narrowest, spread), reference, stalls),
        )

    def kicked(self, step: Array, before: Progress, after: Progress) -> Array:
        """Apply the kick to the update between two assessments, if it is due."""
        if self._kick is None:
            return step
        due = (before[3][0] >= _KICK_SIZE) & (after[3][0] < _KICK_SIZE) & after[0]
        return step * (1 + self._ops.select(due, self._kick, 0.0))

    def verdict(
        self, progress: Progress, gamma: Array, update: Array
    ) -> tuple[Scalar, ...]:
        """Return the last five fields of `Solution`."""
        ops = self._ops
        _, met, sweeps, (size, spread, ratio, older, _), (_, _, reference, stalls) = (
            progress
        )
        finite, stalled = spread < inf, stalls >= self._patience

        def harmless() -> Scalar:
            limit = precision(gamma.dtype)[0] ** _STALL_EXPONENT
            scale = magnitude(ops, self._y, gamma)
            small = spread <= 0.1 * limit * ops.largest(scale)
            steady = size <= 4 * reference
            # The weights come from the guess, which may have been far too small.
            settled = ops.largest(update - limit * scale[:, None]) <= 0
            rounding = (size <= self._harmless) | settled | (small & steady)
            return stalled & finite & rounding

        converged = ops.either(met, lambda: finite, harmless)
        rate = ops.select(met & (sweeps > _SHORT), (ratio * older) ** 0.5, 0.0)
        return converged, finite, stalled, sweeps, rate
