"""Which iteration to use, when to damp, and when to renew Jacobians and factors."""

import numpy as np
from scipy.sparse import issparse

from ..backends import Array, numpy_ops
from ..engine import iterations, polynomial
from ..engine.control import GENTLE
from ..engine.doubts import MASKING_STIFFNESS
from ..engine.iterations import FIXED_POINT, Iteration, Lagged
from ..engine.links import Links, find_links, linked
from ..engine.method import Method
from ..engine.sizes import bend, magnitude
from ..engine.solve import Solution
from ..engine.span import Span
from ..options import Options
from .failure import Cause
from .problem import Linearization, Problem

# Damp where volume contracts by this many e-foldings in a step, -h trace(J). That is
# zero in a canonical Hamiltonian system. In other coordinates it is the change in the
# logarithm of a function of the state, and so is small if the step is gentle.
_STRONG_CONTRACTION = 20.0
_CONTRACTION = 2.0
# One failure of fixed-point iteration means a long step; this many mean stiffness.
_STRUGGLES = 3
# Fixed-point iteration comes back after a few steps on which its rate would be this.
_EASY_RATE = 0.05
_EASY_STEPS = 4
# Damping outlasts the stiffness by this many steps, to bridge relaxation oscillations.
_UNDAMP_STEPS = 100
_OLDEST_JACOBIAN = 50
_BLENDED_COPIES = 4


