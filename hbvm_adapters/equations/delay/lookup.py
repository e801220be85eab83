"""Reading the solution's past at the stages of a step, on any back end."""

from typing import NamedTuple

from ...backends import Array, Backend, Scalar
from ...engine.polynomial import slope_basis, value_basis
from ...engine.state import Record

# Newton's matrix takes in the delays that are shorter than this fraction of the step.
SHORT = 0.5


class Reading(NamedTuple):
    """States at q times, as ``known + (gamma @ basis).T`` for the current `gamma`.

    Attributes
    ----------
    known : array, shape (q, n)
    basis : array, shape (s, q)
        Zero except for the times inside the current step.
    """

    known: Array
    basis: Array

    def states(self, ops: Backend, gamma: Array) -> Array:
        """Return the states, shape (q, n)."""
        return self.known + ops.dot(gamma, self.basis).T


def read(
    ops: Backend,
    record: Record,
    when: Array,
    t: Scalar,
    t_low: Scalar,
    offset: Array,
    skip: Array = None,
) -> Array:
    """Return the recorded states at the times ``t + t_low + offset``, shape (q, n).

    `when` holds the same times, rounded, and only picks the steps: late in a run, a
    rounded time has lost digits that the state has not. Where `skip` is set, the result
    is finite and means nothing.
    """
    row, c = locate(ops, record, when, t, t_low, offset, skip)
    basis = value_basis(ops, c, record.gamma.shape[2])
    return record.y[row] + (record.gamma[row] * basis.T[:, None, :]).sum(axis=2)


def read_slopes(
    ops: Backend, record: Record, when: Array, t: Scalar, t_low: Scalar, offset: Array
) -> Array:
    """Return the derivatives of what `read` does."""
    row, c = locate(ops, record, when, t, t_low, offset)
    basis = slope_basis(ops, c, record.gamma.shape[2]) / record.h[row][None]
    return (record.gamma[row] * basis.T[:, None, :]).sum(axis=2)


def locate(
    ops: Backend,
    record: Record,
    when: Array,
    t: Scalar,
    t_low: Scalar,
    offset: Array,
    skip: Array = None,
) -> tuple[Array, Array]:
    """Return the rows of the steps that `read` reads, and the fractions of them."""
    row = ops.xp.maximum(ops.search(record.t, when) - 1, 0)
    elapsed = (t - record.t[row]) + (t_low - record.t_low[row]) + offset
    if skip is not None:
        elapsed = ops.xp.where(skip, 0, elapsed)
    return row, elapsed / record.h[row]


def reach_into_step(
    ops: Backend, known: Array, inside: Array, y: Array, c: Array, s: int
) -> Reading:
    """Replace the `known` states that fall `inside` the step, at its fractions `c`."""
    xp = ops.xp
    basis = value_basis(ops, xp.where(inside, c, 0), s)
    return Reading(
        xp.where(inside[:, None], y[None], known), xp.where(inside[None], basis, 0)
    )
