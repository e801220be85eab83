"""What to do where steps cannot be held to round-off, and the record of that."""

import math

from ..engine.span import Stop
from ..equations.steps import Refinement, Steps
from ..options import warn
from .accuracy import Reason
from .integrator import WAIT, Integrator

# Corners are dense if this many follow one another, each within this part of a step.
_DENSE_CORNERS, _DENSE_GAP = 4, 0.5


def add_nodes(run: Integrator) -> None:
    """React to a quadrature error above round-off on a fixed step."""
    # A delay reads the corners between earlier steps.
    old, may_be_smooth = run.nodes, not run.problem.has_delays
    run.nodes = old.missed(run.state.verdict.excess, may_be_smooth)
    if run.nodes.too_sharp and not old.too_sharp:
        warn(
            f"From t = {float(run.state.position.t)!r}, `fixed_step` is too long for "
            "any quadrature to keep the energy to round-off. Lower it."
        )


def count_corner(run: Integrator) -> None:
    """Note a corner within a step that meets the tolerance; `loosen` if it is dense."""
    run.corners += 1
    if run.corners >= _DENSE_CORNERS:
        loosen(run)


def loosen(run: Integrator) -> None:
    """Hold the next steps to the tolerance, for longer each time."""
    run.loose_steps = run.next_loose_steps
    run.next_loose_steps *= WAIT


def note_steps(run: Integrator, steps: Steps, stop: Stop | None) -> Steps:
    """Note accepted steps, and the stop that they end on; add their refinement."""
    state, count, note = run.state, len(steps.h), run.accuracy.note
    times = steps.t[0], steps.t[-1]
    if run.loose_steps:
        run.loose_steps = max(run.loose_steps - count, 0)
        note(*times, Reason.CORNERS)
    elif stop is None or abs(steps.h[-1]) > _DENSE_GAP * state.controller.h:
        run.corners, run.next_loose_steps = 0, max(run.next_loose_steps - count, WAIT)
    else:
        run.corners += 1
    if run.nodes.tolerated > 1 or run.passes_corners:
        note(*times, Reason.LONG_STEP if run.nodes.too_sharp else Reason.CORNERS)
    if run.problem.model.sliding and run.settings.exact and not run.options.round_off:
        note(*times, Reason.SLIDING)
    if run.settings.fixed:
        run.nodes = run.nodes.passed(count)
    if state.work.noise_start < math.inf:
        note(state.work.noise_start, state.work.noise_end, Reason.NOISE)
    if not (run.options.round_off and run.settings.check_quadrature):
        return steps
    if run.settings.iteration != "fixed_point":
        note(*times, Reason.OSCILLATION if run.options.damping else Reason.UNDAMPED)
    partition = state.partition if state.strategy.partitioned else None
    return steps._replace(refinement=Refinement(partition, state.atol))
