"""Locate a jump or a kink in the slope along a trial step.

The search looks at the defect f(u) - u' of the step's polynomial u. When the spacing
is halved, its fourth differences fall by 16 where the slope is smooth, by 2 at a kink,
and not at all at a jump.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import control, polynomial, prepare
from ..engine.bracket import End, narrow
from ..engine.equation import Equation, Linear
from ..engine.judge import allowed_error, round_off
from ..engine.sizes import magnitude
from ..engine.span import Overshoot, Span, Stop
from ..engine.state import Limits, Settings, State
from . import reshape

# A kink is located well enough once the differences are this far below the tolerance.
_NEGLIGIBLE = 0.05
# The fall over three halvings that proves smoothness; 512 would be a jump in f'''.
_SMOOTH_FALL = 1200.0
# Smaller jumps, relative to the slope, are the rounding of a low-precision function.
_SMALLEST_JUMP = 1e-5
# In a step with fewer distinct times than this, a pole looks like a jump.
_FEWEST_TIMES = 256
# So many halvings exhaust double precision.
_LEVELS = 60
# On either side of a jump, the defect is within this part of its height of a line.
_OFF_LEVEL = 0.35
# A kink is closed in on with two points on each side, this much nearer each time.
_SIDES = np.array([-2.0, -1, 1, 2])
_ZOOM = 100.0


def search_attempt(
    equation: Equation,
    settings: Settings,
    limits: Limits,
    state: State,
    after_jump: bool,
) -> Iterator[Stop | None]:
    """Yield the results of searches for a jump along the last attempt."""
    span = prepare.plan(numpy_ops, settings, equation, limits, state)
    paths = [state.trial.gamma]
    if after_jump and state.verdict.converged and not state.trial.retries:
        # A step that ended just short of a jump points straight at it.
        paths.insert(0, prepare.extrapolated(numpy_ops, state.position, span.h))
    error_filter = reshape.error_filter(settings, state)
    overshoot_tol = control.ITERATION_TOL
    if settings.exact:
        overshoot_tol = np.finfo(float).eps / limits.rtol.min()
    for path in paths:
        allowed = allowed_error(numpy_ops, limits, state.atol, span, path)
        yield Search(equation, span, path, allowed, error_filter).locate(overshoot_tol)


def search_miss(
    equation: Equation, settings: Settings, limits: Limits, state: State
) -> tuple[Stop | None, bool]:
    """Look for what has kept the last attempt from round-off.

    Returns the stop at a jump or a kink, and whether the step is smooth inside.
    """
    span = prepare.plan(numpy_ops, settings, equation, limits, state)
    path, error_filter = state.trial.gamma, reshape.error_filter(settings, state)
    unit = round_off(numpy_ops, magnitude(numpy_ops, span.y, path), state.atol)
    # The differences are rounded too.
    search = Search(equation, span, path, unit / _NEGLIGIBLE, error_filter)
    stop = search.locate(0.01 * _NEGLIGIBLE)
    if stop is None:
        return None, not search.rough
    # A singularity at either end, such as a root's, is only for short steps to resolve.
    c = (stop.t - span.t) / span.h
    return stop if c < 1 - 1e-9 else None, not 1e-6 < c < 1 - 1e-6


class Search:
    """A search along the polynomial `path` over one step.

    Parameters
    ----------
    problem : Equation
    span : Span
    path : ndarray, shape (n, s)
    allowed : ndarray, shape (n,)
        The tolerance, which is the unit of all defects here.
    error_filter : callable or None
        As in `Iteration`.

    Attributes
    ----------
    rough : bool
        Whether the search has ended at jumps too small to be worth a stop.
    """

    def __init__(
        self,
        problem: Equation,
        span: Span,
        path: Array,
        allowed: Array,
        error_filter: Linear | None,
    ) -> None:
        self._problem, self._span, self._path = problem, span, path
        self._allowed, self._filter = allowed, error_filter
        self._motion, self.rough = abs(path).sum(axis=1), False
        self._weights = 1 / allowed[:, None]
        self._evaluate = polynomial.evaluator(numpy_ops, span.y, path)

    def locate(self, overshoot_tol: float) -> Stop | None:
        """Return a stop at the first clear jump or kink, if there is one.

        `overshoot_tol` is the error that overshooting a jump may cause.
        """
        span = self._span
        if abs(span.h) < _FEWEST_TIMES * math.ulp(span.t):
            return None
        stop = self._narrow(overshoot_tol)
        inside = stop is not None and 0 < (stop.t - span.t) / (span.end - span.t) <= 1
        return stop if inside else None

    def _defect(self, c: Array, state_c: Array = None) -> Array:
        states, slopes = self._evaluate(c if state_c is None else state_c)
        return self._weigh(
            self._problem.field(self._span, c)(states, self._path) - slopes
        )

    def _weigh(self, values: Array) -> Array:
        return self._weights * (self._filter(values) if self._filter else values)

    def _narrow(self, overshoot_tol: float) -> Stop | None:
        c = np.linspace(0, 1, max(2 * self._path.shape[1], 12) + 1)
        values = self._defect(c)
        noise = _SMALLEST_JUMP * self._motion / self._allowed
        # A jump makes u' swing near the ends. In the defect that can pass for a jump or
        # cancel one, so the first look is at f alone too.
        slopes = values + self._weigh(self._evaluate(c)[1])
        alone = abs(slopes.dot(_differences(len(c))))
        peaks: list[float] = []
        next_bisection = 2
        for level in range(_LEVELS):
            sizes = abs(values.dot(_differences(len(c))))
            peaks.append(peak := float(sizes.max()))
            if not peak < math.inf or (level < 3 and peak < _NEGLIGIBLE):
                return None
            if level >= 3 and peak * _SMOOTH_FALL < peaks[-4]:
                return None
            if level and peak < 0.75 * peaks[-2]:
                row = int(sizes.max(axis=1).argmax())
                if stop := self._intersect(row, c, values[row]):
                    return stop
            windows = (sizes if level else np.minimum(sizes, alone)).max(axis=0)
            first = int((windows >= 0.5 * windows.max()).argmax())
            c, values = c[first : first + 5], values[:, first : first + 5]
            if peak < _NEGLIGIBLE:
                falls = math.log2(peaks[-4] / (peak or peaks[-4])) / 3
                return Stop(self._time(c[2]), 1 + max(1, round(falls)))
            if level >= next_bisection and peak > 0.6 * peaks[-3]:
                row = int(sizes[:, first].argmax())
                # A jump has its full height from the start, and a pole has not.
                self.rough = peak < noise[row] and 0 < c[0] < c[-1] < 1
                if not noise[row] <= peak < 8 * max(peaks[0], alone[row].max()):
                    return None
                if stop := self._bisect(row, c, values, overshoot_tol):
                    return stop
                next_bisection = level + 6
            c, values = self._halve(c, values)
        return None

    def _halve(self, c: Array, values: Array) -> tuple[Array, Array]:
        finer, more = np.empty(9), np.empty((len(values), 9))
        finer[::2], finer[1::2] = c, 0.5 * (c[:-1] + c[1:])
        more[:, ::2], more[:, 1::2] = values, self._defect(finer[1::2])
        return finer, more

    def _intersect(self, row: int, c: Array, values: Array) -> Stop | None:
        """Close in on a kink among nine points, where the lines on its sides meet."""
        fits = _kink_fits() @ values
        misfits = abs(fits[:, 2:]).max(axis=1)
        split = int(misfits.argmin())
        (jump, bend), width = fits[split, :2], c[1] - c[0]
        if not (misfits[split] < 0.02 * abs(bend) and abs(jump) < abs(bend)):
            return None
        at, bend = c[0] + width * (split + 1.5 - jump / bend), bend / width
        # The lines are off by the curvature, and so by about the square of the width.
        width *= 0.2
        while 2 * width < at < 1 - 2 * width:
            a, b, d, e = self._defect(at + width * _SIDES)[row]
            turn = (e - d) - (b - a)
            if not abs(turn - bend * width) < 0.5 * abs(bend * width):
                return None
            shift = ((2 * b - a) - (2 * d - e)) / turn
            if not abs(shift) < 1:
                return None
            at += width * shift
            if width < 1e-6:
                return Stop(self._time(at), 2)
            width /= _ZOOM
        return None

    def _bisect(
        self, row: int, c: Array, values: Array, overshoot_tol: float
    ) -> Stop | None:
        """Narrow a jump in one component to neighbouring times; None if it is none."""
        changes = np.diff(values)
        i = int(abs(changes[row] - changes[row].mean()).argmax())
        (low, high), (left, right) = c[i : i + 2].tolist(), values[row, i : i + 2]
        trend = float(np.median(changes[row]))
        if not (jump := right - left - trend):
            return None

        def part_risen(at: float, state_at: float) -> float:
            value = self._defect(np.array([at]), np.array([state_at])).item(row)
            return (value - left - trend * (at - low) / (high - low)) / jump

        def side(at: float) -> End:
            """Return 1 before the jump, -1 after it, and 0 at neither level."""
            risen = part_risen(at, at)
            # A steep ramp lies between the two, and a pole beyond them.
            near = min(abs(risen), abs(risen - 1)) < _OFF_LEVEL
            return End(at, math.copysign(near, 0.5 - risen))

        resolution = 0.5 * math.ulp(self._time(high)) / abs(self._span.h)
        a, (b, beyond, _) = narrow(
            numpy_ops, side, End(low, 1.0), End(high, -1.0), resolution
        )
        if not beyond:
            return None
        time, h = self._time(b), self._span.h
        margin = max(min(overshoot_tol / abs(jump), 1e-6), 32 * math.ulp(time) / abs(h))
        if part_risen(b, max(a - 1e3 * margin, 0.0)) > 0.5:
            return Stop(time, 1)
        # The state causes this jump, and the shorter step will not quite follow `path`.
        # End past it: short of the switch, the next step may have no solution.
        error = 4 * margin * abs(changes[:, i]) * self._allowed
        error = np.minimum(error, self._allowed + 40 * margin * self._motion)
        beyond = self._time(min(b + 0.5 * margin, 1.0))
        return Stop(beyond, 1, Overshoot(margin * abs(h), error))

    def _time(self, c: float) -> float:
        return float(self._span.h * c + self._span.t)


@cache
def _kink_fits() -> Array:
    """Fit nine values by a cubic, and a jump and a bend between two inner points.

    For each such place, the rows give the jump, the bend, and the nine misfits.
    """
    x, fits = np.arange(9.0), []
    for middle in x[1:7] + 0.5:
        ramp = np.maximum(x - middle, 0)
        model = np.column_stack([ramp > 0, ramp, np.vander(x - 4, 4)])
        inverse = np.linalg.pinv(model)
        fits.append(np.vstack([inverse[:2], np.eye(9) - model @ inverse]))
    return np.array(fits)


@cache
def _differences(count: int) -> Array:
    return np.diff(np.eye(count), 4)
