"""Many steps in one compiled loop, under the engine's step-size control."""

import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Array, Scalar, jax_ops
from ..dde.lookup import Record
from ..engine import control, polynomial, summation
from ..engine.control import Pace
from ..engine.links import Links
from ..engine.method import next_phase
from ..engine.sizes import Sizes, measure, precision
from ..engine.solve import make_sweep
from ..engine.span import Span, make_span, rounding
from ..engine.stopping import unbiasing_kick
from .solve import Outcome, solve_step
from .state import Cursor, Equation, Limits, Position, Settings, Status, Work, running
from .verdict import Verdict, allowed_error, judge_adaptive, judge_fixed

# Each rejected or stiff step adds one to a score, which then fades.
_FADING = 0.75
_TROUBLE = 3.2


def march(
    settings: Settings,
    equation: Equation,
    limits: Limits,
    cursor: Cursor,
    record: Record,
    most_attempts: Scalar,
    most_rows: Scalar,
) -> tuple[Cursor, Record]:
    """Step until the run is over, or has made `most_attempts` or `most_rows`."""

    def proceed(state: tuple[Cursor, Record]) -> Scalar:
        cursor = state[0]
        room = (cursor.rows < most_rows) & (cursor.work.attempts < most_attempts)
        return running(cursor, limits) & room

    return jax_ops.loop(
        proceed,
        lambda state: _advance(settings, equation, limits, *state),
        (cursor, record),
    )


def span_to(limits: Limits, position: Position, end: Scalar, h: Scalar) -> Span:
    """Describe the step from `position` to `end`."""
    t, y = position.t, position.y
    inset = lax.stop_gradient(rounding(jax_ops, limits.t0, t, end, y))
    return make_span(jax_ops, t, position.t_low, end, h, y, inset, inset)


def solve_span(
    settings: Settings,
    equation: Equation,
    limits: Limits,
    position: Position,
    record: Record,
    span: Span,
    stiff: Scalar,
) -> tuple[Outcome, Array | None]:
    """Solve one step; also return the slack that it was solved to."""
    method = settings.method
    ratio = jnp.where(position.h == 0, 0, span.h / position.h)
    guess = polynomial.extrapolate(jax_ops, position.gamma, position.profile, ratio)
    slack = (
        None if settings.exact else control.SLACK * allowed_error(limits, span, guess)
    )
    field = equation.field(span, record, method.nodes)
    links, kicked = equation.links, settings.exact and settings.fixed
    outcome = solve_step(
        method,
        settings.iteration,
        make_sweep(jax_ops, method, field, span.y, position.phase),
        lambda gamma: equation.linearize(span, record, gamma),
        span.y,
        guess,
        None if links is None else Links(links.source, span.h * links.gain),
        stiff=stiff,
        slack=slack,
        kick=unbiasing_kick(jax_ops, position.phase) if kicked else None,
        atol=limits.atol,
        patient=settings.fixed,
        field_at=lambda nodes: equation.field(span, record, nodes),
    )
    return outcome, slack


def moved(position: Position, span: Span, gamma: Array, profile: Array) -> Position:
    """Return the position at the end of a solved step."""
    y, y_low = summation.add(position.y, position.y_low, gamma[:, 0])
    phase = next_phase(position.phase)
    return Position(span.end, span.end_low(), y, y_low, phase, span.h, gamma, profile)


def noted(
    record: Record, row: Scalar, span: Span, gamma: Array, keep: Scalar
) -> Record:
    """Write a step into `row`, which stays unused unless `keep`."""
    step = Record(jnp.where(keep, span.t, jnp.inf), span.t_low, span.h, span.y, gamma)
    return jax.tree.map(
        lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, row, 0), record, step
    )


