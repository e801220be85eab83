"""Which formula holds on each side of a switching surface, and when that changes.

During a step every surface is locked in one *mode*, so that the slope is smooth. It has
a lower and an upper *guard*, which are positive as long as the mode is right. They are
the distances of its level from the two nearest edges; or, while the solution slides on
the edge above the mode, the rates at which the two sides push towards that edge.

Arrays here have a row for each guard, the lower of a surface and then its upper. What
belongs to a surface is in both.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple, Protocol

from ..backends import Array, Backend, Scalar

BACK_AND_FORTH = 2
"""So many turns at one point show that both sides push towards a surface."""

# The rate of a level that slides is zero only to this fraction of its two sides'.
_DRIFT = 64 * 2.0**-52
_NOISIEST = 1e-6


class Modes(NamedTuple):
    """The state of the surfaces.

    Attributes
    ----------
    mode, sliding : array
    slack : array
        How far on the wrong side of its edge a level is known to be, by rounding. Minus
        infinity means that the mode is not known.
    turns : array
        How often the mode has changed of late. Each step to a switch halves that.
    may_slide : array
        Whether the slope has an equivalent control for the surface.
    forward : array
        1 if time runs forwards, and otherwise -1.
    row : array
        The numbers of the rows.
    """

    mode: Array
    sliding: Array
    slack: Array
    turns: Array
    may_slide: Array
    forward: Array
    row: Array


class Reading(NamedTuple):
    """At some points: the guards, the distances, and the modes that the levels have.

    `terms` is the size of what cancels in each level, and bounds its rounding error.
    """

    guards: Array
    distances: Array
    natural: Array
    terms: Array


class Locks(Protocol):
    """The surfaces of an equation. Their modes are changed in place."""

    def modes(self) -> Modes:
        """Return a copy of the modes."""

    def lock(self, modes: Modes) -> None:
        """Set the modes, for `read` and for the equation's field."""

    def read(self, times: Array, states: Array | None) -> Reading:
        """Evaluate the surfaces at the columns of `states`."""


def _spread(ops: Backend, values: Array) -> tuple[Array, Array]:
    """Return the first column, and how far the others are from it."""
    first = values[:, 0]
    change = abs(values - first[:, None])
    return first, ops.largest_by_row(ops.xp.where(change < inf, change, 0.0))


def _direction(modes: Modes) -> Array:
    """Return -1 for the lower guards, and 1 for the upper."""
    return 4 * ((0.5 * modes.row) % 1.0) - 1


def _with_partner(ops: Backend, modes: Modes, a: Array) -> Array:
    """Sum the two rows of each surface."""
    return a + a.take(ops.integers(modes.row - _direction(modes)), 0)


def noisy_guards(ops: Backend, modes: Modes, reading: Reading) -> tuple[Array, Array]:
    """Return the guards at the first of some close points, and their noise."""
    guards, noise = _spread(ops, reading.guards)
    # A rate may jump between the points, at a switch that is not locked.
    most = _NOISIEST * _with_partner(ops, modes, abs(guards))
    return guards, ops.xp.where((modes.sliding > 0) & (most < noise), most, noise)


def _only_first(ops: Backend, modes: Modes, test: Array) -> Array:
    first = -ops.largest(ops.xp.where(test, -modes.row, -inf))
    return ops.xp.where(modes.row == first, 1.0, 0.0)


def follow(ops: Backend, locks: Locks, read: Callable[[], Reading]) -> None:
    """Give each surface the mode of its level at one point."""

    def again(_: Scalar) -> Scalar:
        # A level may depend on other modes.
        modes, natural = locks.modes(), read().natural[:, 0]
        locks.lock(modes._replace(mode=natural))
        return ops.largest(ops.xp.where(natural != modes.mode, 1.0, 0.0)) > 0

    ops.loop(lambda changed: changed, again, True)


