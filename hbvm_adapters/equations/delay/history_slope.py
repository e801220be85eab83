"""The derivative of a history that is given without one."""

import bisect
import contextlib
import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...backends import Array, numpy_ops
from ...engine.bracket import End, narrow
from .history import History

_DEGREE = 20
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
# The last coefficients that count as noise, against the history's size: that of
# doubles, of a formula that cancels, and of single precision.
_NOISE_LEVELS = (4e-15, 1e-12, 1e-6)
# Each corner takes about 20.
_MOST_HALVINGS = 2000
# A piece this short against the whole is next to a corner.
_NARROW = 2.0**-24


class _Piece(NamedTuple):
    start: float
    end: float
    slope: Array


class _TooRough(Exception):
    """The history cannot be fitted to this level of noise."""


class NumericalSlope:
    """Differentiates Chebyshev interpolants of a history, which end on its corners.

    Parameters
    ----------
    history : History
    start, end : float
        The times between which it is known to be defined.
    scale : float
        How far to reach back if those are one.

    Attributes
    ----------
    corners : list of float
        Those found so far, for the caller to take.
    smooth : list of tuple
        Likewise, the start and the width of each piece on which it is smooth.
    """

    def __init__(
        self, history: History, start: float, end: float, scale: float
    ) -> None:
        self.history, self._start, self._scale = history, start, scale
        self._pieces: list[_Piece] = []
        self._starts: list[float] = []
        self.corners: list[float] = []
        self.smooth: list[tuple[float, float]] = []
        # The history may jump at its very end.
        self._covered = self._end = math.nextafter(end, -math.inf)

    def __call__(self, t: float) -> Array:
        """Return the derivative at `t`."""
        if t < self._covered or not self._pieces:
            self._reach_back(min(t, self._start))
        start, end, slope = self._pieces[max(bisect.bisect(self._starts, t) - 1, 0)]
        x = min(max((2 * t - start - end) / (end - start), -1.0), 1.0)
        return np.cos(np.arange(_DEGREE) * math.acos(x)).dot(slope)

    def _reach_back(self, t: float) -> None:
        covered = self._covered
        ample = covered - max(self._end - covered, 0.01 * self._scale)
        if ample < t:
            # A variable delay creeps back, but the history may not go much further.
            with contextlib.suppress(Exception):
                return self._cover(ample)
        return self._cover(t if t < covered else ample)

    def _cover(self, start: float) -> None:
        end = self._covered
        # Late in time, rounding hides a corner from much wider pieces.
        width = min(2**15 * math.ulp(max(-start, end)), 0.01 * (end - start))
        width = max(_NARROW * (end - start), width)
        for noise in _NOISE_LEVELS:
            with contextlib.suppress(_TooRough):
                pieces = self._fitted(start, end, noise, width)
                corners = [
                    self._located(*x, start, end) for x in _corners(pieces, width)
                ]
                if corners:
                    edges = itertools.pairwise([start, *itertools.chain(*corners), end])
                    sides = [(a, b) for a, b in list(edges)[::2] if a < b]
                    pieces = [
                        x for side in sides for x in self._fitted(*side, noise, 0.0)
                    ]
                self._pieces, self._covered = pieces + self._pieces, start
                self._starts = [piece.start for piece in self._pieces]
                self.corners += [high for _, high in corners if start < high < end]
                if noise < _NOISE_LEVELS[-1]:
                    self.smooth += [(x.start, x.end - x.start) for x in pieces]
                return
        raise ValueError(
            f"`history` is too rough between t = {start!r} and {end!r} for its "
            "derivative to be found. Pass `history_slope`."
        )

    def _located(
        self, low: float, high: float, start: float, end: float
    ) -> tuple[float, float]:
        """Narrow a corner to rounding, by the lines on its two sides."""
        times = np.array([2 * low - high, low, high, 2 * high - low])
        if times[0] < start or times[-1] > end:
            return low, high
        values = self.history.rows(times)
        rates = np.diff(values, axis=0)[::2] / np.diff(times)[::2, None]

        def side(t: float) -> End:
            lines = values[1:3] + rates * (t - times[1:3, None])
            left, right = abs(self.history(t) - lines).sum(axis=1)
            return End(t, 1.0 if left < right else -1.0)

        resolution = 0.5 * math.ulp(max(-start, end))
        low, beyond = narrow(
            numpy_ops, side, End(low, 1.0), End(high, -1.0), resolution
        )
        return low, beyond.at

    def _fitted(
        self, start: float, end: float, noise: float, finest: float
    ) -> list[_Piece]:
        """Halve an interval until each part is fitted to the noise, or `finest`."""
        pieces, pending, size = [], [(start, end)], 0.0
        finest = max(finest, 64 * math.ulp(max(-start, end)))
        for _ in range(2 * _MOST_HALVINGS):
            a, b = pending.pop()
            times = np.clip(0.5 * (a + b) + 0.5 * (b - a) * _NODES, a, b)
            values = self.history.rows(times)
            size = np.maximum(size, abs(values).max(axis=0))
            series = _interpolation().dot(values - values[0])
            # The times are rounded too.
            blur = math.ulp(max(-a, b)) / (b - a) * abs(series[1:]).sum(axis=0)
            settled = abs(series[-4:]).max(axis=0) <= noise * size + blur
            if settled.all() or b - a <= finest:
                pieces.append(_Piece(a, b, chebyshev.chebder(series) * (2 / (b - a))))
            else:
                pending += [(0.5 * (a + b), b), (a, 0.5 * (a + b))]
            if not pending:
                return pieces
        raise _TooRough


def _corners(pieces: list[_Piece], longest: float) -> list[tuple[float, float]]:
    """Bracket a corner in each run of narrow pieces, by the narrowest."""
    found = []
    for is_narrow, run in itertools.groupby(
        pieces, lambda x: x.end - x.start <= longest
    ):
        if is_narrow:
            widths = [(x.end - x.start, x) for x in run]
            least = min(width for width, _ in widths)
            inner = [x for width, x in widths if width < 1.5 * least]
            found.append((inner[0].start, inner[-1].end))
    return found


@cache
def _interpolation() -> Array:
    return np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


def slope_of(
    history: History, y0: Array, start: float, end: float, scale: float
) -> History:
    """Return the derivative of a history. The times are as in `NumericalSlope`."""
    varies = callable(history.source)
    source = NumericalSlope(history, start, end, scale) if varies else np.zeros_like(y0)
    return History("history_slope", source, y0, history.precise)
