"""The settings and the policy of the loop, from the options and the run so far."""

import math

from ..engine.control import phase_aim
from ..engine.method import make_method
from ..engine.state import Limits, Policy, Settings, State, Strategy
from ..equations.failure import Cause
from ..equations.problem import Problem
from ..options import MAX_K, Options
from .degree import Degree
from .nodes import NodeCount

# A dense Jacobian, its factors and the temporaries of blended iteration take this many
# times its memory. Newton's method takes s more.
_BLENDED_COPIES = 4
# Machine code has only dense factors, which beat SuperLU's up to about this order.
_LARGEST_DENSIFIED = 64


class Configuration:
    """Chooses the method and the iteration.

    Attributes
    ----------
    nodes : NodeCount
    obstacle : Cause or None
        What rules out a Jacobian, if anything does.
    """

    def __init__(self, options: Options, problem: Problem) -> None:
        jacobian = problem.jacobian
        self._options, self._problem, self._jacobian = options, problem, jacobian
        self._degree, self._phase_aim = Degree(), phase_aim(options.rtol.min(initial=1))
        self.nodes = NodeCount(options)
        self._compiled_k = options.scheme.compiled_nodes(options.conserve)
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
        if self._problem.sliding is not None:
            return 1
        if self.nodes.tolerated > 1:
            return max(self.nodes.lenient, 1)
        if not self._may_lower(state.strategy):
            return math.inf
        left = abs(limits.t_end - state.position.t)
        return self._degree.steps_unwatched(state, limits.step, left)

    def _may_lower(self, strategy: Strategy) -> bool:
        plain = not (strategy.implicit or strategy.damped or strategy.noisy)
        return plain and self._options.scheme.round_off and self.nodes.tolerated == 1

    def review_degree(self, state: State, max_step: float) -> State:
        """Lower the degree on short steps, or raise it again."""
        if self.nodes.probing:
            return state
        return self._degree.review(state, max_step, self._may_lower(state.strategy))

    def passed(self, steps: int, quadrature_error: float) -> None:
        """Note accepted steps, and the quadrature error of the last."""
        nodes = self.nodes
        if not nodes.adaptive:
            return
        # Each k takes a compilation. An adaptive step can shrink instead.
        while self._options.fixed_step and self._compiled_k < nodes.k:
            self._compiled_k = min(2 * self._compiled_k, MAX_K)
        nodes.passed(steps, quadrature_error)

    def suits_machine(self, state: State) -> bool:
        """Tell whether machine code has the nodes and factors for the next steps."""
        source = self._jacobian
        if self.nodes.probing:
            return False
        if not state.strategy.implicit or source.n <= _LARGEST_DENSIFIED:
            return True
        return not (source.sparse or source.may_be_sparse)

    def settings(self, strategy: Strategy, compiled: bool) -> Settings:
        """Return the settings for the next steps."""
        options, damped = self._options, strategy.damped
        method = options.scheme.method(
            self._compiled_k if compiled else self.nodes.k, damped
        )
        iteration = options.iteration
        if not strategy.implicit:
            iteration = "fixed_point"
        elif iteration == "auto":
            roomy = self._jacobian.fits(_BLENDED_COPIES + method.s)
            iteration = "newton" if roomy else "blended"
        fixed = options.fixed_step is not None
        conserving = options.conserve and not damped and not strategy.noisy
        in_time, in_state = (False, False) if fixed else self._problem.switch_kinds()
        settings = Settings(
            method,
            iteration,
            fixed,
            # A fixed step has no other tolerance.
            exact=options.conserve if fixed else conserving,
            time_switches=in_time,
            state_switches=in_state,
        )
        if (s := self._degree.s) is not None:
            return settings._replace(method=make_method(s, s), low_degree=True)
        return settings._replace(
            check_quadrature=conserving and self.nodes.adaptive,
            limit_phase=options.limit_phase and not (damped or fixed),
        )

    def policy(self, compiled: bool, search_early: bool) -> Policy:
        """Return the policy for the next steps."""
        options, source, nodes = self._options, self._jacobian, self.nodes
        rigid = options.scheme.round_off or (compiled and not options.fixed_step)
        kernel = self._problem.model.kernel
        traced = kernel and self._problem.switches
        return Policy(
            may_switch=options.iteration == "auto" and self.obstacle is None,
            may_damp=options.damping == "auto",
            may_relax=True,
            jacobian_cost=source.cost(kernel and kernel.cost),
            constant_jacobian=source.constant is not None,
            # The loop finds a traced jump by itself, but cannot slide on it.
            may_search=traced is None or traced.analysis.may_chatter,
            search_early=search_early and traced is None,
            may_pulse=not self._problem.autonomous,
            keep_nodes=rigid and nodes.tolerated == 1 and not nodes.probing,
            quadrature_tol=nodes.tolerated,
            phase_aim=self._phase_aim,
        )
