"""The switches of a user's function during one run: their modes, and sliding."""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from ..backends import Array
from ..backends.native import machine
from ..backends.native.locks import BlockCallee
from ..backends.native.program import Program, WorkSpace
from ..backends.native.tables import Table
from ..engine.modes import BACK_AND_FORTH, Modes, Reading
from ..engine.switching import before_switch

if TYPE_CHECKING:
    from ..compiler.graph.kernel import Kernel
    from ..compiler.graph.switches import Locked

_MOST_TIMES = 2**18
# A smaller change of a slope, relative to its size, is rounding error.
_NO_JUMP = 1e-9
# A Jacobian with more entries to a row than this is not treated as sparse.
_FULLEST_ROW = 100


class Locks:
    """The `engine.modes.Locks` of some surfaces, on NumPy.

    Attributes
    ----------
    locked : Locked
    slopes : Kernel or None
        Gives the slopes in the present modes.
    guards : Kernel
    table : ndarray
        The fields of `Modes`, which lie among the numbers of both kernels.
    """

    def __init__(self, locked: "Locked", numbers: Array) -> None:
        from ..compiler.graph.kernel import Kernel

        self.locked, self._numbers, rows = locked, numbers, 2 * len(locked.surfaces)
        numbers = np.append(numbers, locked.added)
        self.slopes = locked.slopes and Kernel(locked.slopes, numbers)
        self.guards = Kernel(locked.guards, numbers)
        size = len(Modes._fields) * rows
        self.table = numbers[locked.modes : locked.modes + size].reshape(-1, rows)
        modes = Modes(*self.table)
        modes.row[:], modes.slack[:] = np.arange(rows), -np.inf
        modes.may_slide.reshape(-1, 2)[locked.slides_on] = 1

    def __deepcopy__(self, memo: dict) -> "Locks":
        other = Locks(self.locked, self._numbers)
        other.table[:] = self.table
        return other

    def modes(self) -> Modes:
        """Return a copy of the modes."""
        return Modes(*self.table.copy())

    def lock(self, modes: Modes) -> None:
        """Set the modes."""
        self.table[:] = modes

    def read(self, times: Array, states: Array | None) -> Reading:
        """Evaluate the surfaces."""
        values = self.guards.slopes(times, times if states is None else states)
        assert values is not None
        return Reading(*values.reshape(len(Reading._fields), -1, len(times)))


class StagedLocks(NamedTuple):
    """The same for generated code, which is given a `BlockCallee` of the guards."""

    callee: Any

    def modes(self) -> Modes:
        """Return a copy of the modes."""
        return Modes(*map(self.callee.get, range(len(Modes._fields))))

    def lock(self, modes: Modes) -> None:
        """Set the modes."""
        self.callee.put(modes)

    def read(self, times: Array, states: Array | None) -> Reading:
        """Evaluate the surfaces."""
        return Reading(*self.callee.blocks(times, states, len(Reading._fields)))


def _list_times(ops: Any, first: tuple, given: tuple) -> tuple:
    callee, found, start, end = given

    def step(old: tuple) -> tuple:
        t, _ = before_switch(ops, StagedLocks(callee), start, old[1], end)
        ops.put(found, old[0], t)
        return old[0] + 1, t

    return ops.loop(lambda x: (x[0] < _MOST_TIMES) & (x[1] != end), step, first)


@lru_cache(maxsize=4)
def _time_lister(processor: machine.Processor) -> Program:
    given = BlockCallee(None), Table(np.zeros(1)), 0.0, 0.0
    return Program(_list_times, lambda n: ((0, 0.0), given), "switches of time")


