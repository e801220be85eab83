"""Fixed numbers with no order in them, for probing a function or a matrix."""

import numpy as np

from ..backends import Array, Backend
from .method import GOLDEN_RATIO
from .sizes import precision


def irregular(ops: Backend, like: Array) -> Array:
    """Return a vector in (-1, 1) that no symmetry of a problem is likely to cancel."""
    return ops.constant(_scatter(ops.index(like) + 1), like)


def directions(ops: Backend, like: Array, count: int) -> Array:
    """Return `count` such vectors, as columns."""
    index = count * ops.index(like)[:, None] + np.arange(count)[None]
    return ops.constant(_scatter(index), like)


def shaken(ops: Backend, states: Array) -> Array:
    """Change each entry of `states` by a few units of round-off."""
    pattern = directions(ops, states, states.shape[1])
    return states * (1 + 3.5 * precision(states.dtype)[0] * pattern)


def _scatter(index: Array) -> Array:
    return 2 * ((GOLDEN_RATIO * index * index + 0.5) % 1.0) - 1
