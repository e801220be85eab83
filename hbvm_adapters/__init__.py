"""Energy-conserving and delay integrators for solve_ivp, diffrax and ddeint.

The diffrax solver is in `hbvm_adapters.diffrax`, which needs the ``jax`` extra.
"""

from .butcher import tableau
from .ivp.solver import HBVM

__all__ = ["HBVM", "tableau"]
__version__ = "0.1.0"
