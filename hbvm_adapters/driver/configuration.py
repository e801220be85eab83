"""The settings and the policy of the loop, from the options and the run so far."""

import math

from ..backends import Array
from ..engine.acceleration import MOST_DEGREE, decay_rate
from ..engine.control import default_degree, phase_target
from ..engine.method import Method, make_method
from ..engine.span import Stop
from ..engine.state import Limits, Policy, Settings, State, Strategy, Work
from ..engine.strategy import is_held_back
from ..equations.delay.problem import DelayProblem
from ..equations.failure import Cause
from ..equations.problem import Problem
from ..equations.steps import Refinement, Steps
from ..options import Options, warn
from .accuracy import Accuracy, Reason
from .degree import DEGREES, lowest_degree, next_degree
from .nodes import NodeCount

# A dense Jacobian, its factors and the temporaries of blended iteration take this many
# times its memory. Newton's method takes s more.
_BLENDED_COPIES = 4
# Machine code has only dense factors, which beat SuperLU's up to about this order.
_LARGEST_DENSIFIED = 64
# Waits start at this many steps, and each is that many times longer than the last.
_WAIT = 4
# Momentum is worth a compilation if a Jacobian costs this many evaluations.
_DEAR_JACOBIAN = 2000
# Corners are dense if this many follow one another, each within this part of a step.
_DENSE_CORNERS, _DENSE_GAP = 4, 0.5


