"""How far a step is from the solution, and how far its quadrature is from exact."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar, numpy_ops
from .attempt import Attempt
from .equation import Equation
from .method import Method, make_method
from .noise import measured_noise
from .patterns import shaken
from .polynomial import slope_basis, value_basis
from .sizes import precision
from .span import Span

# The defect magnifies an error in the coefficients by up to about this.
_NOISE = 30.0


class Checks(NamedTuple):
    """Where to sample the slope of a solved step, and how to weigh the samples.

    Attributes
    ----------
    nodes : ndarray, shape (p,)
        The start of the step, its end, and any probes in between.
    basis : ndarray, shape (s, p)
        `value_basis` at `nodes`.
    indicators : ndarray, shape (k + p + s, m)
        Maps the stage slopes, the samples and `gamma` to estimates of the error.
    last : ndarray, shape (s,)
        Weighs the last two coefficients as if they were neglected.
    """

    nodes: Array
    basis: Array
    indicators: Array
    last: Array


@cache
def reach(s: int) -> float:
    """Return the largest value of ∫₀ᶜ P_s, the error of a neglected unit of P_s."""
    c = np.linspace(0, 1, 8 * s + 1)
    return float(abs(value_basis(numpy_ops, c, s + 1)[s]).max())


@lru_cache(maxsize=256)
def make_checks(method: Method, quadrature: bool = False, inset: float = 0.0) -> Checks:
    """Plan the error estimate; with `quadrature`, sample for that error too.

    The samples at the ends are taken `inset` inside them.
    """
    k, s = method.k, method.s
    finer = make_method(k + 1, s) if quadrature else None
    if finer is not None:
        probes = finer.nodes
    elif k == s or method.damped:
        # The defect vanishes at these nodes. Look a quarter-period of P_s apart.
        probes = 0.5 + np.array([-1, 1]) * np.pi / (8 * s)
    else:
        probes = np.empty(0)
    nodes = np.concatenate([[inset, 1 - inset], probes])
    everywhere = np.concatenate([method.nodes, nodes])

    # Each column weighs the defects f(u) - u' at the stages and the samples.
    pick = np.eye(len(everywhere))
    columns = [pick[:, k : k + 2] * reach(s) / np.sqrt(2 * s + 1)]
    if finer is not None:
        columns.append(pick[:, k + 2 :] @ _neglected(finer))
    elif probes.size:
        columns.append(pick[:, k + 2 :] * reach(s) / 0.8)
    else:
        columns.append(pick[:, :k] @ _neglected(method))
    weights = np.hstack(columns)
    indicators = np.vstack([weights, -slope_basis(numpy_ops, everywhere, s) @ weights])
    basis = value_basis(numpy_ops, nodes, s)
    if not inset:
        basis[:, :2] = 0
        basis[0, 1] = 1
    last = reach(s) * (np.arange(s) >= s - 2)
    return Checks(nodes, basis, indicators, last)


def _neglected(rule: Method) -> Array:
    """Weigh the first neglected coefficients, and the last ones that `rule` can see."""
    k, s = rule.k, rule.s
    project = (slope_basis(numpy_ops, rule.nodes, k) * rule.weights).T
    first = reach(s) * project[:, s : s + 2]
    # Only a jump keeps the last ones large, and its error is about their size.
    return np.hstack([first, project[:, -2:]]) if k >= s + 6 else first


class Samples(NamedTuple):
    """The polynomial's `states` at some nodes, and h times the `slopes` there."""

    states: Array
    slopes: Array


def sample(
    ops: Backend, equation: Equation, span: Span, checks: Checks, gamma: Array
) -> Samples:
    """Evaluate the field along a solved step, at `checks.nodes`."""
    states = span.y[:, None] + ops.dot(gamma, ops.constant(checks.basis, gamma))
    # Adding 0 makes the copy that the field may overwrite.
    return Samples(states, equation.field(span, checks.nodes)(states + 0, gamma))


