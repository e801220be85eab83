"""The method of lines, and lattices."""

import numpy as np
import scipy.sparse as sp

from .script_type import Script

SCRIPTS = {}
rng = np.random.default_rng(11)


def rod(t, T, alpha, dx):
    dTdt = np.zeros(len(T))
    for i in range(1, len(T) - 1):
        dTdt[i] = alpha * (T[i + 1] - 2 * T[i] + T[i - 1]) / dx**2
    dTdt[-1] = 2 * alpha * (T[-2] - T[-1]) / dx**2
    return dTdt


SCRIPTS["heat_loop"] = Script(
    rod, (0, 600), [100] + [20] * 29, (1e-4, 0.5 / 29), np.linspace(0, 600, 61)
)

x = np.linspace(0, 2 * np.pi, 128, endpoint=False)
h = x[1] - x[0]


def burgers(t, u, nu):
    right, left = np.roll(u, -1), np.roll(u, 1)
    return -u * (right - left) / (2 * h) + nu * (right - 2 * u + left) / h**2


SCRIPTS["burgers"] = Script(
    burgers, (0, 3), np.sin(x) + 0.5, (0.05,), np.linspace(0, 3, 31)
)

wavenumber = np.fft.fftfreq(128, h) * 2 * np.pi


def nonlinear_schrodinger(t, psi):
    psi_xx = np.fft.ifft(-(wavenumber**2) * np.fft.fft(psi))
    return 1j * (0.005 * psi_xx + np.abs(psi) ** 2 * psi)


SCRIPTS["spectral_soliton"] = Script(
    nonlinear_schrodinger,
    (0, 5),
    np.exp(5j * x) / np.cosh((x - 2) / 0.2),
    t_eval=np.linspace(0, 5, 50),
    options={"rtol": 1e-6, "atol": 1e-8},
)

D2 = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(100, 100), format="csr") * 101**2


def allen_cahn(t, u):
    return 0.01 * D2.dot(u) + u - u**3


SCRIPTS["allen_cahn"] = Script(
    allen_cahn,
    (0, 20),
    np.sin(np.linspace(0, 3 * np.pi, 100)) * 0.4,
    t_eval=np.linspace(0, 20, 41),
    method="BDF",
)

sites = np.arange(120)
hopping = sp.diags(
    [-np.ones(119), 0.002 * (sites - 60) ** 2, -np.ones(119)], [-1, 0, 1]
)

SCRIPTS["wave_packet"] = Script(
    lambda t, psi: -1j * (hopping @ psi),
    (0, 30),
    np.exp(-((sites - 40) ** 2) / 50 + 0.5j * sites),
    t_eval=np.linspace(0, 30, 100),
)


def laplacian(Z):
    Z = np.pad(Z, 1, mode="edge")
    return Z[2:, 1:-1] + Z[:-2, 1:-1] + Z[1:-1, 2:] + Z[1:-1, :-2] - 4 * Z[1:-1, 1:-1]


def gray_scott(t, y, n, F, k):
    U = y[: n * n].reshape(n, n)
    V = y[n * n :].reshape(n, n)
    reaction = U * V * V
    dU = 0.16 * laplacian(U) - reaction + F * (1 - U)
    dV = 0.08 * laplacian(V) + reaction - (F + k) * V
    return np.stack([dU, dV]).ravel()


seed = np.pad(rng.uniform(0.2, 0.3, (6, 6)), 9).ravel()
SCRIPTS["gray_scott"] = Script(
    gray_scott,
    (0, 300),
    np.r_[1 - 2 * seed, seed],
    (24, 0.035, 0.06),
    [0, 100, 200, 300],
)


def fput(t, y, beta):
    N = y.size // 2
    stretch = np.diff(np.concatenate(([0], y[:N], [0])))
    return np.concatenate((y[N:], np.diff(stretch + beta * stretch**3)))


SCRIPTS["fput_chain"] = Script(
    fput,
    (0, 300),
    np.r_[3 * np.sin(np.pi * np.arange(1, 33) / 33), np.zeros(32)],
    (1.0,),
    np.linspace(0, 300, 600),
    {"rtol": 1e-8, "atol": 1e-10},
)


def lorenz96(t, x, F=8):
    i = np.arange(len(x))
    return (x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x + F


SCRIPTS["lorenz96"] = Script(
    lorenz96, (0, 10), 8 + 0.01 * rng.normal(size=40), t_eval=np.arange(0, 10, 0.05)
)


def tubular_reactor(t, C, u, dz):
    C = np.array(C)
    C[0] = 1 - np.exp(-5 * t)
    dC = -0.5 * C**2
    dC[1:] -= u * np.diff(C) / dz
    dC[1:-1] += 1e-3 * np.gradient(np.gradient(C, dz), dz)[1:-1]
    dC[0] = 0
    return dC


SCRIPTS["tubular_reactor"] = Script(
    tubular_reactor, (0, 4), np.zeros(60), (0.5, 1 / 59), np.linspace(0, 4, 81)
)
