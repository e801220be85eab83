"""Notice a run that will never finish."""

import math

_WINDOW = 100
_TROUBLED = 25


class Watchdog:
    """Watches for attempts that keep failing to converge while time barely moves.

    Parameters
    ----------
    t0 : float
    most_attempts : float
        The number of attempts still needed at which a troubled run is given up.
    """

    def __init__(self, t0: float, most_attempts: float) -> None:
        self._t0 = self._start = t0
        self._most_attempts = most_attempts
        self._attempts = self._troubled = 0
        self._progress = 0.0

    def stuck(self, t: float, t_end: float, troubled: bool) -> bool:
        """Count an attempt from `t`, and tell whether to give up."""
        self._attempts += 1
        self._troubled += troubled
        if self._attempts < _WINDOW:
            return False
        progress = abs(t - self._start)
        left = abs(t_end - t) if math.isfinite(t_end) else 1e3 * abs(t - self._t0)
        stuck = (
            self._troubled >= _TROUBLED
            and progress <= 2 * self._progress
            and left * _WINDOW > self._most_attempts * progress
        )
        self._start, self._progress = t, progress
        self._attempts = self._troubled = 0
        return stuck
