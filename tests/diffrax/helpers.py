from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

from hbvm_adapters.diffrax import HBVM

# XLA takes several times as long to compile a step as machine code does.
on_both_routes = pytest.mark.parametrize("route", ["native", "xla"], indirect=True)
slowly_in_xla = pytest.mark.parametrize(
    "route", ["native", pytest.param("xla", marks=pytest.mark.slow)], indirect=True
)
ROUTE = "native"


class Hidden(eqx.Module):
    """The same vector field, with a primitive that has no translation."""

    field: Any

    def __call__(self, t, y, args):
        t_again = jax.lax.reduce_precision(jax.lax.stop_gradient(t), 11, 52)
        slopes = self.field(t, y, args)
        return jax.tree.map(lambda x: jnp.where(t_again == t, x, 0), slopes)


def term_of(field):
    """Return an `ODETerm` that takes the route of the test in progress."""
    return diffrax.ODETerm(Hidden(field) if ROUTE == "xla" else field)


def solve(
    field, t1, y0, args=None, *, solver=None, tol=1e-10, dt0=None, t0=0.0, **options
):
    """Call diffeqsolve, with an adaptive controller unless `tol` is None."""
    if tol is not None:
        options.setdefault("stepsize_controller", diffrax.PIDController(tol, tol))
    term = field if isinstance(field, diffrax.AbstractTerm) else term_of(field)
    return diffrax.diffeqsolve(term, solver or HBVM(), t0, t1, dt0, y0, args, **options)


def oscillator(t, y, args):
    return jnp.stack([y[1], -y[0]])


def kepler(t, y, args):
    r2 = jnp.sum(y[:2] ** 2)
    return jnp.concatenate([y[2:], -y[:2] / (r2 * jnp.sqrt(r2))])
