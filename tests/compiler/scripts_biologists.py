"""Epidemics, neurons, genes and drugs: parameter objects, schedules and data."""

from dataclasses import dataclass
from enum import IntEnum
from types import SimpleNamespace

import numpy as np
from numpy import exp, tanh
from scipy.interpolate import PchipInterpolator, UnivariateSpline
from scipy.special import expit

from .script_type import Script
from .user_utils import hill

SCRIPTS = {}
rng = np.random.default_rng(7)


def sir(t, y, beta, gamma):
    S, I, R = y  # noqa: E741
    N = S + I + R
    return [-beta * S * I / N, beta * S * I / N - gamma * I, gamma * I]


SCRIPTS["sir"] = Script(sir, [0, 160], [9990, 10, 0], (0.3, 1 / 10), np.arange(0, 161))


@dataclass
class Epidemic:
    R0: float = 2.8
    incubation: float = 5.2
    infectious: float = 6.0
    lockdown: tuple = (40, 100)
    population: int = 5_000_000

    @property
    def gamma(self):
        return 1 / self.infectious

    def beta(self, t):
        start, end = self.lockdown
        return self.R0 * self.gamma * (0.3 if start <= t <= end else 1.0)

    def __call__(self, t, y):
        s, e, i, _ = y
        new = self.beta(t) * s * i / self.population
        onset = e / self.incubation
        return -new, new - onset, onset - self.gamma * i, self.gamma * i


SCRIPTS["lockdown"] = Script(
    Epidemic(), (0, 365), [4_999_900, 80, 20, 0], t_eval=np.arange(365)
)

contacts = rng.uniform(0.5, 4, (4, 4))
group_size = np.array([1.2e6, 2.5e6, 2.1e6, 0.9e6])


def age_groups(t, y, q):
    S, infected, R = y.reshape((3, -1))
    season = 1 + 0.2 * np.cos(2 * np.pi * t / 365)
    force = q * season * contacts.dot(infected / group_size)
    waning = R / 400
    return np.vstack(
        [waning - force * S, force * S - infected / 5, infected / 5 - waning]
    ).ravel()


SCRIPTS["age_groups"] = Script(
    age_groups,
    (0, 730),
    np.concatenate([group_size - 10, [10] * 4, np.zeros(4)]),
    (0.04,),
    np.arange(0, 730, 7),
)


class HodgkinHuxley:
    C_m = 1.0
    g_Na, g_K, g_L = 120.0, 36.0, 0.3
    E_Na, E_K, E_L = 50.0, -77.0, -54.4

    @staticmethod
    def vtrap(x, y):
        if abs(x / y) < 1e-6:
            return y * (1 - x / y / 2)
        return x / (exp(x / y) - 1)

    def I_inj(self, t):
        return 10 * (t > 5) - 10 * (t > 45)

    def derivatives(self, t, X):
        V, m, h, n = X
        I_ion = (
            self.g_Na * m**3 * h * (V - self.E_Na)
            + self.g_K * n**4 * (V - self.E_K)
            + self.g_L * (V - self.E_L)
        )
        dm = 0.1 * self.vtrap(-(V + 40), 10) * (1 - m) - 4 * exp(-(V + 65) / 18) * m
        dh = 0.07 * exp(-(V + 65) / 20) * (1 - h) - h / (1 + exp(-(V + 35) / 10))
        dn = 0.01 * self.vtrap(-(V + 55), 10) * (1 - n) - exp(-(V + 65) / 80) * n / 8
        return (self.I_inj(t) - I_ion) / self.C_m, dm, dh, dn


SCRIPTS["hodgkin_huxley"] = Script(
    HodgkinHuxley().derivatives,
    (0, 60),
    [-65, 0.05, 0.6, 0.32],
    t_eval=np.arange(0, 60, 0.05),
    options={"max_step": 0.1},
)


def fitzhugh(t, y, **kw):
    v, w = y
    return np.array([v - v**3 / 3 - w + kw["I"], (v + kw["a"] - kw["b"] * w) / 12.5])


SCRIPTS["fitzhugh_nagumo"] = Script(
    lambda t, y: fitzhugh(t, y, a=0.7, b=0.8, I=0.5),
    (0, 200),
    [-1, 1],
    t_eval=np.linspace(0, 200, 1500),
)

ml = SimpleNamespace(gCa=4.4, gK=8, gL=2, V1=-1.2, V2=18, V3=2, V4=30, phi=0.04, I=100)


def morris_lecar(t, y, p):
    V, w = y
    m_inf = 0.5 * (1 + tanh((V - p.V1) / p.V2))
    w_inf = 0.5 * (1 + tanh((V - p.V3) / p.V4))
    dV = p.I - p.gCa * m_inf * (V - 120) - p.gK * w * (V + 84) - p.gL * (V + 60)
    return [dV / 20, p.phi * (w_inf - w) * np.cosh((V - p.V3) / (2 * p.V4))]


SCRIPTS["morris_lecar"] = Script(
    morris_lecar, (0, 500), [-40, 0], (ml,), options={"max_step": 1.0}
)

