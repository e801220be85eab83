"""Learn constant delays from the times at which a model reads the solution."""

import math

import numpy as np

from .breakpoints import MANY, ROUNDING


class Lags:
    """The constant delays seen so far.

    Attributes
    ----------
    constant : list of float
    """

    def __init__(self, declared: list[float]) -> None:
        self.constant = sorted(set(declared) - {0.0})
        self._t = math.nan
        self._earlier = np.empty(0)

    def observe(self, t: float, times: list[float]) -> list[float]:
        """Note the `times` read at `t`, and return the delays that are new.

        A delay is constant if it is the same as at the last observation.
        """
        rounding = ROUNDING * math.ulp(max(abs(t), abs(min(times, default=t))))
        if abs(t - self._t) < 1e6 * rounding:
            return []
        lags = sorted({t - time for time in times if t - time > rounding})
        earlier, new = self._earlier, []
        self._t, self._earlier = t, np.array(lags)
        if len(lags) > MANY or len(self.constant) > MANY:
            return []
        for lag in lags:
            if any(abs(lag - known) <= rounding for known in self.constant):
                continue
            if (abs(earlier - lag) <= rounding).any():
                new.append(_tidy(lag, rounding / ROUNDING))
                self.constant.append(new[-1])
        return new


def _tidy(lag: float, error: float) -> float:
    """Recover a delay that was typed with few digits from the rounding of t - lag."""
    short = float(f"{lag:.10g}")
    return short if abs(short - lag) <= error else lag
