"""What the user gives as the solution of a delay equation before its start."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array
from ...engine.bracket import End, many_at_once, narrow
from ...engine.state import Record

# A staircase is flat over this part of an interval, at nearly all of these few times.
_TREAD = 2.0**-24
_PROBES = (np.arange(1, 9) * 0.6180339887498949) % 1
# A grid is refined until most of its cells are flat, but no further than this.
_COARSEST, _FINEST = 2**8, 2**18


def check_state(name: str, value: Any) -> Array:
    """Convert a state from the user to a new vector of floats or complex numbers."""
    message = "`{}` must give a number or a vector of finite numbers; got {!r}."
    try:
        state = np.array(value, complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError) as error:
        raise TypeError(message.format(name, value)) from error
    if state.ndim > 1 or not np.isfinite(state).all():
        raise ValueError(message.format(name, value))
    return state.reshape(-1)


def double_precision(wanted: bool) -> contextlib.AbstractContextManager:
    """Make JAX work in doubles for a block, if that is `wanted` and JAX is in use."""
    jax = sys.modules.get("jax") if wanted else None
    return contextlib.nullcontext() if jax is None else jax.enable_x64(True)


class History:
    """The user's history, a function or a constant, as states like `y0`.

    With `precise`, a function that is written with JAX is called in double precision.
    """

    # Stored results of format 1 lack this attribute.
    precise = False

    def __init__(
        self,
        name: str,
        source: Callable[[float], Any] | Array,
        y0: Array,
        precise: bool = False,
    ) -> None:
        self.name, self.source, self.precise = name, source, precise
        self.size, self.dtype = y0.size, y0.dtype

    def __call__(self, t: float) -> Array:
        """Return a new vector for the time `t`."""
        source = self.source
        if self.precise and callable(source):
            with double_precision(True):
                source = source(t)
        value = np.array(source(t) if callable(source) else source, ndmin=1)
        complex_mismatch = value.dtype.kind == "c" and self.dtype.kind != "c"
        if value.shape != (self.size,) or complex_mismatch:
            raise ValueError(
                f"`{self.name}` must give {self.size} {self.dtype} value(s) at every "
                f"time, as at the start; at t = {t!r} it gives {value!r}."
            )
        return value.astype(self.dtype, copy=False)

    @property
    def varies(self) -> bool:
        """Whether it may be anything but 0."""
        return callable(self.source) or bool(np.any(self.source))

    def rows(self, times: Array) -> Array:
        """Return the states at `times`, shape (q, n)."""
        if not callable(self.source):
            return np.tile(self(0.0), (len(times), 1))
        return np.array([self(t) for t in times.tolist()])

    def jumps(self, start: float, end: float) -> Array:
        """Locate the jumps between two times, if the history is piecewise constant.

        That takes 50 calls for each, where the steps would take several hundred.
        """
        source: Any = self.source

        def labels(times: Array) -> Array:
            values = (np.asarray(source(t)).tobytes() for t in times.tolist())
            return np.fromiter(map(hash, values), np.int64)

        probes = start + (end - start) * _PROBES
        if (labels(probes) != labels(probes + _TREAD * (end - start))).sum() > 1:
            return np.empty(0)
        cells, end = _COARSEST, np.nextafter(end, start)
        while True:
            grid = np.linspace(start, end, cells + 1)
            seen = labels(grid)
            if 2 * np.count_nonzero(np.diff(seen)) < cells:
                break
            if (cells := 4 * cells) > _FINEST:
                return np.empty(0)
        (i,), found = np.diff(seen).nonzero(), np.empty(0)
        low, high, before, after = grid[i], grid[i + 1], seen[i], seen[i + 1]
        resolution, brief = 0.5 * np.spacing(max(-start, end)), np.zeros(len(i))

        def side(times: Array) -> End:
            new = labels(times)
            return End(times, np.where(new == before, 1.0, -1.0), new)

        # Each round finds one jump in each cell that has any left.
        while len(low):
            ends = End(low, np.ones_like(low)), End(high, -np.ones_like(low), after)
            times, _, before = narrow(many_at_once, side, *ends, resolution)[1]
            found, more = np.append(found, times), before != after
            # One point may have a value of its own, but a ramp goes on changing.
            brief += times - low < _TREAD * (end - start)
            if len(found) > 2 * cells or brief.max() > 2:
                return np.empty(0)
            left = times, high, before, after, brief
            low, high, before, after, brief = (x[more] for x in left)
        return np.sort(found)


class Start(NamedTuple):
    """What lies before a run.

    Attributes
    ----------
    t0, y0
        The latter in the user's dtype.
    history : History
    earlier : list of Record
        The real steps of the runs that lie between the history and `t0`.
    slope : History
        The history's derivative.
    """

    t0: float
    y0: Array
    history: History
    earlier: list[Record]
    slope: History
