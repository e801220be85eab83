"""The diffrax solver against diffrax's own."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hbvm_adapters
from hbvm_adapters.diffrax import HBVM
from tests import models
from tests.diffrax import fields

from .race import Race, draw

# diffrax's controller makes the error fall unevenly with the tolerance.
OURS = [1e-5, 1e-6, 5e-7, 2e-7, 1e-7, 5e-8, 1e-8, 3e-9, 1e-9, 1e-10]
THEIRS = [1e-10, 1e-12, 1e-14]

SYSTEMS = {
    "Kepler": (fields.kepler, models.kepler(0.6)),
    # A regular orbit; on a chaotic one the final error would say nothing.
    "Hénon-Heiles": (
        fields.henon_heiles,
        models.HENON_HEILES._replace(y0=np.array([0, 0.1, 0.35, 0.0])),
    ),
    "Outer solar system": (fields.outer_solar_system, models.outer_solar_system()),
    "Fermi-Pasta-Ulam": (fields.fermi_pasta_ulam, models.fermi_pasta_ulam(t_end=20)),
}
STIFF = {"Robertson": "robertson", "Van der Pol": "van_der_pol", "HIRES": "hires"}


def final_state(field, t_end, solver, floor=1.0, max_steps=10**6):
    """Return the final state as a function of y0 and rtol; atol is `floor` times it."""

    def solve(y0, tol):
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            t_end,
            None,
            y0,
            stepsize_controller=diffrax.PIDController(tol, floor * tol),
            max_steps=max_steps,
            throw=False,
        )
        return jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)

    return solve


def compiled(solve, y0):
    solve, y0 = jax.jit(solve), jnp.asarray(y0)
    return lambda: lambda tol: solve(y0, tol)


def against_dopri8(title, exact, y0, make, ours=OURS):
    race = Race(title, lambda y: abs(y - exact).max())
    race.enter("Dopri8", compiled(make(diffrax.Dopri8()), y0), THEIRS, compiled=True)
    race.enter("HBVM", compiled(make(HBVM()), y0), ours, compiled=True)
    race.report("Dopri8")
    return race


def reference(system):
    """The final state by `solve_ivp`, on far shorter steps than any in the race."""
    span, options = (0, system.t_end), {"rtol": 1e-13, "max_step": system.t_end / 4000}
    return solve_ivp(system.fun, span, system.y0, hbvm_adapters.HBVM, **options).y[
        :, -1
    ]


def orbit(title):
    field, system = SYSTEMS[title]
    exact = system.y0 if title == "Kepler" else reference(system)
    return against_dopri8(
        title, exact, system.y0, lambda s: final_state(field, system.t_end, s)
    )


def ensemble():
    starts = np.array([models.kepler(e).y0 for e in np.linspace(0.1, 0.7, 1000)])

    def batch(solver):
        return jax.vmap(final_state(fields.kepler, 20 * np.pi, solver), (0, None))

    title = "1,000 orbits, 10 turns each"
    return against_dopri8(title, starts, starts, batch, [1e-7, 2e-8, 1e-8])


def gradient():
    few = models.kepler(0.6, 10)
    # The period is 2 pi (-2H)^-1.5, so after n turns dx_1/dy0 has a closed form.
    exact = np.eye(4)[1] - 2 * 3 * few.t_end * np.array([1 / 0.4**2, 0, 0, 2])

    def derivative(solver):
        solve = final_state(fields.kepler, few.t_end, solver, max_steps=4096)
        return jax.grad(lambda y0, tol: solve(y0, tol)[1])

    return against_dopri8("Gradient through 10 turns", exact, few.y0, derivative)


def training():
    """A loss's gradient over 32 trajectories of a neural ODE, in single precision."""
    with jax.enable_x64(False):
        net = eqx.nn.MLP(2, 2, 64, 2, jax.nn.softplus, key=jax.random.key(0))
        weights, rest = eqx.partition(net, eqx.is_array)
        starts = jax.random.uniform(jax.random.key(1), (32, 2), minval=-1)
        ts = jnp.linspace(0, 10, 100)

        def prepare(solver):
            def path(weights, y0, rtol):
                return diffrax.diffeqsolve(
                    diffrax.ODETerm(lambda t, y, w: eqx.combine(w, rest)(y)),
                    solver,
                    ts[0],
                    ts[-1],
                    ts[1],
                    y0,
                    weights,
                    stepsize_controller=diffrax.PIDController(rtol, 1e-3 * rtol),
                    saveat=diffrax.SaveAt(ts=ts),
                ).ys

            @jax.jit
            def step(weights, rtol):
                paths = jax.vmap(path, (None, 0, None))
                slope = jax.grad(lambda w: (paths(w, starts, rtol) ** 2).mean())
                return jnp.concatenate(
                    [x.ravel() for x in jax.tree.leaves(slope(weights))]
                )

            return lambda: lambda rtol: step(weights, rtol)

        exact = np.asarray(prepare(diffrax.Tsit5())()(1e-6))
        title = "A training step of a neural ODE"
        race = Race(title, lambda x: abs(x - exact).max() / abs(exact).max())
        for name, solver in [("Tsit5", diffrax.Tsit5()), ("HBVM", HBVM())]:
            race.enter(name, prepare(solver), [1e-3], compiled=True)
        race.report("Tsit5", 1e-2)
    return race


def stiff(title):
    name = STIFF[title]
    fun, t_end, y0 = models.STIFF[name]
    floor = 1e-8 if name == "robertson" else 1e-2
    reference = solve_ivp(fun, (0, t_end), y0, "Radau", rtol=1e-12, atol=1e-12 * floor)
    race = Race(title, lambda y: abs(y / reference.y[:, -1] - 1).max())
    for label, solver in [
        ("Kvaerno5", diffrax.Kvaerno5()),
        ("HBVM", HBVM()),
        ("HBVM damped", HBVM(damping=True, conserve=False)),
    ]:
        solve = final_state(getattr(fields, name), t_end, solver, floor, 50_000)
        tolerances = 10.0 ** -np.arange(5, 12)
        race.enter(label, compiled(solve, np.array(y0)), tolerances, compiled=True)
    race.report("Kvaerno5", 1e-8)
    return race


def warm_up():
    """The first compilation in a process pays for starting up."""
    solve = final_state(fields.kepler, 1.0, diffrax.Tsit5())
    compiled(solve, models.kepler(0.6).y0)()(1e-3)


def with_diffrax(out):
    warm_up()
    races = [*map(orbit, SYSTEMS), ensemble(), gradient(), *map(stiff, STIFF)]
    training()
    draw(races, out / "diffrax.png")
