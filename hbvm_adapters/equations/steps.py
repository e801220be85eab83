"""What one call of the loop has to show."""

from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..engine.partition import Partition
from ..engine.state import Position
from .output import Step


class Refinement(NamedTuple):
    """What `refined` needs besides a step."""

    partition: Partition | None
    atol: Array


class Steps(NamedTuple):
    """Steps that follow one another. `t` and `y` include the end of the last.

    The first five fields are lists or arrays, with the steps along their first axis.
    `refinement` is None unless the ends of the steps are exact to round-off. Machine
    code also tells how many `switches` the run has had by the end of each.
    """

    t: list[float]
    t_low: Array
    h: Array
    y: Array
    gamma: Array
    compiled: bool = False
    refinement: Refinement | None = None
    switches: Array = None

    @classmethod
    def between(cls, before: Position, after: Position) -> "Steps":
        """Return the one step from `before` to `after`."""
        ends, states = [before.t, after.t], [before.y, after.y]
        return cls(ends, [before.t_low], [after.h], states, [after.gamma])

    def select(self, rows: Array) -> tuple[Array, ...]:
        """Return t, the end, h, y, the end's y and gamma of some steps, as arrays."""
        t, h, y, gamma = map(np.asarray, (self.t, self.h, self.y, self.gamma))
        return t[rows], t[rows + 1], h[rows], y[rows], y[rows + 1], gamma[rows]

    def step(self, i: int, gamma: Array = None) -> Step:
        """Return one of the steps, with other coefficients if they are given."""
        t, y = self.t, self.y
        gamma = self.gamma[i] if gamma is None else gamma
        return Step(
            t[i],
            float(self.t_low[i]),
            t[i + 1],
            float(self.h[i]),
            y[i],
            y[i + 1],
            gamma,
        )
