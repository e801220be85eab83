"""Print ratios of run times at equal error, and draw work-precision diagrams."""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib

from . import delay, long_runs, ordinary

SECTIONS = {
    "kepler": ordinary.kepler,
    "hamiltonian": ordinary.hamiltonian,
    "stiff": ordinary.stiff,
    "diffrax": ordinary.with_diffrax,
    "ddeint": delay.against_ddeint,
    "delay": delay.against_jitcdde,
    "cold": long_runs.cold_start,
    "scaling": long_runs.scaling,
    "roundoff": long_runs.round_off,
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
jax.config.update("jax_enable_x64", True)
args.out.mkdir(parents=True, exist_ok=True)
packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "jax", "diffrax"))
print(f"Python {platform.python_version()}, {packages}")
for name in args.sections or SECTIONS:
    print(f"\n## {name}", flush=True)
    SECTIONS[name](args.out)
