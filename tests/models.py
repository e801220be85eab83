"""Model problems, with their invariants and closed forms."""

import ctypes
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class System(NamedTuple):
    fun: Callable
    y0: np.ndarray
    t_end: float
    energy: Callable


def energy_error(system, y):
    """The largest relative change of energy over the columns of `y`."""
    start = system.energy(np.asarray(system.y0))
    return np.abs(np.transpose(system.energy(y)) / start - 1).max()


def rescaled(system, time, state):
    """The same system with t in units of 1/`time` and y in units of 1/`state`."""
    state = np.broadcast_to(state, system.y0.shape)
    return System(
        lambda t, y: np.asarray(system.fun(t / time, y / state)) * state / time,
        system.y0 * state,
        system.t_end * time,
        lambda y: system.energy((y.T / state).T),
    )


def oscillator(t, y):
    return np.array([y[1], -y[0]])


def _kepler(t, y):
    x, z, u, v = y
    r3 = (x * x + z * z) ** 1.5
    return np.array([u, v, -x / r3, -z / r3])


def kepler(e, orbits=100):
    y0 = np.array([1 - e, 0, 0, np.sqrt((1 + e) / (1 - e))])
    return System(
        _kepler,
        y0,
        2 * np.pi * orbits,
        lambda y: (y[2] ** 2 + y[3] ** 2) / 2 - 1 / np.hypot(y[0], y[1]),
    )


def kepler_orbit(e, t):
    """The exact states of `kepler` at the times `t`."""
    mean = np.mod(t, 2 * np.pi)
    anomaly = np.full_like(mean, np.pi)
    for _ in range(60):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    cos, sin, b = np.cos(anomaly), np.sin(anomaly), np.sqrt(1 - e * e)
    return np.array([cos - e, b * sin, -sin / (1 - e * cos), b * cos / (1 - e * cos)])


def _henon_heiles(t, y):
    x, z, u, v = y
    return np.array([u, v, -x - 2 * x * z, -z - x * x + z * z])


HENON_HEILES = System(
    _henon_heiles,
    np.array([0.0, 0.3, 0.37, 0.2]),
    1000.0,
    lambda y: (y**2).sum(axis=0) / 2 + y[0] ** 2 * y[1] - y[1] ** 3 / 3,
)

PENDULUM = System(
    lambda t, y: np.array([y[1], -np.sin(y[0])]),
    np.array([2.0, 0.0]),
    100.0,
    lambda y: y[1] ** 2 / 2 + 1 - np.cos(y[0]),
)


def _double_pendulum(t, y):
    a, b, p, q = y
    sin, cos = np.sin(a - b), np.cos(a - b)
    det = 1 + sin * sin
    da, db = (p - q * cos) / det, (2 * q - p * cos) / det
    return np.array([da, db, -da * db * sin - 2 * np.sin(a), da * db * sin - np.sin(b)])


def _double_pendulum_energy(y):
    a, b, p, q = y
    kinetic = (p * p + 2 * q * q - 2 * p * q * np.cos(a - b)) / (1 + np.sin(a - b) ** 2)
    return kinetic / 2 + 3 - 2 * np.cos(a) - np.cos(b)


DOUBLE_PENDULUM = System(
    _double_pendulum, np.array([2.0, 2.5, 0, 0]), 100.0, _double_pendulum_energy
)


def fermi_pasta_ulam(omega=50.0, t_end=10.0):
    """Six masses between walls, joined by quartic and stiff springs in turn."""
    stiff = np.arange(7) % 2 == 1

    def stretches(q):
        wall = np.zeros_like(q[:1])
        return np.diff(np.concatenate([wall, q, wall]), axis=0).T

    def fun(t, y):
        d = stretches(y[:6])
        force = np.where(stiff, omega**2 / 2 * d, 4 * d * d * d)
        return np.concatenate([y[6:], np.diff(force.T, axis=0)])

    def energy(y):
        d = stretches(y[:6])
        springs = np.where(stiff, omega**2 / 4 * d**2, d**4).sum(axis=-1)
        return (y[6:] ** 2).sum(axis=0) / 2 + springs

    y0 = np.zeros(12)
    y0[[0, 1, 7]] = np.array([1 - 1 / omega, 1 + 1 / omega, 2]) / np.sqrt(2)
    return System(fun, y0, t_end, energy)


GRAVITY = 2.95912208286e-4
PLANET_MASSES = np.array(
    [
        1.00000597682,
        0.000954786104043,
        0.000285583733151,
        0.0000437273164546,
        0.0000517759138449,
        1 / 1.3e8,
    ]
)


