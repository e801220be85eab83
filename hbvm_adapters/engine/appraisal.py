"""The error test of a solved step, and what it says about the length of the next."""

from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from .attempt import Attempt
from .sizes import precision

# Errors this far below the tolerance may be noise, unless they are far above rounding.
_NEGLIGIBLE = 1e-5


class Appraisal(NamedTuple):
    """What the step-size controller needs to know about a step.

    Attributes
    ----------
    error : float
        The largest error, relative to the tolerance.
    defect_ratio : float
        The defect at the start over that at the end: below 1, errors are growing.
    phase_advance : float
        The angle through which the solution's main oscillation turns.
    """

    error: Scalar
    defect_ratio: Scalar = 1.0
    phase_advance: Scalar = 0.0


def appraise(
    ops: Backend,
    attempt: Attempt,
    errors: Array,
    ends: Array,
    allowed: Array,
    atol: Array | None,
) -> Appraisal:
    """Compare the `local_error` of a step with the `allowed` one.

    If `atol` is given, also measure the phase of movements that are not faint.
    That needs s >= 4.
    """
    sizes = attempt.sizes
    inverse = ops.xp.reciprocal(allowed)
    # An estimate that is only rounding must not steer, or no two runs would agree.
    eps, tiny = precision(errors.dtype)
    error = ops.maximum(ops.largest((errors - eps * sizes.scale) * inverse), 0.0)
    error = ops.select(error >= 0, error, np.inf)
    start, end = ops.scalars(ops.blend(inverse, ends))
    noise = _NEGLIGIBLE
    if attempt.goal.iteration_tol is None:
        rounding = 1e3 * eps * ops.largest(sizes.scale * inverse)
        noise = ops.minimum(noise, rounding + tiny)
    ratio = (start + noise) / (end + noise)
    if atol is None:
        return Appraisal(error, ratio)
    # Only a stiff step gains by leaving out all that is below the tolerance.
    faint = 0.01 * allowed if attempt.error_filter is None else allowed
    moves = ops.xp.maximum(sizes.significant - faint[:, None], 0)
    return Appraisal(error, ratio, phase_advance(ops, moves, sizes.scale + atol))


def phase_advance(ops: Backend, coefficients: Array, scale: Array) -> Scalar:
    """Return the angle of a step's oscillation, from its absolute coefficients."""
    g = ops.scalars(ops.blend(ops.xp.reciprocal(scale), coefficients))
    # The constants make this exact, at any phase, for a sinusoid that advances by pi.
    return np.pi * ((g[2] + 4 * g[3]) / (0.48 * (g[0] + g[1]) + 1e-4)) ** 0.5
