"""What a delay problem and its compiled loop tell each other."""

from enum import IntEnum, auto
from typing import Any, NamedTuple


class Note(IntEnum):
    """The numbers that the loop and its caller both read and write."""

    # The length of the run if `atol` is scaled, and whether NaN calls for `dip`.
    SCALED = 0
    DIPS = auto()
    # The outputs up to this time need no check. A step is cut at the last that failed.
    CHECKED = auto()
    # The time of the next impulse, and whether the loop may apply it.
    IMPULSE = auto()
    MAY_JUMP = auto()
    # Whether the caller must see each step that ends on a switch of the state.
    WATCHING = auto()
    # How many implicit solves may diverge in one call.
    DIVERGENCES = auto()


class Kernels(NamedTuple):
    """The kernels that a delay equation may have besides its slope's.

    The first two are those of `Switches`. `history_modes` are the history's
    `time_modes`, `crossing_modes` are as in `ReadTimes`, and `jump` applies an impulse.
    """

    time_modes: Any = None
    state_modes: Any = None
    history_modes: Any = None
    crossing_modes: Any = None
    jump: Any = None
