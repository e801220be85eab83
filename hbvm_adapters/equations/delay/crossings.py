"""Where a variable delay reads a breakpoint."""

from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backends import Array, Backend, Scalar
from ...engine import polynomial
from ...engine.roots import NODES, first_root, uncertainty
from ...engine.span import Span, shortest
from ...engine.state import Limits, Settings, State
from .tables import Register

if TYPE_CHECKING:
    from .general import GeneralEquation

# Four attempts land on a crossing. More mean that the solution cannot pass it, and so
# does a step that still diverges after two.
_MOST_LANDINGS, _MOST_DIVERGING_LANDINGS = 7, 2
# An attempt that has ended short of a crossing is extrapolated as far as this.
_EXTRAPOLATION = 1.08
_PRECEDING = np.append(0, NODES[:-1])


def first_crossing(
    equation: "GeneralEquation",
    settings: Settings,
    limits: Limits,
    state: State,
    span: Span,
    path: Array,
) -> Scalar:
    """Return the fraction of a step at which a variable delay reads a jump."""
    ops, xp, registers = equation.ops, equation.ops.xp, equation.tables.registers
    verdict, landings, margin = (
        state.verdict,
        state.trial.landings,
        _margin(ops, limits, span),
    )
    # What lies within a few margins of the start belongs to the step before.
    first, last = 4 * margin, ops.select(landings > 0, _EXTRAPOLATION, 1.0)
    stop = equation.next_stop(span.t, limits.t_end, span.h)
    last = ops.maximum(ops.minimum(last, (stop - span.t) / span.h), 1.0)
    longer = span._replace(latest=span.latest + (last - 1) * span.h)
    sampled = _reads(equation, longer, first + (last - first) * NODES, path)
    # A mild image is the end of a step that has failed, unless that is too near. It
    # stays the end while the attempts close in on it.
    failed = verdict.converged & ops.negate(verdict.accurate)
    mild = ops.select(landings > 0, 2 - _EXTRAPOLATION**2, inf)
    mild = ops.select(failed, ops.minimum(mild, 0.5 * verdict.factor), mild)

    def nearer(j: Scalar, c: Scalar) -> Scalar:
        # A read in a branch that is not taken is infinite.
        when = sampled(j)
        start = ops.scalars(when[:1])[0]
        high = ops.largest(xp.where(when < inf, when, -inf))
        low = -ops.largest(xp.where(when < inf, -when, -inf))
        needed = ops.select(verdict.converged, low, inf)
        registers[Register.NEEDED] = ops.minimum(registers[Register.NEEDED], needed)
        equation.search_history()
        # The delay may turn back between the samples.
        beyond = uncertainty(ops, xp.where(when < inf, when, high))
        beyond = ops.select(beyond < inf, beyond, 0.0)
        sweep, low, high = high - low, low - beyond, high + beyond

        def bounds() -> tuple[Scalar, Scalar]:
            rise, far = equation.tables.rises[j], mild * sweep
            return equation.breakpoints.bounds(start, low, high, rise, far)

        down, up = ops.branch(start < inf, bounds, lambda: (-inf, inf))

        def locate() -> Scalar:
            below = ops.maximum(down, 2 * low - high)
            above = ops.minimum(up, 2 * high - low)

            def guards(points: Array) -> Array:
                when = _reads(equation, longer, points, path)(j)
                inside = (above - when) * ((when - below) / (high - low))
                inside = xp.where(when < inf, inside, inf)
                return ops.zeros(span.y, points.shape[0]) + inside[None]

            noise = 0 * span.y + equation.breakpoints.margin(start)
            end = ops.minimum(c, last)
            root = first_root(ops, guards, first, end, noise, 0.25 * margin)
            return ops.minimum(c, root.at)

        # Only what comes before the nearest crossing so far matters.
        early = xp.where(first + (last - first) * _PRECEDING < c, when, inf)
        outside = (early - beyond < down) | (up < early + beyond)
        passes = ops.largest(xp.where(outside & (early < inf), 1.0, 0.0)) > 0
        return ops.branch(passes, locate, lambda: c)

    c = _each_variable(equation, nearer, inf)
    most = ops.select(verdict.converged, _MOST_LANDINGS, _MOST_DIVERGING_LANDINGS)
    room = (landings < most) & (span.h > 4 * shortest(span.t, span.y))
    off = (c < 1 - margin) | ((c > 1 + margin) & (c < inf) & verdict.accurate)
    if settings.method.nodes.max() == 1:
        # A node at the end would feel the least overshoot, so approach from inside.
        inside = ops.minimum(c, 2.0)
        c = inside * (1 - 0.5 * margin) - 0.01 * ops.minimum(abs(inside - 1), inside)
    return ops.select(room & off, c, inf)


def note_crossings(
    equation: "GeneralEquation", limits: Limits, span: Span, gamma: Array
) -> None:
    """Make the end of an accepted step a breakpoint, if a delay reads one there."""
    ops, registers, breakpoints = (
        equation.ops,
        equation.tables.registers,
        equation.breakpoints,
    )
    ends = 1 - 4 * _margin(ops, limits, span) * np.array([1.0, 0.0])
    reads = _reads(equation, span, ends, gamma)

    def note(j: Scalar, _: None) -> None:
        (inside, end), rise = ops.scalars(reads(j)), equation.tables.rises[j]

        def landed() -> None:
            near = abs(end - inside) + 2 * breakpoints.margin(end)
            order, length = breakpoints.reached(end - near, end + near, rise)
            breakpoints.noted(span.end, order, length)
            # The solution may end where a neutral delay reads a jump.
            doubtful = (order == 1) & (rise == 0)
            registers[Register.PAUSE] = ops.select(
                doubtful, 1.0, registers[Register.PAUSE]
            )

        ops.branch(abs(inside) + abs(end) < inf, landed, lambda: None)

    _each_variable(equation, note, None)


def _reads(
    equation: "GeneralEquation", span: Span, c: Array, gamma: Array
) -> Callable[[Scalar], Array]:
    """Return `times_read` at the fractions `c` of a step."""
    states = polynomial.evaluate(equation.ops, span.y, gamma, c)
    times = equation.ops.xp.minimum(span.t + span.h * c, span.latest)
    return equation.times_read(times, equation.inputs(span, c, states, gamma))


def _each_variable(
    equation: "GeneralEquation", body: Callable[[Scalar, Any], Any], first: Any
) -> Any:
    rises = equation.tables.rises
    count = len(rises) if isinstance(rises, np.ndarray) else rises.length
    return equation.ops.loop(
        lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), (0, first)
    )[1]


def _margin(ops: Backend, limits: Limits, span: Span) -> Scalar:
    """Return the fraction of a step by which it may miss a crossing."""
    # A miss makes an error of about this much of the step's own movement.
    margin = ops.minimum(-0.01 * ops.largest(-limits.rtol), 1e-6)
    spacing = 4e-15 + shortest(span.t, span.y) / span.h
    return ops.minimum(margin + spacing, 0.01)
