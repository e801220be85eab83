"""HBVM for diffrax, and delay equations in JAX. Needs the ``jax`` extra."""

from .extras import require

require("jax", "diffrax")

from .hosts.diffrax import pickling  # noqa: E402
from .hosts.diffrax.dde import solve_dde  # noqa: E402
from .hosts.diffrax.solver import HBVM  # noqa: E402

__all__ = ["HBVM", "solve_dde"]

pickling.register()