def settle(
    ops: Backend, locks: Locks, read: Callable[[], Reading], elapsed: Scalar
) -> Scalar:
    """Make the modes fit the start of a step, and tell whether any has changed.

    Whatever has moved the state or a level since the last step, which took the time
    `elapsed`, a surface that the solution is off gets the mode of its level. One that
    no longer attracts from both sides is left.

    The first column that is `read` is the start. The others are as far from it as the
    solution may drift in a step.
    """
    xp = ops.xp

    def again(old: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        modes, reading = locks.modes(), read()
        guards, noise = noisy_guards(ops, modes, reading)
        distances, band = _spread(ops, reading.distances)
        natural, sliding = reading.natural[:, 0], modes.sliding > 0
        push = xp.where(sliding, abs(_with_partner(ops, modes, guards)), 0.0)
        beyond = distances + modes.slack < -band - _DRIFT * elapsed * push
        off = xp.where(beyond & (sliding | (natural != modes.mode)), 1.0, 0.0)
        off = _with_partner(ops, modes, off)
        # One at a time and in a fixed order, the exchanges end if there is one answer
        # (Murty's method for a linear complementarity problem).
        is_off = ops.largest(off) > 0
        leaves = _only_first(ops, modes, sliding & (guards < -noise))
        step = _with_partner(ops, modes, leaves * _direction(modes))
        step = xp.where(is_off, 0.0, step)
        changed = is_off | (ops.largest(leaves) > 0)
        slack = xp.where(distances < 0, -distances, 0.0)
        slack = xp.where(is_off & (modes.slack < 0), -inf, slack)
        locks.lock(
            modes._replace(
                mode=xp.where(off > 0, natural, modes.mode + xp.maximum(step, 0.0)),
                sliding=xp.where((off > 0) | (step != 0), 0.0, modes.sliding),
                slack=xp.where(off > 0, -inf, slack),
            )
        )
        return changed, old[1] | changed

    return ops.loop(lambda both: both[0], again, (True, False))[1]


def forget_flat(
    ops: Backend, locks: Locks, start: Reading, inside: Callable[[], Reading]
) -> Scalar:
    """Forget the wrong modes of levels that are exactly on an edge, and stay there.

    Tell whether there are any. No guard of ``max(x, 0) > 0`` ever becomes negative.
    """
    modes, where = locks.modes(), ops.xp.where
    wrong = (start.natural[:, 0] != modes.mode) & (modes.sliding == 0)
    rows = where(wrong & (start.distances[:, 0] == 0), 1.0, 0.0)

    def forget() -> Scalar:
        flat = where(ops.largest_by_row(abs(inside().distances)) == 0, rows, 0.0)
        locks.lock(modes._replace(slack=where(flat > 0, -inf, modes.slack)))
        return ops.largest(flat) > 0

    return ops.branch(ops.largest(rows) > 0, forget, lambda: False)


def sides_on_edges(ops: Backend, modes: Modes, reading: Reading) -> Array:
    """Return 1 where a level is exactly on an edge and in its mode, -1 if not in it.

    Elsewhere the result is 0.
    """
    on_edge = (reading.distances == 0) & (modes.sliding[:, None] == 0)
    sides = ops.xp.where(reading.natural == modes.mode[:, None], 1.0, -1.0)
    return ops.xp.where(on_edge, sides, 0.0)


def turn(
    ops: Backend,
    locks: Locks,
    read: Callable[[], Reading],
    rows: Array,
    repeated: Scalar,
    most_slack: Array,
) -> None:
    """Change the modes at a point where the guards in `rows` become negative.

    A solution that reaches an edge slides on it if the far side pushes back, and
    otherwise crosses. One that slides leaves to the side that has ceased to push.
    """
    xp, modes = ops.xp, locks.modes()
    direction, was_sliding = _direction(modes), modes.sliding > 0
    # Each decision about sliding bears on the others, so one is taken at a time.
    hit = _only_first(ops, modes, (rows > 0) & (modes.may_slide > 0))
    hit = xp.where(modes.may_slide > 0, hit, rows)
    step = _with_partner(ops, modes, hit * direction)
    lower = xp.where(was_sliding, modes.mode, -((-modes.mode) // 1) - 1)
    edge = xp.where(step > 0, modes.mode // 1, lower)
    across = xp.where(step == 0, modes.mode, edge + xp.maximum(step, 0.0))
    tries = (step != 0) & (modes.may_slide > modes.sliding)

    def lock(slides: Array, slack: Array) -> None:
        locks.lock(
            modes._replace(
                mode=xp.where(slides, edge, across),
                sliding=xp.where(slides, 1.0, xp.where(step != 0, 0.0, modes.sliding)),
                slack=slack,
                turns=modes.turns * ops.select(repeated, 1.0, 0.5) + abs(step),
            )
        )

    lock(tries, modes.slack)
    reading = read()
    pushes = _with_partner(ops, modes, xp.where(reading.guards[:, 0] >= 0, hit, 0.0))
    # The solution may be a little short of the edge, which is now behind it.
    short = reading.distances[:, 0]
    behind = step * direction < 0
    slack = xp.minimum(-short, _with_partner(ops, modes, most_slack))
    lock(tries & (pushes > 0), xp.where(behind & (short < 0), slack, modes.slack))
