"""The command line that the examples share."""

import argparse
from pathlib import Path

import matplotlib


def options(description):
    """Parse the arguments, and select a back end that needs no screen."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--short", action="store_true", help="run a small version")
    parser.add_argument(
        "--out", type=Path, default=Path("figures"), help="folder for figures"
    )
    matplotlib.use("Agg")
    return parser.parse_args()


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Saved {folder / name}.png")
