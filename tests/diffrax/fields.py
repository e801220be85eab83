"""The problems of `tests.models`, as diffrax's vector fields."""

import jax.numpy as jnp
import numpy as np

from .. import models

_ATTRACTION = models.GRAVITY * np.asarray(models.PLANET_MASSES)


def kepler(t, y, args):
    x, z, u, v = y
    r3 = (x * x + z * z) ** 1.5
    return jnp.array([u, v, -x / r3, -z / r3])


def henon_heiles(t, y, args):
    x, z, u, v = y
    return jnp.array([u, v, -x - 2 * x * z, -z - x * x + z * z])


def fermi_pasta_ulam(t, y, args):
    d = jnp.diff(jnp.pad(y[:6], 1))
    force = jnp.where(np.arange(7) % 2 == 1, 50.0**2 / 2 * d, 4 * d * d * d)
    return jnp.concatenate([y[6:], jnp.diff(force)])


def outer_solar_system(t, y, args):
    q = y[:18].reshape(6, 3)
    gaps = q[None] - q[:, None]
    pull = _ATTRACTION[None] * ((gaps**2).sum(axis=2) + np.eye(6)) ** -1.5
    return jnp.concatenate([y[18:], (pull[..., None] * gaps).sum(axis=1).ravel()])


def robertson(t, y, args):
    a, b, c = y
    slow, back, fast = 0.04 * a, 1e4 * b * c, 3e7 * b * b
    return jnp.array([back - slow, slow - back - fast, fast])


def van_der_pol(t, y, args):
    return jnp.array([y[1], 1e6 * ((1 - y[0] ** 2) * y[1] - y[0])])


def hires(t, y, args):
    a, b, c, d, e, f, g, h = y
    bound = 280 * f * h
    return jnp.array(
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