weights = np.array([[16, -12], [15, -3]])


def wilson_cowan(t, r):
    drive = weights @ r + [1.25, 0]
    return (-r + (1 - r) * expit([1.3, 2] * (drive - (4, 3.7)))) / 8


SCRIPTS["wilson_cowan"] = Script(
    wilson_cowan, (0, 300), [0.1, 0.05], t_eval=np.linspace(0, 300, 1000)
)

synapses = rng.normal(0, 1.2 / np.sqrt(20), (20, 20))


def threshold_network(t, x):
    rate = x.copy()
    rate[rate < 0] = 0
    return -x + synapses @ rate + 1


SCRIPTS["threshold_network"] = Script(
    threshold_network, (0, 20), rng.normal(size=20), t_eval=np.linspace(0, 20, 200)
)


def repressilator(t, y, alpha, beta, n):
    mrna, protein = y[::2], y[1::2]
    dy = np.empty_like(y)
    for i in range(3):
        dy[2 * i] = alpha * hill(protein[(i - 1) % 3], 1, n, repress=True) - mrna[i]
    dy[1::2] = beta * (mrna - protein)
    return dy


SCRIPTS["repressilator"] = Script(
    repressilator,
    (0, 100),
    [1, 2, 0.5, 1, 0.2, 3],
    (50, 0.8, 2.2),
    np.linspace(0, 100, 1000),
)


class Organ(IntEnum):
    GUT = 0
    PLASMA = 1
    TISSUE = 2


def infusion(t, schedule):
    total = 0
    for dose in schedule:
        if dose["start"] <= t < dose["start"] + dose["hours"]:
            total += dose["mg"] / dose["hours"]
    return total


def pharmacokinetics(t, A, schedule):
    central, peripheral = A[Organ.PLASMA] / 12, A[Organ.TISSUE] / 30
    dA = [0.0] * len(Organ)
    dA[Organ.GUT] = infusion(t, schedule) - 1.1 * A[Organ.GUT]
    dA[Organ.TISSUE] = 4 * (central - peripheral)
    dA[Organ.PLASMA] = 1.1 * A[Organ.GUT] - 2.5 * central - dA[Organ.TISSUE]
    return dA


SCRIPTS["repeated_doses"] = Script(
    pharmacokinetics,
    (0, 120),
    [0, 0, 0],
    ([{"start": 8 * i, "hours": 1, "mg": 250} for i in range(12)],),
    np.linspace(0, 120, 481),
    {"max_step": 0.5},
)

minutes = [0, 4, 8, 12, 19, 27, 42, 62, 92, 122, 182]
insulin = PchipInterpolator(minutes, [11, 130, 51, 45, 30, 30, 17, 11, 8, 11, 7])


def minimal_model(t, y, p1, p2, p3):
    G, X = y
    return [-(p1 + X) * G + p1 * 92, -p2 * X + p3 * (float(insulin(t)) - 11)]


SCRIPTS["glucose"] = Script(
    minimal_model, (0, 182), [280, 0], (0.03, 0.025, 1.2e-5), minutes
)

months = np.linspace(0, 365, 13)
water = UnivariateSpline(months, 12 - 7 * np.cos(2 * np.pi * months / 365), s=0.1)


def plankton(day, y):
    N, P, Z = y
    growth = 0.4 * 1.066 ** water(day) * min(N / (0.5 + N), 0.8) * P
    grazing = 0.6 * (1 - np.exp(-0.7 * P)) * Z
    dP = growth - grazing - 0.1 * P
    dZ = 0.4 * grazing - 0.15 * Z**2
    return [-dP - dZ, dP, dZ]


SCRIPTS["plankton"] = Script(plankton, (0, 365), [3, 0.3, 0.1], t_eval=np.arange(366))

competition = np.eye(8) + rng.uniform(0, 0.6, (8, 8))
growth_rate = rng.uniform(0.5, 1.5, 8)


def community(t, x):
    n = len(x)
    return [
        growth_rate[i] * x[i] * (1 - sum(competition[i][j] * x[j] for j in range(n)))
        for i in range(n)
    ]


SCRIPTS["competition"] = Script(community, (0, 100), np.full(8, 0.05))


def replicator(t, x, payoff):
    fitness = np.dot(payoff, x)
    return np.multiply(x, fitness - x.T @ fitness)


SCRIPTS["rock_paper_scissors"] = Script(
    replicator,
    (0, 80),
    [0.5, 0.3, 0.2],
    ([[0, -1, 1], [1, 0, -1], [-1, 1, 0]],),
    np.linspace(0, 80, 800),
)


def tumour(t, V, a, K):
    if np.any(V <= 0) or not np.isfinite(V).all():
        raise ValueError(f"unphysical volume {V} on day {t:.1f}")
    return a * V * np.log(K / V) - 0.08 * np.heaviside(t - 30, 1) * V


SCRIPTS["gompertz"] = Script(
    tumour, (0, 90), [20.0], (0.06, 3000), np.arange(0, 90, 3), {"max_step": 5}
)
