"""The error test of a solved step, and what it says about the length of the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from .error import Checks, local_error
from .iterations import Linear
from .sizes import Sizes, precision

# Errors this far below the tolerance may be noise, unless they are far above rounding.
_NEGLIGIBLE = 1e-5


class Appraisal(NamedTuple):
    """What the step-size controller needs to know about a step.

    Attributes
    ----------
    error : float
        The largest error, relative to the tolerance.
    outlook : float
        The error at the start over that at the end: below 1, things are getting harder.
    turn : float
        The angle through which the solution's main oscillation turns.
    decay : float
        The factor by which the coefficients fall from one degree to the next.
    """

    error: Scalar
    outlook: Scalar
    turn: Scalar = 0.0
    decay: Scalar = 0.0


def appraise(
    ops: Backend,
    checks: Checks,
    gamma: Array,
    sizes: Sizes,
    slopes: Sequence[Array],
    smooth: Linear | None,
    slack: Array | None,
    allowed: Array,
    atol: Array | None,
) -> Appraisal:
    """Compare the `local_error` of a step with the `allowed` one.

    If `atol` is given, also measure the shape of movements that are not far below it.
    That needs s >= 4.
    """
    errors, ends = local_error(ops, checks, gamma, sizes, slopes, smooth, slack)
    inverse = ops.xp.reciprocal(allowed)
    error = ops.largest(errors * inverse)
    error = ops.select(error >= 0, error, np.inf)
    start, end = ops.scalars(ops.blend(inverse, ends))
    noise = _NEGLIGIBLE
    if slack is None:
        eps, tiny = precision(gamma.dtype)
        noise = ops.minimum(
            noise, 1e3 * eps * ops.largest(sizes.scale * inverse) + tiny
        )
    outlook = (start + noise) / (end + noise)
    if atol is None:
        return Appraisal(error, outlook)
    return Appraisal(error, outlook, *shape(ops, sizes.significant, sizes.scale + atol))


def shape(ops: Backend, coefficients: Array, scale: Array) -> tuple[Scalar, Scalar]:
    """Return the `turn` and the `decay` of absolute coefficients, for s >= 4."""
    g = ops.scalars(ops.blend(ops.xp.reciprocal(scale), coefficients))
    motion = g[0] + g[1]
    # The constants make this exact, at any phase, for a sinusoid that turns by pi.
    turn = np.pi * ((g[2] + 4 * g[3]) / (0.48 * motion + 1e-4)) ** 0.5
    return turn, ((g[-2] + g[-1]) / ops.maximum(motion, 1.0)) ** (1 / (len(g) - 2))
