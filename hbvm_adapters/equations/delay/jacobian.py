"""The slope's dependence on what its short delays read, on any back end."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple, TypeAlias

from ...backends import Array, Backend, Scalar
from ...engine.patterns import irregular

SHORT = 0.5
"""Newton's matrix takes in the delays that are shorter than this part of the step."""


class Band(NamedTuple):
    """The delays from `low` up to but not including `high`.

    To differentiate the slope in what they read, that is shifted. With `moment`, each
    shift is multiplied by the delay's fraction of `high`.
    """

    low: Scalar = 0.0
    high: Scalar = 0.0
    moment: Scalar = 0.0

    def shifted(self, ops: Backend, value: Array, lag: Array, shift: Array) -> Array:
        """Return what is read, given the true `value`."""
        where, high = ops.xp.where, self.high
        weight = where(self.moment != 0, lag / where(high > 0, high, 1), 1)
        return where((lag >= self.low) & (lag < high), value + weight * shift, value)


Shifted: TypeAlias = Callable[[Band, Array], Array]
"""Gives the slopes at one point, with what a band reads shifted by each column."""


def effective_delay(
    ops: Backend, slopes: Shifted, band: Band, steps: Array
) -> tuple[Scalar, Scalar]:
    """Tell whether the slope reads any delay of a band, and return their weighted mean.

    `steps` are the increments of finite differences.
    """
    shift = (steps * irregular(ops, steps))[:, None]
    base = slopes(band, 0 * shift)[:, 0]
    weight, moment = (
        ops.total(abs((slopes(band._replace(moment=x), shift)[:, 0] - base) / steps))
        for x in (0.0, 1.0)
    )
    matters = (weight > 0) & (weight + moment < inf)
    fraction = ops.select(matters, moment, 0.0) / ops.select(matters, weight, 1.0)
    return matters, band.high * ops.minimum(fraction, 1.0)
