"""Start-up costs, large systems, and round-off over many steps."""

import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM
from tests import models

_SCRIPT = """
import re, sys, time
import numpy as np
from scipy.integrate import solve_ivp
from tests import models
{problem}
started = time.perf_counter()
from hbvm_adapters import HBVM
sol = solve_ivp(system.fun, (0, system.t_end), system.y0, {options})
seconds = time.perf_counter() - started
# Unlike getrusage, this does not count the parent's memory.
memory = np.nan
if sys.platform == "linux":
    memory = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024
energy = models.energy_error(system, sol.y)
print(seconds, len(sol.t) - 1, memory, abs(sol.y[:, -1] - system.y0).max(), energy)
"""


def _in_a_new_process(problem, options):
    """Return seconds, steps, megabytes, distance from the start, and energy error."""
    command = [sys.executable, "-c", _SCRIPT.format(problem=problem, options=options)]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    return map(float, output.split())


def cold_start(out):
    for orbits in (100, 300, 5000):
        problem = f"system = models.kepler(0.6, {orbits})"
        slow, _, _, theirs, _ = _in_a_new_process(
            problem, "'DOP853', rtol=1e-13, atol=1e-13"
        )
        fast, _, _, ours, _ = _in_a_new_process(
            problem, "HBVM, rtol=1e-6, atol=1e-6, jit=True"
        )
        print(
            f"  {orbits:5} orbits, with import and compilation: {fast:.2f} s, "
            f"{slow / fast:.1f} x DOP853; error {ours:.0e} against {theirs:.0e}",
            flush=True,
        )


def scaling(out):
    for n in (2000, 6000, 20_000):
        # The grid spacing stays the same, and so does the stiffness.
        problem = f"system, pattern = models.sine_gordon({n // 2}, {n / 50}, 10.0)"
        seconds, steps, memory, _, energy = _in_a_new_process(
            problem, "HBVM, jac_sparsity=pattern"
        )
        print(
            f"  sine-Gordon, {n:6} unknowns: {1e3 * seconds / steps:.0f} ms a step, "
            f"{steps:.0f} steps, {memory:.0f} MB in all, energy error {energy:.0e}",
            flush=True,
        )


def round_off(out):
    steps, h = 10**6, 0.5
    t = np.linspace(0, steps * h, 1001)
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    errors = []
    for angle in np.linspace(0, 1.4, 8):
        # Orbits of energy 1/8.
        y0 = np.array([0, 0, np.cos(angle), np.sin(angle)]) / 2
        sol = solve_ivp(
            models.HENON_HEILES.fun,
            t[[0, -1]],
            y0,
            HBVM,
            t,
            k=9,
            s=6,
            fixed_step=h,
            jit=True,
        )
        energy = models.HENON_HEILES.energy(sol.y.astype(np.longdouble))
        errors.append(energy / energy[0] - 1)
        axes.plot(t / h, errors[-1], lw=0.7)
    axes.set(
        xlabel="steps",
        ylabel="relative energy error",
        title="Hénon-Heiles, HBVM(9,6), h = 0.5: eight orbits",
    )
    figure.savefig(out / "roundoff.png", dpi=90)
    final = np.array(errors, float)[:, -1]
    print(f"  largest {float(np.abs(errors).max()):.1e}")
    print(f"  at the end {final.mean():.1e} ± {final.std():.1e}")
