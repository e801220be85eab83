"""What the compiled loop is given, and what it carries from step to step."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax

from ..backends import Array, Scalar
from ..dde.lookup import Record
from ..engine.control import Pace
from ..engine.iterations import Lagged
from ..engine.links import Links
from ..engine.method import Method
from ..engine.solve import Field
from ..engine.span import Span


class Status(IntEnum):
    """Why the loop has stopped, if not for lack of room or at the end of the span."""

    RUNNING = 0
    TROUBLE = 1
    NONFINITE = 2
    TOO_SMALL = 3
    NO_CONVERGENCE = 4


class Settings(NamedTuple):
    """What is compiled in.

    Attributes
    ----------
    method : Method
    iteration : str
    fixed : bool
        Whether steps are fixed.
    exact : bool
        Whether steps are solved to round-off.
    audit, limit_turn : bool
        Whether the quadrature error and the turn of a step are held down.
    supervised : bool
        Whether to stop with `Status.TROUBLE`, for a wiser driver to take over.
    """

    method: Method
    iteration: str
    fixed: bool
    exact: bool
    audit: bool = False
    limit_turn: bool = False
    supervised: bool = False


class Limits(NamedTuple):
    """What may change between calls. `step` is the fixed step, or else the longest."""

    t0: Scalar
    t_end: Scalar
    rtol: Array
    atol: Array
    step: Scalar
    tolerated: Scalar = 1.0


class Position(NamedTuple):
    """The end of the last accepted step, and that step's polynomial."""

    t: Scalar
    t_low: Scalar
    y: Array
    y_low: Array
    phase: Scalar
    h: Scalar
    gamma: Array
    profile: Array


class Work(NamedTuple):
    """Counts of the work done. `calm` counts the steps since the last stiff one."""

    accepted: Scalar
    attempts: Scalar
    evaluations: Scalar
    jacobians: Scalar
    factorizations: Scalar
    calm: Scalar


class Cursor(NamedTuple):
    """The state of the loop. `rows` counts the steps in the record."""

    position: Position
    pace: Pace
    stiff: Scalar
    trouble: Scalar
    status: Scalar
    rows: Scalar
    work: Work


class Equation(Protocol):
    """An equation, as the compiled loop sees it."""

    @property
    def links(self) -> Links | None:
        """The links for fixed-point iteration, per unit of time."""

    def field(self, span: Span, record: Record, nodes: Array) -> Field:
        """Return the field at the fractions `nodes` of a step."""

    def linearize(
        self, span: Span, record: Record, gamma: Array
    ) -> tuple[Array, Lagged | None]:
        """Return hJ in the middle of a step, and the part of it that lags."""

    def next_stop(self, t: Scalar, t_end: Scalar) -> Scalar:
        """Return the first time after `t` that no step may pass."""


def no_work(zero: Scalar) -> Work:
    """Return counts that are all `zero`."""
    return Work(*[zero] * len(Work._fields))


def make_cursor(
    xp: Any, position: Position, pace: Pace, rows: int = 0, stiff: bool = False
) -> Cursor:
    """Return a cursor with no work done, whose arrays come from the namespace `xp`."""
    dtype = position.y.dtype
    position, pace = jax.tree.map(lambda x: xp.asarray(x, dtype), (position, pace))
    zero = xp.zeros((), "int32")
    work = no_work(zero)
    return Cursor(
        position, pace, xp.asarray(stiff), xp.zeros((), dtype), zero, zero + rows, work
    )


def at_rest(xp: Any, t: Scalar, y: Array, s: int) -> Position:
    """Return the position before the first step."""
    return Position(t, 0.0, y, 0 * y, 0.0, 0.0, xp.zeros((len(y), s)), xp.zeros(s))


def running(cursor: Cursor, limits: Limits) -> Scalar:
    """Tell whether there is more to do."""
    return (cursor.status == Status.RUNNING.value) & (cursor.position.t != limits.t_end)
