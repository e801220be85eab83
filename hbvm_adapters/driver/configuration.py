"""The settings and the limits of the loop, from the options and the run so far."""

import math

from ..engine.acceleration import decay_rate
from ..engine.control import default_degree
from ..engine.method import Method, make_method
from ..engine.span import Stop
from ..engine.state import Limits, Policy, Settings
from ..engine.strategy import is_held_back
from .degree import DEGREES, may_lower, review_degree
from .integrator import BLENDED_COPIES, WAIT, Integrator
from .reshape import reshaped

# Momentum is worth a compilation if a Jacobian costs this many evaluations.
_DEAR_JACOBIAN = 2000
# After this many searches that found no jump, search only on stronger evidence.
_FUTILE_SEARCHES = 3


def configure(run: Integrator, stop: Stop) -> None:
    """Choose the settings and the limits of the next call, and fit the state."""
    options, distance = run.options, abs(stop.t - run.state.position.t)
    if run.decay_rate != 0:
        _review_momentum(run)
    review_degree(run, min(distance, run.max_step))
    if (settings := _settings(run)) != run.settings:
        if settings.iteration == "fixed_point":
            run.earlier_counts = run.counts
        run.state, run.settings = reshaped(run.state, run.settings, settings), settings
    lands = distance <= min(run.state.controller.h, run.max_step)
    run.limits = Limits(
        run.t0,
        stop.t,
        options.rtol,
        options.atol,
        options.fixed_step or run.max_step,
        _policy(run),
        stop.overshoot if lands else None,
        run.problem.slope_time,
    )


def steps_until_review(run: Integrator) -> float:
    """Tell how many steps may be taken before `configure` must be called again."""
    state, limits, switches = run.state, run.limits, run.problem.model.switches
    if switches and switches.may_be_ambiguous:
        return 1
    if waiting := max(run.loose_steps, run.nodes.steps_left):
        return waiting
    if run.decay_rate:
        return max(run.decay_estimated.accepted + WAIT**2 - state.work.accepted, 1)
    many = abs(limits.t_end - state.position.t) > WAIT**4 * limits.step
    if many and may_lower(run) and run.degree != DEGREES[0]:
        return max(run.degree_look - state.work.accepted, 1)
    return math.inf


def _review_momentum(run: Integrator) -> None:
    """Estimate the fastest decay if that holds the steps back, and now and then."""
    state, old = run.state, run.decay_estimated
    work, (t, _, y, *_) = state.work, state.position
    due = is_held_back(state.strategy)
    if run.decay_rate:
        due = work.accepted >= old.accepted + WAIT**2 or work.diverged > old.diverged
    if state.strategy.implicit or _jacobian_costs(run)[0] < _DEAR_JACOBIAN:
        run.decay_rate = 0.0
    elif due:
        sign = math.copysign(1, state.position.h or state.trial.h)
        run.decay_rate = decay_rate(lambda x: sign * run.problem.slope(t, x), y)
        run.decay_estimated = work


def _jacobian_costs(run: Integrator) -> tuple[float, float]:
    # A delay equation's steps cost far more than its kernel, on any route.
    kernel = None if run.problem.has_delays else run.problem.model.kernel
    return run.problem.jacobian.costs(kernel and kernel.cost)


def _method(run: Integrator) -> Method:
    options, strategy = run.options, run.state.strategy
    if run.degree is not None:
        return make_method(run.degree, run.degree)
    damped = options.damping is True or (strategy.damped and strategy.implicit)
    scheme, k = options.scheme, run.nodes.k
    if run.loose_steps and options.round_off:
        scheme = scheme._replace(s=default_degree(options.rtol.min(), False))
        k = scheme.fewest_nodes
    return scheme.method(k, damped)


def _settings(run: Integrator) -> Settings:
    options, problem, method = run.options, run.problem, _method(run)
    iteration = options.iteration
    if not run.state.strategy.implicit:
        iteration = "fixed_point"
    elif iteration == "auto":
        roomy = problem.jacobian.fits(BLENDED_COPIES + method.s)
        iteration = "newton" if roomy else "blended"
    fixed = options.fixed_step is not None
    exact = options.conserve and not (options.damping is True or run.loose_steps)
    # The end of a stiff step, or of one of low degree, is no better than the rest.
    throughout = exact and (method.damped or run.degree is not None)
    # A step that slides cannot be refined later, when its modes are forgotten.
    throughout |= exact and options.round_off and problem.model.sliding
    # Else there is no more to keep, since sliding loses energy.
    conserves = exact and options.scheme.k is None and not problem.model.sliding
    return Settings(
        method,
        iteration,
        fixed,
        # A fixed step has no other tolerance.
        exact=options.conserve if fixed else exact,
        check_quadrature=conserves and not throughout,
        check_polynomial=throughout,
        accelerated=bool(run.decay_rate),
        limit_phase=options.limit_phase and not fixed and run.degree is None,
        time_switches=not fixed and problem.time_locks is not None,
        state_switches=not fixed and problem.state_locks is not None,
    )


def _policy(run: Integrator) -> Policy:
    options, source, model = run.options, run.problem.jacobian, run.problem.model
    switches = model.kernel and model.switches
    # Whoever gives a Jacobian comes from a solver that does not look for pulses.
    given = model.kernel is None and (source.given or source.sparse)
    probes = run.state.strategy.implicit and not given
    switching, renewal = _jacobian_costs(run)
    return Policy(
        may_switch=options.iteration == "auto" and not (run.obstacle or run.degree),
        may_damp=options.damping == "auto",
        jacobian_cost=switching,
        renewal_cost=renewal,
        may_accelerate=run.decay_rate is None,
        decay_rate=run.decay_rate or 0.0,
        constant_jacobian=source.constant is not None,
        may_search=switches is None or switches.has_unlocked,
        search_early=switches is None and run.futile_searches < _FUTILE_SEARCHES,
        may_pulse=probes and not run.problem.autonomous,
        quadrature_tol=math.inf if run.passes_corners else run.nodes.tolerated,
        least_step=0.0 if run.degree is None else run.degree_step,
        phase_target=run.phase_target,
    )
