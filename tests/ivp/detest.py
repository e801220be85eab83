"""The 25 non-stiff problems of Hull, Enright, Fellen and Sedgwick (1972)."""

import numpy as np

from ..models import kepler


def _linear(matrix, y0=None):
    return lambda t, y: matrix @ y, np.eye(len(matrix))[0] if y0 is None else y0


def _chain(rates):
    return _linear(np.diag(rates, -1) - np.diag(np.append(rates, 0)))


def _diffusion(n):
    return _linear(np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))


def _torus(t, y):
    r = np.hypot(y[0], y[1])
    return [-y[1] - y[0] * y[2] / r, y[0] - y[1] * y[2] / r, y[0] / r]


_MASS = np.array(
    [
        9.54786104043e-4,
        2.85583733151e-4,
        4.37273164546e-5,
        5.17759138449e-5,
        2.77777777778e-6,
    ]
)
_PLANETS = """
    3.42947415189 3.35386959711 1.35494901715 6.64145542550 5.97156957878 2.18231499728
    11.2630437207 14.6952576794 6.27960525067 -30.1552268759 1.65699966404 1.43785752721
    -21.1238353380 28.4465098142 15.3882659679 -0.557160570446 0.505696783289
    0.230578543901 -0.415570776342 0.365682722812 0.169143213293 -0.325325669158
    0.189706021964 0.0877265322780 -0.0240476254170 -0.287659532608 -0.117219543175
    -0.176860753121 -0.216393453025 -0.0148647893090
"""


def _planets(t, y):
    q = y[:15].reshape(5, 3)
    solar = q / np.linalg.norm(q, axis=1, keepdims=True) ** 3
    gaps = q[None] - q[:, None]
    mutual = gaps / ((gaps**2).sum(axis=2) + np.eye(5))[..., None] ** 1.5
    pull = _MASS @ mutual - 1.00000597682 * solar - _MASS @ solar
    return np.append(y[15:], 2.95912208286 * pull)


def _second_order(force, y0):
    return lambda t, y: [y[1], force(t, *y)], y0


DETEST = {
    "A1": (lambda t, y: -y, [1.0]),
    "A2": (lambda t, y: -(y**3) / 2, [1.0]),
    "A3": (lambda t, y: y * np.cos(t), [1.0]),
    "A4": (lambda t, y: y / 4 * (1 - y / 20), [1.0]),
    "A5": (lambda t, y: (y - t) / (y + t), [4.0]),
    "B1": (lambda t, y: [2 * y[0] * (1 - y[1]), y[1] * (y[0] - 1)], [1.0, 3.0]),
    "B2": _linear(np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]), [2.0, 0, 1]),
    "B3": (lambda t, y: [-y[0], y[0] - y[1] ** 2, y[1] ** 2], [1.0, 0, 0]),
    "B4": (_torus, [3.0, 0, 0]),
    "B5": (lambda t, y: [y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]], [0, 1.0, 1]),
    "C1": _chain(np.ones(9)),
    "C2": _chain(np.arange(1.0, 10)),
    "C3": _diffusion(10),
    "C4": _diffusion(51),
    "C5": (_planets, np.array(_PLANETS.split(), float)),
    **{f"D{i + 1}": kepler(0.1 + 0.2 * i)[:2] for i in range(5)},
    "E1": _second_order(
        lambda t, y, v: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * y,
        [0.671396707141803, 0.0954005144474744],
    ),
    "E2": _second_order(lambda t, y, v: (1 - y * y) * v - y, [2.0, 0]),
    "E3": _second_order(
        lambda t, y, v: y**3 / 6 - y + 2 * np.sin(2.78535 * t), [0.0, 0]
    ),
    "E4": _second_order(lambda t, y, v: 0.032 - 0.4 * v * v, [30.0, 0]),
    "E5": _second_order(lambda t, y, v: np.sqrt(1 + v * v) / (25 - t), [0.0, 0]),
}
