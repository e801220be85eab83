"""A bifurcation diagram of the Mackey-Glass equation, computed across processes."""

from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
from _common import options, save

from hbvm_adapters import solve_dde


def mackey_glass(t, y, z):
    return 0.2 * z[0] / (1 + z[0] ** 10) - 0.1 * y


def solve(delay, t_end):
    """Run in a worker. The whole result is sent back, dense output included."""
    return solve_dde(
        mackey_glass, (0, t_end), 0.5, [delay], dense_output=True, rtol=1e-5
    )


if __name__ == "__main__":
    args = options(__doc__)
    count, t_end = (4, 200) if args.short else (120, 1500)
    delays = np.linspace(4, 24, count)
    figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
    with ProcessPoolExecutor() as pool:
        for delay, sol in zip(
            delays, pool.map(solve, delays, [t_end] * count), strict=True
        ):
            y = sol.sol(np.linspace(t_end / 2, t_end, 8000))[0]
            turns = y[1:-1][np.diff(y)[:-1] * np.diff(y)[1:] <= 0]
            axes.plot(np.full(len(turns), delay), turns, "C0.", ms=1.5)
    axes.set(
        xlabel="delay",
        ylabel="maxima and minima of y",
        title="Mackey-Glass equation: from rest to chaos",
    )
    save(figure, args.out, "parameter_sweep")
