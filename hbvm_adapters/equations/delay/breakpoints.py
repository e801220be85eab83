"""The times at which delays carry a discontinuity forward.

A discontinuity has an order: the derivative of the solution that jumps. Each pass
through a delay raises it by one, unless the delay is neutral.
"""

import heapq
import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from ...backends import Array, Backend, Scalar, numpy_ops

# Follow one discontinuity to at most this many breakpoints, or once through each delay.
# Later ones are mild, and left to the error control.
_MOST_PROPAGATED = 64
# Breakpoints within this many units of round-off are the same one.
ROUNDING = 32
# More delays than this are a network's, or the nodes of a distributed delay.
MANY = 16
# The steps that may be spent among their breakpoints before the count says anything.
_TRIAL_STEPS = 8
# Neutral delays make breakpoints without end, so they are listed this many at a time.
_LISTED = 64
# Each pass through another delay starts one more such chain, so few are followed.
_NEUTRAL_DEPTH = 2
_MARGIN = 0.5 * ROUNDING * float(np.finfo(float).eps)


@lru_cache(maxsize=64)
def propagation(delays: int, depth: int) -> Array:
    """Count the passes through each delay on the way to each breakpoint.

    The result has shape (breakpoints, delays), and is sorted by the total count.
    """
    depth = _affordable(delays, depth)
    counts = [
        np.bincount(path, minlength=delays)
        for passes in range(1, depth + 1)
        for path in combinations_with_replacement(range(delays), passes)
    ]
    return np.array(counts, dtype=int).reshape(len(counts), delays)


def _affordable(delays: int, depth: int) -> int:
    while depth > 1 and math.comb(delays + depth, depth) - 1 > _MOST_PROPAGATED:
        depth -= 1
    return depth


def highest_order(s: int) -> int:
    """Return the highest order of discontinuity that a polynomial of degree s feels."""
    return s + 1


def margin(ops: Backend, t0: Scalar, t: Scalar) -> Scalar:
    """Return the distance within which two breakpoints near `t` are the same."""
    return _MARGIN * ops.maximum(abs(t), abs(t0))


def first_stop(
    ops: Backend, stops: Array, t0: Scalar, t: Scalar, t_end: Scalar
) -> Scalar:
    """Return the first of `stops` after `t`, or `t_end`. The last stop is infinite."""
    stop = stops[ops.search(stops, t + margin(ops, t0, t))]
    return ops.select(stop + margin(ops, t0, stop) < t_end, stop, t_end)


