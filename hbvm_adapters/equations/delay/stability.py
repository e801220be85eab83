"""The roots of a linear delay equation, to see what a long step may have skipped."""

import numpy as np

from ...backends import Array

# With a delayed term this weak over its delay, the roots that matter are an ODE's.
_WEAK = 0.25
# Enough for the roots that turn by a few radians over the longest delay.
_NODES = 10


def rightmost_root(present: Array, lags: list[float], lagged: list[Array]) -> complex:
    """Return the λ with the largest real part, for ``y' = A y + Σ B y(t - lag)``.

    These are the eigenvalues of the generator of its semigroup, collocated at Chebyshev
    points.
    """
    n, longest = len(present), max(lags)
    if longest * abs(np.linalg.eigvals(np.abs(lagged).sum(axis=0))).max() < _WEAK:
        generator = present + np.sum(lagged, axis=0)
    else:
        chebyshev = np.polynomial.chebyshev
        x = np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
        series = np.linalg.inv(chebyshev.chebvander(x, _NODES))
        slopes = chebyshev.chebval(x, chebyshev.chebder(series)).T * (2 / longest)
        generator = np.kron(slopes, np.eye(n))
        generator[:n] = np.kron(np.eye(1, _NODES + 1), present)
        for lag, matrix in zip(lags, lagged, strict=True):
            generator[:n] += np.kron(
                chebyshev.chebval(1 - 2 * lag / longest, series), matrix
            )
    roots = np.linalg.eigvals(generator)
    return complex(roots[roots.real.argmax()])
