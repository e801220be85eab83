"""Equations derived with SymPy, and turned into functions by `lambdify`."""

import numpy as np
import sympy as sp

from .script_type import Script

SCRIPTS = {}

r, th, dr, dth, k = sp.symbols("r theta r_dot theta_dot k")
V = k * (r - 1) ** 2 / 2 - 9.81 * r * sp.cos(th)
variables = (r, th, dr, dth, k)
ddr_f = sp.lambdify(variables, r * dth**2 - V.diff(r))
ddth_f = sp.lambdify(variables, sp.expand((-V.diff(th) - 2 * r * dr * dth) / r**2))


def dSdt(t, S, k):
    return [S[2], S[3], ddr_f(*S, k), ddth_f(*S, k)]


SCRIPTS["spring_pendulum"] = Script(
    dSdt, (0, 15), [1.3, 0.5, 0, 0], (40,), np.linspace(0, 15, 750)
)

t, x, y = sp.symbols("t x y")
glycolysis = [-x + 0.08 * y + x**2 * y, 0.6 + sp.exp(-t) - 0.08 * y - x**2 * y]
SCRIPTS["selkov"] = Script(
    sp.lambdify((t, (x, y)), glycolysis, "math"), (0, 60), [1, 1]
)

mass = sp.lambdify([th], sp.Matrix([[3, sp.cos(th)], [sp.cos(th), 1]]), "numpy")
push = sp.Piecewise((2, t < 2), (-2, t < 4), (0, True))
forcing = sp.lambdify(
    [t, th, dth],
    sp.Matrix([push + dth**2 * sp.sin(th), -9.81 * sp.sin(th) - dth / 10]),
    cse=True,
)


def crane(t, q):
    acceleration = np.linalg.solve(mass(q[1]), forcing(t, q[1], q[3]))
    return np.hstack((q[2:], acceleration.T[0]))


SCRIPTS["crane"] = Script(crane, (0, 12), np.zeros(4), t_eval=np.linspace(0, 12, 360))