def planets_by_pairs(t, y):
    """The slope of `outer_solar_system`, with each distance computed once."""
    q, a = y[:18].reshape(6, 3), np.zeros_like(y[:18]).reshape(6, 3)
    for i in range(6):
        for j in range(i):
            gap = q[j] - q[i]
            pull = gap * (gap @ gap) ** -1.5
            a[i] += GRAVITY * PLANET_MASSES[j] * pull
            a[j] -= GRAVITY * PLANET_MASSES[i] * pull
    return np.concatenate([y[18:], a.ravel()])


def outer_solar_system(t_end=2e5):
    """The Sun, Jupiter to Neptune, and Pluto in 1994, in au, days and solar masses.

    The data are those of Hairer, Lubich and Wanner, Geometric Numerical Integration.
    """
    gravity, mass = GRAVITY, PLANET_MASSES
    q = [
        [0, 0, 0],
        [-3.5023653, -3.8169847, -1.5507963],
        [9.0755314, -3.0458353, -1.6483708],
        [8.3101420, -16.2901086, -7.2521278],
        [11.4707666, -25.7294829, -10.8169456],
        [-15.5387357, -25.2225594, -3.1902382],
    ]
    v = [
        [0, 0, 0],
        [0.00565429, -0.00412490, -0.00190589],
        [0.00168318, 0.00483525, 0.00192462],
        [0.00354178, 0.00137102, 0.00055029],
        [0.00288930, 0.00114527, 0.00039677],
        [0.00276725, -0.00170702, -0.00136504],
    ]
    eye = np.eye(6)

    def fun(t, y):
        q = y[:18].reshape(6, 3)
        gaps = q[None] - q[:, None]
        pull = gravity * mass[None] * ((gaps**2).sum(axis=2) + eye) ** -1.5
        return np.concatenate([y[18:], (pull[..., None] * gaps).sum(axis=1).ravel()])

    def energy(y):
        q, v = np.reshape(y, (2, 6, 3, *y.shape[1:]))
        i, j = np.triu_indices(6, 1)
        potential = (mass[i] * mass[j]) @ (1 / np.linalg.norm(q[i] - q[j], axis=1))
        return mass @ (v**2).sum(axis=1) / 2 - gravity * potential

    return System(fun, np.ravel([q, v]), t_end, energy)


def sine_gordon(points, length=100.0, t_end=5.0):
    """A breather on a periodic grid; also returns the pattern of the Jacobian."""
    import scipy.sparse as sp

    dx = length / points
    x = (np.arange(points) - points / 2) * dx

    def fun(t, y):
        u = y[:points]
        curvature = (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / dx**2
        return np.concatenate([y[points:], curvature - np.sin(u)])

    def energy(y):
        u, v = y[:points], y[points:]
        gradient = (np.roll(u, -1, axis=0) - u) / dx
        return dx * (v**2 / 2 + gradient**2 / 2 + 2 * np.sin(u / 2) ** 2).sum(axis=0)

    y0 = np.concatenate([0 * x, 3.2 / np.cosh(np.minimum(0.8 * abs(x), 700))])
    offsets = [1 - points, -1, 0, 1, points - 1]
    ring = sp.diags([1.0] * 5, offsets, shape=(points, points))
    pattern = sp.bmat([[None, sp.identity(points)], [ring, None]])
    return System(fun, y0, t_end, energy), pattern


def robertson(t, y):
    a, b, c = y
    slow, back, fast = 0.04 * a, 1e4 * b * c, 3e7 * b * b
    return np.array([back - slow, slow - back - fast, fast])


def van_der_pol(t, y):
    return np.array([y[1], 1e6 * ((1 - y[0] ** 2) * y[1] - y[0])])


def hires(t, y):
    a, b, c, d, e, f, g, h = y
    bound = 280 * f * h
    return np.array(
        [
            -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
            1.71 * a - 8.75 * b,
            -10.03 * c + 0.43 * d + 0.035 * e,
            8.32 * b + 1.71 * c - 1.12 * d,
            -1.745 * e + 0.43 * f + 0.43 * g,
            -bound + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
            bound - 1.81 * g,
            -bound + 1.81 * g,
        ]
    )


# Function, end of the span, initial state.
STIFF = {
    "robertson": (robertson, 1e11, [1.0, 0, 0]),
    "van_der_pol": (van_der_pol, 2.0, [2.0, 0]),
    "hires": (hires, 321.8122, [1.0, 0, 0, 0, 0, 0, 0, 0.0057]),
}


_call = ctypes.PYFUNCTYPE(*[ctypes.py_object] * 3)(
    ("PyObject_CallObject", ctypes.pythonapi)
)


def hidden(function):
    """Call a function through C, so that there can be no model of it."""
    return lambda *arguments: _call(function, arguments)
