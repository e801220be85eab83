"""Kinetics and reactors: dicts of constants, stoichiometry, and stiffness."""

import math
from collections import namedtuple
from functools import partial

import numpy as np
from scipy.interpolate import interp1d

from .script_type import Script
from .user_utils import R_GAS, arrhenius

SCRIPTS = {}


def series(t, C, k1, k2):
    CA, CB, _CC = C
    r1 = k1 * CA
    r2 = k2 * CB
    return [-r1, r1 - r2, r2]


SCRIPTS["series_reaction"] = Script(
    partial(series, k1=0.8, k2=0.25), (0, 20), [1, 0, 0], t_eval=np.linspace(0, 20)
)


def robertson(t, y):
    ydot = np.empty(3)
    ydot[0] = -0.04 * y[0] + 1.0e4 * y[1] * y[2]
    ydot[2] = 3.0e7 * y[1] ** 2
    ydot[1] = -ydot[0] - ydot[2]
    return ydot


SCRIPTS["robertson"] = Script(
    robertson,
    (0, 1e6),
    [1, 0, 0],
    t_eval=np.logspace(-5, 6, 200),
    options={"rtol": 1e-6, "atol": 1e-10},
    method="BDF",
)


def oregonator(tau, u, eps=0.0099, delta=2e-5, q=7.6e-5, f=1):
    x, y, z = u
    return (
        (q * y - x * y + x * (1 - x)) / eps,
        (-q * y - x * y + f * z) / delta,
        x - z,
    )


SCRIPTS["oregonator"] = Script(oregonator, (0, 40), (1, 1, 1), method="Radau")

Rates = namedtuple("Rates", "kf kr kcat")


def enzyme(t, y, k):
    c = dict(zip(["E", "S", "ES", "P"], y, strict=True))
    binding = k.kf * c["E"] * c["S"] - k.kr * c["ES"]
    turnover = k.kcat * c["ES"]
    d = {"E": turnover - binding, "S": -binding, "ES": binding - turnover}
    d["P"] = turnover
    return list(d.values())


SCRIPTS["enzyme"] = Script(
    enzyme,
    (0, 300),
    [0.01, 1, 0, 0],
    (Rates(1e3, 100.0, 1.0),),
    np.linspace(0, 300, 300),
    method="LSODA",
)

reactants = np.array(
    [[1, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 1, 1, 0, 0], [2, 0, 0, 0, 0]]
)
products = np.array(
    [[0, 0, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]]
)
k_mass = np.array([1.2, 0.3, 0.5, 0.05])


def mass_action(t, c):
    rates = k_mass * np.prod(c**reactants, axis=1)
    return (products - reactants).T @ rates


SCRIPTS["mass_action"] = Script(
    mass_action, (0, 30), [1, 1.5, 0, 0, 0], t_eval=np.linspace(0, 30, 150)
)


class Mechanism:
    def __init__(self, species, reactions):
        self.species = species
        self.reactions = reactions

    def rhs(self, t, conc):
        dcdt = np.zeros(len(self.species))
        for left, right, k in self.reactions:
            rate = k(t) if callable(k) else k
            for name in left:
                rate *= conc[self.species.index(name)]
            for name in left:
                dcdt[self.species.index(name)] -= rate
            for name in right:
                dcdt[self.species.index(name)] += rate
        return dcdt


def photolysis(t):
    return 0.5 * max(0.0, math.sin(2 * math.pi * (t / 60 - 6) / 24))


smog = Mechanism(
    ["NO2", "NO", "O", "O3", "RH", "RO2"],
    [
        (["NO2"], ["NO", "O"], photolysis),
        (["O"], ["O3"], 4.3e6),
        (["NO", "O3"], ["NO2"], 26.6),
        (["RH", "O"], ["RO2"], 5e3),
        (["RO2", "NO"], ["NO2"], 1.2e4),
    ],
)
SCRIPTS["smog"] = Script(
    smog.rhs,
    (7 * 60, 22 * 60),
    [0.05, 0.1, 0, 0, 1, 0],
    options={"rtol": 1e-5, "atol": 1e-12},
    method="BDF",
)

plant = {"q": 100, "V": 100, "rho": 1000, "Cp": 0.239, "dH": -5e4, "UA": 5e4}


def cstr(t, x, p):
    Ca, T = x
    if t < 2:
        Tc = 300
    elif t < 8:
        Tc = 303
    else:
        Tc = 295
    rA = arrhenius(7.2e10, 8750 * R_GAS, T) * Ca
    dCa = p["q"] / p["V"] * (p.get("Caf", 1.0) - Ca) - rA
    dT = (
        p["q"] / p["V"] * (350 - T)
        - p["dH"] / (p["rho"] * p["Cp"]) * rA
        + p["UA"] / p["V"] / p["rho"] / p["Cp"] * (Tc - T)
    )
    return [dCa, dT]


