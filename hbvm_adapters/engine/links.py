"""Components whose slope is a multiple of another component, as in q' = p / m.

Plain fixed-point iteration passes a correction from p to q only in the next sweep, so
on a mechanical system it wastes every other one. Passing it on at once squares the
rate of convergence. A wrong link can slow the iteration, but cannot change its limit.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from .iterations import Iteration
from .method import Method
from .sizes import precision


class Links(NamedTuple):
    """The slope of component i is ``gain[i] * y[source[i]]``, unless its gain is 0."""

    source: Array
    gain: Array


def find_links(ops: Backend, slopes: Callable[[Array], Array], y: Array) -> Links:
    """Find the links of `slopes`, from its values at three states close to `y`."""
    xp = ops.xp
    eps, tiny = precision(y.dtype)
    # Give each component a different pattern of changes, and see where it reappears.
    index = xp.arange(1, len(y) + 1, dtype=y.dtype)
    marks = eps**0.25 * index / len(y)
    pattern = xp.stack([0 * marks, marks, eps**0.25 * xp.sin(index * index)], axis=1)
    small = eps**0.5 * ops.largest(abs(y)) + tiny**0.25
    states = xp.where(y == 0, small, y)[:, None] * (1 + pattern)
    values = slopes(states)
    found = (values[:, 1] / values[:, 0] - 1) * (len(y) / eps**0.25)
    source = xp.clip(xp.round(xp.nan_to_num(found)), 1, len(y)).astype(int) - 1
    gains = values / states[source]
    steady = abs(gains - gains[:, :1]).max(axis=1) < 8 * eps * abs(gains[:, 0])
    return Links(
        source, xp.where(steady & (source != xp.arange(len(y))), gains[:, 0], 0)
    )


def confirm(
    ops: Backend, links: Links, h: Scalar, states: Array, slopes: Array
) -> Links:
    """Drop the links that a step's stage `states` and `slopes` contradict."""
    miss = slopes - (h * links.gain)[:, None] * states.take(links.source, 0)
    holds = ops.total(abs(miss)) <= 0.1 * ops.total(abs(slopes))
    return Links(links.source, ops.xp.where(holds, links.gain, 0))


def linked(ops: Backend, method: Method, source: Array, gain: Array) -> Iteration:
    """Return fixed-point iteration that follows links; `gain` includes the factor h."""
    XT = ops.constant(method.X.T, gain)
    gains = ops.columns(gain, method.s)
    return Iteration(lambda r: r + gains * ops.dot(r, XT).take(source, 0, mode="clip"))
