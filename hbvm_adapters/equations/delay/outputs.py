"""The check of a step's polynomial against the equation at the output times."""

from ...backends import Array, Backend
from ...engine import polynomial
from ...engine.equation import Field, Linear

# A defect this far above the tolerance at an output time is something that the step's
# own nodes have missed.
_MISSED = 100.0


def excess_defects(
    ops: Backend,
    field: Field,
    y: Array,
    gamma: Array,
    c: Array,
    allowed: Array,
    error_filter: Linear | None,
) -> Array:
    """Return, for the fractions `c` of a step, a number that is 0 unless it is missed.

    `field` is for those fractions, and `allowed` is the step's tolerance.
    """
    s = gamma.shape[1]
    states = y[:, None] + ops.dot(gamma, polynomial.value_basis(ops, c, s))
    defects = field(states, gamma) - polynomial.differentiate(ops, gamma, c)
    defects = abs(error_filter(defects) if error_filter else defects)
    missed = ops.xp.where(defects <= _MISSED * allowed[:, None], 0.0, 1.0)
    return ops.blend(0 * y + 1, missed)
