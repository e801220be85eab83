import diffrax
import jax.numpy as jnp

from hbvm_adapters.diffrax import HBVM


def solve(
    field, t1, y0, args=None, *, solver=None, tol=1e-10, dt0=None, t0=0.0, **options
):
    """Call diffeqsolve, with an adaptive controller unless `tol` is None."""
    if tol is not None:
        options.setdefault("stepsize_controller", diffrax.PIDController(tol, tol))
    term = field if isinstance(field, diffrax.AbstractTerm) else diffrax.ODETerm(field)
    return diffrax.diffeqsolve(term, solver or HBVM(), t0, t1, dt0, y0, args, **options)


def oscillator(t, y, args):
    return jnp.stack([y[1], -y[0]])


def kepler(t, y, args):
    r2 = jnp.sum(y[:2] ** 2)
    return jnp.concatenate([y[2:], -y[:2] / (r2 * jnp.sqrt(r2))])
