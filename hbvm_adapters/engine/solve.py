"""The equation of a step, ``gamma = f(y + gamma I_sᵀ) Ω P_s``."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..backends import Array, Backend, Scalar
from .equation import Field, Linear
from .method import Method
from .stopping import Convergence, Goal, Progress, Stopping

Sweep: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Maps `gamma` to the right side of the equation and the slopes it came from."""


class Collocation(NamedTuple):
    """The equation ``gamma = sweep(gamma)`` of a step that starts at `y`."""

    method: Method
    y: Array
    sweep: Sweep


class Solution(NamedTuple):
    """The outcome of iterating on one step.

    Attributes
    ----------
    gamma : array, shape (n, s)
        The last iterate. It solves the equation only if the iteration has converged.
    slopes : array, shape (n, k)
        The slopes of the last sweep.
    update : array, shape (n, s)
        The absolute value of the last update.
    convergence : Convergence
    """

    gamma: Array
    slopes: Array
    update: Array
    convergence: Convergence


class _Iterate(NamedTuple):
    progress: Progress
    gamma: Array
    slopes: Array
    step: Array


def collocation(
    ops: Backend, method: Method, field: Field, y: Array, dither: Scalar | None = None
) -> Collocation:
    """Return the equation of the step that starts at `y`.

    The `dither` picks the rounding of the matrices, which is otherwise the nearest.
    """
    integrate = method.integrate.rounded(ops, dither, y.dtype)
    project = method.project.rounded(ops, dither, y.dtype)
    start = ops.columns(y, method.k)
    dot = ops.dot

    def sweep(gamma: Array) -> tuple[Array, Array]:
        slopes = field(start + dot(gamma, integrate), gamma)
        return dot(slopes, project), slopes

    return Collocation(method, y, sweep)


def solve(
    ops: Backend,
    system: Collocation,
    guess: Array,
    correct: Linear | None,
    goal: Goal,
    momentum: Linear | None = None,
) -> Solution:
    """Iterate from `guess`, with `correct` and `momentum` as in `Iteration`."""
    method, y, sweep = system
    rule = Stopping(ops, y, guess, goal)

    def advance(old: _Iterate) -> _Iterate:
        before, gamma, _, last = old
        image, slopes = sweep(gamma)
        step = image - gamma if correct is None else correct(image - gamma)
        if momentum is not None:
            step = step + momentum(last)
        after = rule.assess(before, abs(step))
        return _Iterate(after, gamma + rule.relaxed(step, before, after), slopes, step)

    start = _Iterate(
        Progress(goal.max_sweeps > 0),
        guess,
        ops.zeros(y, method.k),
        ops.zeros(y, method.s),
    )
    last, gamma, slopes, step = ops.loop(lambda x: x.progress.going, advance, start)
    update = abs(step)
    return Solution(gamma, slopes, update, rule.verdict(last, gamma, update))
