import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from .. import models

pytestmark = pytest.mark.usefixtures("jit")


@functools.cache
def radau(name, *t):
    fun, t_end, y0 = models.STIFF[name]
    return solve_ivp(fun, (0, t_end), y0, "Radau", t, rtol=1e-10, atol=1e-16).y


@pytest.mark.parametrize("name", models.STIFF)
def test_classic_problems(name):
    fun, t_end, y0 = models.STIFF[name]
    t = t_end * np.array([1e-6, 0.1, 0.6, 1])
    exact = radau(name, *t)
    for rtol, atol in [(1e-3, 1e-6), (1e-8, 1e-12)]:
        sol = solve_ivp(
            fun, (0, t_end), y0, HBVM, None, True, rtol=rtol, atol=atol, conserve=False
        )
        assert sol.success
        assert len(sol.t) < 300
        assert sol.njev < 0.8 * len(sol.t)
        assert_allclose(sol.sol(t), exact, rtol=10 * rtol, atol=10 * atol)


def test_non_stiff_problems_need_no_jacobian():
    system = models.kepler(0.6, 10)
    sol = solve_ivp(system.fun, (0, system.t_end), system.y0, HBVM)
    assert sol.njev == sol.nlu == 0


def test_a_mildly_stiff_grid_soon_takes_a_jacobian():
    matrix, mode, _ = heat(100)
    sol = solve_ivp(lambda t, u: 0.01 * (matrix @ u) + u - u**3, (0, 20), mode, HBVM)
    assert sol.success and len(sol.t) < 100


def test_fixed_point_iteration_comes_back():
    def fun(t, y):
        return -(1 + 1e6 * np.exp(-t * t)) * (y - np.cos(t)) - np.sin(t)

    solver = HBVM(fun, 0, [1.0], 100, rtol=1e-8, atol=1e-8, max_step=0.25)
    factorizations = {}
    while solver.status == "running":
        solver.step()
        factorizations[solver.t > 20] = solver.nlu
        assert solver.y[0] == pytest.approx(np.cos(solver.t), abs=1e-7)
    assert 0 < factorizations[False] == factorizations[True]


def test_stiffness_that_vanishes_at_once():
    # An outdated Jacobian would freeze the solution on its old course.
    def fun(t, y):
        return (
            -(1e8 if t < 1 else 1) * (y - np.cos(t))
            - np.sin(t)
            + 1e-3 * max(t - 1, 0) ** 4
        )

    sol = solve_ivp(fun, (0, 3), [1.0], HBVM, rtol=1e-7, atol=1e-7)
    exact = np.cos(3) + 1e-3 * (8 - 24 * np.exp(-2))
    assert sol.y[0, -1] == pytest.approx(exact, abs=1e-6)


