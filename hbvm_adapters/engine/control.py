"""Step-size control."""

import math
from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from .appraisal import Appraisal
from .sizes import bend, precision

MAX_GROWTH = 10.0
MIN_SHRINK = 0.1
DIVERGED_SHRINK = 0.4
_SAFETY = 0.85

# Events are seen only as sign changes between steps, so a step must turn an oscillation
# by less than pi.
_TURN_AIM = 2.5
_TURN_LIMIT = 2.95
# A step that turns this far is as long as the solution's own time scale. The next one
# may meet something new, so it grows slowly.
_WARY_TURN = 1.4
_WARY_GROWTH = 1.3

# Conserving energy costs least on steps whose coefficients decay by about this factor,
# and much more beyond the limit. Within the range the tolerance decides, so that a
# tighter one always gives a better answer to compare with.
_DECAY_AIM = 0.27
_DECAY_RANGE = (0.24, 0.31)
_DECAY_LIMIT = 0.35
# Noise never decays, so only a step that turns this far is shortened for its cost.
_LONG_TURN = 0.6
MOST_TRIMMING = 0.5
# Beyond this turn a step is held back by an oscillation, whose outlook means nothing.
BOLD_TURN = 2.0

# Beyond this rate of convergence, two shorter steps cost less than one.
_RATE_AIM = 0.3
# An iteration this slow on a step that bends this little is held back by stiffness.
_STIFF_RATE = 0.07
GENTLE = 0.02
# A fixed step cannot shrink, and is worth a Jacobian beyond this rate.
SLOW_RATE = 0.45
_STRAIGHT = 2e-3

# Where energy is not conserved, iterate until this fraction of the tolerance is left.
SLACK = 2e-3

# A fixed step stretches by up to this fraction rather than leave a sliver.
SLIVER = 1e-3


class Pace(NamedTuple):
    """What the controller remembers; all lengths are unsigned.

    Attributes
    ----------
    h : float
        The length to try next.
    ideal : float
        The length that would have suited the last step; 0 if unknown.
    """

    h: Scalar
    ideal: Scalar = 0.0


def default_degree(rtol: float, conserve: bool) -> int:
    """Choose s for a relative tolerance.

    Conserving energy takes many nodes whatever s is, so a higher degree is then free.
    """
    digits = -math.log10(rtol)
    if conserve:
        return 10 if digits < 3.5 else 12
    return min(10, max(4, round(2.5 + 0.6 * digits)))


def tolerance(
    ops: Backend, rtol: Array, atol: Array, y: Array, gamma: Array, blur: Scalar
) -> Array:
    """Return the error that each component may have in a step.

    `blur` is the spacing of t as a fraction of the step. No step size can remove the
    error that comes from rounding the stage times.
    """
    size = ops.xp.maximum(abs(y), abs(y + gamma[:, 0]))
    allowed = atol + rtol * size + precision(y.dtype)[1]

    def blurred() -> Array:
        motion = 0.25 * abs(gamma[:, 0]) + 8 * ops.total(abs(gamma[:, 1:2]))
        return allowed + ops.minimum(blur, 1e-5) * motion

    return ops.either(blur > 1e-13, blurred, lambda: allowed)


def acceptable(appraisal: Appraisal) -> Scalar:
    """Decide on a step."""
    return (appraisal.error <= 1) & (appraisal.turn <= _TURN_LIMIT)


def accuracy_factor(ops: Backend, s: int, appraisal: Appraisal) -> Scalar:
    """Return the factor on h that would have made a step just accurate enough."""
    factor = _SAFETY * ops.maximum(appraisal.error, 1e-30) ** (-1 / (s + 1))
    room = 1 / ops.maximum(appraisal.turn, 1e-30)
    factor = ops.minimum(factor, _TURN_AIM * room)
    factor = ops.minimum(factor, ops.maximum(_WARY_GROWTH, _WARY_TURN * room))
    return ops.maximum(ops.minimum(factor, MAX_GROWTH), MIN_SHRINK)


def economy_factor(ops: Backend, s: int, appraisal: Appraisal) -> Scalar:
    """Return the factor on h at which conserving energy costs least."""
    error, decay = appraisal.error + 1e-30, appraisal.decay + 1e-30
    low, high = _DECAY_RANGE
    factor = (low / decay) ** 0.75 * error ** (-0.25 / (s + 1))
    least = ops.maximum(_LONG_TURN / (appraisal.turn + 1e-30), MOST_TRIMMING)
    return ops.maximum(ops.minimum(factor, high / decay), least)


def worth_scouting(s: int, appraisal: Appraisal) -> Scalar:
    """Tell whether cost, rather than the tolerance, keeps the steps from growing."""
    error, _, turn, decay = appraisal
    return (turn > _LONG_TURN) & (decay > _DECAY_AIM * error ** (1 / (s + 1)))


def bends_sharply(appraisal: Appraisal) -> Scalar:
    """Tell whether a step's highest coefficients are too large to be noise."""
    return (appraisal.decay > _DECAY_AIM) & (appraisal.turn > 0.5 * _LONG_TURN)


