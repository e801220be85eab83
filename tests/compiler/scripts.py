"""Right-hand sides in the styles of public scripts and notebooks, untidy on purpose.

All were written for these tests, by a model, and all are pure. The mix is meant to be
typical: mostly small and smooth, some with switches, some stiff, a few large.
"""

from importlib import import_module
from importlib.util import find_spec

from .script_type import Script

__all__ = ["MISSING", "SCRIPTS", "Script"]

_OPTIONAL = ("sympy", "numba")
_STYLES = ("students", "physicists", "chemists", "biologists", "engineers", "grids")

MISSING = [package for package in _OPTIONAL if find_spec(package) is None]
"""Packages that are not installed, and whose scripts are therefore left out."""

SCRIPTS: dict[str, Script] = {
    f"{style}.{name}": script
    for style in (*_STYLES, *_OPTIONAL)
    if style not in MISSING
    for name, script in import_module(f".scripts_{style}", __package__).SCRIPTS.items()
}
