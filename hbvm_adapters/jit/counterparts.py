"""The JAX operation for each NumPy one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from ..backends import Array, jax_ops
from .refusals import refuse

_MODULES = {"numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}
_LARGEST_PRODUCT_POWER = 16


def counterpart(function: Any) -> Callable:
    """Return what JAX has in place of a function or ufunc of NumPy's or SciPy's."""
    name = function.__name__
    if getattr(np, name, None) is function:
        found = _FASTER.get(name) or getattr(jnp, name, None)
    elif isinstance(function, np.ufunc):
        found = getattr(jax.scipy.special, name, None)
    else:
        found = getattr(_MODULES.get(function.__module__), name, None)
    if found is None:
        refuse(f"JAX has no counterpart of `{name}`. Use other NumPy functions.")
    return found


def assign(array: Array, where: Array, new: Array) -> Array:
    """Set the entries at the flat positions `where`, without a slow scatter."""
    where = np.asarray(where)
    if not where.size:
        return array
    new = new.reshape(new.shape[max(new.ndim - where.ndim, 0) :])
    new = jnp.broadcast_to(new, where.shape).ravel()
    flat, first = array.ravel(), int(where.flat[0])
    if np.array_equal(where.ravel(), np.arange(first, first + where.size)):
        flat = jnp.concatenate([flat[:first], new, flat[first + where.size :]])
    else:
        source = np.arange(array.size)
        source[where.ravel()] = array.size + np.arange(where.size)
        flat = jnp.concatenate([flat, new])[source]
    return flat.reshape(array.shape)


def _power(base: Any, exponent: Any) -> Array:
    """Raise to a power, by products and a root where that is possible."""
    known = isinstance(exponent, int | float | np.integer | np.floating)
    simple = known and abs(exponent) <= _LARGEST_PRODUCT_POWER and exponent % 0.5 == 0
    if not (simple and jnp.issubdtype(jnp.result_type(base), jnp.floating)):
        return jnp.power(base, exponent)
    whole = base ** math.floor(abs(exponent))
    result = whole * jnp.sqrt(base) if exponent % 1 else whole
    return 1 / result if exponent < 0 else result


def _product(general: Callable, a: Any, b: Any) -> Array:
    a, b = jnp.asarray(a), jnp.asarray(b)
    if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2):
        return general(a, b)
    result = jax_ops.dot(a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1))
    return result.reshape(a.shape[:-1] + b.shape[1:])


_FASTER: dict[str, Callable] = {
    "power": _power,
    "float_power": _power,
    "matmul": partial(_product, jnp.matmul),
    "dot": partial(_product, jnp.dot),
}
