"""Print ratios of run times at equal error, and draw work-precision diagrams."""

import argparse
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import matplotlib

# A module is imported only for its own sections, since some need JAX.
SECTIONS = {
    "libraries": "libraries.libraries",
    "scripts": "everyday.scripts",
    "logged": "everyday.logged",
    "rough": "rough.rough",
    "overhead": "everyday.overhead",
    "switches": "switches.switches",
    "kepler": "ordinary.kepler",
    "hamiltonian": "ordinary.hamiltonian",
    "planets": "ordinary.planets",
    "stiff": "ordinary.stiff",
    "cold": "long_runs.cold_start",
    "threads": "long_runs.threads",
    "interrupt": "long_runs.interrupt",
    "scaling": "long_runs.scaling",
    "roundoff": "long_runs.round_off",
    "diffrax": "jax_solver.with_diffrax",
    "ddeint": "delay.against_ddeint",
    "delay": "delay.against_jitcdde",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all"
)
parser.add_argument(
    "--out", type=Path, default=Path("figures"), help="folder for figures"
)
args = parser.parse_args()
if unknown := set(args.sections) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(unknown)}")

matplotlib.use("Agg")
args.out.mkdir(parents=True, exist_ok=True)
packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "llvmlite", "jax"))
print(f"Python {platform.python_version()}, {packages}")
for name in args.sections or SECTIONS:
    print(f"\n## {name}", flush=True)
    module, function = SECTIONS[name].split(".")
    if module in ("jax_solver", "delay"):
        import_module("jax").config.update("jax_enable_x64", True)
    getattr(import_module(f".{module}", __package__), function)(args.out)
