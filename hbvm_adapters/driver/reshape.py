"""Fitting the state of the loop to other settings, or to another back end."""

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.equation import Linear, Linearization
from ..engine.iterations import Factorization
from ..engine.jacobian import Jacobian
from ..engine.partition import Partition
from ..engine.state import Settings, State


def reshaped(state: State, old: Settings | None, new: Settings) -> State:
    """Return the state in the shapes that `new` has."""
    position, kept, partition = state.position, state.jacobian, state.partition
    (n, degree), s = position.gamma.shape, new.method.s
    if degree != s:
        gamma, profile = _padded(position.gamma, s), _padded(position.profile, s)
        state = state._replace(
            position=position._replace(gamma=gamma, profile=profile),
            trial=state.trial._replace(gamma=_padded(state.trial.gamma, s)),
        )
    if new.iteration == "fixed_point":
        if partition is None:
            partition = Partition(np.arange(n), np.zeros(n))
            state = state._replace(strategy=state.strategy._replace(next_partition=0.0))
        return state._replace(jacobian=None, partition=partition)
    if kept is None or old is None:
        kept = Jacobian(Linearization(None), Factorization(), np.zeros((n, 1)))
    elif (old.iteration, degree, old.method.damped) != (
        new.iteration,
        s,
        new.method.damped,
    ):
        kept = kept._replace(factors=Factorization(), h=0.0)
    return state._replace(jacobian=kept, partition=None)


def _padded(coefficients: Array, s: int) -> Array:
    """Cut the last axis to `s` entries, or fill it up with zeros."""
    result = np.zeros((*coefficients.shape[:-1], s))
    result[..., : coefficients.shape[-1]] = coefficients[..., :s]
    return result


def on_numpy(state: State) -> State:
    """Drop the factors that machine code has made."""
    kept = state.jacobian
    if kept is None or isinstance(kept.factors.shifted, numpy_ops.LU | None):
        return state
    return state._replace(jacobian=kept._replace(factors=Factorization(), h=0.0))


def with_stale_jacobian(state: State) -> State:
    """Mark the Jacobian for renewal, as after a jump in the slope."""
    kept = state.jacobian
    return state if kept is None else state._replace(jacobian=kept._replace(stale=True))


def error_filter(settings: Settings, state: State) -> Linear | None:
    """Return the error filter of the last attempt, on NumPy."""
    if (kept := on_numpy(state).jacobian) is None:
        return None
    factors = kept.factors.shifted or numpy_ops.factor(
        settings.method.zeta, state.trial.h, kept.linearization.J, None
    )
    return lambda b: numpy_ops.solve(factors, b)
