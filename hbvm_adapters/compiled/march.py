"""Many steps in one compiled loop, under the engine's step-size control."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Array, Scalar, jax_ops
from ..dde.lookup import Record
from ..engine import control, error, polynomial, summation
from ..engine.control import Pace
from ..engine.iterations import Lagged
from ..engine.links import Links
from ..engine.method import Method, next_phase
from ..engine.sizes import Sizes, measure, precision
from ..engine.solve import Field, make_sweep, unbiasing_kick
from ..engine.span import Span, make_span, rounding
from .solve import Outcome, solve_step

# Each rejected or stiff step adds one to a score, which then fades.
_FADING = 0.75
_TROUBLE = 3.2


class Status(IntEnum):
    """Why the loop has stopped, if not for lack of room or at the end of the span."""

    RUNNING = 0
    TROUBLE = 1
    NONFINITE = 2
    TOO_SMALL = 3
    NO_CONVERGENCE = 4


class Settings(NamedTuple):
    """What is compiled in.

    Attributes
    ----------
    method : Method
    iteration : str
    fixed : bool
        Whether steps are fixed.
    exact : bool
        Whether steps are solved to round-off.
    audit, limit_turn : bool
        Whether the quadrature error and the turn of a step are held down.
    supervised : bool
        Whether to stop with `Status.TROUBLE`, for a wiser driver to take over.
    """

    method: Method
    iteration: str
    fixed: bool
    exact: bool
    audit: bool = False
    limit_turn: bool = False
    supervised: bool = False


class Limits(NamedTuple):
    """What may change between calls. `step` is the fixed step, or else the longest."""

    t0: Scalar
    t_end: Scalar
    rtol: Array
    atol: Array
    step: Scalar
    tolerated: Scalar = 1.0


class Position(NamedTuple):
    """The end of the last accepted step, and that step's polynomial."""

    t: Scalar
    t_low: Scalar
    y: Array
    y_low: Array
    phase: Scalar
    h: Scalar
    gamma: Array
    profile: Array


class Work(NamedTuple):
    """Counts of the work done. `calm` is the latest run of steps that were not stiff."""

    accepted: Scalar
    attempts: Scalar
    evaluations: Scalar
    jacobians: Scalar
    factorizations: Scalar
    calm: Scalar


class Cursor(NamedTuple):
    """The state of the loop. `rows` counts the steps in the record."""

    position: Position
    pace: Pace
    stiff: Scalar
    trouble: Scalar
    status: Scalar
    rows: Scalar
    work: Work


class Equation(Protocol):
    """An equation, as the compiled loop sees it."""

    @property
    def links(self) -> Links | None:
        """The links for fixed-point iteration, per unit of time."""

    def field(self, span: Span, record: Record, nodes: Array) -> Field:
        """Return the field at the fractions `nodes` of a step."""

    def linearize(
        self, span: Span, record: Record, gamma: Array
    ) -> tuple[Array, Lagged | None]:
        """Return hJ in the middle of a step, and the part of it that lags."""

    def next_stop(self, t: Scalar, t_end: Scalar) -> Scalar:
        """Return the first time after `t` that no step may pass."""


class Verdict(NamedTuple):
    """Whether a converged step will do, and what it says about the next."""

    ok: Scalar
    finite: Scalar = True
    factor: Scalar = 1.0
    outlook: Scalar = 1.0


def start(
    xp: Any, position: Position, pace: Pace, rows: int = 0, stiff: bool = False
) -> Cursor:
    """Return a cursor with no work done, whose arrays come from the namespace `xp`."""
    dtype = position.y.dtype
    position, pace = jax.tree.map(lambda x: xp.asarray(x, dtype), (position, pace))
    zero = xp.zeros((), "int32")
    work = Work(*[zero] * len(Work._fields))
    return Cursor(
        position, pace, xp.asarray(stiff), xp.zeros((), dtype), zero, zero + rows, work
    )


