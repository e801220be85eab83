"""Solve a problem with each front end, beside the host's own solver."""

from importlib.util import find_spec

import numpy as np
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM, ddeint, solve_dde

# An orbit of eccentricity 0.6, which is back at its start after each period of 2 pi.
START, END = np.array([0.4, 0.0, 0.0, 2.0]), 30 * 2 * np.pi


def kepler(t, y):
    pull = -((y[0] ** 2 + y[1] ** 2) ** -1.5)
    return [y[2], y[3], pull * y[0], pull * y[1]]


def report_orbit(name, y):
    energy = (y[2] ** 2 + y[3] ** 2) / 2 - 1 / np.hypot(y[0], y[1])
    error, drift = abs(y - START).max(), abs(2 * energy + 1)
    print(f"  {name:<28} error {error:.0e}   energy error {drift:.0e}")


def with_scipy():
    print("solve_ivp: 30 orbits of Kepler's problem at a tolerance of 1e-8")
    for name, method in [("DOP853", "DOP853"), ("HBVM", HBVM)]:
        sol = solve_ivp(kepler, (0, END), START, method=method, rtol=1e-8, atol=1e-8)
        report_orbit(name, sol.y[:, -1])


def with_diffrax():
    import diffrax
    import jax
    import jax.numpy as jnp

    from hbvm_adapters.diffrax import HBVM

    print("diffrax: the same")
    term = diffrax.ODETerm(lambda t, y, args: jnp.array(kepler(t, y)))
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    for name, solver in [("Dopri8", diffrax.Dopri8()), ("HBVM", HBVM())]:
        with jax.enable_x64(True):
            sol = diffrax.diffeqsolve(
                term, solver, 0, END, None, START, stepsize_controller=controller
            )
        report_orbit(name, np.array(sol.ys[0]))


def with_delay():
    print("ddeint: y'(t) = -y(t - pi/2) up to t = 20, whose solution is cos t")
    tt = np.linspace(0, 20, 2001)

    def model(Y, t):
        return -Y(t - np.pi / 2)

    results = {}
    if find_spec("ddeint"):
        import ddeint as original

        results["ddeint.ddeint"] = original.ddeint(model, np.cos, tt)[:, 0]
    results["hbvm_adapters.ddeint"] = ddeint(model, np.cos, tt)[:, 0]
    results["hbvm_adapters.solve_dde"] = solve_dde(
        lambda t, y, z: -z[0], (0, 20), np.cos, [np.pi / 2], tt, rtol=1e-8, atol=1e-8
    ).y[0]
    for name, y in results.items():
        print(f"  {name:<28} error {abs(y - np.cos(tt)).max():.0e}")


if __name__ == "__main__":
    with_scipy()
    if find_spec("diffrax"):
        with_diffrax()
    else:
        print("diffrax: skipped, since the jax extra is not installed")
    with_delay()
