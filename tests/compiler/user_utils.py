"""The module of constants and helpers that lies beside many a script."""

import math

import numpy as np

R_GAS = 8.314
MU_EARTH = 398600.4418  # km^3/s^2
R_EARTH = 6378.137
J2 = 1.08263e-3


def arrhenius(A, Ea, T):
    return A * math.exp(-Ea / (R_GAS * T))


def hill(x, K, n=2, repress=False):
    h = x**n / (K**n + x**n)
    return 1 - h if repress else h


def saturate(u, limit):
    if u > limit:
        return limit
    if u < -limit:
        return -limit
    return u


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def air_density(h):
    """Standard atmosphere, with h in metres."""
    if h < 11000:
        T = 15.04 - 0.00649 * h
        p = 101.29 * ((T + 273.1) / 288.08) ** 5.256
    elif 11000 <= h < 25000:
        T = -56.46
        p = 22.65 * math.exp(1.73 - 0.000157 * h)
    else:
        T = -131.21 + 0.00299 * h
        p = 2.488 * ((T + 273.1) / 216.6) ** -11.388
    return p / (0.2869 * (T + 273.1))
