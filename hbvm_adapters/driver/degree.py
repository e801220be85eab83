"""A lower degree, for steps that are far shorter than the solution would allow.

They end a short span or stop at a corner, or `max_step` holds them back.
"""

from ..backends import Array, numpy_ops
from ..engine.error import reach
from ..engine.judge import round_off
from .integrator import WAIT, Integrator

DEGREES = (3, 6, 10)
"""Exact on steps of about 0.001, 0.1 and 1 radian. Each takes a compilation."""


def may_lower(run: Integrator) -> bool:
    """Tell whether the degree is the driver's to choose."""
    return run.options.round_off and not (
        run.state.strategy.implicit or run.loose_steps
    )


def choose_first_degree(run: Integrator, gamma: Array) -> None:
    """Choose the degree of a step to the end, from a forecast of its polynomial."""
    state = run.state
    if may_lower(run) and run.problem.model.kernel is None:
        run.degree = _lowest_degree(state.position.y, gamma, 1.0, state.atol)
        run.degree_step = state.controller.h


def review_degree(run: Integrator, longest: float) -> None:
    """Choose the degree for steps no longer than `longest`."""
    state = run.state
    position, controller = state.position, state.controller
    steps, length = state.work.accepted, abs(position.h)
    if not may_lower(run) or longest > 1.001 * run.degree_step:
        run.degree = None
    if run.degree is not None and controller.h < run.degree_step:
        higher = [s for s in DEGREES if s > run.degree and state.verdict.accurate]
        run.degree, run.degree_look = min(higher, default=None), WAIT * max(steps, 1)
        # If the tolerance was met, it was the low degree that shortened the step.
        if state.verdict.accurate:
            run.state = state._replace(controller=controller._replace(h=longest))
    elif longest <= controller.h and may_lower(run):
        steady = steps >= run.degree_look and abs(longest - length) < 1e-3 * length
        # A single step is worth a compilation only if evaluations are dear.
        dear = run.problem.model.kernel is None
        if steady or (dear and longest < min(0.5 * controller.h, 2 * length)):
            run.degree_look, ratio = WAIT * steps, longest / length
            if s := _lowest_degree(position.y, position.gamma, ratio, state.atol):
                run.degree, run.degree_step = s, longest


def _lowest_degree(y: Array, gamma: Array, ratio: float, atol: Array) -> int | None:
    """Return the first degree that is exact on `ratio` times the step `gamma`."""
    sizes = abs(gamma)
    # With this margin, the controller has no wish to shorten the step.
    allowed = 0.05 * round_off(numpy_ops, abs(y) + ratio * sizes.sum(axis=1), atol)
    for s in DEGREES:
        neglected = reach(s) * ratio ** (s + 1) * sizes[:, s : s + 2]
        if neglected.size and (neglected.sum(axis=1) <= allowed).all():
            return s
    return None
