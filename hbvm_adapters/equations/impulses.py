"""Jumps of the state, at given times or at events."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from .events import Event
from .function import real_view

# Impulses at one event have piled up when they come this close against the time
# elapsed, or when the next would be too few numbers away to be told from the last.
_CLOSEST = 1e-9
_FEWEST_NUMBERS = 1e4


class Timed(NamedTuple):
    """An impulse at a given time."""

    t: float
    change: Callable
    name: str


def check_impulses(impulses: Any, args: tuple) -> tuple[list[Timed], list[Event]]:
    """Return the impulses at given times, in order, and those at events."""
    allowed = "a sequence of pairs (when, change)"
    if callable(impulses) or isinstance(impulses, str) or not np.iterable(impulses):
        raise TypeError(f"`impulses` must be {allowed}; got {impulses!r}.")
    timed, events = [], []
    for i, pair in enumerate(impulses):
        name = f"impulses[{i}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"`impulses` must be {allowed}; {name} is {pair!r}.")
        when, change = pair
        if not callable(change):
            raise TypeError(
                f"The change of `{name}` must be a function (t, y); got {change!r}."
            )
        if callable(when):
            events.append(Event(name, when, args, change))
            continue
        real = isinstance(when, float) or (
            np.ndim(when) == 0 and np.asarray(when).dtype.kind in "iuf"
        )
        if not (real and math.isfinite(when)):
            raise (ValueError if real else TypeError)(
                f"`{name}` must be at a finite time or at an event; got {when!r}."
            )
        timed.append(Timed(float(when), change, name))
    return sorted(timed, key=lambda impulse: impulse.t), events


def changed(name: str, change: Callable, t: float, y: Array) -> Array:
    """Apply an impulse to the user's state `y`."""
    value = change(t, y.copy())
    try:
        new = np.array(value, ndmin=1)
        fits = new.shape == y.shape and new.dtype.kind in "biuf" + y.dtype.kind
    except ValueError:
        fits = False
    # A sum is finite only if all its terms are, and takes a third of the time.
    if not (fits and (math.isfinite(abs(sum(new.tolist()))) or np.isfinite(new).all())):
        raise ValueError(
            f"The change of `{name}` must return the new state, {y.size} finite "
            f"{y.dtype} value(s); at t = {t!r} it gives {value!r}."
        )
    return new.astype(y.dtype, copy=False)


def intervals(event: Event, t0: float) -> tuple[float, float]:
    """Return the last two intervals between the start and an event's occurrences."""
    first, second, third = [-math.inf, t0, *event.times[-3:]][-3:]
    return second - first, third - second


def piles_up(event: Event, t0: float) -> bool:
    """Tell whether the occurrences of an event have come too close to go on."""
    if len(event.times) < 2:
        return False
    (earlier, last), t = intervals(event, t0), event.times[-1]
    following = last * last / max(earlier, last, 5e-324)
    return last < _CLOSEST * (t - t0) or following < _FEWEST_NUMBERS * math.ulp(t)


class Impulses:
    """The impulses at given times, and the log of all that have been applied.

    Attributes
    ----------
    next : float
        The time of the next.
    times, before : list
        Where the state has jumped, and the real states that it has left.
    """

    def __init__(self, timed: list[Timed], dtype: np.dtype) -> None:
        self._timed, self._dtype, self._done = timed, dtype, 0
        self.next = timed[0].t if timed else math.inf
        self.times: list[float] = []
        self.before: list[Array] = []

    def apply(self, t: float, y: Array, until: float, events: Any = ()) -> Array:
        """Apply to a real state those of `events`, and then those due by `until`."""
        state, timed = y.view(self._dtype), self._timed
        for event in events:
            state = changed(event.name, event.change, t, state)
        while self.next <= until:
            when, change, name = timed[self._done]
            state = changed(name, change, when, state)
            self._done += 1
            self.next = timed[self._done].t if self._done < len(timed) else math.inf
        if not self.times or self.times[-1] != t:
            self.times.append(t)
            self.before.append(y)
        return real_view(state)
