"""Step-size control."""

import math
from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from .appraisal import Appraisal
from .sizes import bend, precision

# The usual bounds and safety factor (Hairer, Nørsett and Wanner, section II.4).
_MAX_GROWTH = 10.0
MIN_SHRINK = 0.1
_SAFETY = 0.85
# The rate of convergence is proportional to h, so this takes it from 1 to near 0.3.
DIVERGED_SHRINK = 0.4

# Events are seen only as sign changes between steps, so a step must advance an
# oscillation by less than pi. At a tight tolerance, other solvers' steps are so short
# that users count on more: then it is less than a third of a period.
_PHASE_TARGETS = (2.5, 1.95)
_TIGHT = 1e-9
_PHASE_EXCESS = 1.18
# A step that advances this far is as long as the solution's own time scale. The next
# one may meet something new, so it grows slowly.
_LONG_PHASE = 1.4
_SLOW_GROWTH = 1.35

# An error of order 2k is so steep in h that a margin of 8% is a factor of 14 at k = 16.
_QUADRATURE_SAFETY = 0.92

# Beyond this rate of convergence, two shorter steps cost less than one.
_RATE_TARGET = 0.3
# Newton's rate is proportional to h² instead.
_NEWTON_RATE_TARGET = 0.1
# On a step that bends less than a radian of a sine, the solution's own motion cannot
# slow the iteration to this rate. Stiffness does.
_STIFF_RATE = 0.07
GENTLE = 0.02
# On a step that bends less than this, the defect is mostly noise.
_STRAIGHT = 2e-3

ITERATION_TOL = 2e-3
"""Where energy is not conserved, iterate until this part of the tolerance is left."""


class Controller(NamedTuple):
    """The state of the controller; all lengths are unsigned.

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
    The work depends little on s near its best value, and each s takes a compilation.
    """
    digits = -math.log10(rtol)
    if conserve:
        return 10 if digits < 3.5 else 12
    return 5 if digits < 4.5 else 8 if digits < 10.5 else 10


def error_scale(rtol: Array, atol: Array, y: Array) -> Array:
    """Return the error that each component may have at a state. It is never 0."""
    return atol + rtol * abs(y) + precision(y.dtype)[1]


def tolerance(
    ops: Backend, rtol: Array, atol: Array, y: Array, gamma: Array, lateness: Scalar
) -> Array:
    """Return the error that each component may have in a step.

    `lateness` is t in units of the step. No step size can remove the error that comes
    from rounding the stage times.
    """
    eps = precision(y.dtype)[0]
    size = ops.xp.maximum(abs(y), abs(y + gamma[:, 0]))
    allowed = error_scale(rtol, atol, size)
    spacing = 0.7 * eps * abs(lateness)

    def blurred() -> Array:
        motion = 0.25 * abs(gamma[:, 0])
        if gamma.shape[1] > 1:
            motion = motion + 8 * abs(gamma[:, 1])
        return allowed + ops.minimum(spacing, 1e-5) * motion

    return ops.either(spacing > 1e-13, blurred, lambda: allowed)


def phase_target(rtol: float) -> float:
    """Return the angle through which a step should advance an oscillation."""
    return _PHASE_TARGETS[bool(rtol <= _TIGHT)]


def acceptable(appraisal: Appraisal, target: Scalar) -> Scalar:
    """Decide on a step, given the `phase_target`, which may be infinite."""
    return (appraisal.error <= 1) & (appraisal.phase_advance <= _PHASE_EXCESS * target)


def error_factor(ops: Backend, s: int, error: Scalar) -> Scalar:
    """Return the factor on h at which the error would just pass."""
    return _SAFETY * ops.maximum(error, 1e-30) ** (-1 / (s + 1))


def accuracy_factor(
    ops: Backend, s: int, appraisal: Appraisal, target: Scalar
) -> Scalar:
    """Return the factor on h that would have made a step just accurate enough."""
    factor = error_factor(ops, s, appraisal.error)
    room = 1 / ops.maximum(appraisal.phase_advance, 1e-30)
    factor = ops.minimum(factor, target * room)
    factor = ops.minimum(factor, ops.maximum(_SLOW_GROWTH, _LONG_PHASE * room))
    return ops.select(factor > MIN_SHRINK, ops.minimum(factor, _MAX_GROWTH), MIN_SHRINK)


def quadrature_factor(ops: Backend, k: int, error: Scalar) -> Scalar:
    """Return the factor on h at which a quadrature error of order 2k just passes."""
    factor = _QUADRATURE_SAFETY * ops.maximum(error, 1e-30) ** (-1 / (2 * k))
    return ops.maximum(factor, 0.5)


def convergence_factor(ops: Backend, rate: Scalar, newton: bool = False) -> Scalar:
    """Return the factor on h up to which an iteration stays economical."""
    rate = ops.maximum(rate, 1e-30)
    factor = (_NEWTON_RATE_TARGET / rate) ** 0.5 if newton else _RATE_TARGET / rate
    return ops.maximum(factor, 0.5)


def is_stiff(ops: Backend, rate: Scalar, accuracy: Scalar, profile: Array) -> Scalar:
    """Tell whether fixed-point iteration, rather than accuracy, limits the step."""
    convergence = convergence_factor(ops, rate)
    limiting = convergence < ops.minimum(1.2, 0.5 * accuracy)
    gentle = ops.either(
        rate > _STIFF_RATE, lambda: bend(ops, profile) < GENTLE, lambda: False
    )
    return limiting | gentle


def is_easy(ops: Backend, rate: Scalar, profile: Array) -> Scalar:
    """Tell whether fixed-point iteration would do well at this `rate`.

    The margin from `is_stiff` keeps the choice from going back and forth.
    """
    limit = ops.select(bend(ops, profile) < GENTLE, _STIFF_RATE, _RATE_TARGET)
    return rate < 0.7 * limit


def after_acceptance(
    ops: Backend,
    old: Controller,
    length: Scalar,
    factor: Scalar,
    forecast: Scalar,
    profile: Array,
) -> Controller:
    """Plan the step after one of this `length`, which `factor` would have made ideal.

    Towards a close encounter the ideal step falls from one step to the next, which is
    what Gustafsson's predictive controller heeds. The `forecast`, a factor on h from
    the growth of the defect, shows the same within a single step. Heeding
    whichever warns more avoids most rejections.
    """
    select = ops.select
    ideal = length * factor
    trend = ideal / ops.maximum(old.ideal, ideal)
    change = ops.maximum(ops.minimum(trend, forecast / factor), 0.4)
    # On a straight step both may be noise, and would only ever shorten the steps.
    motion = ops.minimum(100 * ops.total(profile), 1.0)
    straight = bend(ops, profile) * motion < _STRAIGHT
    h = ideal * select(straight, ops.maximum(trend, 0.9), change)
    # A step that a stop cut short says little about the next.
    cut = (length < 0.99 * old.h) & (factor > 1)
    h = select(cut, ops.maximum(ops.minimum(old.h, 1e6 * ideal), ideal), h)
    return Controller(h, select(cut, 0.0, ideal))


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
    return ops.select((speed > 0) & (ops.largest(abs(y)) > 0), h, 1e-3 * span)
