"""Second opinions on an implicit solve, where the size of its updates can mislead."""

import numpy as np

from ..backends import Array, Backend, Scalar
from .equation import Equation, Linear
from .iterations import Iteration
from .method import Method
from .patterns import irregular, shaken
from .sizes import magnitude, precision
from .solve import Solution
from .span import Span

# A Jacobian can hide an error only if h |λ| ζ is about this large or more.
_MASKING_STIFFNESS = 30.0
# A displacement that has shrunk to this fraction is one that the iteration sees.
_GONE = 0.05


def reconsidered(
    ops: Backend,
    method: Method,
    equation: Equation,
    span: Span,
    solution: Solution,
    iteration: Iteration,
    stiffness: Scalar,
) -> Scalar:
    """Tell whether a solve has converged. `stiffness` is the spectral radius of hJ."""
    ending, (correct, error_filter, _) = solution.convergence, iteration
    assert correct is not None and error_filter is not None
    converged = ops.branch(
        ending.stalled & ending.finite & ops.negate(ending.converged),
        lambda: _rounding_explains(ops, method, equation, span, solution, correct),
        lambda: ending.converged,
    )
    masked = ops.branch(
        converged & (stiffness * method.zeta > _MASKING_STIFFNESS),
        lambda: _is_masked(ops, method, equation, span, solution.gamma, error_filter),
        lambda: False,
    )
    return converged & ops.negate(masked)


def _rounding_explains(
    ops: Backend,
    method: Method,
    equation: Equation,
    span: Span,
    solution: Solution,
    correct: Linear,
) -> Scalar:
    """Tell whether a stalled iteration's updates are what rounding its stages causes.

    In a stiff spring, the rounding error of a position is a large force.
    """
    y, gamma, field = span.y, solution.gamma, equation.field(span, method.nodes)
    stages = y[:, None] + ops.dot(gamma, ops.constant(method.integrate.high, y))
    change = field(shaken(ops, stages), gamma) - field(stages, gamma)
    change = correct(ops.dot(change, ops.constant(method.project.high, y)))
    noise = ops.total(abs(change)) + precision(y.dtype)[0] * magnitude(ops, y, gamma)
    return ops.largest(solution.update - 4 * noise[:, None]) <= 0


def _is_masked(
    ops: Backend,
    method: Method,
    equation: Equation,
    span: Span,
    gamma: Array,
    error_filter: Linear,
) -> Scalar:
    """Tell whether the Jacobian is far stiffer than the slope at the outer stages.

    If so, it shrinks both the updates and the error estimate in some direction, and a
    wrong polynomial looks converged and accurate. Such a direction is one that the
    iteration leaves alone, so a few sweeps on a small displacement bring it out.

    They also show a stiff mode that has changed sign. The step has then passed on to an
    unstable branch, which damping would go on following.
    """
    y = span.y
    eps, tiny = precision(y.dtype)
    outer = [method.nodes.argmin(), method.nodes.argmax()]
    field = equation.field(span, np.tile(method.nodes[outer], 2))
    basis = ops.constant(method.integrate.high[:, outer], y)
    stages = y[:, None] + ops.dot(gamma, basis)
    scale = magnitude(ops, y, gamma)
    unit = (eps**0.4 * (scale + eps**0.5 * ops.largest(scale)) + tiny)[:, None]

    def sweep(state: tuple) -> tuple:
        before, _, count = state
        both = ops.xp.concatenate([stages + before * unit, stages], axis=1)
        slopes = field(both, gamma)
        residual = before * unit - method.zeta * (slopes[:, :2] - slopes[:, 2:])
        return before - error_filter(residual) / unit, before, count + 1

    def proceed(state: tuple) -> Scalar:
        return (state[2] < 3) & (ops.largest(abs(state[0])) > _GONE)

    pattern = ops.zeros(y, 2) + (1 + 0.5 * irregular(ops, y))[:, None]
    after, before, _ = ops.loop(proceed, sweep, (pattern, pattern, 0.0))

    def lasts(stage: int) -> Scalar:
        left = ops.largest(abs(after[:, stage]))
        return (left > _GONE) & (left > 0.9 * ops.largest(abs(before[:, stage])))

    return lasts(0) | lasts(1)
