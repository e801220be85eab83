"""Ordinary differential equations, at equal error."""

import numpy as np

from hbvm_adapters import HBVM
from tests import models

from .race import Race, draw
from .solvers import reference, with_cyrk, with_heyoka, with_ias15, with_scipy

OURS = [1e-3, 1e-6, 1e-9, 1e-12]
THEIRS = [1e-9, 1e-11, 1e-13]

SYSTEMS = {
    # A regular orbit; on a chaotic one the final error would say nothing.
    "Hénon-Heiles": models.HENON_HEILES._replace(y0=np.array([0, 0.1, 0.35, 0.0])),
    "Outer solar system": models.outer_solar_system(),
    "Fermi-Pasta-Ulam": models.fermi_pasta_ulam(t_end=20),
}


def distance(exact):
    return lambda y: abs(y - exact).max()


def _in_scipy(title, system, exact):
    race = Race(title, distance(exact))
    race.enter("DOP853", with_scipy(system, "DOP853"), THEIRS)
    race.enter("HBVM", with_scipy(system, HBVM), OURS, compiled=True)
    race.enter("HBVM jit=False", with_scipy(system, HBVM, jit=False), OURS)
    return race


def _kepler_in_place(dy, t, y, args):
    square = y[0] * y[0] + y[1] * y[1]
    pull = -1 / (square * np.sqrt(square))
    dy[0], dy[1], dy[2], dy[3] = y[2], y[3], pull * y[0], pull * y[1]


def kepler(out):
    races = []
    for e in (0.5, 0.8):
        system = models.kepler(e)
        races.append(race := _in_scipy(f"Kepler, e = {e}", system, system.y0))
        race.enter("CyRK", with_cyrk(system, _kepler_in_place), THEIRS, compiled=True)
        race.enter("heyoka", with_heyoka(system), [2e-16], compiled=True)
        stages = with_scipy(system, HBVM, jit=False, vectorized="stages")
        race.enter("HBVM, Python, stages", stages, OURS[:1])
        race.report("DOP853")
    draw(races, out / "kepler.png")
    system = models.kepler(0.5)
    system = system._replace(fun=models.hidden(system.fun))
    race = Race("Kepler, e = 0.5, with no model", distance(system.y0))
    race.enter("DOP853", with_scipy(system, "DOP853"), THEIRS[-1:])
    race.enter("HBVM", with_scipy(system, HBVM), OURS[:1], compiled=True)
    race.report("DOP853")


def hamiltonian(out):
    races = []
    for title, system in SYSTEMS.items():
        races.append(race := _in_scipy(title, system, reference(system)))
        race.enter("heyoka", with_heyoka(system), [2e-16], compiled=True)
        race.report("DOP853")
    system, _ = models.sine_gordon(250, t_end=50.0)
    exact = with_scipy(system, "DOP853", max_step=0.01)()(3e-14)
    races.append(_in_scipy("sine-Gordon, 500 unknowns", system, exact))
    races[-1].report("DOP853")
    draw(races, out / "hamiltonian.png")


def planets(out):
    system = models.outer_solar_system(2e6)._replace(fun=models.planets_by_pairs)
    race = Race("Outer planets by pairs, 2e6 days", distance(reference(system)))
    race.enter("HBVM", with_scipy(system, HBVM), OURS, compiled=True)
    race.enter("heyoka", with_heyoka(system), [2e-16], compiled=True)
    ias15 = with_ias15(system, models.GRAVITY, models.PLANET_MASSES)
    race.enter("IAS15", ias15, [1e-9])
    race.enter("IAS15, loosened", ias15, [1e-4, 1e-5, 1e-6, 1e-7])
    race.report("IAS15", 1e-9)
    draw([race], out / "planets.png")


def stiff(out):
    races, tolerances = [], 10.0 ** -np.arange(4, 14)
    for name, (fun, t_end, y0) in models.STIFF.items():
        system = models.System(fun, np.array(y0), t_end, None)
        floor = 1e-8 if name == "robertson" else 1e-2
        exact = with_scipy(system, "Radau", floor)()(1e-12)
        race = Race(name, lambda y, exact=exact: abs(y / exact - 1).max())
        race.enter("LSODA", with_scipy(system, "LSODA", floor), tolerances)
        race.enter("Radau", with_scipy(system, "Radau", floor), tolerances[:-3])
        race.enter("HBVM", with_scipy(system, HBVM, floor), tolerances[:1], True)
        rough = with_scipy(system, HBVM, floor, conserve=False)
        race.enter("HBVM conserve=False", rough, tolerances[:-3], True)
        plain = with_scipy(system, HBVM, floor, jit=False)
        race.enter("HBVM jit=False", plain, tolerances[:1])
        race.report("LSODA", 1e-5)
        race.report("LSODA", 1e-8)
        races.append(race)
    draw(races, out / "stiff.png")
