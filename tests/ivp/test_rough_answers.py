"""`conserve=False` gives the tolerance, and is cheap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from .. import models


def degree(sol):
    c = np.linspace(-1, 1, 40)
    step = sol.sol(sol.t[3] + (sol.t[4] - sol.t[3]) * (c + 1) / 2)
    sizes = abs(np.polynomial.legendre.legfit(c, step.T, 14)).max(axis=1)
    return np.flatnonzero(sizes > 1e-12)[-1]


@pytest.mark.parametrize(("rtol", "s"), [(1e-3, 5), (1e-7, 8), (1e-11, 10)])
def test_the_degree_follows_the_tolerance_on_every_route(rtol, s):
    fun, y0, end, _ = models.kepler(0.3, 2)
    options = {"rtol": rtol, "atol": rtol, "conserve": False, "dense_output": True}
    first, *others = (
        solve_ivp(f, (0, end), y0, HBVM, jit=jit, **options)
        for f, jit in [(fun, True), (models.hidden(fun), "auto"), (fun, False)]
    )
    assert degree(first) == s
    assert_allclose(first.y, models.kepler_orbit(0.3, first.t), atol=10 * rtol)
    for sol in others:
        assert_allclose(sol.t, first.t, rtol=1e-2)
        assert_allclose(sol.y[:, -1], first.y[:, -1], atol=1e-2 * rtol)


M = 28
X = np.arange(M) / M
BUMP = np.exp(-60 * ((X - 0.4) ** 2 + (X[:, None] - 0.5) ** 2)).ravel()


def laplacian(u):
    u = u.reshape(M, M)
    around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
    return M * M * (around - 4 * u).ravel()


def waves(t, y):
    return np.concatenate([y[M * M :], laplacian(y[: M * M])])


# Function, span, initial state, and the most evaluations for each of RK45's.
GRIDS = {
    "heat": (lambda t, u: laplacian(u), 0.2, 1.0 * (BUMP > 0.5), 1.5),
    "backwards": (lambda t, u: -laplacian(u), -0.2, BUMP, 1.5),
    "reaction": (lambda t, u: laplacian(u) + 40 * u * (1 - u), 0.2, BUMP, 1.5),
    "stiffening": (lambda t, u: laplacian(u**3) + 9, 0.1, BUMP, 2.5),
    "drift": (lambda t, u: laplacian(u) + 20 * M * (np.roll(u, M) - u), 0.2, BUMP, 2.5),
    "waves": (waves, 1, np.append(BUMP, 0 * BUMP), 8),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_that_is_too_large_to_factor(name, jit):
    fun, end, y0, most = GRIDS[name]
    t = np.linspace(0, end, 21)
    exact = solve_ivp(fun, (0, end), y0, "DOP853", t, rtol=1e-8, atol=1e-10).y
    sol = solve_ivp(fun, (0, end), y0, HBVM, t, conserve=False)
    size = abs(exact).max(axis=1, keepdims=True)
    assert (abs(sol.y - exact) < 3e-3 * size + 3e-6).all()
    assert sol.nlu == 0
    assert sol.nfev < most * solve_ivp(fun, (0, end), y0).nfev


def test_a_long_run_on_a_grid_comes_to_a_jacobian():
    sol = solve_ivp(GRIDS["heat"][0], (0, 1e3), BUMP, HBVM, conserve=False)
    assert_allclose(sol.y[:, -1], BUMP.mean(), rtol=1e-3)
    assert sol.nlu > 0
