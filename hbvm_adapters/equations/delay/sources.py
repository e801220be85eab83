"""Where breakpoints come from: the history, the user, and an earlier run."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends import Array, numpy_ops
from ...options import Options
from .breakpoints import (
    MANY,
    SHARP_PASSES,
    Points,
    isolated_lengths,
    margin,
    sharp_order,
)
from .general import GeneralEquation
from .history_slope import NumericalSlope
from .model import DelayModel
from .past import Past
from .solution import Ending
from .tables import WATCHED, Register

# Steps end on this many images of the history, however many delays there are.
_FEW_IMAGES = 512


class Sources(GeneralEquation):
    """The part of a `DelayProblem` that keeps the points and delays of its `tables`."""

    t0: float
    options: Options
    model: DelayModel
    past: Past
    is_neutral: bool
    # Where the user's own history ends, which is before `t0` in a continued run.
    _origin: float

    def _follow_model(self) -> None:
        """Take up the delays of the function, as they are now known."""
        model, tables, fixed = self.model, self.tables, self.options.fixed_step
        (retarded, neutral, variable), self._followed = model.lags, model.traced
        pairs = {(lag, 1.0) for lag in retarded} | {(lag, 0.0) for lag in neutral}
        shortest = 0.0 if variable else min(pairs, default=[math.inf])[0]
        pairs = {pair for pair in pairs if pair[0] > 0}
        lags, rises = np.array(sorted(pairs) or [(math.inf, 1.0)]).T.copy()
        count = len({lag for lag, _ in pairs}) + len(variable)
        sharp = sharp_order(count, self.options.scheme.s)
        tables.registers[Register.SHARP] = max(sharp, bool(fixed))
        self.tables = tables._replace(
            delays=tables.delays._replace(lags=lags, rises=rises),
            rises=np.array(variable[:WATCHED], float)
            if variable and not fixed
            else None,
            shortest=shortest,
        )
        function, reach = model.function, lags[-1] if pairs else 0.0
        complete = function.declares_lags or model.traced is not None
        bounded = complete and not (variable or function.lags.variable)
        self._reach = reach if bounded else math.inf
        if fixed or model.has_smooth_history:
            tables.registers[Register.SEARCHED] = -math.inf
        tables.registers[Register.NEEDED] = min(
            tables.registers[Register.NEEDED], self.t0 - reach
        )
        self.search_history()
        self._follow_slope()

    def search_history(self) -> None:
        registers = self.tables.registers
        needed = registers.item(Register.NEEDED)
        searched = registers.item(Register.SEARCHED)
        if needed >= searched:
            return
        registers[Register.SEARCHED] = needed
        # A variable delay creeps back, but the history may not go much further.
        ample = min(needed, 2 * searched - self._origin)
        for start in dict.fromkeys([ample, needed]):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                jumps = self.model.history_jumps(start, searched)
                # The jumps of a table count as switches do.
                is_table = len(jumps) > MANY and not self.is_neutral
                sharp = registers[Register.SHARP]
                self.add_points(jumps, max(sharp - SHARP_PASSES, 0) * is_table)
                # A lone peak encloses nothing, so only ending on it shows it.
                if 0 < len(jumps) * len(self.tables.delays.lags) <= _FEW_IMAGES:
                    registers[Register.SHARP] = max(sharp, 1)
                registers[Register.SEARCHED] = start
                break
        self._follow_slope()

    def _follow_slope(self) -> None:
        """Take over what has been found in differentiating the history."""
        slope = self.past.slope.source
        if self.is_neutral and isinstance(slope, NumericalSlope):
            starts, widths = np.reshape(slope.smooth, (-1, 2)).T
            self.add_points(slope.corners, 1)
            self.add_points(starts, math.inf, self.tables.delays.noticed * widths)
            slope.smooth, slope.corners = [], []

    def add_points(self, times: Any, orders: Any, lengths: Any = None) -> None:
        """Note breakpoints in the past. By default, any two may enclose a pulse."""
        if not len(times):
            return
        tables, times = self.tables, np.array(times, float)
        if lengths is None:
            order = times.argsort()
            times, orders = times[order], np.broadcast_to(orders, len(times))[order]
            lengths = isolated_lengths(np, np.append(times, self.t0))[:-1]
        if self.options.fixed_step:
            lengths = math.inf
        new = np.array(np.broadcast_arrays(times, orders, lengths), float)
        table = np.hstack([tables.points, new])
        extent = max(tables.delays.extent, abs(times).max())
        self.tables = tables._replace(
            points=Points(*table[:, table[0].argsort(kind="stable")].copy()),
            delays=tables.delays._replace(extent=float(extent)),
        )

    def add_stops(self, times: Sequence[float]) -> None:
        """Note later times at which the function or the state jumps."""
        if len(times):
            delays = self.tables.delays
            stops = np.union1d(delays.stops, times)
            self.tables = self.tables._replace(delays=delays._replace(stops=stops))

    def declare(self, times: Array, ending: Ending) -> None:
        """Note the times of the user's jumps, and the breakpoints of an earlier run."""
        self.add_stops(times[times > self.t0])
        if not self.options.fixed_step:
            self.add_points(times[times <= self.t0], 0)
        # Only those of impulses split fixed steps.
        points = ending.breakpoints[ending.breakpoints[:, 0] >= self.t0 - self._reach]
        if ending.fixed or not self.options.fixed_step:
            self.add_points(*points.T)
        if self._origin < self.t0 and not self.options.fixed_step:
            # Any step of which nothing is known may have resolved something.
            known, (t, _, h, *_) = self.t0, self.past.finished()
            if points.shape[1] == 3 and not ending.fixed:
                known = ending.breakpoints[:, 0].min(initial=known)
            rows = (t >= self._origin) & (t + h > self.t0 - self._reach) & (t < known)
            self.add_points(t[rows], math.inf, self.tables.delays.noticed * h[rows])

    def passed_points(self) -> Array:
        """Return the time, order and length of each point that matters, in rows."""
        table = np.array(self.tables.points).T
        return table[np.isfinite(table[:, 1:]).any(axis=1) & (table[:, 0] < math.inf)]

    def margin(self, t: float) -> float:
        """Return the distance within which two times near `t` are the same."""
        return margin(numpy_ops, t, self.tables.delays.extent)

    def _reserve_points(self, steps: int) -> None:
        points = self.tables.points
        count = int(points.t.searchsorted(math.inf))
        if count + steps + 4 >= len(points.t):
            first = int(points.t.searchsorted(points.t[count - 1] - self.past.memory))
            first = max(first - 1, 0)
            table = np.full((3, 2 * (count - first + steps) + 32), math.inf)
            table[:, : count - first] = [x[first:count] for x in points]
            self.tables = self.tables._replace(points=Points(*table))

    def _drop_points(self, t: float) -> None:
        times = self.tables.points.t
        times[times.searchsorted(t + self.margin(t), "right") :] = math.inf
