"""A progress bar over the span of integration."""

import math


class Progress:
    """A tqdm bar that shows how far time has come."""

    def __init__(self, t0: float, t_end: float) -> None:
        from tqdm.auto import tqdm

        self._t0 = t0
        finite = math.isfinite(t_end) and t_end != t0
        self._bar = tqdm(
            desc="HBVM",
            total=abs(t_end - t0) if finite else None,
            bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]"
            if finite
            else "{desc}: time advanced by {n:.6g} [{elapsed}]",
        )

    def update(self, t: float) -> None:
        """Move the bar to the time `t`."""
        done = min(abs(t - self._t0), self._bar.total or math.inf)
        # Sums of increments would overshoot the total by rounding.
        self._bar.n = done
        self._bar.update(0)

    def close(self) -> None:
        """Leave the bar as it stands."""
        self._bar.close()
