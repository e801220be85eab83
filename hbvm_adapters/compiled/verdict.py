"""Whether a converged step of the compiled loop will do."""

from typing import NamedTuple

import jax.numpy as jnp

from ..backends import Array, Scalar, jax_ops
from ..dde.lookup import Record
from ..engine import control, error
from ..engine.appraisal import appraise
from ..engine.sizes import Sizes, precision
from ..engine.span import Span
from .solve import Outcome
from .state import Equation, Limits, Settings


class Verdict(NamedTuple):
    """Whether a converged step will do, and what it says about the next."""

    ok: Scalar
    finite: Scalar = True
    factor: Scalar = 1.0
    outlook: Scalar = 1.0


def allowed_error(limits: Limits, span: Span, gamma: Array) -> Array:
    """Return the tolerance for a step."""
    blur = 0.7 * precision(gamma.dtype)[0] * abs(span.t / span.h)
    return control.tolerance(jax_ops, limits.rtol, limits.atol, span.y, gamma, blur)


def judge_adaptive(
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
    appraisal = appraise(
        jax_ops,
        checks,
        gamma,
        sizes,
        (outcome.solution.slopes, samples),
        outcome.smooth,
        slack,
        allowed_error(limits, span, gamma),
        limits.atol if settings.limit_turn else None,
    )
    ok = control.acceptable(appraisal)
    factor = control.accuracy_factor(jax_ops, method.s, appraisal)
    if checks.finer is not None:
        # k is compiled in, so it is the step that must give way.
        field = equation.field(span, record, checks.finer.nodes)
        missed = error.quadrature_error(
            jax_ops, checks.finer, field, span.y, gamma, sizes, samples[:, 2:]
        )
        missed = missed / limits.tolerated
        ok = ok & (missed <= 1)
        factor = jnp.minimum(
            factor, control.quadrature_factor(jax_ops, method.k, missed, appraisal.turn)
        )
        economy = control.economy_factor(jax_ops, method.s, appraisal)
        factor = jnp.where(limits.tolerated == 1, jnp.minimum(factor, economy), factor)
    finite = appraisal.error < jnp.inf
    return Verdict(ok, finite, factor, appraisal.outlook), len(checks.nodes)


def judge_fixed(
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
