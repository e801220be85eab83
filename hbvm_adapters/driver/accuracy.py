"""The record of what accuracy a run has held."""

from enum import Enum
from typing import NamedTuple

from ..options import Options


class Reason(Enum):
    """Why a part of a run is less accurate than the user has asked."""

    NOISE = "the slope is noisy, or has only single precision"
    CORNERS = "the slope has many corners that the solver was not told of"
    OSCILLATION = (
        "a faint, fast oscillation is not resolved, and only its energy is kept"
    )
    UNDAMPED = "`damping=False` keeps only the energy of stiff steps to round-off"
    LONG_STEP = "`fixed_step` is too long for any quadrature"
    SLIDING = "the solution has begun to slide, which does not keep the energy"
    SHORT_STEPS = "the steps are short and explicit, and may not meet the tolerance"


class Lapse(NamedTuple):
    """A stretch of a run that is less accurate, in the direction of the run."""

    start: float
    end: float
    reason: Reason


class Accuracy:
    """What accuracy a run holds, and where it has not.

    Attributes
    ----------
    goal : str
        What the options ask for, as the object of "held".
    lapses : list of Lapse
    """

    def __init__(self, options: Options) -> None:
        self.goal = _goal(options)
        self.lapses: list[Lapse] = []

    def note(self, start: float, end: float, reason: Reason) -> None:
        """Add a lapse, or extend one that it touches."""
        for i in range(max(len(self.lapses) - len(Reason), 0), len(self.lapses)):
            old = self.lapses[i]
            if old.reason is reason and (start - old.start) * (start - old.end) <= 0:
                self.lapses[i] = old._replace(end=float(end))
                return
        self.lapses.append(Lapse(float(start), float(end), reason))

    def until(self, t0: float, t: float) -> list[Lapse]:
        """Return the lapses of a run from `t0` that has ended at `t`."""
        return [
            x._replace(end=min(x.end, t, key=lambda end: abs(end - t0)))
            for x in self.lapses
            if abs(x.start - t0) < abs(t - t0)
        ]


def _goal(options: Options) -> str:
    if options.round_off:
        return "round-off"
    rest = "the method's order" if options.fixed_step else "the tolerance"
    if options.conserve and options.damping is not True and options.scheme.k is None:
        return f"the energy to round-off, and all else to {rest}"
    return rest
