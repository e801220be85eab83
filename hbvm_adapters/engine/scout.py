"""The first sweeps of a long step, made on few nodes and with no stopping rule.

They give the solve a head start, and show at little cost whether the step is too long.
"""

from functools import lru_cache
from math import inf
from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from . import control
from .appraisal import shape
from .iterations import Linear
from .method import Method, make_method
from .sizes import magnitude
from .solve import Sweep, make_update

MOST_SWEEPS = 4
_BLOW_UP = 10.0


class Rough(NamedTuple):
    """A method with fewer nodes, and the relative `error` that they cause."""

    method: Method
    error: float


class Report(NamedTuple):
    """What the first sweeps show.

    Attributes
    ----------
    gamma : array, shape (n, s)
        A better guess, or the old one if the sweeps diverge.
    factor : float
        The factor by which to shorten the step; 1 if it will do.
    converging : bool
    """

    gamma: Array
    factor: Scalar
    converging: Scalar


@lru_cache(maxsize=256)
def roughened(method: Method) -> Rough:
    """Thin out a method whose nodes just conserve energy."""
    k, s = method.k, method.s
    fewer = max(s, 2 * k // 3)
    # Coefficients reach round-off at degree 2k, and m nodes first mistake 2m - s.
    return Rough(make_method(fewer, s), 1e-16 ** ((2 * fewer - s) / (2 * k)))


def scout(
    ops: Backend,
    rough: Rough,
    sweep: Sweep,
    y: Array,
    guess: Array,
    correct: Linear | None,
    atol: Array,
) -> Report:
    """Improve `guess` by the `sweep` of a rough method."""
    goal = rough.error * ops.largest(abs(guess))
    improve = make_update(sweep, correct)

    def advance(state: tuple) -> tuple:
        _, gamma, first, _, sweeps = state
        step = improve(gamma)[0]
        size, sweeps = ops.largest(abs(step)), sweeps + 1
        going = (goal < size) & (size < _BLOW_UP * first) & (sweeps < MOST_SWEEPS)
        return going, gamma + step, ops.select(sweeps > 1, first, size), size, sweeps

    start = True, guess, inf, inf, 0
    _, gamma, first, last, _ = ops.loop(lambda x: x[0], advance, start)

    def converging() -> Report:
        turn, decay = shape(ops, abs(gamma), magnitude(ops, y, gamma) + atol)
        return Report(gamma, control.trimming_factor(ops, turn, decay), True)

    failed = Report(guess, control.MOST_TRIMMING, False)
    return ops.branch((last <= first) & (last < inf), converging, lambda: failed)
