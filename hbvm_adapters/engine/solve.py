"""The equation of a step, ``gamma = f(y + gamma I_sᵀ) Ω P_s``."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..backends import Array, Backend, Scalar
from .iterations import Linear
from .method import Method
from .stopping import Stopping

Field: TypeAlias = Callable[[Array, Array], Array]
"""Maps the stage states (n, m) and the current `gamma` to h times the slopes (n, m).

It may overwrite the states.
"""

Sweep: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Maps `gamma` to the right side of the equation and the slopes it came from."""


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
    ops: Backend, method: Method, field: Field, y: Array, phase: Scalar | None = None
) -> Sweep:
    """Return the right side of the equation of the step that starts at `y`.

    The `phase` picks the rounding of the matrices, which is otherwise the nearest.
    """
    integrate = method.integrate.rounded(ops, phase, y.dtype)
    project = method.project.rounded(ops, phase, y.dtype)
    start = ops.columns(y, method.k)
    dot = ops.dot

    def sweep(gamma: Array) -> tuple[Array, Array]:
        slopes = field(start + dot(gamma, integrate), gamma)
        return dot(slopes, project), slopes

    return sweep


def make_update(
    sweep: Sweep, correct: Linear | None
) -> Callable[[Array], tuple[Array, Array]]:
    """Return a map from `gamma` to its next update, and the slopes behind that."""

    def update(gamma: Array) -> tuple[Array, Array]:
        image, slopes = sweep(gamma)
        return image - gamma if correct is None else correct(image - gamma), slopes

    return update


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
    atol: Array | None = None,
    skip: Scalar = False,
    paired: bool = False,
) -> Solution:
    """Iterate from `guess` to round-off, or to within `slack` of the solution.

    Parameters
    ----------
    correct : callable, optional
        As in `Iteration`.
    kick : float, optional
        From `unbiasing_kick`.
    atol : array, optional
        The absolute tolerance, if known. It tells which components are negligible.
    skip : bool
        Fail at once. Compiled code has no cheaper way to leave a solve out.
    paired : bool
        Look only at every other update, for when looking costs as much as a sweep.
    """
    rule = Stopping(ops, y, guess, slack, max_sweeps, kick, atol, paired)
    improve = make_update(sweep, correct)

    def advance(state: tuple) -> tuple:
        before, gamma, _, _ = state
        if paired:
            gamma = gamma + improve(gamma)[0]
        step, slopes = improve(gamma)
        update = abs(step)
        after = rule.assess(before, update)
        return after, gamma + rule.kicked(step, before, after), slopes, update

    start = rule.start(skip), guess, ops.xp.zeros((len(y), method.k), y.dtype), guess
    progress, gamma, slopes, update = ops.loop(lambda x: x[0][0], advance, start)
    return Solution(gamma, slopes, update, *rule.verdict(progress, gamma, update))
