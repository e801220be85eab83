"""Runs the engine under JAX, for the diffrax front ends and for ``jit=True``."""

from ..extras import require

require("jax")
