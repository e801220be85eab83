"""HBVM as one of diffrax's solvers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import RESULTS, AbstractTerm

from ... import storage
from ...backends import Scalar
from ...engine.method import make_method
from ...engine.single import Plan
from ...options import FIXED_DEGREE, ITERATIONS, MAX_S, check_choice, check_scheme
from .citation import BIBTEX
from .flat import Layout
from .interpolation import StepInterpolation
from .jacobian import feasible
from .slope import trace
from .state import State, length
from .step import TermEquation, advance, first_state
from .terms import control

# Single precision has half the digits, which half the order reaches on the same steps.
_SINGLE_DEGREE = FIXED_DEGREE // 2
# Where coefficient s is 1e-4 of the first, coefficient 4s is below round-off.
_REFINEMENT = 4

LATER_SETTINGS = {"refine": False, "follows_precision": False, "may_damp": False}
"""The settings that a stored solver may lack, with the values that it then has."""


_Public: Any = storage.by_public_name(type(diffrax.AbstractSolver), "diffrax.HBVM")


# Like all Runge-Kutta methods of order 2, it would converge to Stratonovich's solution.
# Saying so keeps `diffrax.citation` from calling it explicit. `AbstractImplicitSolver`
# would too, but `HalfSolver` cannot wrap one.
class HBVM(
    diffrax.AbstractAdaptiveSolver,
    diffrax.AbstractStratonovichSolver,
    metaclass=_Public,
):
    """Hamiltonian Boundary Value Method, for `diffrax.diffeqsolve`.

    An implicit Runge-Kutta method of order ``2 * s`` that conserves the energy of a
    Hamiltonian system, and is A-stable. It takes an `ODETerm`, or a `MultiTerm` of
    them. Derivatives come from the implicit function theorem, and work with all of
    diffrax's adjoints. On a CPU and in double precision, a step is one call of machine
    code, for most vector fields.

    Parameters
    ----------
    k : int, optional
        Number of quadrature nodes, up to 256. The default, 16 for ``s = 8``, conserves
        energy to round-off on steps of the length that tolerances of 1e-6 and below
        give.
    s : int, optional
        Degree of the step polynomial, up to 64; 8 by default. If neither `k` nor `s` is
        given, a state in single precision gets half of each.
    quadrature : {"gauss", "lobatto"} or sequence of float, optional
        The nodes, in [0, 1]. Their rule must have order at least ``2 * s``.
    iteration : {"auto", "fixed_point", "newton", "blended"}, optional
        How each step's equation is solved. "auto" falls back from fixed-point iteration
        on one with a dense Jacobian, for up to 2048 real unknowns on a CPU and 128 on
        other devices. For a larger stiff problem, choose "newton" or "blended".
    conserve : bool, optional
        If False, use few nodes, and iterate only to well below the error of the last
        step. This is faster, and does not conserve energy.
    damping : bool or "auto", optional
        True selects the L-stable variant, of order ``2 * s - 1``, which conserves
        nothing and suits very stiff problems. "auto" damps the steps that are stiff and
        contract volume strongly, unless `k`, `s`, `quadrature` or `refine` is given.
    refine : bool, optional
        If True, take steps of the same length with four times the degree, so that the
        solution between their ends is exact to round-off too.

    Examples
    --------
    >>> import diffrax
    >>> from hbvm_adapters.diffrax import HBVM
    >>> term = diffrax.ODETerm(lambda t, y, args: -y)
    >>> sol = diffrax.diffeqsolve(term, HBVM(), t0=0, t1=1, dt0=0.5, y0=1.0)
    >>> round(float(sol.ys[0]), 5)
    0.36788
    """

    k: int = eqx.field(static=True)
    s: int = eqx.field(static=True)
    quadrature: Any = eqx.field(static=True)
    iteration: str = eqx.field(static=True)
    conserve: bool = eqx.field(static=True)
    damping: bool = eqx.field(static=True)
    refine: bool = eqx.field(static=True)
    follows_precision: bool = eqx.field(static=True)
    may_damp: bool = eqx.field(static=True)

    term_structure: ClassVar = AbstractTerm
    interpolation_cls: ClassVar[Callable[..., StepInterpolation]] = StepInterpolation

    def __init__(
        self,
        k: int | None = None,
        s: int | None = None,
        quadrature: str | Sequence[float] = "gauss",
        *,
        iteration: str = "auto",
        conserve: bool = True,
        damping: bool | str = "auto",
        refine: bool = False,
    ) -> None:
        scheme = check_scheme(k, s, quadrature, FIXED_DEGREE)
        damping = check_choice("damping", damping, ("auto", True, False))
        self.iteration = check_choice("iteration", iteration, ITERATIONS)
        self.conserve = check_choice("conserve", conserve, (True, False))
        self.refine = check_choice("refine", refine, (True, False))
        self.damping = damping is True
        gauss = scheme.quadrature == "gauss"
        if self.refine and (self.damping or not self.conserve or not gauss):
            raise ValueError(
                "`refine` needs Gauss nodes, `conserve=True`, and no `damping`."
            )
        self.follows_precision = gauss and k is None and s is None
        self.may_damp = self.follows_precision and damping == "auto" and not refine
        method = scheme.compiled_method(self.conserve, self.damping)
        self.k, self.s, self.quadrature = method.k, method.s, method.quadrature

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(LATER_SETTINGS | state)

    def order(self, terms: Any) -> int:
        """Return the order at the ends of the steps, in JAX's default precision."""
        return 2 * self._degree(jnp.result_type(float)) - self.damping

    def error_order(self, terms: Any) -> int:
        """Return the power of the step size that the controller should assume.

        The error estimate has the power s + 1. Half as much again makes steps grow more
        warily, which saves a sixth of the work on an eccentric orbit.
        """
        return 3 * (self._degree(jnp.result_type(float)) + 1) // 2

    def func(self, terms: Any, t0: Scalar, y0: Any, args: Any) -> Any:
        """Evaluate the vector field."""
        return terms.vf(t0, y0, args)

    def init(
        self, terms: Any, t0: Scalar, t1: Scalar, y0: Any, args: Any
    ) -> State | None:
        """Return the state for a first step."""
        layout = Layout(y0)
        if not layout.size:
            return None
        equation = _equation(terms, layout, t0, t1, y0, args)
        method = self._plan(layout, self._degree(layout.dtype)).method
        return first_state(equation, method.s)

    def step(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Any,
        args: Any,
        solver_state: State | None,
        made_jump: Scalar,
    ) -> tuple[Any, Any, dict[str, Any], State | None, RESULTS]:
        """Take one step; see `diffrax.AbstractSolver.step`."""
        layout = Layout(y0)
        if not layout.size:
            gamma = layout.unflatten(jnp.zeros((0, 1)))
            success: Any = RESULTS.successful
            return y0, y0, {"y0": y0, "gamma": gamma}, None, success
        assert solver_state is not None
        # A state from a solver with k and s given may have the higher degree.
        given = solver_state.s == self.s and not self.refine
        plan = self._plan(layout, self.s if given else self._degree(layout.dtype))
        vector, size = solver_state.vector, length(layout.size, plan.method.s)
        if (solver_state.s, vector.shape) != (plan.method.s, (size,)):
            raise ValueError("`solver_state` is from another solver, or another shape.")
        solver_state = replace(solver_state, vector=vector.astype(layout.dtype))
        equation = _equation(terms, layout, t0, t1, y0, args)
        if plan.iteration == "auto" and equation.slope.program.couples_members:
            # The fallback would take each member apart from the rest.
            plan = plan._replace(iteration="fixed_point", may_damp=False)
        y1, error, gamma, state, result = advance(
            plan, equation, solver_state, made_jump
        )
        y0, y1, error, gamma = map(layout.unflatten, (equation.y, y1, error, gamma))
        return y1, error, {"y0": y0, "gamma": gamma}, state, result

    def _degree(self, dtype: Any) -> int:
        single = self.follows_precision and dtype == jnp.float32
        return _SINGLE_DEGREE if single else self.s

    def _plan(self, layout: Layout, degree: int) -> Plan:
        k, s = self.k, degree
        if degree < self.s:
            k = 2 * s if self.conserve and not self.damping else k - self.s + s
        if self.refine:
            s = min(_REFINEMENT * s, MAX_S)
            k = max(k, s)
        iteration = feasible(self.iteration, layout.size)
        return Plan(
            make_method(k, s, self.quadrature, self.damping),
            degree,
            iteration,
            self.conserve,
            self.may_damp and iteration != "fixed_point",
            layout.coarsest,
        )


def _equation(
    terms: Any, layout: Layout, t0: Scalar, t1: Scalar, y0: Any, args: Any
) -> TermEquation:
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(t0, t1, float)
    t0, t1 = jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)
    y, increment = layout.flatten(y0), jax.tree.map(jnp.asarray, control(terms, t0, t1))
    slope = trace(terms, layout, args, t0, y, increment)
    return TermEquation(slope, t0, t1, jax.tree.leaves(increment), y)


def _cite(solver: Any) -> str | None:
    return BIBTEX if isinstance(solver, HBVM) else None


diffrax.citation_rules.append(_cite)
