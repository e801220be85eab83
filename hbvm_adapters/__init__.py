"""Energy-conserving and delay integrators for SciPy, diffrax and ddeint.

The diffrax solver is in `hbvm_adapters.diffrax`, which needs the ``jax`` extra.
"""

from . import storage
from .butcher import tableau
from .hosts.ddeint.solve import ddeint
from .hosts.odeint.solve import odeint
from .hosts.scipy.solver import HBVM
from .hosts.solve_dde.solve import solve_dde

__all__ = ["HBVM", "ddeint", "odeint", "solve_dde", "tableau"]
__version__ = "0.3.0"

storage.provide_former_modules()
