"""Whether an attempt will do."""

from math import inf
from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from . import control, polynomial
from .appraisal import Appraisal, appraise
from .attempt import Attempt
from .equation import Equation
from .error import local_error, make_checks, quadrature_error, sample
from .noise import measured_noise
from .sizes import precision, resolved
from .span import Span
from .state import Limits, Settings, State, Verdict

# In units of eps, the error within a step that passes for round-off. It does not add up
# over a run, since the end of a step is far more accurate.
_ROUND_OFF = 128.0
# The ends of a step are sampled just inside it, since one point may have a slope of its
# own, as 0 has for `sign`. A step may miss a delayed jump by 1e-6 of its length.
_INSET, _JUMP_INSET = 1e-10, 1e-5
# The ends of a step may lie on a switch of the state.
_SWITCH_INSET = 1e-3
# A stall is put down to noise if the updates are within this factor of it.
_STALL = 4.0
# No step is short enough to make the slope right across a jump, so its tolerance
# tightens that of the state by this factor at most.
_TIGHTEST_SLOPE = 1e-3


class Judgement(NamedTuple):
    """A `Verdict`, and what only the rest of this attempt needs.

    Attributes
    ----------
    verdict : Verdict
    appraisal : Appraisal
    atol : array
        The absolute tolerance that the step was held to.
    """

    verdict: Verdict
    appraisal: Appraisal
    atol: Array


def allowed_error(
    ops: Backend, limits: Limits, atol: Array, span: Span, gamma: Array
) -> Array:
    """Return the tolerance for a step."""
    lateness = span.t / ops.select(span.h == 0, 1.0, span.h)
    allowed = control.tolerance(ops, limits.rtol, atol, span.y, gamma, lateness)
    if limits.slope_time is None:
        return allowed
    # The error of du/dc is about s times that of u.
    motion = limits.rtol * ops.total(abs(gamma)) + atol * (
        abs(span.h) / limits.slope_time
    )
    # The effect of rounded times cannot be tightened, and a stiff state follows them.
    plain = control.tolerance(ops, limits.rtol, atol, span.y, gamma, 0.0)
    blur = _ROUND_OFF * precision(gamma.dtype)[0] * abs(lateness) * abs(gamma[:, 0])
    tight = ops.xp.minimum(plain, motion / gamma.shape[1] + blur)
    return ops.xp.maximum(tight, _TIGHTEST_SLOPE * plain) + (allowed - plain)


def round_off(ops: Backend, scale: Array, atol: Array) -> Array:
    """Return the error within a step that passes for round-off."""
    eps, tiny = precision(scale.dtype)
    return _ROUND_OFF * eps * (resolved(ops, scale, atol) + atol) + tiny


def judge(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    attempt: Attempt,
) -> Judgement:
    """Test the error and the quadrature of an attempt, if it has converged."""
    convergence = attempt.solution.convergence
    finite = convergence.finite & (ops.largest(attempt.sizes.scale) < inf)
    converged, noise = convergence.converged & finite, 0.0
    if settings.exact and not settings.fixed:
        converged, noise = ops.branch(
            convergence.stalled & finite & ops.negate(converged),
            lambda: _noise_explains(ops, equation, limits, state, span, attempt),
            lambda: (converged, 0.0),
        )
    verdict = Verdict(converged, finite, convergence.sweeps)

    def solved_fixed() -> Judgement:
        missed, noise = 0.0, 0.0
        if settings.check_quadrature:
            method = settings.method
            missed, noise = quadrature_error(ops, method, equation, span, attempt)
        excess = missed / limits.policy.quadrature_tol
        passed = verdict._replace(accurate=True, error=0.0, excess=excess, noise=noise)
        return Judgement(passed, Appraisal(0.0), state.atol)

    def solved() -> Judgement:
        tested = _test(ops, settings, equation, limits, state, span, attempt)
        found = tested.verdict._replace(
            sweeps=convergence.sweeps, noise=ops.maximum(noise, tested.verdict.noise)
        )
        return tested._replace(verdict=found)

    return ops.either(
        converged,
        solved_fixed if settings.fixed else solved,
        lambda: Judgement(verdict, Appraisal(inf), state.atol),
    )