def local_error(
    ops: Backend,
    checks: Checks,
    attempt: Attempt,
    samples: Samples,
    noise: Array | None = None,
) -> tuple[Array, Array]:
    """Estimate each component's largest error within the step, which is O(h^(s+1)).

    Also returns the estimates from the step's two ends alone, with shape (n, 2).
    What the `noise` in the slope explains is left out.
    """
    gamma, sizes = attempt.solution.gamma, attempt.sizes
    data = ops.xp.concatenate([attempt.solution.slopes, samples.slopes, gamma], axis=1)
    estimates = ops.dot(data, ops.constant(checks.indicators, gamma))
    # A stiff component turns a small error into a large defect.
    if attempt.error_filter is not None:
        estimates = attempt.error_filter(estimates)
    estimates = abs(estimates)
    error = ops.largest_by_row(estimates)
    if noise is not None:
        error = ops.xp.maximum(error - 2 * reach(gamma.shape[1]) * noise, 0)
    # Where the coefficients do not decay, the later ones matter as much as the first.
    # Rounding and what the iteration has left do not decay either, and do not count.
    eps, tiny = precision(gamma.dtype)
    kept = ops.dot(sizes.coefficients, ops.constant(checks.last, gamma))
    kept = kept + _NOISE * eps * sizes.scale + tiny
    if attempt.goal.iteration_tol is not None:
        kept = kept + _NOISE * attempt.goal.iteration_tol
    if noise is not None:
        kept = kept + noise
    decay = error / (error + kept)
    later = (4 / reach(gamma.shape[1])) * error * decay * decay * decay
    return error + later, estimates[:, :2]


def quadrature_error(
    ops: Backend,
    method: Method,
    equation: Equation,
    span: Span,
    attempt: Attempt,
    slopes: Array | None = None,
    unseen: Array | None = None,
) -> tuple[Scalar, Scalar]:
    """Estimate the relative change of energy that quadrature causes, in units of eps.

    `slopes` are those at the nodes of the finer rule, if they are known. The change is
    the sum over j of gamma_j times its quadrature error (section 2.4 of the paper), and
    needs no H. Also returns the relative noise, if it had to be allowed for. An
    error that is `unseen` by either rule is added.
    """
    xp, gamma, sizes = ops.xp, attempt.solution.gamma, attempt.sizes
    eps, finer = precision(gamma.dtype)[0], make_method(method.k + 1, method.s)

    def stages(rule: Method) -> Array:
        moves = ops.dot(gamma, ops.constant(rule.integrate.high, gamma))
        return span.y[:, None] + moves

    def project(rule: Method, slopes: Array) -> Array:
        return ops.dot(slopes, ops.constant(rule.project.high, gamma))

    def total(errors: Array, scale: Array) -> Scalar:
        inverse = ops.columns(xp.reciprocal(scale), gamma.shape[1])
        # A component pairs with others, or with itself if they are huge and at rest.
        weights = sizes.coefficients * inverse + sizes.profile[None]
        if method.k == method.s:
            # The end must be exact too, however little the step moves.
            weights = weights + ops.constant(0.1 * np.eye(1, method.s), gamma)
        errors = xp.maximum(errors * inverse - 2 * eps, 0)
        return ops.largest(ops.total(errors * weights)) / (2 * eps)

    if slopes is None:
        slopes = equation.field(span, finer.nodes)(stages(finer), gamma)
    better = project(finer, slopes)

    def distance(image: Array) -> Array:
        return abs(better - image) + (0 if unseen is None else unseen[:, None])

    def second_look() -> tuple[Scalar, Scalar]:
        again = equation.field(span, method.nodes)(shaken(ops, stages(method)), gamma)
        rounding = ops.largest_by_row(abs(again - attempt.solution.slopes))
        noise, relative = measured_noise(ops, equation, span, attempt)
        # The iteration leaves negligible components unsettled, as ahead of a wave.
        image = project(method, again)
        scale = sizes.scale + ops.total(abs(image - gamma))
        errors = distance(image) - xp.maximum(rounding, noise)[:, None]
        return total(errors, scale), relative

    first = total(distance(gamma), sizes.scale)
    # Rounding must not hold the steps back either. It is all that is left if the last
    # coefficients are this small, and a stiff slope magnifies it.
    passed = ops.select(ops.total(sizes.profile[-2:]) < eps**0.7, 0.0, first)
    limit = 1.0 if attempt.error_filter is None else 1e-3
    return ops.branch(first > limit, second_look, lambda: (passed, 0.0))