def heat(n):
    matrix = (
        sp.diags([1.0, -2, 1], [-1, 0, 1], shape=(n, n), format="csr") * (n + 1) ** 2
    )
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    rate = (2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2
    return matrix, mode, rate


@pytest.mark.parametrize("iteration", ["auto", "newton", "blended"])
@pytest.mark.parametrize(
    "kind", ["none", "array", "sparse", "function", "sparse function", "pattern"]
)
def test_every_kind_of_jacobian(kind, iteration):
    matrix, mode, rate = heat(60)
    options = {
        "none": {},
        "array": {"jac": matrix.toarray()},
        "sparse": {"jac": sp.csr_array(matrix)},
        "function": {"jac": lambda t, y, c: c * matrix.toarray()},
        "sparse function": {"jac": lambda t, y, c: c * matrix},
        "pattern": {"jac_sparsity": matrix},
    }[kind]
    sol = solve_ivp(
        lambda t, y, c: c * (matrix @ y),
        (0, 0.5),
        mode,
        HBVM,
        args=(1.0,),
        rtol=1e-8,
        atol=1e-10,
        iteration=iteration,
        **options,
    )
    assert_allclose(sol.y, np.outer(mode, np.exp(-rate * sol.t)), atol=1e-7)
    assert len(sol.t) < 40
    assert sol.nlu > 0
    assert sol.njev == 0 if kind in ("array", "sparse") else 0 < sol.njev < 8


@pytest.mark.parametrize("jac", [None, [[-1e5 + 3j]], sp.csr_matrix([[-1e5 + 3j]])])
def test_complex_and_stiff(jac):
    sol = solve_ivp(
        lambda t, y: (-1e5 + 3j) * (y - np.exp(1j * t)) + 1j * np.exp(1j * t),
        (0, 5),
        [1 + 0j],
        HBVM,
        jac=jac,
        rtol=1e-8,
        atol=1e-8,
    )
    assert len(sol.t) < 40
    assert_allclose(sol.y[0], np.exp(1j * sol.t), atol=1e-7)


@pytest.mark.parametrize("stiffness", [5e5, 1e6, 2e6, 1e7, 1e8])
def test_factors_are_reused_over_fixed_steps(stiffness):
    sol = solve_ivp(
        lambda t, y: [y[1], -stiffness * y[0]], (0, 4), [1.0, 0], HBVM, fixed_step=0.1
    )
    assert sol.success
    assert 0 < sol.nlu <= 4
    assert np.ptp(sol.y[0] ** 2 + sol.y[1] ** 2 / stiffness) < 1e-13


def test_a_fixed_step_may_stall_on_the_rounding_of_a_stiff_force():
    def fun(t, y):
        r, a, dr, da = y
        radial = r * da * da - 1e8 * (r - 1) + np.cos(a)
        return [dr, da, radial, -(np.sin(a) + 2 * dr * da) / r]

    y0 = [1, np.pi / 2, 0, 0]
    sol = solve_ivp(fun, (0, 0.01), y0, HBVM, fixed_step=1e-3, iteration="newton")
    assert sol.success
    assert sol.y[3, -1] == pytest.approx(-0.01, rel=1e-6)


def test_damping_is_never_automatic_for_fixed_steps_or_a_given_s():
    def first_step(**options):
        return solve_ivp(
            lambda t, y: -1e9 * y, (0, 1), [1.0], HBVM, fixed_step=1, **options
        ).y[0, -1]

    assert first_step() == pytest.approx(1, abs=1e-5)
    assert first_step(damping=True) == pytest.approx(0, abs=1e-7)

    # Below the tolerance, an undamped transient lasts, and a damped one is gone.
    def transient(**options):
        sol = solve_ivp(
            lambda t, y: -1e12 * (y - 1), (0, 1), [1 + 1e-7], HBVM, **options
        )
        return abs(sol.y[0, -1] - 1)

    options = {"iteration": "newton", "first_step": 0.1}
    assert transient(s=5, **options) == pytest.approx(1e-7, rel=0.01)
    assert transient(**options) < 1e-14


@pytest.mark.slow
def test_sine_gordon_with_20000_unknowns():
    system, pattern = models.sine_gordon(10_000, t_end=2.0)
    tracemalloc.start()
    sol = solve_ivp(
        system.fun, (0, system.t_end), system.y0, HBVM, jac_sparsity=pattern
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sol.success
    assert sol.nlu > 0
    assert models.energy_error(system, sol.y) < 1e-12
    # A dense Jacobian alone would take 3.2 GB.
    assert peak < 1e9


def test_a_dense_jacobian_that_would_not_fit():
    matrix, mode, _ = heat(20_000)
    sol = solve_ivp(
        lambda t, y: matrix @ y, (0, 1), mode, HBVM, t_eval=[0, 1], conserve=False
    )
    assert not sol.success
    assert "jac_sparsity" in sol.message
    with pytest.raises(ValueError, match="jac_sparsity"):
        solve_ivp(lambda t, y: matrix @ y, (0, 1), mode, HBVM, iteration="newton")


@pytest.mark.parametrize("options", [{}, {"fixed_step": 0.1}])
def test_forced_fixed_point_iteration_names_newton(options):
    sol = solve_ivp(
        lambda t, y: -1e9 * (y - np.cos(t)),
        (0, 1),
        [1.0],
        HBVM,
        iteration="fixed_point",
        **options,
    )
    assert not sol.success
    assert "newton" in sol.message


@pytest.mark.parametrize("rest", [0, 1])
def test_stiffness_is_noticed_when_the_solution_is_at_rest(rest):
    def fun(t, y):
        return [-1e6 * (y[0] - rest), np.cos(t)]

    sol = solve_ivp(fun, (0, 3), [2.0, 0], HBVM, rtol=1e-8, atol=1e-10, conserve=False)
    assert_allclose(sol.y[:, -1], [rest, np.sin(3)], atol=1e-8)
    assert len(sol.t) < 100


def test_a_wave_into_a_lattice_at_rest_is_not_stiff():
    def chain(t, y):
        stretch = np.diff(y[:200], prepend=0, append=0)
        return np.append(y[200:], np.diff(stretch + stretch**3))

    sol = solve_ivp(chain, (0, 30), np.eye(400)[0], HBVM, rtol=1e-8)
    stretch = np.diff(sol.y[:200], axis=0, prepend=0, append=0)
    energy = (sol.y[200:] ** 2).sum(0) / 2 + (stretch**2 / 2 + stretch**4 / 4).sum(0)
    assert np.ptp(energy) < 1e-13
    assert sol.nlu == 0
