"""Ordinary differential equations."""

import diffrax
import jax
import numpy as np

from hbvm_adapters import HBVM
from hbvm_adapters.diffrax import HBVM as DiffraxHBVM
from tests import models

from .race import Race, draw
from .solvers import compiled, final_state, reference, with_heyoka, with_scipy

OURS = [1e-4, 1e-5, 3e-6, 1e-6, 1e-7, 1e-9, 1e-12]
# diffrax's controller makes the error fall less evenly with the tolerance.
OURS_IN_DIFFRAX = [1e-5, 1e-6, 5e-7, 2e-7, 1e-7, 5e-8, 1e-8, 1e-9, 1e-10]
THEIRS = [1e-9, 1e-11, 1e-13]

SYSTEMS = {
    # A regular orbit; on a chaotic one the final error would say nothing.
    "Hénon-Heiles": models.HENON_HEILES._replace(y0=np.array([0, 0.1, 0.35, 0.0])),
    "Outer solar system": models.outer_solar_system(),
    "Fermi-Pasta-Ulam": models.fermi_pasta_ulam(t_end=20),
}


def distance(exact):
    return lambda y: abs(y - exact).max()


def _in_scipy(title, system, exact, **options):
    race = Race(title, distance(exact))
    race.enter("DOP853", with_scipy(system, "DOP853"), THEIRS)
    race.enter("LSODA", with_scipy(system, "LSODA"), THEIRS)
    race.enter("HBVM", with_scipy(system, HBVM, **options), OURS)
    race.enter(
        "HBVM jit", with_scipy(system, HBVM, jit=True, **options), OURS, compiled=True
    )
    return race


def kepler(out):
    races = []
    for e in (0.5, 0.65, 0.8):
        system = models.kepler(e)
        races.append(race := _in_scipy(f"Kepler, e = {e}", system, system.y0))
        race.enter("HBVM stages", with_scipy(system, HBVM, vectorized="stages"), OURS)
        race.enter("heyoka", with_heyoka(system), [2e-16], compiled=True)
        race.report("DOP853")
    draw(races, out / "kepler.png")


def hamiltonian(out):
    races = []
    for title, system in SYSTEMS.items():
        races.append(race := _in_scipy(title, system, reference(system)))
        race.enter("heyoka", with_heyoka(system), [2e-16], compiled=True)
        race.report("DOP853")
    system, pattern = models.sine_gordon(250, t_end=20.0)
    exact = with_scipy(system, "DOP853", max_step=0.01)()(3e-14)
    races.append(
        _in_scipy("sine-Gordon, 500 unknowns", system, exact, jac_sparsity=pattern)
    )
    races[-1].report("DOP853")
    draw(races, out / "hamiltonian.png")


def _stiff_races():
    for name, (fun, t_end, y0) in models.STIFF.items():
        system = models.System(fun, np.array(y0), t_end, None)
        floor = 1e-8 if name == "robertson" else 1e-2
        exact = with_scipy(system, "Radau", floor)()(1e-12)
        title = (
            name.replace("_", " ")
            .title()
            .replace("Der", "der")
            .replace("Hires", "HIRES")
        )
        yield (
            system,
            floor,
            Race(title, lambda y, exact=exact: abs(y / exact - 1).max()),
        )


def stiff(out):
    races, tolerances = [], 10.0 ** -np.arange(4, 11)
    for system, floor, race in _stiff_races():
        for name, method in [("Radau", "Radau"), ("LSODA", "LSODA"), ("HBVM", HBVM)]:
            race.enter(name, with_scipy(system, method, floor), tolerances)
        race.enter(
            "HBVM jit",
            with_scipy(system, HBVM, floor, jit=True),
            tolerances,
            compiled=True,
        )
        race.report("Radau", 1e-8)
        race.report("Radau", 1e-10)
        races.append(race)
    draw(races, out / "stiff.png")


def with_diffrax(out):
    def against_dopri8(title, exact, y0, make, ours=OURS_IN_DIFFRAX):
        race = Race(title, distance(exact))
        for name, solver, tolerances in [
            ("Dopri8", diffrax.Dopri8(), [1e-10, 1e-12, 1e-14]),
            ("HBVM", DiffraxHBVM(), ours),
        ]:
            race.enter(name, compiled(make(solver), y0), tolerances, compiled=True)
        race.report("Dopri8")
        return race

    orbit, few = models.kepler(0.6), models.kepler(0.6, 10)
    # The first compilation in a process pays for starting up.
    compiled(final_state(few, diffrax.Tsit5()), few.y0)()(1e-3)
    races = []
    for title, system in {"Kepler": orbit, **SYSTEMS}.items():
        exact = orbit.y0 if system is orbit else reference(system)
        races.append(
            against_dopri8(
                title, exact, system.y0, lambda s, system=system: final_state(system, s)
            )
        )

    starts = np.array([models.kepler(e).y0 for e in np.linspace(0.1, 0.7, 1000)])

    def batch(solver):
        return jax.vmap(final_state(few, solver), (0, None))

    title = "1,000 orbits, 10 turns each"
    races.append(against_dopri8(title, starts, starts, batch, [1e-7, 1e-8, 1e-9]))

    # The period is 2 pi (-2H)^-1.5, so after n turns dx_1/dy0 has a closed form.
    exact = np.eye(4)[1] - 2 * 3 * few.t_end * np.array([1 / 0.4**2, 0, 0, 2])

    def gradient(solver):
        solve = final_state(few, solver, max_steps=4096)
        return jax.grad(lambda y0, tol: solve(y0, tol)[1])

    races.append(against_dopri8("Gradient through 10 turns", exact, few.y0, gradient))

    for system, floor, race in _stiff_races():
        for name, solver in [
            ("Kvaerno5", diffrax.Kvaerno5()),
            ("HBVM", DiffraxHBVM()),
            ("HBVM damped", DiffraxHBVM(damping=True, conserve=False)),
        ]:
            solve = final_state(system, solver, floor, max_steps=50_000)
            race.enter(
                name,
                compiled(solve, system.y0),
                10.0 ** -np.arange(5, 12),
                compiled=True,
            )
        race.report("Kvaerno5", 1e-8)
        races.append(race)
    draw(races, out / "diffrax.png")
