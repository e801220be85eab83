"""Blocks on a rough floor, which a spring drags along in fits and starts."""

import matplotlib.pyplot as plt
import numpy as np
from _common import options, save
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

BLOCKS, PULL = 5, 0.1


def chain(t, y):
    """Springs join the blocks, and the first to a point with the speed PULL."""
    x, v = y[:BLOCKS], y[BLOCKS:]
    stretch = np.diff(np.concatenate([[PULL * t], x, x[-1:]]))
    # Friction weakens with the speed, so a block that starts to slip overshoots.
    friction = 0.3 * np.sign(v) / (1 + 2 * abs(v))
    return np.concatenate([v, np.diff(stretch) - friction])


args = options(__doc__)
end = 60 if args.short else 160
t = np.linspace(0, end, 4001)
sol = solve_ivp(chain, (0, end), np.zeros(2 * BLOCKS), HBVM, t)
x, v = sol.y[:BLOCKS], sol.y[BLOCKS:]
stuck = abs(v) < 1e-14
print(f"The blocks stick for {stuck.mean():.0%} of the time")

figure, (top, bottom) = plt.subplots(
    2, figsize=(8, 5.5), sharex=True, height_ratios=[2, 1], layout="constrained"
)
for i in range(BLOCKS):
    top.plot(t, x[i], lw=1, label=f"block {i + 1}")
    bottom.fill_between(t, i + 0.65, i + 1.35, where=~stuck[i], lw=0)
top.set(ylabel="displacement", title="Stick and slip of five blocks with dry friction")
top.legend()
bottom.set(xlabel="time", ylabel="block that slips", yticks=range(1, BLOCKS + 1))
save(figure, args.out, "stick_slip")
