"""HBVM as one of diffrax's solvers."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS, AbstractTerm
from jax import lax

from ..backends import Array, Scalar, jax_ops
from ..compiled.flat import Layout
from ..compiled.implicit import attach, without_derivatives
from ..compiled.solve import middle_jacobian, solve_step
from ..engine import polynomial, summation
from ..engine.control import SLACK
from ..engine.error import local_error, make_checks
from ..engine.links import Links, confirm, find_links
from ..engine.method import Method, make_method, next_phase
from ..engine.sizes import magnitude, measure, precision
from ..engine.solve import Field, make_sweep
from ..engine.stopping import unbiasing_kick
from ..options import FIXED_DEGREE, ITERATIONS, check_choice, check_scheme
from . import terms as term_tools
from .citation import BIBTEX
from .interpolation import StepInterpolation
from .replay import differentiated, pinned


class State(NamedTuple):
    """What one accepted step leaves for the next. None of it carries derivatives."""

    h: Scalar
    gamma: Array
    profile: Array
    error: Array
    y_low: Array
    phase: Scalar
    links: Links
    stiff: Scalar
    replayed: Scalar


class Equation(NamedTuple):
    """The equation of one step."""

    terms: AbstractTerm
    layout: Layout
    args: Any
    t0: Scalar
    t1: Scalar
    control: Any
    y: Array

    def field(self, nodes: Array) -> Field:
        """Return the field at the fractions `nodes` of the step."""
        t0, t1 = self.t0, self.t1
        # Stay on this step's side of a jump at either of its ends.
        inset = 2 * jnp.finfo(t0.dtype).eps * jnp.maximum(abs(t0), abs(t1))
        inset = lax.stop_gradient(jnp.minimum(inset, 0.5 * (t1 - t0)))
        c = jnp.asarray(nodes, t0.dtype)
        times = (
            t0 + c * (t1 - t0) + jnp.where(c == 0, inset, jnp.where(c == 1, -inset, 0))
        )
        return lambda states, _: term_tools.slopes(
            self.terms, self.layout, self.args, self.control, times, states
        )

    def linearize(self, gamma: Array) -> tuple[Array, None]:
        """Return hJ in the middle of the polynomial `gamma`."""
        return middle_jacobian(self.field, self.y, gamma), None


class HBVM(diffrax.AbstractAdaptiveSolver):
    """Hamiltonian Boundary Value Method, for `diffrax.diffeqsolve`.

    An implicit Runge-Kutta method of order ``2 * s`` that conserves the energy of a
    Hamiltonian system, and is A-stable. It takes an `ODETerm`, or a `MultiTerm` of
    them. Derivatives come from the implicit function theorem, and work with all of
    diffrax's adjoints.

    Parameters
    ----------
    k : int, optional
        Number of quadrature nodes, up to 256. The default, 16 for ``s = 8``, conserves
        energy to round-off on steps of the length that tolerances of 1e-6 and below
        give.
    s : int, optional
        Degree of the step polynomial, up to 64; 8 by default.
    quadrature : {"gauss", "lobatto"} or sequence of float, optional
        The nodes, in [0, 1]. Their rule must have order at least ``2 * s``.
    iteration : {"auto", "fixed_point", "newton", "blended"}, optional
        How each step's equation is solved. "auto" falls back from fixed-point iteration
        on Newton's method, for up to 128 real unknowns. For a larger stiff problem,
        choose "newton" or "blended", whose Jacobians are dense and come from autodiff.
    conserve : bool, optional
        If False, use few nodes, and iterate only to well below the error of the last
        step. This is faster, and does not conserve energy.
    damping : bool or "auto", optional
        True selects the L-stable variant, of order ``2 * s - 1``, which conserves
        nothing and suits very stiff problems. "auto" is the same as False, since a
        solver cannot tell whether its steps are fixed.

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
    ) -> None:
        scheme = check_scheme(k, s, quadrature, FIXED_DEGREE)
        self.iteration = check_choice("iteration", iteration, ITERATIONS)
        self.conserve = check_choice("conserve", conserve, (True, False))
        self.damping = check_choice("damping", damping, ("auto", True, False)) is True
        method = scheme.compiled_method(self.conserve, self.damping)
        self.k, self.s, self.quadrature = method.k, method.s, method.quadrature

    @property
    def _method(self) -> Method:
        return make_method(self.k, self.s, self.quadrature, self.damping)

    def order(self, terms: Any) -> int:
        """Return the order at the ends of the steps."""
        return 2 * self.s - self.damping

    def error_order(self, terms: Any) -> int:
        """Return the power of the step size that the controller should assume.

        The error estimate has the power s + 1. Half as much again makes steps grow more
        warily, which saves a sixth of the work on an eccentric orbit.
        """
        return 3 * (self.s + 1) // 2

    def func(self, terms: Any, t0: Scalar, y0: Any, args: Any) -> Any:
        """Evaluate the vector field."""
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Scalar, t1: Scalar, y0: Any, args: Any) -> State:
        """Return the state for a first step."""
        equation = _equation(terms, t0, t1, y0, args)
        y, zero = equation.y, jnp.zeros((), equation.y.dtype)

        slope = equation.field(jnp.zeros(1))(y[:, None], None)

        def links() -> Links:
            unit = terms.contr(0 * equation.t0, 0 * equation.t0 + 1)
            field = equation._replace(control=unit).field(jnp.zeros(3))
            return find_links(jax_ops, lambda states: field(states, None), y)

        return State(
            h=zero,
            gamma=jnp.zeros((len(y), self.s), y.dtype),
            profile=jnp.zeros(self.s, y.dtype),
            error=jnp.zeros_like(y),
            y_low=jnp.zeros_like(y),
            phase=zero,
            links=without_derivatives(links),
            stiff=jnp.array(False),
            replayed=differentiated((y, equation.t1, slope)),
        )

    # diffrax traces a step several times, which this makes free.
    @eqx.filter_jit
    def step(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Any,
        args: Any,
        solver_state: State,
        made_jump: Scalar,
    ) -> tuple[Any, Any, dict[str, Any], State, RESULTS]:
        """Take one step; see `diffrax.AbstractSolver.step`."""
        equation = _equation(terms, t0, t1, y0, args)
        layout, y = equation.layout, equation.y
        old = lax.stop_gradient(solver_state)
        gamma, ok, finite, new = without_derivatives(
            lambda: self._solve(equation, old, made_jump)
        )

        # A rejected step is differentiated too, so a failed one must stay finite.
        safe = equation._replace(
            t1=jnp.where(ok, equation.t1, equation.t0),
            control=jax.tree.map(lambda x: jnp.where(ok, x, 0), equation.control),
        )
        method = self._method
        sweep = make_sweep(jax_ops, method, safe.field(method.nodes), y, old.phase)
        links = Links(old.links.source, jnp.where(ok, new.h, 0) * old.links.gain)
        gamma = attach(method, self.iteration, sweep, safe.linearize, gamma, links)
        y1, y_low = summation.add(y, jnp.where(made_jump, 0, old.y_low), gamma[:, 0])

        error, result, retry = _verdict(equation, old, new.error, ok, finite)
        # HalfSolver ignores our error, and retries only if its two results differ.
        y1 = y1 + lax.stop_gradient(jnp.where(retry, 0.1 * jnp.where(y.any(), y, 1), 0))
        dense_info = {"y0": layout.unflatten(y), "gamma": layout.unflatten(gamma)}
        new = new._replace(y_low=lax.stop_gradient(y_low))
        return layout.unflatten(y1), layout.unflatten(error), dense_info, new, result

    def _solve(
        self, equation: Equation, old: State, made_jump: Scalar
    ) -> tuple[Array, Scalar, Scalar, State]:
        """Return `gamma`, whether it converged and is finite, and the next state."""
        method, y = self._method, equation.y
        h = (equation.t1 - equation.t0).astype(y.dtype)
        ratio = jnp.where(made_jump | (old.h == 0), 0, h / old.h)
        guess = polynomial.extrapolate(jax_ops, old.gamma, old.profile, ratio)
        # diffrax does not pass on the tolerance, but the last step's error is below it.
        slack = None if self.conserve else SLACK * old.error * jnp.minimum(ratio, 1)
        if equation.layout.coarsest > precision(y.dtype)[0]:
            rounding = equation.layout.coarsest * magnitude(jax_ops, y, guess)
            slack = rounding if slack is None else slack + rounding
        sweep = make_sweep(jax_ops, method, equation.field(method.nodes), y, old.phase)
        links = Links(old.links.source, h * old.links.gain)
        # Constant steps are how very long runs are made.
        kick = jnp.where(abs(ratio - 1) < 1e-6, unbiasing_kick(jax_ops, old.phase), 0)
        solution, smooth, stiff, _ = solve_step(
            method,
            self.iteration,
            sweep,
            equation.linearize,
            y,
            guess,
            links,
            stiff=old.stiff,
            slack=slack,
            kick=kick.astype(y.dtype) if self.conserve else None,
            field_at=equation.field,
        )
        gamma = solution.gamma
        checks, sizes = make_checks(method), measure(jax_ops, y, gamma)
        # One call for the stages and the checks costs less than carrying the slopes.
        basis = np.hstack([method.integrate.high, checks.basis])
        states = y[:, None] + jax_ops.dot(gamma, jax_ops.constant(basis, y))
        slopes = equation.field(np.append(method.nodes, checks.nodes))(states, gamma)
        error, _ = local_error(jax_ops, checks, gamma, sizes, [slopes], smooth, slack)
        links = confirm(jax_ops, old.links, h, states[:, :2], slopes[:, :2])
        finite = solution.finite & jnp.isfinite(sizes.scale).all()
        ok = solution.converged & finite
        gamma = jnp.where(ok, gamma, 0)
        new = State(
            h,
            gamma,
            sizes.profile,
            error,
            old.y_low,
            pinned(next_phase(old.phase), old.replayed),
            links,
            stiff,
            old.replayed,
        )
        return gamma, ok, finite, new