def _noise_explains(
    ops: Backend,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    attempt: Attempt,
) -> tuple[Scalar, Scalar]:
    """Tell whether a stall well within the tolerance is due to noise, and how much."""
    gamma, _, update, _ = attempt.solution
    inverse = ops.xp.reciprocal(allowed_error(ops, limits, state.atol, span, gamma))
    left = ops.largest(update * inverse[:, None])

    def measured() -> tuple[Scalar, Scalar]:
        noise, relative = measured_noise(ops, equation, span, attempt)
        return left <= _STALL * ops.largest(noise * inverse), relative

    small = left <= 10 * control.ITERATION_TOL
    return ops.branch(small, measured, lambda: (False, 0.0))


def _test(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    attempt: Attempt,
) -> Judgement:
    method, gamma, overshoot = settings.method, attempt.solution.gamma, limits.overshoot
    atol = equation.absolute_tolerance(state.atol, span, gamma, state.trial.retries)
    allowed = allowed_error(ops, limits, atol, span, gamma)
    inset = _JUMP_INSET if equation.ends_near_jumps else _INSET
    inset = _SWITCH_INSET if settings.state_switches else inset
    checks = make_checks(method, settings.check_quadrature, inset)
    if overshoot is not None:
        # The jump depends on the state, so step back in the state as in time.
        last = ops.maximum(1 - overshoot.time / abs(span.h), 0.0)
        nodes = ops.xp.minimum(checks.nodes, last)
        basis = polynomial.value_basis(ops, nodes, method.s)
        checks = checks._replace(nodes=nodes, basis=basis)
        allowed = allowed + 4 * overshoot.error
    samples = sample(ops, equation, span, checks, gamma)
    target = limits.policy.phase_target if settings.limit_phase else inf
    floor = atol if settings.limit_phase else None
    errors, ends = local_error(ops, checks, attempt, samples)
    appraisal = appraise(ops, attempt, errors, ends, allowed, floor)
    accurate = control.acceptable(appraisal, target)

    def throughout() -> tuple[Scalar, Scalar]:
        scale = attempt.sizes.scale
        unit, rounding = round_off(ops, scale, atol), precision(gamma.dtype)[0] * scale

        def second_look() -> tuple[Scalar, Scalar]:
            excused, relative = measured_noise(ops, equation, span, attempt)
            left, _ = local_error(ops, checks, attempt, samples, excused)
            excess = ops.maximum(ops.largest((left - rounding) / (unit + excused)), 0.0)
            return excess, relative

        first = ops.maximum(ops.largest((errors - rounding) / unit), 0.0)
        # Noise must not hold the steps back either.
        limiting = control.error_factor(ops, method.s, first) < 1.2
        return ops.branch(limiting, second_look, lambda: (first, 0.0))

    def at_the_end() -> tuple[Scalar, Scalar]:
        # What the ends show and the polynomial does not, lies beyond the outer nodes.
        last = ops.dot(attempt.sizes.coefficients, ops.constant(checks.last, gamma))
        unseen = ops.xp.maximum(ops.total(ends) - 10 * last, 0)
        # A power of t that starts from zero is equally rough on every scale.
        scale = attempt.sizes.scale + ops.xp.where(span.y == 0, atol, 0)
        sized = attempt._replace(sizes=attempt.sizes._replace(scale=scale))
        slopes = samples.slopes[:, 2:]
        return quadrature_error(ops, method, equation, span, sized, slopes, unseen)

    excess, noise = 0.0, 0.0
    if (settings.check_quadrature or settings.check_polynomial) and overshoot is None:
        exactness = throughout if settings.check_polynomial else at_the_end
        wanted = accurate & (limits.policy.quadrature_tol < inf)
        excess, noise = ops.branch(wanted, exactness, lambda: (0.0, 0.0))
    verdict = Verdict(
        converged=True,
        finite=appraisal.error < inf,
        accurate=accurate,
        error=appraisal.error,
        factor=control.accuracy_factor(ops, method.s, appraisal, target),
        excess=excess,
        noise=noise,
    )
    return Judgement(verdict, appraisal, atol)
