"""The breakpoints that variable delays make, where they read an earlier one."""

from collections import Counter

import numpy as np

from ...backends import Array
from .breakpoints import Breakpoints

# A delay that swings back and forth multiplies them, so mild ones are rationed: this
# many of each order for each jump of the state.
_MOST_MILD = 8


class Crossings:
    """Watches the times that some variable delays read.

    Parameters
    ----------
    breakpoints : Breakpoints
    neutral : ndarray
        For each delay, whether it reads the slope, and so leaves the order as it is.
    highest : int
        The highest order to locate.

    Attributes
    ----------
    times, orders : ndarray
        The breakpoints that are watched.
    highest : int
    sharp : int
        The highest order that is not rationed.
    """

    sharp = 2

    def __init__(self, breakpoints: Breakpoints, neutral: Array, highest: int) -> None:
        self._breakpoints, self._neutral, self.highest = breakpoints, neutral, highest
        self._located: Counter[int] = Counter()
        self._ration = _MOST_MILD
        self.times = self.orders = np.empty(0)

    def update(self, t: float) -> Array:
        """Choose the breakpoints to watch from `t` on, and return their times."""
        breakpoints, rise = self._breakpoints, int(not self._neutral.any())
        orders = breakpoints.orders[:-1]
        passed = (orders == 0) & (breakpoints.times[:-1] <= t + breakpoints.rounding(t))
        self._ration = _MOST_MILD * max(int(passed.sum()), 1)
        wanted = [
            self._matters(order + rise) for order in range(orders.max(initial=0) + 1)
        ]
        kept = np.array(wanted)[orders]
        self.times, self.orders = breakpoints.times[:-1][kept], orders[kept]
        return self.times

    def _matters(self, order: int) -> bool:
        rationed = order > self.sharp and self._located[order] >= self._ration
        return order <= self.highest and not rationed

    def modes(self, read: Array) -> Array:
        """Return `Equation.state_modes` for the times that each delay reads."""
        # No whole multiples of these weights cancel.
        weights = np.exp(-1 / np.arange(2.0, len(read) + 2))
        return weights.dot(self.times.searchsorted(read, "right"))

    def note(self, ends: Array, read: Array) -> bool:
        """Add the breakpoints among the `ends` of steps, given what is `read` there.

        Tells whether the last step has crossed one.
        """
        passed: Array = self.times.searchsorted(read, "right")
        finite = np.isfinite(read)
        changed = (passed[:, 1:] != passed[:, :-1]) & finite[:, 1:] & finite[:, :-1]
        for delay, step in np.argwhere(changed).tolist():
            low, high = sorted(passed[delay, step : step + 2].tolist())
            crossed = low + int(self.orders[low:high].argmin())
            order = max(int(self.orders[crossed]) + (not self._neutral[delay]), 1)
            nearer = abs(read[delay, step : step + 2] - self.times[crossed]).argmin()
            if self._matters(order):
                self._breakpoints.add(ends[step + nearer], order)
                self._located[order] += 1
        return bool(changed[:, -1].any())