class Strategy:
    """The state of the decisions about the nonlinear solve.

    Attributes
    ----------
    implicit : bool
        Whether the iteration uses a Jacobian.
    damped : bool
        Whether steps use the L-stable variant.
    factorizations : int
    links : Links or None
        The links that fixed-point iteration follows, per unit of time.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._auto = options.iteration == "auto"
        self.implicit = options.iteration in ("newton", "blended")
        self.damped = options.damping is True
        self.factorizations = 0
        self.links: Links | None = None
        self._steps = self._next_look = self._struggles = 0
        self._linearization: Linearization | None = None
        self._factored: tuple[Array, float, Iteration] | None = None
        self._good_guess = False
        self._trace = self._radius = 0.0
        self._age = self._fewest_sweeps = self._easy = 0
        self._imprint: Array = np.nan
        self._unchanged = False
        # Evaluations lost for want of a Jacobian, or of a newer one. Acting once they
        # equal its cost never wastes more than half of the work.
        self._waste = 0.0
        jacobian = problem.jacobian
        copies = _BLENDED_COPIES + options.scheme.s * (options.iteration == "newton")
        self._available = jacobian.given or jacobian.fits(copies)
        if self.implicit and not self._available:
            raise ValueError(
                f'`iteration="{options.iteration}"` needs a Jacobian, and a dense one '
                f"for {jacobian.n} unknowns would not fit in memory. Pass "
                "`jac_sparsity`, or a sparse `jac`."
            )

    @property
    def fresh(self) -> bool:
        """Whether a new Jacobian at the start of this step would change nothing."""
        return self._age == 0 or self._problem.jacobian.constant is not None

    @property
    def obstacle(self) -> Cause | None:
        """What rules out a Jacobian, if anything does."""
        if self._options.iteration == "fixed_point":
            return Cause.STIFF
        return None if self._available else Cause.TOO_LARGE

    @property
    def hampered(self) -> bool:
        """Whether fixed-point iteration keeps limiting the steps."""
        return self._struggles >= _STRUGGLES

    @property
    def max_sweeps(self) -> int:
        """The sweeps after which a change of step or iteration is the better bet."""
        if self._options.iteration == "blended":
            return 1000
        final = self.implicit or self.obstacle is not None
        if self._options.fixed_step is not None and final:
            return 500
        if self.implicit and self.damped:
            return 15
        return 50 if self.implicit or self.links is None else 25

    @property
    def limits_step(self) -> bool:
        """Whether only a shorter step could have sped up the last solve."""
        if self._options.iteration == "blended":
            return False
        return not self.implicit or self.fresh

    def prepare(self, span: Span, guess: Array, profile: Array) -> None:
        """Get a Jacobian if one is due, and decide on damping."""
        if not self.implicit:
            self._look_for_links(span, guess)
            return
        if self._linearization is None or (
            self._dissipative(span, profile) and not self.fresh
        ):
            # The middle of the step is nearest to all its stages, if the guess is good.
            self.linearize(span, guess, 0.5 if self._good_guess else 0.0)
        self.damped = self.damped or self._dissipative(span, profile)

    def _dissipative(self, span: Span, profile: Array) -> bool:
        if self.damped or self._options.damping != "auto":
            return False
        contraction = -span.h * self._trace
        return contraction > _STRONG_CONTRACTION or (
            contraction > _CONTRACTION and bend(numpy_ops, profile) < GENTLE
        )

    def _look_for_links(self, span: Span, guess: Array) -> None:
        # Links can come and go, so look again: ever more rarely, or after trouble.
        if self._steps < self._next_look:
            return
        self._next_look = 4 * self._steps + 1
        links = find_links(numpy_ops, self._problem.frozen(span, 0.5, guess), span.y)
        self.links = links if links.gain.any() else None

    def linearize(self, span: Span, gamma: Array, c: float) -> None:
        """Take a new Jacobian at the fraction `c` of the polynomial `gamma`."""
        y = span.y
        if c:
            y = polynomial.evaluate(numpy_ops, y, gamma, np.array([c]))[:, 0]
        typical = self._typical(span, c, y, gamma)
        self._linearization = self._problem.linearize(span, c, y, gamma, typical)
        J = self._linearization.J
        self._trace = float(J.diagonal().sum())
        self._radius = iterations.spectral_radius(numpy_ops, J)
        old, self._imprint = self._imprint, J @ iterations.irregular(len(y))
        self._unchanged = bool((abs(self._imprint - old) <= 1e-6 * abs(old)).all())
        self._factored = None
        self._age = self._fewest_sweeps = 0
        self._waste = 0.0

    def _typical(self, span: Span, c: float, y: Array, gamma: Array) -> Array:
        """Return the sizes to which finite differences scale their steps."""
        typical = magnitude(numpy_ops, y, gamma)
        if not typical.all():
            motion = abs(
                span.h * self._problem.frozen(span, c, gamma)(y[:, None])[:, 0]
            )
            typical = np.where(typical, typical, np.nan_to_num(motion, posinf=0))
        overall = typical.max() or 1.0
        floor = np.minimum(1e-3 * self._options.atol, overall)
        # A tiny component may be negligible, or may just have tiny units.
        raised = np.maximum(typical, np.minimum(floor, 1e4 * typical))
        return np.where(raised > 1e-290, raised, np.where(floor > 0, floor, overall))

    def iteration(self, method: Method, h: float) -> Iteration:
        """Return the iteration for a step `h`, with old factors if they fit."""
        if not self.implicit:
            if self.links is None:
                return FIXED_POINT
            return linked(numpy_ops, method, self.links.source, h * self.links.gain)
        key = (method.s, method.damped)
        if self._factored is not None:
            old_key, old_h, iteration = self._factored
            if old_key == key and abs(h - old_h) <= 1e-4 * abs(h):
                return iteration
            # Free the old factors before making new ones.
            self._factored = None
            del iteration
        assert self._linearization is not None
        J, lag, part = self._linearization
        lagged = (
            None
            if part is None
            else Lagged(
                lag / h,
                h * (part.toarray() if issparse(part) and not issparse(J) else part),
            )
        )
        roomy = self._problem.jacobian.fits(_BLENDED_COPIES + method.s)
        if self._options.iteration == "newton" or (self._auto and roomy):
            iteration = iterations.newton(numpy_ops, method, h * J, lagged)
        else:
            iteration = iterations.blended(numpy_ops, method, h * J)
        self.factorizations += iteration.factorizations
        self._factored = key, h, iteration
        return iteration

    def recover(self, work: float) -> bool:
        """React to a failed solve; tell whether the same step deserves another try."""
        # A Jacobian taken along a guess may be poor even when it is fresh.
        guessed, self._good_guess = self._good_guess, False
        if not self.implicit:
            return self._struggle(work)
        if self.fresh and not guessed:
            return False
        self.forget()
        return True

    def is_easy(self, method: Method, h: float) -> bool:
        """Tell whether, by the Jacobian, any iteration should converge quickly."""
        return abs(h) * self._radius * method.radius < _EASY_RATE

    def could_mask(self, method: Method, h: float) -> bool:
        """Tell whether the Jacobian is stiff enough to hide an error."""
        assert self._linearization is not None
        stiff = abs(h) * self._radius * method.zeta > MASKING_STIFFNESS
        # The test displaces only the stages, and would take a lagged part for a mask.
        return stiff and self._linearization.lagged is None

    def forget(self) -> None:
        """Drop the Jacobian, as after a jump in the slope."""
        self._linearization = None

    def observe(
        self,
        method: Method,
        h: float,
        solution: Solution,
        slow: bool,
        spare: bool = False,
    ) -> None:
        """Learn from an accepted step.

        `slow` says that convergence limits its size, and `spare` that it was far more
        accurate than needed, so that recent failures have held it back.
        """
        self._steps += 1
        self._good_guess = True
        if self.implicit:
            self._age_jacobian(method, solution)
            easy = self._auto and self.is_easy(method, h)
        else:
            easy = not slow
            if slow:
                self._struggle(solution.sweeps * method.k)
            elif not spare:
                self._waste *= 0.9
                self._struggles = max(self._struggles - 1, 0)
        self._easy = self._easy + 1 if easy else 0
        if self.implicit and self._easy >= _EASY_STEPS:
            self.implicit, self._waste = False, 0.0
        self.note_easy_steps(0)

    def note_easy_steps(self, count: int) -> None:
        """Count further steps on which fixed-point iteration did well."""
        self._easy += count
        if self._easy >= _UNDAMP_STEPS and self._options.damping == "auto":
            self.damped = False

    def _struggle(self, work: float) -> bool:
        self._waste += work
        self._struggles = min(self._struggles + 1, 2 * _STRUGGLES)
        if self.links is not None:
            self._next_look = 0
        persistent = self.hampered or work == np.inf
        worthwhile = self._waste >= self._problem.jacobian.cost
        if persistent and worthwhile and self.obstacle is None:
            self.implicit, self._easy, self._struggles = True, 0, 0
            self.forget()
        return self.implicit

    def _age_jacobian(self, method: Method, solution: Solution) -> None:
        jacobian = self._problem.jacobian
        if jacobian.constant is not None:
            return
        self._age += 1
        self._fewest_sweeps = min(
            self._fewest_sweeps or solution.sweeps, solution.sweeps
        )
        fast = solution.rate < 0.01
        # With a perfect Jacobian, a step takes this many sweeps.
        best = fast or self._options.iteration == "blended"
        spare = solution.sweeps - (self._fewest_sweeps if best else 3)
        if self._unchanged and fast:
            # The last renewal was in vain, so it is rounding that costs these sweeps.
            spare = 0
        self._waste += spare * method.k
        if (
            self._waste >= jacobian.cost
            or self._age >= _OLDEST_JACOBIAN + jacobian.cost
        ):
            self.forget()