class Breakpoints:
    """The discontinuities of one run, and what constant delays make of them.

    Attributes
    ----------
    times, orders : ndarray
        In order of time, passed or not. The last time is infinite.
    highest : int
        The highest order that is stepped onto.
    """

    def __init__(
        self,
        t0: float,
        highest: int,
        delays: Sequence[float] = (),
        neutral: Sequence[float] = (),
    ) -> None:
        self._t0, self.highest = t0, highest
        self._delays = sorted(set(delays) - {0.0})
        self._neutral = sorted(set(neutral) - {0.0}) if highest else []
        self.times, self.orders = np.array([math.inf]), np.zeros(1, int)
        # Those that many delays make, which wait until they prove to be needed.
        self._crowd: list[tuple[Array, Array]] = []
        self._crowd_steps = self._crowd_passed = 0
        self._defers = len(self._delays) > MANY
        # Those that have yet to pass through the delays of a neutral equation.
        self._unlisted: list[tuple[float, int]] = []
        self._sources: list[tuple[float, int]] = []

    def add(self, times: Array, order: int, depth: int | None = None) -> None:
        """Note discontinuities, past or future, and follow them through the delays."""
        times = np.array(times, float, ndmin=1)
        found = [(times, np.full(len(times), order))]
        if self._neutral:
            for t in times.tolist():
                heapq.heappush(self._unlisted, (t, order))
                self._sources.append((t, order))
        else:
            found += self._follow(times, order, depth)
        self._merge(found)

    def learn(self, delays: Sequence[float], t: float) -> None:
        """Add delays that were not known when the discontinuities so far were noted."""
        self._delays = sorted({*self._delays, *delays})
        for time, order in self.passed(t):
            if order < 3 and time > t - max(delays):
                self.add(time, order)

    def passed(self, t: float) -> list[tuple[float, int]]:
        """Return the times and the orders of those up to `t`."""
        count = self.times.searchsorted(t + self.rounding(t), "right")
        times, orders = self.times[:count].tolist(), self.orders[:count].tolist()
        return list(zip(times, orders, strict=True))

    def horizon(self, t: float) -> float:
        """Return a time after `t`, before which `times` is complete."""
        while self._unlisted and self._unlisted[0][0] <= t + self.rounding(t):
            self._list_more()
        return self._unlisted[0][0] if self._unlisted else math.inf

    def fade(self, t: float) -> None:
        """Stop carrying those before `t` through the delays of a neutral equation."""
        self._sources = [source for source in self._sources if source[0] >= t]
        self._unlisted = sorted(self._sources)
        count = self.times.searchsorted(t + self.rounding(t), "right")
        self.times = np.append(self.times[:count], math.inf)
        self.orders = np.append(self.orders[:count], 0)
        for order in {order for _, order in self._sources}:
            times = np.array([time for time, own in self._sources if own == order])
            self._merge([(times, np.full(len(times), order))])

    def note_steps(self, ends: Array) -> None:
        """Step on the breakpoints of many delays once the steps outnumber them.

        Until then, the error control passes them at less cost.
        """
        if not self._crowd:
            return
        times = np.concatenate([times for times, _ in self._crowd])
        self._crowd_passed += int(((times > ends[0]) & (times <= ends[-1])).sum())
        ends = np.asarray(ends[1:])
        self._crowd_steps += int((ends > times.min()).sum())
        if ends[-1] > times.max():
            self._crowd, self._crowd_steps, self._crowd_passed = [], 0, 0
        elif self._crowd_steps > self._crowd_passed + _TRIAL_STEPS:
            self._merge(self._crowd)
            self._crowd, self._defers = [], False

    def forget(self, before: float) -> None:
        """Drop the passed discontinuities that no delay can reach any more."""
        first = self.times.searchsorted(before)
        self.times, self.orders = self.times[first:], self.orders[first:]

    def rounding(self, t: float) -> float:
        """Return the distance within which two breakpoints near `t` are the same."""
        return margin(numpy_ops, self._t0, t)

    def _follow(
        self, times: Array, order: int, depth: int | None
    ) -> list[tuple[Array, Array]]:
        depth = self.highest - order if depth is None else depth
        if depth < 1 or not self._delays:
            return []
        if len(self._delays) > MANY:
            lags, passes = np.array(self._delays), np.ones(len(self._delays), int)
        else:
            counts = propagation(len(self._delays), depth)
            lags, passes = counts.dot(self._delays), counts.sum(axis=1)
        found = (times + lags[:, None]).ravel(), (order + passes).repeat(len(times))
        if not self._defers:
            return [found]
        self._crowd.append(found)
        return []

    def _list_more(self) -> None:
        heap = self._unlisted
        listed: list[tuple[float, int]] = []
        highest = 1 + _affordable(
            len(self._delays), min(self.highest - 1, _NEUTRAL_DEPTH)
        )
        while heap and len(listed) < _LISTED:
            t, order = heapq.heappop(heap)
            near = t + self.rounding(t)
            while heap and heap[0][0] <= near:
                t, order = min((t, order), heapq.heappop(heap), key=lambda x: x[1])
            listed.append((t, order))
            for delay in self._neutral:
                # The slope of a jump in the state has no value, and is left out.
                heapq.heappush(heap, (t + delay, max(order, 1)))
            for delay in self._delays if order < highest else ():
                heapq.heappush(heap, (t + delay, order + 1))
        times, orders = zip(*listed, strict=True)
        self._merge([(np.array(times), np.array(orders))])

    def _merge(self, found: list[tuple[Array, Array]]) -> None:
        earliest = min(times.min(initial=math.inf) for times, _ in found)
        first = max(self.times.searchsorted(earliest) - 1, 0)
        tail = self.times[first:-1], self.orders[first:-1]
        times, orders = map(np.concatenate, zip(tail, *found, strict=True))
        by_time = times.argsort(kind="stable")
        times, orders = times[by_time], orders[by_time]
        near = np.diff(times) <= _MARGIN * np.maximum(abs(times[1:]), abs(self._t0))
        if near.any():
            # Of those that differ by rounding, the sharpest has the time that matters.
            group = np.concatenate([[0], (~near).cumsum()])
            kept = np.lexsort((orders, group))[np.concatenate([[True], ~near])]
            times, orders = times[kept], orders[kept]
        self.times = np.concatenate([self.times[:first], times, [math.inf]])
        self.orders = np.concatenate([self.orders[:first], orders, [0]])