SCRIPTS["cstr"] = Script(
    cstr, (0, 15), [0.877, 324.5], (plant,), np.linspace(0, 15, 301)
)

cp_coefficients = [[1e-5, 0.02, 30.0], [-2e-6, 0.015, 22.0], [0.0, 0.004, 27.0]]


def packed_bed(W, Y):
    *F, T, P = Y
    assert T > 0, "temperature must be in kelvin"
    Ft = sum(F)
    pA, pB, pC = (Fi / Ft * P for Fi in F)
    Keq = 10 ** (5.2 - 2400 / T)
    r = 40 * np.exp(-4500 / T) * (pA - pB * pC / Keq) / (1 + 0.3 * pA) ** 2
    heat = sum(Fi * np.polyval(cp_coefficients[i], T) for i, Fi in enumerate(F))
    dT = (0.4 * (650 - T) - 2e4 * r) / heat
    return [-r, r, r, dT, -0.02 * Ft / P * T / 600]


SCRIPTS["packed_bed"] = Script(
    packed_bed, (0, 200), [1.0, 0, 0, 600, 6], t_eval=np.linspace(0, 200, 101)
)

furnace = interp1d(
    [0, 20, 50, 70, 120], [300, 520, 560, 700, 700], fill_value="extrapolate"
)


def pyrolysis(t, alpha):
    T = furnace(t)
    remaining = np.clip(1 - alpha, 0, 1)
    A, E = np.array([2e7, 5e8, 40.0]), np.array([9e4, 1.25e5, 4.5e4])
    return A * np.exp(-E / R_GAS / T) * remaining ** np.array([1.5, 1, 2])


SCRIPTS["thermogravimetry"] = Script(
    pyrolysis, (0, 120), np.zeros(3), t_eval=np.arange(121)
)


def column(t, x, reflux=3.0, feed_tray=10):
    n = x.shape[0]
    D, F = 0.5, 1.0
    L = reflux * D
    V = L + D
    y = [1.6 * xi / (1 + 0.6 * xi) for xi in x]
    dx = [V * (y[1] - x[0]) / 0.5]
    for i in range(1, n - 1):
        above = L if i <= feed_tray else L + F
        below = L if i < feed_tray else L + F
        flow = above * x[i - 1] - below * x[i] + V * (y[i + 1] - y[i])
        if i == feed_tray:
            flow += F * 0.5
        dx.append(flow / 0.25)
    dx.append((L + F) * x[-2] - (F - D) * x[-1] - V * y[-1])
    return dx


SCRIPTS["distillation"] = Script(
    column, (0, 100), [0.5] * 20, t_eval=np.linspace(0, 100, 100), method="LSODA"
)


def fed_batch(t, y):
    X, S, P, V = np.maximum(y, 0)
    mu = 0.25 * S / (0.8 + S + S**2 / 60)
    feed = 0.0 if t < 12 or t > 30 else min(0.01 * math.exp(0.1 * (t - 12)), 0.04)
    dilution = feed / V
    return np.array(
        [
            (mu - dilution) * X,
            dilution * (100 - S) - mu * X / 0.5,
            0.2 * mu * X - dilution * P,
            feed,
        ],
        dtype=float,
    )


SCRIPTS["fed_batch"] = Script(
    fed_batch, (0, 36), [0.1, 10, 0, 1], t_eval=np.linspace(0, 36, 145)
)


def brusselator(a, b, t, u):
    return [a + u[0] ** 2 * u[1] - (b + 1) * u[0], b * u[0] - u[0] ** 2 * u[1]]


SCRIPTS["brusselator"] = Script(
    partial(brusselator, 1, 3), (0, 30), [1, 1], t_eval=np.linspace(0, 30, 1000)
)

beta_i = np.array([2.15e-4, 1.424e-3, 1.274e-3, 2.568e-3, 7.48e-4, 2.73e-4])
lambda_i = np.array([0.0124, 0.0305, 0.111, 0.301, 1.14, 3.01])


def point_kinetics(t, y, generation=2e-5):
    n, C = y[0], y[1:]
    rho = 0.002 * min(t / 2, 1)
    dn = (rho - beta_i.sum()) / generation * n + np.inner(lambda_i, C)
    return np.insert(beta_i / generation * n - lambda_i * C, 0, dn)


SCRIPTS["point_kinetics"] = Script(
    point_kinetics, (0, 30), [1, *(beta_i / lambda_i / 2e-5)], method="Radau"
)
