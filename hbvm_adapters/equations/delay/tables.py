"""What the steps of a delay equation share with their caller, and change in place."""

from enum import IntEnum, auto
from typing import Any, NamedTuple

from ...backends import Array, Scalar

WATCHED = 1024
"""The most variable delays whose breakpoints are located."""


class Register(IntEnum):
    """The numbers that the loop and its caller both read and write."""

    # `Delays.sharp`.
    SHARP = 0
    # The outputs up to this time need no check. No step passes one that has failed.
    CHECKED = auto()
    # The jumps of the history are known back to the first time, and needed back to the
    # second.
    SEARCHED = auto()
    NEEDED = auto()
    # Whether the caller must see the last step before the loop takes another.
    PAUSE = auto()
    # The time of the next impulse, and whether the loop may apply it.
    IMPULSE = auto()
    MAY_JUMP = auto()


class Tables(NamedTuple):
    """What a `GeneralEquation` reads, or changes in place.

    Attributes
    ----------
    header, floors
        Those of the `Past`.
    registers
        Indexed by `Register`.
    points : Points
    delays : Delays
    rises : array or None
        As in `Delays`, for each variable delay that is watched. None if there is none.
    shortest : float
        No delay is shorter.
    outputs : array
        The times at which to check the equation.
    scales : array
        As from `first_scales`.
    length : float
        That of the run, if `atol` follows `scales`; otherwise 0.
    undershoots : bool
        Whether to try again where the slope is NaN, with an `undershoot` read as zero.
    least_lag : float
        The derivative in the present state lacks the delays from this one on.
    rtol, atol : array
    """

    header: Any
    floors: Any
    registers: Any
    points: Any
    delays: Any
    rises: Any
    shortest: Scalar
    outputs: Any
    scales: Any
    length: Scalar
    undershoots: Scalar
    least_lag: Scalar
    rtol: Array
    atol: Array
