"""All that the driver remembers of a run."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.acceleration import MOST_DEGREE
from ..engine.accept import with_capped_atol
from ..engine.control import Controller, error_scale, phase_target
from ..engine.span import Stop
from ..engine.state import State, Status, Strategy, Trial, Work, at_rest, jumped
from ..equations.confirmation import Confirmation
from ..equations.failure import Cause, Roughness
from ..equations.problem import Problem
from ..options import Options, warn
from .accuracy import Accuracy
from .nodes import NodeCount
from .pace import Pace, Stall
from .short_steps import CALM_STEPS, ShortSteps

WAIT = 4
"""Waits start at this many steps, and each is that many times longer than the last."""

BLENDED_COPIES = 4
"""A dense Jacobian, its factors and the temporaries of blended iteration take this many
times its memory. Newton's method takes s more."""


class Integrator:
    """The state of a run. The driver's other modules are functions of this.

    Parameters
    ----------
    problem : Problem
    options : Options
    t0, y0
    report : callable, optional
        Takes the text of a warning.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        t0: float,
        y0: Array,
        report: Callable[[str], None] = warn,
    ) -> None:
        self.problem, self.options, self.t0, self.report = problem, options, t0, report
        # What rules out a Jacobian, if anything does.
        self.obstacle = _obstacle(problem, options)
        self.phase_target = phase_target(options.rtol.min(initial=1))

        # A host may change this between calls.
        self.max_step = options.max_step
        # Set by a host that hands over one step at a time. While `confirmation` is
        # pending, it must have each confirmed first, and rewind to one that is not.
        self.stepwise = False
        self.confirmation = Confirmation(problem, t0, options.rtol, options.atol)
        self.accuracy = Accuracy(options)

        # The loop's state, now and before its last call, and the inputs of that call.
        self.state = self.before = _first_state(options, t0, y0)
        self.settings: Any = None
        self.limits: Any = None
        self._machine: Any = None
        # Whether the machine code has declined the next step.
        self.declined = False
        # The Jacobians and factorizations from before the last change of iteration.
        self.earlier_counts = 0, 0

        # A lower degree, the step that it is for, and when to look for one again.
        self.degree: int | None = None
        self.degree_step, self.degree_look = 0.0, WAIT
        self.nodes = NodeCount.first(options)
        # Dense corners in a row, and the steps at the tolerance: left, and next time.
        self.corners, self.loose_steps, self.next_loose_steps = 0, 0, WAIT
        # Steps pass over the slight corners of a long table, and are not exact.
        switches = None if options.fixed_step else problem.model.switches
        self.passes_corners = bool(switches and switches.rough and options.conserve)
        # The decay that momentum is for: None until it is needed, and 0 if it is no
        # use. Also the work done when it was last estimated.
        self.decay_rate: float | None = None if _may_accelerate(problem, options) else 0
        self.decay_estimated = Work()

        # A jump ahead that a search has found, and whether the last step ended on one.
        self.jump: Stop | None = None
        self.after_jump, self.futile_searches = False, 0

        self.pace = Pace(t0, t0)
        # What the last steps have shown, to act on once they have been handed over.
        self.pending: Stall | Roughness | None = None
        # What takes the steps for now, if not the loop, and the last reason for that.
        self.short_steps: ShortSteps | None = None
        self.roughness: Roughness | None = None
        # How many calm short steps end them, and the largest size of the state so far.
        self.calm_steps, self.peak = CALM_STEPS, 0.0
        # The number of evaluations at the last test for noise and memory.
        self.tested = -math.inf

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of Jacobians and of factorizations."""
        (jacobians, factorizations), kept = self.earlier_counts, self.state.jacobian
        if kept is not None:
            jacobians += int(kept.renewals)
            factorizations += int(kept.factorizations)
        return jacobians * (self.problem.jacobian.constant is None), factorizations

    @property
    def tolerance(self) -> Array:
        """The error that is allowed in each component of the present state."""
        return error_scale(self.options.rtol, self.state.atol, self.state.position.y)

    @property
    def machine(self) -> Any:
        """The `Machine` that takes the steps, if they can be machine code."""
        if not self.problem.model.has_native_loop:
            return None
        if self._machine is None:
            from .delay.machine import DelayMachine
            from .machine import Machine

            kind = DelayMachine if self.problem.has_delays else Machine
            self._machine = kind(self.problem)  # type: ignore[arg-type]
        return self._machine

    def move(self, t: float, y: Array) -> None:
        """Go to another point, and forget what lay ahead of the last."""
        self.state = jumped(self.state, t, y)._replace(status=Status.RUNNING)
        self.jump = self.pending = None
        self.after_jump, self.futile_searches = False, 0

    def set_step(self, h: float) -> None:
        """Let the next attempt have the length `h`."""
        self.state = self.state._replace(controller=Controller(h))


def _obstacle(problem: Problem, options: Options) -> Cause | None:
    iteration, jacobian = options.iteration, problem.jacobian
    if iteration == "fixed_point":
        return Cause.STIFF
    copies = BLENDED_COPIES + options.scheme.s * (iteration == "newton")
    if jacobian.given or jacobian.fits(copies):
        return None
    if iteration == "auto":
        return Cause.TOO_LARGE
    raise ValueError(
        f'`iteration="{iteration}"` needs a Jacobian, and a dense one for '
        f"{jacobian.n} unknowns would not fit in memory. Pass `jac_sparsity`, or a "
        "sparse `jac`."
    )


def _may_accelerate(problem: Problem, options: Options) -> bool:
    # Delayed values are no part of the estimate of the decay.
    if options.conserve or options.fixed_step or problem.has_delays:
        return False
    return options.iteration == "auto" and options.scheme.s <= MOST_DEGREE


def _first_state(options: Options, t0: float, y0: Array) -> State:
    """Return the state of the loop before any step. The step's length may be 0."""
    position = at_rest(np, t0, y0, options.scheme.s)
    implicit = options.iteration in ("newton", "blended")
    state = State(
        position,
        Controller(options.fixed_step or options.first_step or 0.0),
        Trial(position.gamma),
        options.atol,
        0.0 if options.conserve and options.atol.any() else math.inf,
        Strategy(implicit, options.damping is not False),
    )
    return with_capped_atol(numpy_ops, options.atol, state)
