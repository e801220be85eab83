"""The energy error of an orbit over time, beside SciPy's RK45 and DOP853."""

import matplotlib.pyplot as plt
import numpy as np
from _common import options, save
from quickstart import START, kepler
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

args = options(__doc__)
orbits = 10 if args.short else 1000
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, method in [("RK45", "RK45"), ("DOP853", "DOP853"), ("HBVM", HBVM)]:
    sol = solve_ivp(
        kepler, (0, 2 * np.pi * orbits), START, method, rtol=1e-8, atol=1e-8
    )
    x, z, u, v = sol.y
    error = np.maximum.accumulate(abs(u * u + v * v - 2 / np.hypot(x, z) + 1))
    axes.loglog(sol.t[1:] / (2 * np.pi), np.maximum(error[1:], 1e-16), label=name)
    print(f"{name:<7} largest relative energy error {error[-1]:.0e}")
axes.set(
    xlim=(1, orbits),
    xlabel="orbits",
    ylabel="largest relative energy error so far",
    title="Kepler's problem, eccentricity 0.6, rtol = atol = 1e-8",
)
axes.legend(loc="center left")
axes.grid(alpha=0.3)
save(figure, args.out, "energy_drift")
