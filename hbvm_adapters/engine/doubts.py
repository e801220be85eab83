"""Second opinions on a solve, for when the size of its updates can mislead."""

import numpy as np

from ..backends import Array, Backend, Scalar
from .iterations import Linear, irregular
from .method import Method
from .sizes import magnitude, precision
from .solve import Field, Solution

# A Jacobian can hide an error only if h |λ| ζ is about this large or more.
MASKING_STIFFNESS = 30.0


def shaken(ops: Backend, states: Array) -> Array:
    """Change each entry of `states` by about its rounding error, in no pattern."""
    index = ops.xp.arange(states.size, dtype=states.dtype).reshape(states.shape)
    spread = 0.6180339887498949 * index * index
    pattern = spread - ops.xp.round(spread)
    return states * (1 + 7 * precision(states.dtype)[0] * pattern)


def rounding_explains(
    ops: Backend,
    method: Method,
    field: Field,
    y: Array,
    solution: Solution,
    correct: Linear | None,
) -> Scalar:
    """Tell whether a stalled iteration's updates are what rounding its stages causes.

    In a stiff spring, the rounding error of a position is a large force.
    """
    gamma = solution.gamma
    stages = y[:, None] + ops.dot(gamma, ops.constant(method.integrate.high, y))
    change = field(shaken(ops, stages), gamma) - field(stages, gamma)
    change = ops.dot(change, ops.constant(method.project.high, y))
    noise = ops.total(abs(change if correct is None else correct(change)))
    noise = noise + precision(y.dtype)[0] * magnitude(ops, y, gamma)
    return ops.largest(solution.update - 4 * noise[:, None]) <= 0


def outer_nodes(method: Method) -> Array:
    """Return the nodes to which the field of `is_masked` must be bound."""
    return np.tile([method.nodes.min(), method.nodes.max()], 2)


def is_masked(
    ops: Backend, method: Method, field: Field, y: Array, gamma: Array, smooth: Linear
) -> Scalar:
    """Tell whether the Jacobian is far stiffer than the slope at the outer stages.

    If so, it shrinks both the updates and the error estimate in some direction, and a
    wrong polynomial looks converged and accurate. Such a direction is one that the
    iteration leaves alone, so two sweeps on a small displacement bring it out.
    """
    xp = ops.xp
    eps, tiny = precision(y.dtype)
    outer = [method.nodes.argmin(), method.nodes.argmax()]
    stages = y[:, None] + ops.dot(
        gamma, ops.constant(method.integrate.high[:, outer], y)
    )
    scale = magnitude(ops, y, gamma)
    unit = (eps**0.4 * (scale + eps**0.5 * ops.largest(scale)) + tiny)[:, None]

    def sweep(state: tuple) -> tuple:
        error, count, _, _ = state
        slopes = field(xp.concatenate([stages + error * unit, stages], axis=1), gamma)
        removed = (
            smooth(error * unit - method.zeta * (slopes[:, :2] - slopes[:, 2:])) / unit
        )
        error = error - removed
        return error, count + 1, ops.largest(abs(error)), ops.largest(abs(removed))

    def proceed(state: tuple) -> Scalar:
        return (state[1] < 3) & (state[2] > 0.05)

    pattern = 1 + 0.5 * irregular(len(y))[:, None].repeat(2, 1)
    start = xp.asarray(ops.constant(pattern, y)), 0, 1.0, 1.0
    _, _, left, removed = ops.loop(proceed, sweep, start)
    return (left > 0.05) & (removed < 0.1 * left)