def _advance(
    settings: Settings,
    equation: Equation,
    limits: Limits,
    cursor: Cursor,
    record: Record,
) -> tuple[Cursor, Record]:
    position = cursor.position
    span = _plan(settings, equation, limits, cursor)
    outcome, slack = solve_span(
        settings, equation, limits, position, record, span, cursor.stiff
    )
    solution = outcome.solution
    sizes = measure(jax_ops, span.y, solution.gamma, slack)
    judge = judge_fixed if settings.fixed else judge_adaptive
    verdict, checked = judge(
        settings, equation, limits, record, span, outcome, sizes, slack
    )
    finite = solution.finite & verdict.finite & jnp.isfinite(sizes.scale).all()
    ok = solution.converged & finite & verdict.ok & ((span.end - span.t) * span.h > 0)

    explicit = outcome.factorizations == 0
    slow = explicit & control.is_stiff(
        jax_ops, solution.rate, verdict.factor, sizes.shape
    )
    if settings.fixed:
        slow = explicit & (solution.rate > control.SLOW_RATE)
    stiff = outcome.stiff | (ok & slow)
    trouble = jnp.where(ok, _FADING * cursor.trouble, cursor.trouble + 1)
    if settings.iteration == "fixed_point":
        trouble = trouble + (ok & slow).astype(trouble.dtype)

    gamma = jnp.where(ok, solution.gamma, 0)
    after = moved(position, span, gamma, sizes.profile)
    count = ok.astype("int32")
    old = cursor.work
    work = Work(
        old.accepted + count,
        old.attempts + 1,
        old.evaluations + solution.sweeps.astype("int32") * settings.method.k + checked,
        old.jacobians + jnp.where(explicit, 0, 1).astype("int32"),
        old.factorizations + jnp.asarray(outcome.factorizations, "int32"),
        jnp.where(stiff, 0, old.calm + count),
    )
    new = Cursor(
        jax.tree.map(lambda a, b: jnp.where(ok, a, b), after, position),
        _pace(settings, cursor, span, outcome, verdict, sizes, ok, finite),
        stiff,
        trouble,
        _status(settings, span, ok, finite, trouble),
        cursor.rows + count,
        work,
    )
    return new, noted(record, cursor.rows, span, gamma, ok)


def _shortest(t: Scalar) -> Scalar:
    eps, tiny = precision(t.dtype)
    return 4 * eps * abs(t) + tiny / eps


def _plan(
    settings: Settings, equation: Equation, limits: Limits, cursor: Cursor
) -> Span:
    t = cursor.position.t
    stop = equation.next_stop(t, limits.t_end)
    if settings.fixed:
        h = jnp.copysign(limits.step, stop - t)
        return span_to(
            limits,
            cursor.position,
            *control.land_on_grid(jax_ops, limits.t0, h, t, stop),
        )
    length = jnp.maximum(jnp.minimum(cursor.pace.h, limits.step), _shortest(t))
    end = control.land(jax_ops, t, jnp.copysign(length, stop - t), stop)
    overshot = (abs(end - t) > limits.step) & (limits.step > _shortest(t))
    end = jnp.where(overshot, jnp.nextafter(end, t), end)
    return span_to(limits, cursor.position, end, end - t)


def _pace(
    settings: Settings,
    cursor: Cursor,
    span: Span,
    outcome: Outcome,
    verdict: Verdict,
    sizes: Sizes,
    ok: Scalar,
    finite: Scalar,
) -> Pace:
    if settings.fixed:
        return cursor.pace
    length, solution, factor = abs(span.h), outcome.solution, verdict.factor
    grown = factor
    if settings.iteration != "blended":
        grown = jnp.minimum(factor, control.convergence_factor(jax_ops, solution.rate))
    accepted = control.after_acceptance(
        jax_ops, cursor.pace, length, grown, verdict.outlook, sizes.shape
    )
    factor = jnp.where(
        solution.converged, jnp.minimum(factor, 0.9), control.DIVERGED_SHRINK
    )
    rejected = Pace(
        length * jnp.where(finite, factor, control.MIN_SHRINK), cursor.pace.ideal
    )
    return jax.tree.map(lambda a, b: jnp.where(ok, a, b), accepted, rejected)


def _status(
    settings: Settings, span: Span, ok: Scalar, finite: Scalar, trouble: Scalar
) -> Scalar:
    failed = ~ok & (settings.fixed | (abs(span.h) <= 1.5 * _shortest(span.t)))
    if settings.supervised:
        status = jnp.where(failed | (trouble > _TROUBLE), Status.TROUBLE.value, 0)
    else:
        cause = Status.NO_CONVERGENCE if settings.fixed else Status.TOO_SMALL
        status = jnp.where(
            failed, jnp.where(finite, cause.value, Status.NONFINITE.value), 0
        )
    return status.astype("int32")
