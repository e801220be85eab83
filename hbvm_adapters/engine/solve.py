"""The equation of a step, ``gamma = f(y + gamma I_sᵀ) Ω P_s``, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..backends import Array, Backend, Scalar
from .iterations import Linear
from .method import Method
from .sizes import magnitude, precision

Field: TypeAlias = Callable[[Array, Array], Array]
"""Maps the stage states (n, m) and the current `gamma` to h times the slopes (n, m).

It may overwrite the states.
"""

Sweep: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Maps `gamma` to the right side of the equation and the slopes it came from."""

# Sizes of updates are in units of each component's round-off. The error that iteration
# leaves has the same sign in every step, so it must be far below one unit.
_REMAINDER = 0.02
# Below this size, rounding hides how fast the updates shrink.
_NOISE = 32.0
# The updates are not monotone. Stop after this many sweeps without a new minimum; a
# sweep within the noise counts twice.
_PATIENCE = 6
_PROGRESS = 0.98
_BLOW_UP = 1e4
_KICK_SIZE = 1e6
# So few sweeps are too few to measure a rate, and too few to worry about.
_SHORT = 3
# A stall below eps to this power is put down to rounding inside the user's function.
_STALL_EXPONENT = 0.7


class Solution(NamedTuple):
    """The outcome of iterating on one step.

    Attributes
    ----------
    gamma : array, shape (n, s)
        The last iterate. It solves the equation only if `converged`.
    slopes : array, shape (n, k)
        The slopes of the last sweep.
    update : array, shape (n, s)
        The absolute value of the last update.
    converged, finite : bool
    stalled : bool
        Whether the updates stopped shrinking before the goal was met.
    sweeps : int
    rate : float
        The factor by which the updates last shrank; 0 after a stall or very few sweeps.
    """

    gamma: Array
    slopes: Array
    update: Array
    converged: Scalar
    finite: Scalar
    stalled: Scalar
    sweeps: Scalar
    rate: Scalar


def make_sweep(
    ops: Backend, method: Method, field: Field, y: Array, phase: Scalar
) -> Sweep:
    """Return the right side of the equation of the step that starts at `y`."""
    integrate = method.integrate.rounded(ops, phase, y.dtype)
    project = method.project.rounded(ops, phase, y.dtype)
    start = y[:, None].repeat(method.k, 1)
    dot = ops.dot

    def sweep(gamma: Array) -> tuple[Array, Array]:
        slopes = field(start + dot(gamma, integrate), gamma)
        return dot(slopes, project), slopes

    return sweep


def unbiasing_kick(ops: Backend, phase: Scalar) -> Scalar:
    """Return by how much to overdo or underdo one update, at the cost of a sweep.

    An iteration that always arrives from the same side is always rounded the same way,
    and the energy drifts by about 1e-18 a step. This picks the side by `phase`.
    """
    return ops.select(phase < 0.5, 0.7, -0.7)


