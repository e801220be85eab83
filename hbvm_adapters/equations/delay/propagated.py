"""The switches in time that constant delays carry forward."""

from collections.abc import Callable
from typing import Any

from ...backends import Array, Backend, Scalar


def propagated_modes(
    ops: Backend,
    own: Callable[[Array], Array],
    history: Callable[[Array], Array],
    lags: Any,
    count: Scalar,
    t0: Scalar,
    times: Array,
) -> Array:
    """Return `Equation.time_modes`, with each switch again after the first `lags`.

    `own` gives the modes of the function from `t0` on, and `history` those before.
    """

    def add(carried: tuple) -> tuple:
        j, total = carried
        earlier = times - lags[j]
        modes = own(ops.xp.maximum(earlier, t0))
        modes = modes + 0.7390851332151607 * history(ops.xp.minimum(earlier, t0))
        # No whole multiples of these weights cancel.
        return j + 1, 0.5671432904097838 * total + modes

    return ops.loop(lambda carried: carried[0] < count, add, (0, own(times)))[1]
