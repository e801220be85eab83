"""Reading the solution's past, on any back end.

A time is given twice. Rounded, as `when`, it picks the step. Its *offset* from the
start of the step in progress gives the place within: late in a run, a rounded time has
lost digits that the state has not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Backend, Scalar
from ...engine.polynomial import combine_rows, slope_basis, value_basis
from ...engine.state import Record


def locate(
    ops: Backend,
    record: Any,
    when: Array,
    t: Scalar,
    t_low: Scalar,
    offset: Array,
    skip: Array = None,
) -> tuple[Array, Array]:
    """Return the rows of the steps at ``t + t_low + offset``, and the fractions.

    Where `skip` is set, they are valid and mean nothing.
    """
    row = ops.xp.maximum(ops.search(record.t, when) - 1, 0)
    elapsed = (t - record.t[row]) + (t_low - record.t_low[row]) + offset
    if skip is not None:
        elapsed = ops.xp.where(skip, 0, elapsed)
    return row, elapsed / record.h[row]


def weights(ops: Backend, c: Array, h: Array, s: int, slope: bool) -> Array:
    """Weigh the coefficients of steps `h`, for the change or the `slope` at `c`."""
    return slope_basis(ops, c, s) / h[None] if slope else value_basis(ops, c, s)


def read(ops: Backend, record: Any, row: Array, c: Array, slope: bool) -> Array:
    """Return the states or the slopes at places from `locate`, shape (q, n)."""
    basis = weights(ops, c, record.h[row], record.gamma.shape[2], slope)
    change = combine_rows(ops, record.gamma, row, basis)
    return change if slope else record.y[row] + change


class Reading(NamedTuple):
    """What is read at q times, for any coefficients of the step in progress.

    Attributes
    ----------
    known : array, shape (q, n)
    basis : array, shape (s, q), or None
        Zero except for the times inside that step, and None if there are none.
    """

    known: Array
    basis: Array

    def values(self, ops: Backend, gamma: Array) -> Array:
        """Return the states or the slopes, shape (q, n)."""
        if self.basis is None:
            return self.known.copy()
        return self.known + ops.dot(gamma, self.basis).T


def look_up(
    ops: Backend,
    record: Any,
    history: Callable[[Array, Array], Array],
    origin: Scalar,
    step: Record,
    when: Array,
    offset: Array,
    slope: bool = False,
) -> Reading:
    """Read the history before `origin`, then the `record`, then the `step` in progress.

    ``history(when, early)`` gives a row for each time, which matters only if `early`.
    """
    xp, s = ops.xp, record.gamma.shape[2]
    early, inside = when < origin, when >= step.t

    def recorded() -> Array:
        # What is not used must still be finite, or its derivative would be NaN.
        place = locate(ops, record, when, step.t, step.t_low, offset, early | inside)
        return read(ops, record, *place, slope)

    def with_history() -> Array:
        return xp.where(early[:, None], history(when, early), known)

    def with_step() -> Reading:
        h = xp.full_like(offset, xp.where(step.h == 0, 1, step.h))
        basis = weights(ops, xp.where(inside, offset / h, 0), h, s, slope)
        start = xp.where(inside[:, None], 0 if slope else step.y[None], known)
        return Reading(start, xp.where(inside[None], basis, 0))

    # NumPy skips what no time needs.
    plain, zeros = xp is np, xp.zeros((len(when), len(step.y)), offset.dtype)
    known = zeros if plain and (early | inside).all() else recorded()
    known = known if plain and not early.any() else with_history()
    return Reading(known, None) if plain and not inside.any() else with_step()
