"""Small uses of published libraries. Each returns what makes the library solve."""

from functools import partial

import numpy as np

EXAMPLES = []


def example(function):
    EXAMPLES.append(function)
    return function


@example
def control_predator_and_prey():
    import control

    def update(t, x, u, params):
        eaten = params.get("a", 3.2) * x[0] * x[1] / (50 + x[0])
        growth = (1.6 + max(u[0], 0)) * x[0] * (1 - x[0] / 125)
        return np.array([growth - eaten, 0.6 * eaten - 0.56 * x[1]])

    system = control.nlsys(update, None, inputs=1, states=2)
    times = np.linspace(0, 70, 500)
    return partial(control.input_output_response, system, times, 0, [25, 20])


@example
def control_closed_loop():
    import control

    def update(t, x, u, params):
        return [4 * np.clip(u[0], 0, 1) - 9.8 * np.sin(u[1]) - 0.002 * x[0] ** 2]

    car = control.nlsys(update, None, inputs=["u", "hill"], outputs="v", states=1)
    law = control.tf2ss([0.5, 0.1], [1, 0.002], inputs="e", outputs="u")
    gap = control.summing_junction(["r", "-v"], "e")
    loop = control.interconnect([car, law, gap], inputs=["r", "hill"], outputs="v")
    times = np.linspace(0, 30, 101)
    inputs = [20 + 0 * times, 0.07 * np.clip(times - 5, 0, 1)]
    return partial(control.input_output_response, loop, times, inputs, [20, 0])


@example
def control_linear_system():
    import control

    plant = control.ss(control.tf([1, 2], [1, 1.2, 9.2, 4, 4]))
    times = np.linspace(0, 40, 401)
    return partial(control.input_output_response, plant, times, np.sin(times))


def _contacts(n):
    import networkx

    return networkx.barabasi_albert_graph(n, 3, seed=1)


@example
def eon_individual_based():
    import EoN

    return partial(EoN.SIS_individual_based, _contacts(60), 0.3, 1, 0.05, tmax=20)


@example
def eon_pair_based():
    import EoN

    return partial(EoN.SIR_pair_based, _contacts(12), 0.5, 1, 0.1, tmax=10)


@example
def eon_compact_pairwise():
    import EoN

    solve = EoN.SIR_compact_pairwise_from_graph
    return partial(solve, _contacts(500), 0.3, 1, rho=0.02, tmax=20)


@example
def eon_effective_degree():
    import EoN
    import networkx

    contacts = networkx.random_regular_graph(5, 200, seed=1)
    return partial(EoN.SIS_effective_degree_from_graph, contacts, 0.5, 1, rho=0.1)


@example
def eon_edge_based():
    import EoN

    return partial(EoN.EBCM_from_graph, _contacts(500), 0.3, 1, rho=0.02, tmax=20)


def _orbit(potential, start=(1, 0.1, 1.1, 0, 0.1, 0)):
    from galpy.orbit import Orbit

    times = np.linspace(0, 100, 1001)
    orbit = Orbit(list(start))
    return partial(orbit.integrate, times, potential, "odeint", progressbar=False)


@example
def galpy_milky_way():
    from galpy.potential import MWPotential2014

    return _orbit(MWPotential2014)


@example
def galpy_growing_bar():
    from galpy.potential import DehnenBarPotential, LogarithmicHaloPotential

    halo, bar = LogarithmicHaloPotential(normalize=1), DehnenBarPotential(tform=1)
    return _orbit(halo + bar, (1, 0.1, 1.1, 0))


@example
def galpy_triaxial_halo():
    from galpy.potential import TriaxialNFWPotential

    return _orbit(TriaxialNFWPotential(normalize=1, b=0.8, c=0.6))


def _atom():
    import pylcp

    ground, moment = pylcp.hamiltonians.singleF(F=0, gF=0, muB=1)
    excited, spin = pylcp.hamiltonians.singleF(F=1, gF=1, muB=1)
    dipole = pylcp.hamiltonians.dqij_two_bare_hyperfine(0, 1)
    atom = pylcp.hamiltonian(ground, excited, moment, spin, dipole, mass=100)
    beams = pylcp.conventional3DMOTBeams(
        delta=-2, s=1, beam_type=pylcp.infinitePlaneWaveBeam
    )
    return beams, pylcp.quadrupoleMagneticField(0.01), atom


@example
def pylcp_bloch_equations():
    import pylcp

    equations = pylcp.obe(*_atom())
    equations.set_initial_position_and_velocity(np.ones(3), np.array([0.5, 0, 0]))
    equations.set_initial_rho_from_rateeq()
    return partial(equations.evolve_density, (0, 50))


@example
def pylcp_heuristic_force():
    import pylcp

    equations = pylcp.heuristiceq(*_atom()[:2], mass=100)
    equations.set_initial_position_and_velocity(np.full(3, 20.0), np.ones(3))
    return partial(equations.evolve_motion, (0, 3000))


@example
def pylcp_rate_equations():
    import pylcp

    equations = pylcp.rateeq(*_atom())
    equations.set_initial_position_and_velocity(np.full(3, 20.0), np.ones(3))
    equations.set_initial_pop(np.array([1.0, 0, 0, 0]))
    return partial(equations.evolve_motion, (0, 100))


def _released(system, angle):
    system.constants = dict.fromkeys(system.constants_symbols, 1.0)
    system.initial_conditions = dict.fromkeys(system.coordinates, angle)
    system.times = np.linspace(0, 20, 401)

    def integrate():
        from scipy.integrate import odeint

        system.ode_solver = odeint
        return system.integrate()

    return integrate


@example
def pydy_pendulum_on_a_cart():
    from pydy.models import n_link_pendulum_on_cart

    return _released(n_link_pendulum_on_cart(2, cart_force=False), -1.2)


@example
def pydy_forced_springs():
    from pydy.models import multi_mass_spring_damper

    system = multi_mass_spring_damper(3, apply_external_forces=True)
    forces = tuple(system.specifieds_symbols)
    system.specifieds = {forces: lambda x, t: np.sin(t) * np.ones(3)}
    return _released(system, 0.5)


def _field_solve(equation, state, end, backend):
    return partial(
        equation.solve, state, end, solver="scipy", backend=backend, tracker=None
    )


@example
def pde_diffusion():
    import pde

    grid = pde.UnitGrid([16, 16], periodic=[True, False])
    state = pde.ScalarField.from_expression(grid, "sin(x * pi / 8) * y")
    return _field_solve(pde.DiffusionPDE(0.5), state, 20, "numba")


@example
def pde_allen_cahn():
    import pde

    state = pde.ScalarField.from_expression(pde.UnitGrid([64]), "0.1 * sin(x / 3)")
    return _field_solve(pde.AllenCahnPDE(), state, 20, "numpy")


@example
def pde_brusselator():
    import pde

    grid = pde.UnitGrid([32])
    rates = {
        "u": "laplace(u) + 1 - 4 * u + u**2 * v",
        "v": "0.1 * laplace(v) + 3 * u - u**2 * v",
    }
    state = pde.FieldCollection.from_scalar_expressions(grid, ["1", "3 + 0.1 * cos(x)"])
    return _field_solve(pde.PDE(rates), state, 20, "numba")