def trimming_factor(ops: Backend, turn: Scalar, decay: Scalar) -> Scalar:
    """Return the factor on h for a step that is too long to be worth solving, or 1."""

    def trimmed() -> Scalar:
        factor = ops.minimum(_DECAY_AIM / (decay + 1e-30), _TURN_AIM / turn)
        return ops.maximum(factor, MOST_TRIMMING)

    costly = (decay > _DECAY_LIMIT) & (turn > 1.5 * _LONG_TURN)
    return ops.either(costly | (turn > _TURN_LIMIT), trimmed, lambda: 1.0)


def quadrature_factor(ops: Backend, k: int, error: Scalar, turn: Scalar) -> Scalar:
    """Return the factor on h at which a quadrature error of order 2k just passes."""
    factor = _SAFETY * ops.maximum(error, 1e-30) ** (-1 / (2 * k))
    # On a short step, an error that passes may be noise, which no length would lower.
    least = ops.select(error <= 1, ops.minimum(_LONG_TURN / (turn + 1e-30), 1.1), 0.0)
    return ops.maximum(ops.maximum(factor, least), 0.5)


def convergence_factor(ops: Backend, rate: Scalar) -> Scalar:
    """Return the factor on h up to which fixed-point iteration stays economical."""
    return ops.maximum(_RATE_AIM / ops.maximum(rate, 1e-30), 0.5)


def is_stiff(ops: Backend, rate: Scalar, accuracy: Scalar, profile: Array) -> Scalar:
    """Tell whether fixed-point iteration, rather than accuracy, limits the step."""
    convergence = convergence_factor(ops, rate)
    limiting = convergence < ops.minimum(1.2, 0.5 * accuracy)
    gentle = ops.either(
        rate > _STIFF_RATE, lambda: bend(ops, profile) < GENTLE, lambda: False
    )
    return limiting | gentle


def after_acceptance(
    ops: Backend,
    pace: Pace,
    length: Scalar,
    factor: Scalar,
    outlook: Scalar,
    profile: Array,
    bold: bool = False,
) -> Pace:
    """Plan the step after one of this `length`, which `factor` would have made ideal.

    Towards a close encounter the ideal step falls from one step to the next, and the
    `outlook`, the defect at the step's start over that at its end, falls below 1.
    Heeding whichever warns more avoids most rejections. Where a mistake is cheap, a
    `bold` plan also lets a good outlook lengthen the step.
    """
    select = ops.select
    ideal = length * factor
    trend = ideal / ops.maximum(pace.ideal, ideal)
    change = ops.maximum(ops.minimum(2.0 if bold else trend, outlook * outlook), 0.4)
    # On a straight step both may be noise, and would only ever shorten the steps.
    straight = (
        bend(ops, profile) * ops.minimum(100 * ops.total(profile), 1.0) < _STRAIGHT
    )
    h = ideal * select(straight, ops.maximum(trend, 0.9), change)
    # A step that a stop cut short says little about the next.
    cut = (length < 0.99 * pace.h) & (factor > 1)
    h = select(cut, ops.maximum(ops.minimum(pace.h, 1e6 * ideal), ideal), h)
    return Pace(h, select(cut, 0.0, ideal))


def land(ops: Backend, t: Scalar, h: Scalar, stop: Scalar) -> Scalar:
    """Return the end of a step of about `h` from `t` that does not pass `stop`."""
    steps = (stop - t) / h
    halfway = ops.select(steps < 2, t + 0.5 * (stop - t), t + h)
    return ops.select(steps <= 1, stop, halfway)


def land_on_grid(
    ops: Backend, t0: Scalar, h: Scalar, t: Scalar, stop: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the end of the next fixed step, on ``t0 + n h``, and its exact length.

    The length is `h` itself for a whole step, although the ends are rounded.
    """
    rounding = 4 * precision(ops.xp.result_type(t))[0] * (abs(t) + abs(t0) + abs(h))
    margin = ops.minimum(SLIVER + rounding / abs(h), 0.5)
    end = t0 + (((t - t0) / h + margin) // 1 + 1) * h
    end = ops.select((stop - end) / h < margin, stop, end)
    return end, ops.select(abs(end - t - h) <= rounding, h, end - t)


def first_step(
    ops: Backend, y: Array, slope: Array, allowed: Array, span: Scalar
) -> Scalar:
    """Guess a first step from the state and its slope, in any units of t and y."""
    tiny = precision(y.dtype)[1]
    size = abs(y) + allowed
    # A component that starts at zero says nothing about the time scale.
    size = ops.xp.where(y == 0, ops.xp.maximum(size, ops.largest(abs(y))), size)
    speed = ops.largest(abs(slope) / (size + tiny))
    h = ops.minimum(0.1 / (speed + tiny), 1e-2 * span)
    return ops.select((speed > 0) & (ops.largest(abs(y)) > 0), h, 1e-5 * span)
