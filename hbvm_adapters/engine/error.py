"""How far a step is from the solution, and how far its quadrature is from exact."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar, numpy_ops
from .doubts import shaken
from .iterations import Linear
from .method import Method, make_method
from .polynomial import slope_basis, value_basis
from .sizes import Sizes, precision
from .solve import Field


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
    reach : float
        The largest value of ∫₀ᶜ P_s: the error that a neglected unit of P_s makes.
    last : ndarray, shape (s,)
        Weighs the last two coefficients as if they were neglected.
    finer : Method or None
        The rule whose nodes are the probes, if the quadrature is audited.
    """

    nodes: Array
    basis: Array
    indicators: Array
    reach: float
    last: Array
    finer: Method | None


@lru_cache(maxsize=256)
def make_checks(method: Method, audit: bool = False) -> Checks:
    """Plan the error estimate; with `audit`, also sample for `quadrature_error`."""
    k, s = method.k, method.s
    finer = make_method(k + 1, s) if audit else None
    if finer is not None:
        probes = finer.nodes
    elif k == s or method.damped:
        # The defect vanishes at these nodes. Look a quarter-period of P_s apart.
        probes = 0.5 + np.array([-1, 1]) * np.pi / (8 * s)
    else:
        probes = np.empty(0)
    nodes = np.concatenate([[0.0, 1.0], probes])
    everywhere = np.concatenate([method.nodes, nodes])
    reach = abs(value_basis(numpy_ops, np.linspace(0, 1, 8 * s + 1), s + 1)[s]).max()

    # Each column weighs the defects f(u) - u' at the stages and the samples.
    pick = np.eye(len(everywhere))
    columns = [pick[:, k : k + 2] * reach / np.sqrt(2 * s + 1)]
    if finer is not None:
        columns.append(pick[:, k + 2 :] @ _neglected(finer, reach))
    elif probes.size:
        columns.append(pick[:, k + 2 :] * reach / 0.8)
    else:
        columns.append(pick[:, :k] @ _neglected(method, reach))
    weights = np.hstack(columns)
    indicators = np.vstack([weights, -slope_basis(numpy_ops, everywhere, s) @ weights])
    basis = value_basis(numpy_ops, nodes, s)
    basis[:, :2] = 0
    basis[0, 1] = 1
    last = reach * (np.arange(s) >= s - 2)
    return Checks(nodes, basis, indicators, float(reach), last, finer)


def _neglected(rule: Method, reach: float) -> Array:
    """Weigh the first neglected coefficients, and the last ones that `rule` can see."""
    k, s = rule.k, rule.s
    project = (slope_basis(numpy_ops, rule.nodes, k) * rule.weights).T
    first = reach * project[:, s : s + 2]
    # Only a jump keeps the last ones large, and its error is about their size.
    return np.hstack([first, project[:, -2:]]) if k >= s + 6 else first


def local_error(
    ops: Backend,
    checks: Checks,
    gamma: Array,
    sizes: Sizes,
    slopes: Sequence[Array],
    smooth: Linear | None = None,
    slack: Array | None = None,
) -> tuple[Array, Array]:
    """Estimate each component's largest error within the step, which is O(h^(s+1)).

    Side by side, `slopes` are those at the stages and then those at `checks.nodes`. A
    stiff component turns a small error into a large defect; `smooth` undoes that.
    Also returns the estimates from the step's two ends alone, with shape (n, 2).
    """
    data = ops.xp.concatenate([*slopes, gamma], axis=1)
    estimates = ops.dot(data, ops.constant(checks.indicators, gamma))
    if smooth is not None:
        estimates = smooth(estimates)
    estimates = abs(estimates)
    error = estimates.max(axis=1)
    # Where the coefficients do not decay, the later ones matter as much as the first.
    # Rounding and the iteration's `slack` do not decay either, and do not count.
    eps, tiny = precision(gamma.dtype)
    kept = ops.dot(sizes.coefficients, ops.constant(checks.last, gamma))
    kept = kept + 30 * eps * sizes.scale + tiny
    decay = error / (error + (kept if slack is None else kept + 30 * slack))
    return error + (4 / checks.reach) * error * decay * decay * decay, estimates[:, :2]


def quadrature_error(
    ops: Backend,
    finer: Method,
    field: Field,
    y: Array,
    gamma: Array,
    sizes: Sizes,
    slopes: Array | None = None,
) -> Scalar:
    """Estimate the relative change of energy that quadrature causes, in units of eps.

    `field` is bound to the nodes of `finer`, and gave `slopes` if they are passed. The
    change is the sum over j of gamma_j times its quadrature error (section 2.4 of the
    paper), and needs no H.
    """
    xp = ops.xp
    eps = precision(gamma.dtype)[0]

    def states() -> Array:
        return y[:, None] + ops.dot(gamma, ops.constant(finer.integrate.high, y))

    values = field(states(), gamma) if slopes is None else slopes
    missed = abs(ops.dot(values, ops.constant(finer.project.high, y)) - gamma)
    inverse = ops.columns(xp.reciprocal(sizes.scale), gamma.shape[1])

    def total(errors: Array) -> Scalar:
        # A component pairs with others, or with itself if they are huge and at rest.
        weights = sizes.coefficients * inverse + sizes.profile[None]
        errors = xp.maximum(errors * inverse - 2 * eps, 0)
        return ops.largest(ops.total(errors * weights)) / (2 * eps)

    def without_noise() -> Scalar:
        # Cancellation makes some slopes far noisier than their size suggests.
        noise = abs(field(shaken(ops, states()), gamma) - values)
        return total(missed - noise.max(axis=1)[:, None])

    rounding = ops.largest(missed * inverse) <= 2 * eps
    first = ops.either(rounding, lambda: 0.0, lambda: total(missed))
    return ops.branch(first > 1, without_noise, lambda: first)
