"""Reading the solution's past at the stages of a step, on either backend."""

from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from ..engine.polynomial import value_basis


class Record(NamedTuple):
    """Finished steps in order of time, one to a row. Unused rows start at infinity.

    Attributes
    ----------
    t, t_low, h : array, shape (rows,)
    y : array, shape (rows, n)
    gamma : array, shape (rows, n, s)
    """

    t: Array
    t_low: Array
    h: Array
    y: Array
    gamma: Array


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
    ops: Backend, record: Record, when: Array, t: Scalar, t_low: Scalar, offset: Array
) -> Array:
    """Return the recorded states at the times ``t + t_low + offset``, shape (q, n).

    `when` holds the same times, rounded, and only picks the steps: late in a run, a
    rounded time has lost digits that the state has not.
    """
    row = ops.xp.maximum(ops.search(record.t, when) - 1, 0)
    elapsed = (t - record.t[row]) + (t_low - record.t_low[row]) + offset
    basis = value_basis(ops, elapsed / record.h[row], record.gamma.shape[2])
    return record.y[row] + (record.gamma[row] * basis.T[:, None, :]).sum(axis=2)


def reach_into_step(
    ops: Backend, known: Array, inside: Array, y: Array, c: Array, s: int
) -> Reading:
    """Replace the `known` states that fall `inside` the step, at its fractions `c`."""
    xp = ops.xp
    basis = value_basis(ops, xp.where(inside, c, 0), s)
    return Reading(xp.where(inside[:, None], y[None], known), xp.where(inside[None], basis, 0))
