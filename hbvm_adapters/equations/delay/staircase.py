"""The jumps of a history that looks its values up in a table, and is not traced."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...backends import Array
from .history import History

# A staircase is flat over this part of the window, at nearly all of these few times.
_TREAD = 2.0**-24
_PROBES = (np.arange(1, 9) * 0.6180339887498949) % 1
# The grid is refined until most of its cells are flat, but no further than this.
_COARSEST, _FINEST = 2**6, 2**17


def staircase_jumps(history: History, start: float, end: float) -> Array:
    """Locate the jumps between two times, if the history is piecewise constant.

    That takes 50 calls for each, where the steps would take several hundred. A jump
    that is missed here is left to them.
    """
    source = history.source
    if callable(source) and start < end:
        # The history need not be defined between the times that are read.
        with contextlib.suppress(Exception):
            return _jumps(lambda t: np.asarray(source(t)).tobytes(), start, end)
    return np.empty(0)


def _jumps(value: Callable[[float], bytes], start: float, end: float) -> Array:
    length = end - start
    probes = (start + length * _PROBES).tolist()
    values = [value(t) for t in probes]
    flat = (
        value(t + _TREAD * length) == x for t, x in zip(probes, values, strict=True)
    )
    if len(set(values)) < 2 or sum(flat) < len(probes) - 1:
        return np.empty(0)
    cells = _COARSEST
    while True:
        grid = np.linspace(start, np.nextafter(end, start), cells + 1).tolist()
        values = list(map(value, grid))
        changes = [i for i in range(cells) if values[i] != values[i + 1]]
        if 2 * len(changes) < cells:
            break
        if (cells := 4 * cells) > _FINEST:
            return np.empty(0)
    jumps, resolution = [], np.spacing(max(abs(start), abs(end)))
    for i in changes:
        low, high = grid[i : i + 2]
        while high - low > resolution:
            middle = 0.5 * (low + high)
            low, high = (middle, high) if value(middle) == values[i] else (low, middle)
        jumps.append(high)
    return np.array(jumps)