class Switching:
    """The switches of a kernel.

    Attributes
    ----------
    autonomous, rough : bool
        As in `Switches`.
    on_time, on_state : Locks or None
        For the switches that depend on time alone, and for the others.
    may_slide : bool
        Whether the solution may have slid on any of those.
    """

    def __init__(self, kernel: "Kernel") -> None:
        from ..compiler.graph.switches import switches_of

        self._switches = switches = switches_of(kernel.code)
        self.autonomous = switches.autonomous
        self._numbers, self.rough = kernel.numbers, switches.rough
        self.may_slide = False
        self.on_time, self.on_state = (
            None if locked is None else Locks(locked, kernel.numbers)
            for locked in (switches.on_time, switches.on_state(kernel.numbers))
        )

    def __deepcopy__(self, memo: dict) -> "Switching":
        other = copy.copy(self)
        other.on_time, other.on_state = copy.deepcopy((self.on_time, self.on_state))
        return other

    def times(self, start: float, end: float) -> Array:
        """Return the switches of time between two times, or the first very many."""
        if (locks := self.on_time) is None:
            return np.empty(0)
        found, n = np.empty(_MOST_TIMES), max(locks.guards.inputs, 1)
        given = BlockCallee(locks.guards, locks.table), Table(found), start, end
        count, _ = _time_lister(machine.processor())((0, start), given, n, WorkSpace())
        return found[: max(count - 1, 0)].copy()

    def allow_sliding(self) -> bool:
        """Let the solution slide on the surfaces that it cannot leave, if it can."""
        if (old := self.on_state) is None:
            return False
        modes = old.modes()
        needed = set(np.flatnonzero(modes.turns[::2] >= BACK_AND_FORTH).tolist())
        if not needed - set(old.locked.slides_on):
            return False
        if (locked := self._switches.with_sliding(old.locked, needed)) is None:
            return False
        self.on_state, self.may_slide = Locks(locked, self._numbers), True
        self.on_state.lock(modes._replace(may_slide=self.on_state.modes().may_slide))
        return True

    def sparsity(self) -> Any:
        """Return where the Jacobian of the locked slopes is nonzero, if sparse."""
        from ..compiler.graph.sliding import members, sparsity

        assert self.on_state is not None and self.on_state.slopes is not None
        rows = sparsity(self.on_state.slopes.graph)
        starts, n = np.cumsum([0, *(row.bit_count() for row in rows)]), len(rows)
        if starts[-1] > _FULLEST_ROW * n:
            return None
        columns = [j for row in rows for j in members(row)]
        entries = np.ones(len(columns)), columns, starts
        return scipy.sparse.csr_matrix(entries, (n, n)).tocsc()

    def unlock(self) -> None:
        """Leave the switches of the state, or else of time, to the error control."""
        if self.on_state is None:
            self.on_time = None
        self.on_state = None

    @property
    def has_unlocked(self) -> bool:
        """Whether there are switches of the state, but too many to lock."""
        return self.on_state is None and self._switches.has_state_switches

    @property
    def may_be_ambiguous(self) -> bool:
        """Whether switches that the solution slides on may multiply each other."""
        return self.on_state is not None and not self.on_state.locked.additive

    def is_ambiguous(self, evaluate: Callable, t: float, y: Array) -> bool:
        """Tell whether more than one motion slides along the active surfaces.

        That is so if the slopes of all their sides span more dimensions than there are
        surfaces. `evaluate` is that of the `Problem`.
        """
        locks = self.on_state
        if locks is None or locks.locked.additive:
            return False
        modes = locks.modes()
        active = np.flatnonzero(modes.sliding[::2])
        if (count := len(active)) < 2:
            return False
        # Each pair is on its upper sides in some of these corners, and not in others.
        single, pairs = np.eye(count), np.tri(count)
        slopes = []
        for corner in np.vstack([np.zeros(count), single, pairs, 1 - single]):
            mode = modes.mode.copy()
            mode[2 * active] += corner
            locks.lock(modes._replace(mode=mode, sliding=0 * mode))
            slopes.append(evaluate(locks.slopes, np.array([t]), y[:, None]))
        locks.lock(modes)
        if any(x is None or not np.isfinite(x).all() for x in slopes):
            return False
        sides = np.hstack(slopes)
        jumps = (sides - sides[:, :1]) / (abs(sides).max(axis=1)[:, None] + 1e-300)
        return np.linalg.matrix_rank(jumps, _NO_JUMP) > count

    def may_turn_again(self, turns: float) -> bool:
        """Tell whether so many turns at one point may still come to an end."""
        assert self.on_state is not None
        return turns < 8 + 3 * int(np.sum(self.on_state.modes().turns >= 1))
