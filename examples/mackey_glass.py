"""One Mackey-Glass script, run by the ddeint package and by this one."""

import time

import ddeint as original
import matplotlib.pyplot as plt
import numpy as np
from _common import options, save

import hbvm_adapters


def model(Y, t):
    past = Y(t - 17)
    return 0.2 * past / (1 + past**10) - 0.1 * Y(t)


args = options(__doc__)
tt = np.linspace(0, 50, 501) if args.short else np.linspace(0, 500, 5001)
reference = hbvm_adapters.ddeint(model, lambda t: 1.2, tt, rtol=1e-13)

figure, (top, bottom) = plt.subplots(
    2, figsize=(8, 5.5), sharex=True, layout="constrained"
)
for package in (original, hbvm_adapters):
    started = time.perf_counter()
    y = package.ddeint(model, lambda t: 1.2, tt)
    label = f"{package.__name__} ({time.perf_counter() - started:.2f} s)"
    top.plot(tt, y, lw=1, label=label)
    bottom.semilogy(tt[1:], abs(y - reference)[1:] + 1e-16, lw=0.8)
    print(f"{label}: largest error {abs(y - reference).max():.0e}")
top.set(ylabel="y", title="Mackey-Glass equation, delay 17, default options")
bottom.set(xlabel="t", ylabel="error (reference: rtol = 1e-13)")
figure.legend(loc="outside lower center", ncols=2)
save(figure, args.out, "mackey_glass")
