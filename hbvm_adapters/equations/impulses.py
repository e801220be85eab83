"""Jumps of the state, at given times or at events."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise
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


def _intervals(event: Event, t0: float) -> list[float]:
    """Return the last few intervals between the start and an event's occurrences."""
    return np.diff([t0, *event.times[-4:]][-4:]).tolist() or [math.inf]


def step_after(event: Event, t0: float) -> float:
    """Return the longest step whose noise would not hide an event's next occurrence."""
    last = max(event.times[-1:], default=t0)
    return max(_intervals(event, t0)[-1], _FEWEST_NUMBERS * math.ulp(last))


def piles_up(event: Event, t0: float) -> bool:
    """Tell whether the occurrences of an event have come too close to go on."""
    if len(event.times) < 2:
        return False
    intervals, t = _intervals(event, t0), event.times[-1]
    # One short interval after a long one is a burst, and no trend.
    ratios = [b / max(a, b, 5e-324) for a, b in pairwise(intervals)]
    last = intervals[-1]
    following = last * (max(ratios) if len(ratios) > 1 else 1.0)
    return last < _CLOSEST * (t - t0) or following < _FEWEST_NUMBERS * math.ulp(t)


class Impulses:
    """The events and the impulses of a run, and the log of the jumps.

    Parameters
    ----------
    timed : list of Timed
    events : list of Event
        Those with no change, and then those with one.
    dtype : dtype

    Attributes
    ----------
    events : list of Event
    done : int
        How many of `timed` have been applied.
    triggered : list of Event
        Those whose impulses have yet to be applied.
    times, before : list
        Where the state has jumped, and the real states that it has left.
    """

    def __init__(
        self, timed: list[Timed], events: list[Event], dtype: np.dtype
    ) -> None:
        self.timed, self.events, self._dtype = timed, events, dtype
        self.triggered: list[Event] = []
        self.times: list[float] = []
        self.before: list[Array] = []
        # How many of `timed` had been applied before each jump.
        self._earlier: list[int] = []
        self.done = 0

    @property
    def next(self) -> float:
        """The time of the next impulse that has one."""
        return self.timed[self.done].t if self.done < len(self.timed) else math.inf

    def apply(self, t: float, y: Array, until: float) -> Array:
        """Apply to a real state the `triggered` ones, and those due by `until`."""
        if not self.times or self.times[-1] != t:
            self.times.append(t)
            self.before.append(y)
            self._earlier.append(self.done)
        state = y.view(self._dtype)
        for event in self.triggered:
            assert event.change is not None
            state = changed(event.name, event.change, t, state)
        self.triggered = []
        while self.next <= until:
            when, change, name = self.timed[self.done]
            state = changed(name, change, when, state)
            self.done += 1
        return real_view(state)

    def discard(self, t: float) -> None:
        """Take back the jumps after `t`, whose steps have been thrown away."""
        while self.times and self.times[-1] > t:
            del self.times[-1], self.before[-1]
            self.done = self._earlier.pop()

    def _labelled(self) -> Iterator[tuple[tuple[bool, int], Event]]:
        for changes, group in groupby(self.events, lambda x: x.change is not None):
            yield from (((changes, i), event) for i, event in enumerate(group))

    def ending(self, t: float, y: Array) -> list[tuple]:
        """Describe the events at the real state `y` where a run ends, for `resume`."""
        state = y.view(self._dtype)
        return [
            (label, x(t, state.copy()), x.memory, x in self.triggered)
            for label, x in self._labelled()
        ]

    def restart_events(self, t: float, y: Array) -> None:
        """Let the events go on from the real state `y`, after the last jump."""
        state, before = y.view(self._dtype), self.before[-1].view(self._dtype)
        for event in self.events:
            event.restart(t, state, before)

    def resume(self, t: float, y: Array, ending: Any, neighbours: Any) -> None:
        """Start at the real state `y`, where an earlier run may have had this `ending`.

        If that run goes on beyond `t`, it also gives the `neighbours` of `Event.start`.
        An event is taken to be the same if it has the same place and the same value.
        """
        state, known = y.view(self._dtype), {label: rest for label, *rest in ending}
        for label, event in self._labelled():
            value, memory, triggered = known.get(label, (math.nan, None, False))
            if event.start(t, state, neighbours) == value:
                event.resume(memory)
                self.triggered += [event] * triggered