class Configuration:
    """Chooses the method and the iteration, and keeps all that those choices need.

    Attributes
    ----------
    accuracy : Accuracy
    obstacle : Cause or None
        What rules out a Jacobian, if anything does.
    """

    def __init__(self, options: Options, problem: Problem) -> None:
        jacobian = problem.jacobian
        self._options, self._problem, self._jacobian = options, problem, jacobian
        self._phase_target = phase_target(options.rtol.min(initial=1))
        self.accuracy, self._nodes = Accuracy(options), NodeCount(options)
        # A lower degree, the step that it is for, and when to look for one again.
        self._degree: int | None = None
        self._short_step, self._next_look = 0.0, _WAIT
        # Dense corners in a row, and the steps at the tolerance: left, and next time.
        self._corners, self._loose_steps, self._patience = 0, 0, _WAIT
        # Steps pass over the slight corners of a long table, and are not exact.
        switches = None if options.fixed_step else problem.model.switches
        self._rough = bool(switches and switches.rough and options.conserve)
        # The decay that momentum is for: None until it is needed, and 0 if it is no
        # use. Also the work done when it was last estimated.
        self._decay_rate: float | None = None
        self._estimated, self._warned = Work(), False
        # Delayed values are no part of that estimate.
        if options.conserve or options.fixed_step or isinstance(problem, DelayProblem):
            self._decay_rate = 0.0
        if options.iteration != "auto" or options.scheme.s > MOST_DEGREE:
            self._decay_rate = 0.0
        iteration = options.iteration
        copies = _BLENDED_COPIES + options.scheme.s * (iteration == "newton")
        self.obstacle = Cause.STIFF if iteration == "fixed_point" else None
        if iteration != "fixed_point" and not (jacobian.given or jacobian.fits(copies)):
            self.obstacle = Cause.TOO_LARGE
            if iteration != "auto":
                raise ValueError(
                    f'`iteration="{iteration}"` needs a Jacobian, and a dense one for '
                    f"{jacobian.n} unknowns would not fit in memory. Pass "
                    "`jac_sparsity`, or a sparse `jac`."
                )

    def steps_unwatched(self, state: State, limits: Limits) -> float:
        """Tell how many steps may be taken before the supervisor must see them."""
        if (switches := self._problem.model.switches) and switches.may_be_ambiguous:
            return 1
        if waiting := max(self._loose_steps, self._nodes.steps_left):
            return waiting
        if self._decay_rate:
            return max(self._estimated.accepted + _WAIT**2 - state.work.accepted, 1)
        many = abs(limits.t_end - state.position.t) > _WAIT**4 * limits.step
        if many and self._may_lower(state.strategy) and self._degree != DEGREES[0]:
            return max(self._next_look - state.work.accepted, 1)
        return math.inf

    def _may_lower(self, strategy: Strategy) -> bool:
        return self._options.round_off and not (strategy.implicit or self._loose_steps)

    def begin(self, state: State, gamma: Array) -> None:
        """Choose the degree of a step to the end, from a forecast of its polynomial."""
        if self._may_lower(state.strategy) and self._problem.model.kernel is None:
            self._degree = lowest_degree(state.position.y, gamma, 1.0, state.atol)
            self._short_step = state.controller.h

    def review(self, state: State, longest: float) -> State:
        """Choose the degree and the momentum for steps no longer than `longest`."""
        if self._decay_rate != 0:
            self._review_momentum(state)
        position, controller = state.position, state.controller
        steps, length = state.work.accepted, abs(position.h)
        if not self._may_lower(state.strategy) or longest > 1.001 * self._short_step:
            self._degree = None
        if self._degree is not None and controller.h < self._short_step:
            self._next_look = _WAIT * max(steps, 1)
            self._degree = next_degree(self._degree) if state.verdict.accurate else None
            # If the tolerance was met, it was the low degree that shortened the step.
            h = longest if state.verdict.accurate else controller.h
            return state._replace(controller=controller._replace(h=h))
        if longest > controller.h or not self._may_lower(state.strategy):
            return state
        steady = steps >= self._next_look and abs(longest - length) < 1e-3 * length
        # A single step is worth a compilation only if evaluations are dear.
        dear = self._problem.model.kernel is None
        if steady or (dear and longest < min(0.5 * controller.h, 2 * length)):
            self._next_look, ratio = _WAIT * steps, longest / length
            if s := lowest_degree(position.y, position.gamma, ratio, state.atol):
                self._degree, self._short_step = s, longest
        return state

    def _review_momentum(self, state: State) -> None:
        """Estimate the fastest decay if that holds the steps back, and now and then."""
        work, old, (t, _, y, *_) = state.work, self._estimated, state.position
        due = is_held_back(state.strategy)
        if self._decay_rate:
            aged = work.accepted >= old.accepted + _WAIT**2
            due = aged or work.diverged > old.diverged
        if state.strategy.implicit or self._costs()[0] < _DEAR_JACOBIAN:
            self._decay_rate = 0.0
        elif due:
            sign = math.copysign(1, state.position.h or state.trial.h)
            self._decay_rate = decay_rate(lambda x: sign * self._problem.slope(t, x), y)
            self._estimated = work

    def _costs(self) -> tuple[float, float]:
        # A delay equation's steps cost far more than its kernel, on any route.
        delayed = isinstance(self._problem, DelayProblem)
        kernel = None if delayed else self._problem.model.kernel
        return self._jacobian.costs(kernel and kernel.cost)

    def missed_on_fixed_step(self, state: State) -> None:
        """React to a quadrature error above round-off."""
        # A delay reads the corners between earlier steps.
        smooth = not isinstance(self._problem, DelayProblem)
        if self._nodes.missed(state.verdict.excess) and smooth and not self._warned:
            self._warned = True
            warn(
                f"From t = {float(state.position.t)!r}, `fixed_step` is too long for "
                "any quadrature to keep the energy to round-off. Lower it."
            )

    def found_corner(self) -> bool:
        """Note a corner within a step that meets the tolerance.

        Tell whether the next steps are only held to that, since corners are so dense.
        """
        self._corners += 1
        if self._corners >= _DENSE_CORNERS:
            self.loosen()
        return self._loose_steps > 0

    def loosen(self) -> None:
        """Hold the next steps to the tolerance, for longer each time."""
        self._loose_steps, self._patience = self._patience, _WAIT * self._patience

    def passed(
        self, settings: Settings, state: State, steps: Steps, stop: Stop | None
    ) -> Steps:
        """Note accepted steps, and the stop that they end on; add their refinement."""
        count, work, note = len(steps.h), state.work, self.accuracy.note
        times = steps.t[0], steps.t[-1]
        if self._loose_steps:
            self._loose_steps = max(self._loose_steps - count, 0)
            note(*times, Reason.CORNERS)
        elif stop is None or abs(steps.h[-1]) > _DENSE_GAP * state.controller.h:
            self._corners, self._patience = 0, max(self._patience - count, _WAIT)
        else:
            self._corners += 1
        if self._nodes.tolerated > 1 or self._rough:
            note(*times, Reason.LONG_STEP if self._warned else Reason.CORNERS)
        self._nodes.passed(count)
        if work.noise_start < math.inf:
            note(work.noise_start, work.noise_end, Reason.NOISE)
        if not (self._options.round_off and settings.check_quadrature):
            return steps
        if settings.iteration != "fixed_point":
            note(
                *times, Reason.OSCILLATION if self._options.damping else Reason.UNDAMPED
            )
        partition = state.partition if state.strategy.partitioned else None
        return steps._replace(refinement=Refinement(partition, state.atol))

    def suits_machine(self, state: State) -> bool:
        """Tell whether machine code has the nodes and factors for the next steps."""
        source = self._jacobian
        if self._nodes.probing:
            return False
        if not state.strategy.implicit or source.n <= _LARGEST_DENSIFIED:
            return True
        return not (source.sparse or source.may_be_sparse)

    def _method(self, strategy: Strategy) -> Method:
        if self._degree is not None:
            return make_method(self._degree, self._degree)
        damped = self._options.damping is True or (
            strategy.damped and strategy.implicit
        )
        scheme, k = self._options.scheme, self._nodes.k
        if self._loose_steps and self._options.round_off:
            scheme = scheme._replace(s=default_degree(self._options.rtol.min(), False))
            k = scheme.fewest_nodes
        return scheme.method(k, damped)

    def settings(self, strategy: Strategy) -> Settings:
        """Return the settings for the next steps."""
        options, method = self._options, self._method(strategy)
        iteration = options.iteration
        if not strategy.implicit:
            iteration = "fixed_point"
        elif iteration == "auto":
            roomy = self._jacobian.fits(_BLENDED_COPIES + method.s)
            iteration = "newton" if roomy else "blended"
        fixed = options.fixed_step is not None
        exact = options.conserve and not (options.damping is True or self._loose_steps)
        # The end of a stiff step, or of one of low degree, is no better than the rest.
        throughout = exact and (method.damped or self._degree is not None)
        # A step that slides cannot be refined later, when its modes are forgotten.
        throughout |= exact and options.round_off and self._problem.model.sliding
        return Settings(
            method,
            iteration,
            fixed,
            # A fixed step has no other tolerance.
            exact=options.conserve if fixed else exact,
            check_quadrature=exact and not throughout and options.scheme.k is None,
            check_polynomial=throughout,
            accelerated=bool(self._decay_rate),
            limit_phase=options.limit_phase and not fixed and self._degree is None,
            time_switches=not fixed and self._problem.time_locks is not None,
            state_switches=not fixed and self._problem.state_locks is not None,
        )

    def policy(self, strategy: Strategy, search_early: bool) -> Policy:
        """Return the policy for the next steps."""
        options, source = self._options, self._jacobian
        kernel = self._problem.model.kernel
        traced = kernel and self._problem.model.switches
        # Whoever gives a Jacobian comes from a solver that does not look for pulses.
        probes = strategy.implicit and not (
            kernel is None and (source.given or source.sparse)
        )
        switching, renewal = self._costs()
        return Policy(
            may_switch=options.iteration == "auto"
            and not (self.obstacle or self._degree),
            may_damp=options.damping == "auto",
            jacobian_cost=switching,
            renewal_cost=renewal,
            may_accelerate=self._decay_rate is None,
            decay_rate=self._decay_rate or 0.0,
            constant_jacobian=source.constant is not None,
            may_search=traced is None or traced.has_unlocked,
            search_early=search_early and traced is None,
            may_pulse=probes and not self._problem.autonomous,
            quadrature_tol=math.inf if self._rough else self._nodes.tolerated,
            least_step=0.0 if self._degree is None else self._short_step,
            phase_target=self._phase_target,
        )
