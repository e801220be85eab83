"""Functions that their authors have already sped up with Numba."""

import math

import numba
import numpy as np
from numba import njit

from .script_type import Script

SCRIPTS = {}


@njit
def hindmarsh_rose(t, u, current):
    x, y, z = u
    return np.array(
        [
            y - x**3 + 3 * x**2 - z + current,
            1 - 5 * x**2 - y,
            0.006 * (4 * (x + 1.6) - z),
        ]
    )


SCRIPTS["hindmarsh_rose"] = Script(
    hindmarsh_rose, (0, 400), [-1.0, -5.0, 2.0], (2.5,), np.linspace(0, 400, 4000)
)


@numba.jit(nopython=True, fastmath=True)
def vortices(t, z, strength):
    n = strength.shape[0]
    velocity = np.zeros(2 * n, dtype=np.float64)
    for i in numba.prange(n):
        for j in range(n):
            if j != i:
                dx, dy = z[i] - z[j], z[n + i] - z[n + j]
                factor = strength[j] / (2 * math.pi * (dx * dx + dy * dy))
                velocity[i] -= factor * dy
                velocity[n + i] += factor * dx
    return velocity


SCRIPTS["leapfrogging_vortices"] = Script(
    vortices,
    (0, 40),
    [0, 0, 0, 0, 1, 0.5, -0.5, -1],
    (np.array([1.0, 1.0, -1.0, -1.0]),),
    options={"rtol": 1e-8, "atol": 1e-8},
)


@njit
def chua_diode(x, m0, m1):
    return m1 * x + 0.5 * (m0 - m1) * (abs(x + 1) - abs(x - 1))


def chua(t, u):
    x, y, z = u
    return [15.6 * (y - x - chua_diode(x, -8 / 7, -5 / 7)), x - y + z, -28 * y]


SCRIPTS["chua"] = Script(chua, (0, 30), [0.7, 0, 0], t_eval=np.linspace(0, 30, 3000))
