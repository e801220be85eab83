"""Notice a run that will never finish."""

import math

_WINDOW = 100
_TROUBLED = 25
# A run that still needs this many attempts is given up if its steps change the state
# by little more than the tolerance, as they do when the slope chatters.
_MOST_IDLE_ATTEMPTS = 5e4
_IDLE = 30.0


class Watchdog:
    """Watches for attempts that keep running into trouble while time barely moves.

    Parameters
    ----------
    t0 : float
    most_attempts : float
        The number of attempts still needed at which any troubled run is given up.
    """

    def __init__(self, t0: float, most_attempts: float) -> None:
        self._t0 = self._start = t0
        self._most_attempts = most_attempts
        self._attempts = self._troubled = 0
        self._progress = self._motion = 0.0

    @property
    def concerned(self) -> bool:
        """Whether `moved` needs to be called."""
        return self._troubled > 0

    def moved(self, motion: float) -> None:
        """Note how far an accepted step moved, relative to the tolerance."""
        self._motion = max(self._motion, motion)

    def stuck(self, t: float, t_end: float, troubled: bool) -> bool:
        """Count an attempt from `t`, and tell whether to give up."""
        self._attempts += 1
        self._troubled += troubled
        if self._attempts < _WINDOW:
            return False
        progress = abs(t - self._start)
        left = abs(t_end - t) if math.isfinite(t_end) else 1e3 * abs(t - self._t0)
        most = self._most_attempts
        if self._motion < _IDLE:
            most = min(most, _MOST_IDLE_ATTEMPTS)
        stuck = (
            self._troubled >= _TROUBLED
            and progress <= 4 * self._progress
            and left * _WINDOW > most * progress
        )
        self._start, self._progress, self._motion = t, progress, 0.0
        self._attempts = self._troubled = 0
        return stuck