def at_rest(xp: Any, t: Scalar, y: Array, s: int) -> Position:
    """Return the position before the first step."""
    return Position(t, 0.0, y, 0 * y, 0.0, 0.0, xp.zeros((len(y), s)), xp.zeros(s))


def running(cursor: Cursor, limits: Limits) -> Scalar:
    """Tell whether there is more to do."""
    return (cursor.status == Status.RUNNING.value) & (cursor.position.t != limits.t_end)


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
    slack = None if settings.exact else control.SLACK * _allowed(limits, span, guess)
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
    sizes = measure(jax_ops, span.y, solution.gamma)
    judge = _audit_fixed if settings.fixed else _judge
    verdict, checked = judge(
        settings, equation, limits, record, span, outcome, sizes, slack
    )
    finite = solution.finite & verdict.finite & jnp.isfinite(sizes.scale).all()
    ok = solution.converged & finite & verdict.ok & ((span.end - span.t) * span.h > 0)

    explicit = outcome.factorizations == 0
    slow = explicit & control.is_stiff(
        jax_ops, solution.rate, verdict.factor, sizes.profile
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


def _allowed(limits: Limits, span: Span, gamma: Array) -> Array:
    blur = 0.7 * precision(gamma.dtype)[0] * abs(span.t / span.h)
    return control.tolerance(jax_ops, limits.rtol, limits.atol, span.y, gamma, blur)


def _judge(
    settings: Settings,
    equation: Equation,
    limits: Limits,
    record: Record,
    span: Span,
    outcome: Outcome,
    sizes: Sizes,
    slack: Array | None,
) -> tuple[Verdict, int]:
    """Test the error of a step; also return the number of evaluations that took."""
    method, gamma = settings.method, outcome.solution.gamma
    checks = error.make_checks(method, settings.audit)
    states = span.y[:, None] + jax_ops.dot(gamma, jax_ops.constant(checks.basis, gamma))
    samples = equation.field(span, record, checks.nodes)(states, gamma)
    slopes = jnp.concatenate([outcome.solution.slopes, samples], axis=1)
    errors, ends = error.local_error(
        jax_ops, checks, gamma, sizes, slopes, outcome.smooth, slack
    )
    allowed = _allowed(limits, span, gamma)
    ratio = jnp.max(errors / allowed)
    turn = (
        error.turning(jax_ops, sizes, limits.atol) if settings.limit_turn else 0 * ratio
    )
    ok = control.acceptable(ratio, turn)
    factor = control.accuracy_factor(jax_ops, method.s, ratio, turn)
    if checks.finer is not None:
        # k is compiled in, so it is the step that must give way.
        field = equation.field(span, record, checks.finer.nodes)
        missed = error.quadrature_error(
            jax_ops, checks.finer, field, span.y, gamma, sizes, samples[:, 2:]
        )
        missed = missed / limits.tolerated
        ok = ok & (missed <= 1)
        factor = jnp.minimum(
            factor, control.quadrature_factor(jax_ops, method.k, missed)
        )
    verdict = Verdict(
        ok, jnp.isfinite(errors).all(), factor, error.outlook(jax_ops, ends, allowed)
    )
    return verdict, len(checks.nodes)


def _audit_fixed(
    settings: Settings,
    equation: Equation,
    limits: Limits,
    record: Record,
    span: Span,
    outcome: Outcome,
    sizes: Sizes,
    slack: Array | None,
) -> tuple[Verdict, int]:
    """Test the quadrature of a fixed step, if that is asked for."""
    finer, gamma = (
        error.make_checks(settings.method, settings.audit).finer,
        outcome.solution.gamma,
    )
    if finer is None:
        return Verdict(True), 0
    field = equation.field(span, record, finer.nodes)
    missed = error.quadrature_error(jax_ops, finer, field, span.y, gamma, sizes)
    return Verdict(missed <= limits.tolerated), finer.k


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
        jax_ops, cursor.pace, length, grown, verdict.outlook, sizes.profile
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