def _equation(terms: Any, t0: Scalar, t1: Scalar, y0: Any, args: Any) -> Equation:
    layout = Layout(y0)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(t0, t1, float)
    t0, t1 = jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)
    control = term_tools.control(terms, t0, t1)
    return Equation(terms, layout, args, t0, t1, control, layout.flatten(y0))


def _verdict(
    equation: Equation, old: State, error: Array, ok: Scalar, finite: Scalar
) -> tuple[Array, RESULTS, Scalar]:
    """Return the error, the result, and whether a shorter step should be tried.

    An infinite error makes an adaptive controller try again, and a failing result ends
    the run only if the step is accepted. So a step that cannot shrink reports no error.
    """
    eps, tiny = precision(equation.t0.dtype)
    h = abs(equation.t1 - equation.t0)
    shortest = 4 * eps * abs(equation.t0) + tiny / eps
    stalled = (h == 0) & (old.h != 0) & (abs(old.h).astype(h.dtype) < 1e3 * shortest)
    finite = finite & (jnp.isfinite(error).all() | (h > shortest))
    error = jnp.where(
        ok & jnp.isfinite(error), error, jnp.where(h > shortest, jnp.inf, 0)
    )
    result = RESULTS.where(ok, RESULTS.successful, RESULTS.nonlinear_divergence)
    result = RESULTS.where(stalled, RESULTS.dt_min_reached, result)
    return error, RESULTS.where(finite, result, RESULTS.nonfinite), ~ok & (h > shortest)


def _cite(solver: Any) -> str | None:
    return BIBTEX if isinstance(solver, HBVM) else None


diffrax.citation_rules.append(_cite)