def solve(
    ops: Backend,
    method: Method,
    sweep: Sweep,
    y: Array,
    guess: Array,
    correct: Linear | None = None,
    slack: Array | None = None,
    max_sweeps: int = 500,
    kick: Scalar | None = None,
    skip: Scalar = False,
    paired: bool = False,
) -> Solution:
    """Iterate from `guess` to round-off, or to within `slack` of the solution.

    Updates are measured twice. `size` is relative to each component, so that units do
    not matter. `spread` is absolute, and takes over when a component is no more than
    the rounding error of the others, and so never settles relative to itself.

    `kick` comes from `unbiasing_kick`. With `skip`, fail at once: compiled code has no cheaper way to leave a solve out.
    With `paired`, look only at every other update, for when that costs more than a sweep.
    """
    xp, select, largest = ops.xp, ops.select, ops.largest
    maximum, minimum = ops.maximum, ops.minimum
    eps, tiny = precision(guess.dtype)
    scale = magnitude(ops, y, guess)
    overall = largest(scale)
    scale = xp.where(scale, scale, eps * eps * overall)
    noise = _NOISE
    if slack is not None:
        relaxed = scale + slack * (1 / (_REMAINDER * eps))
        scale, noise = relaxed, _NOISE * largest(scale / (relaxed + tiny))
    weights = ((1 / eps) / (scale + tiny / eps))[:, None].repeat(method.s, 1)
    negligible = _REMAINDER * eps * overall
    goal = _REMAINDER if kick is None else select(kick == 0, 1, 0.1) * _REMAINDER
    patience = _PATIENCE + method.s // 4

    stride = 2 if paired else 1

    def improve(gamma: Array) -> tuple[Array, Array]:
        image, slopes = sweep(gamma)
        return image - gamma if correct is None else correct(image - gamma), slopes

    # The state is a plain tuple because this loop is the hot path under NumPy.
    def proceed(state: tuple) -> Scalar:
        return state[0]

    def advance(state: tuple) -> tuple:
        _, gamma, _, _, sweeps, _, pace, record = state
        if paired:
            gamma = gamma + improve(gamma)[0]
        step, slopes = improve(gamma)
        update = abs(step)
        size, spread = largest(update * weights), largest(update)

        # In the noise, trust the rate seen before it. Take the slower of two ratios,
        # since they alternate in second-order systems.
        previous, _, ratio, older, expected = pace
        clean = previous > noise
        latest = size / (previous + tiny)
        if paired:
            rate = older = ratio = select(clean, xp.sqrt(latest), ratio)
        else:
            older = select(clean, select(sweeps > 1, ratio, 0.5), older)
            ratio = select(clean, latest, ratio)
            rate = maximum(ratio, older)
        expected = select(clean, size, minimum(size, expected * rate**stride))
        met = (expected * rate <= goal * (1 - rate)) & (sweeps > 0)
        met = met | (spread == 0)
        if kick is not None:
            due = select(met, False, (previous >= _KICK_SIZE) & (size < _KICK_SIZE))
            step = step * (1 + select(due, kick, 0.0))

        best, narrowest, reference, stalls = record
        better = (size < _PROGRESS * best) | (
            (spread < _PROGRESS * narrowest) & (narrowest > negligible)
        )
        stalls = select(better, 0, stalls + select(size < noise, 2 * stride, stride))
        reference = select(better, size, reference)
        best, narrowest = minimum(best, size), minimum(narrowest, spread)
        bounded = (size <= _BLOW_UP * best) | (spread <= _BLOW_UP * narrowest)
        going = (stalls < patience) & (sweeps + stride < max_sweeps) & (spread < np.inf)
        return (
            select(met, False, going & bounded),
            gamma + step,
            slopes,
            update,
            sweeps + stride,
            met,
            (size, spread, ratio, older, expected),
            (best, narrowest, reference, stalls),
        )

    slopes = xp.zeros((len(y), method.k), guess.dtype)
    pace, record = (np.inf, np.inf, 0.0, 0.0, np.inf), (np.inf, np.inf, np.inf, 0)
    start = (select(skip, False, True), guess, slopes, guess, 0, False, pace, record)
    _, gamma, slopes, update, sweeps, met, pace, record = ops.loop(
        proceed, advance, start
    )
    size, spread, ratio, older, _ = pace
    _, _, reference, stalls = record
    finite = spread < np.inf
    stalled = stalls >= patience

    def harmless() -> Scalar:
        limit = eps**_STALL_EXPONENT
        own = size <= (limit / eps if slack is None else _REMAINDER)
        borrowed = spread <= 0.1 * limit * largest(magnitude(ops, y, gamma))
        return stalled & finite & (own | (borrowed & (size <= 4 * reference)))

    converged = ops.either(met, lambda: finite, harmless)
    rate = select(met & (sweeps > _SHORT), (ratio * older) ** 0.5, 0.0)
    return Solution(gamma, slopes, update, converged, finite, stalled, sweeps, rate)
