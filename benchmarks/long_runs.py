"""Start-up costs, large systems, and round-off over many steps."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM
from tests import models

from .race import timed

ROOT = Path(__file__).parents[1]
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


def _in_a_new_process(problem, options, cache=None):
    """Return seconds, steps, megabytes, distance from the start, and energy error."""
    command = [sys.executable, "-c", _SCRIPT.format(problem=problem, options=options)]
    # An installed package has its bytecode on disk.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    env |= {"XDG_CACHE_HOME": cache} if cache else {}
    output = subprocess.check_output(command, cwd=ROOT, env=env, text=True)
    return [float(x) for x in output.split()]


_FIRST_CALL = """
import time
import numpy as np
from scipy.integrate import solve_ivp
started = time.perf_counter()
from hbvm_adapters import HBVM, ddeint
{call}
print(time.perf_counter() - started)
"""
_KINDS = {
    "stiff": "solve_ivp(lambda t, y: 1e6 * (np.cos(t) - y), (0, 9), [0], HBVM)",
    "sliding": "solve_ivp(lambda t, y: np.sin(t) / 2 - np.sign(y), (0, 9), [1], HBVM)",
    "delay": "ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, np.arange(10))",
}


def _first_calls():
    for name, call in _KINDS.items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", _FIRST_CALL.format(call=call)]
            variables = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
            variables["XDG_CACHE_HOME"] = folder
            empty, cached = (
                float(subprocess.check_output(command, env=variables, cwd=ROOT))
                for _ in range(2)
            )
        print(f"  {name:<12}{cached:5.2f} s; {empty:.2f} s with an empty cache")


def cold_start(out):
    problem = "system = models.kepler(0.6)"
    theirs, cached, empty = [], [], []
    for _ in range(5):
        theirs.append(_in_a_new_process(problem, "'DOP853', rtol=1e-13, atol=1e-13"))
        with tempfile.TemporaryDirectory() as cache:
            empty.append(_in_a_new_process(problem, "HBVM", cache))
            cached.append(_in_a_new_process(problem, "HBVM", cache))
    for name, runs in [("DOP853", theirs), ("cached", cached), ("empty cache", empty)]:
        seconds, _, _, error, _ = min(runs)
        ratio = min(theirs)[0] / seconds
        print(f"  {name:<12}{seconds:5.2f} s, {ratio:.1f} x DOP853; error {error:.0e}")
    _first_calls()


_ENDLESS = """
import signal, numpy as np
from scipy.integrate import solve_ivp
from hbvm_adapters import HBVM
signal.signal(signal.SIGINT, signal.default_int_handler)
def run(t_end):
    solve_ivp(lambda t, y: [y[1], -np.sin(y[0])], (0, t_end), [2, 0], HBVM, [t_end])
run(10)
print(flush=True)
try:
    run(1e12)
except KeyboardInterrupt:
    print(flush=True)
"""


def interrupt(out):
    delays = []
    for wait in np.linspace(0.3, 1, 10):
        command = [sys.executable, "-c", _ENDLESS]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(wait)
            started = time.perf_counter()
            child.send_signal(signal.SIGINT)
            child.stdout.readline()
            delays.append(time.perf_counter() - started)
    print(f"  Ctrl-C takes at most {1e3 * max(delays):.0f} ms")


def threads(out):
    planets = models.outer_solar_system(1e5)
    ensembles = {
        "Kepler, 10 orbits": [
            models.kepler(e, 10) for e in np.linspace(0.1, 0.7, 1000)
        ],
        "Outer planets, 1e5 days": [
            planets._replace(y0=planets.y0 * x) for x in np.linspace(1, 1.01, 1000)
        ],
    }

    def solve(system):
        return solve_ivp(system.fun, (0, system.t_end), system.y0, HBVM).y[0, -1]

    for title, systems in ensembles.items():
        seconds = {1: np.inf, 2: np.inf}
        for workers in (1, 2) * 3:
            with ThreadPoolExecutor(workers) as pool:
                _, best = timed(lambda p=pool, s=systems: list(p.map(solve, s)))
            seconds[workers] = min(seconds[workers], best)
        print(
            f"  {title}, 1,000 times: {seconds[1]:.2f} s on one thread; "
            f"{seconds[1] / seconds[2]:.2f} times faster on two"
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
