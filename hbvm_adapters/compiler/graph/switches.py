"""The machine code for the switches of a kernel, kept for each graph."""

import contextlib
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...backends.native import machine
from .calculus import definition
from .kernel import Code
from .locking import Locking, with_peaks
from .nodes import TIME, ZERO, TooLarge
from .sliding import Sliding
from .surfaces import (
    MOST_SWITCHES,
    Surface,
    Switch,
    find_switches,
    group,
    without_remainders,
)

# Surfaces that get their controls one by one cost a compilation each.
_MOST_ADDED = 12


class Locked(NamedTuple):
    """The code of a locked graph.

    Attributes
    ----------
    surfaces : tuple of Surface
    slopes : Code or None
        None for switches of time, which steps end on without having passed them.
    guards : Code
    added : list of float
        The numbers that follow those of the function.
    modes : int
        Where the fields of `Modes` begin among all numbers.
    slides_on : list of int
        The surfaces that the slopes have an equivalent control for.
    additive : bool
        Whether those are known to enter the slopes additively.
    """

    surfaces: tuple[Surface, ...]
    slopes: Code | None
    guards: Code
    added: list[float]
    modes: int
    slides_on: list[int]
    additive: bool = True


class Switches:
    """What the graph of a `Code` shows, whatever its numbers. Use `switches_of`.

    Attributes
    ----------
    autonomous : bool
        Whether it ignores time.
    rough : bool
        Whether it reads a table with too many slight corners to end steps on.
    on_time : Locked or None
        For the switches that depend on time alone.
    """

    def __init__(self, code: Code) -> None:
        old = code.graph
        refs = [old.outputs, *(x for y in old.needed(old.outputs) for x in y.operands)]
        self.autonomous = not any(
            x == TIME if type(x) is int else TIME in x for x in refs
        )
        self._smooth = code.smooth
        self.rough = any(x.op == "search" and x.detail.rough for x in old.nodes)
        self.on_time: Locked | None = None
        self._old = self._graph = old
        self._switches: list[Switch] = []
        self._last: tuple[bytes, tuple[Surface, ...]] | None = None
        self._locked = lru_cache(maxsize=16)(self._lock)
        with contextlib.suppress(TooLarge):
            if not self._smooth:
                self._graph = without_remainders(old)
                self._switches = find_switches(self._graph)[1]
            if not self.autonomous:
                self.on_time = self._lock_time()

    def _lock_time(self) -> Locked | None:
        plain, added = with_peaks(self._graph)
        if plain is self._old and self._smooth:
            return None
        switches = find_switches(plain)[0]
        if len(switches) > MOST_SWITCHES or not (surfaces := group(plain, switches)):
            return None
        graph = Locking(plain, surfaces)
        guards = Code(graph.graph(graph.guards({}), ZERO))
        return Locked(surfaces, None, guards, added + graph.added, plain.numbers, [])

    @property
    def has_state_switches(self) -> bool:
        """Whether any switch depends on the state, even if it cannot be locked."""
        return bool(self._switches)

    def on_state(self, numbers: np.ndarray) -> Locked | None:
        """Lock the other switches, for these numbers of the function."""
        if not 0 < len(self._switches) <= MOST_SWITCHES:
            return None
        key, last = numbers.tobytes(), self._last
        if last is None or last[0] != key:
            last = self._last = key, group(self._graph, self._switches, numbers)
        with machine.lock:
            return self._locked(last[1], ()) if last[1] else None

    def with_sliding(self, locked: Locked, needed: set[int]) -> Locked | None:
        """Add controls for the `needed` surfaces, and for all others that have a jump.

        If that is too much, only for the first. None means that none can be added.
        """
        needed = needed | set(locked.slides_on)
        attempts = [needed | self._jumping(locked.surfaces), needed]
        for wanted in attempts[: 1 + (len(needed) <= _MOST_ADDED)]:
            with machine.lock:
                found = self._locked(locked.surfaces, tuple(sorted(wanted)))
            if found is not None:
                return found if set(found.slides_on) > set(locked.slides_on) else None
        return None

    def _jumping(self, surfaces: tuple[Surface, ...]) -> set[int]:
        """Return the surfaces, but for those of `abs`, a maximum or a minimum."""
        return {
            j
            for j, surface in enumerate(surfaces)
            if any(x.name != "abs" and {x.a, x.b} not in self._choices for x in surface)
        }

    @cached_property
    def _choices(self) -> set[frozenset[int]]:
        """The pairs of values of which a selection picks one."""
        graph = self._graph
        return {
            frozenset(definition(graph, ref)[1][1:])
            for node in graph.needed(graph.outputs)
            if node.op == "select" and node.size <= len(self._switches)
            for ref in range(node.first, node.first + node.size)
        }

    def _lock(
        self, surfaces: tuple[Surface, ...], wanted: tuple[int, ...]
    ) -> Locked | None:
        try:
            sliding = Sliding(self._graph, surfaces, list(wanted))
            graph = sliding.graph
            slopes = graph.checked(sliding.slopes, sliding.failure)
            guards = graph.guards(sliding.rates)
            codes = Code(graph.graph(*slopes)), Code(graph.graph(guards, ZERO))
        except TooLarge:
            return None
        numbers = graph.added, self._graph.numbers
        return Locked(surfaces, *codes, *numbers, sliding.chosen, sliding.additive)


def switches_of(code: Code) -> Switches:
    """Analyse a graph, unless that was done lately."""
    with machine.lock:
        return _analysed(code)


_analysed = lru_cache(maxsize=128)(Switches)
