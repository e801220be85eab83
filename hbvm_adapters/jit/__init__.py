"""``jit=True``: trace a NumPy function, and run the steps in compiled batches."""

from ..extras import require

require("jax")
