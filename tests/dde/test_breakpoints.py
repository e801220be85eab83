"""The images of breakpoints, on each back end against a plain enumeration."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbvm_adapters.backends import jax_ops, numpy_ops
from hbvm_adapters.backends.native.gather import Vector
from hbvm_adapters.backends.native.program import Program, WorkSpace
from hbvm_adapters.equations.delay.breakpoints import (
    Breakpoints,
    Delays,
    Points,
    ScalarBreakpoints,
)


def reached(kind, ops, after, before, *arrays):
    delays = Delays(*arrays[3:], None, 2.0, 0.0)
    return kind(ops, Points(*arrays[:3]), delays).reached(after, before)


def on_numpy(*arguments):
    return reached(Breakpoints, numpy_ops, *arguments)


@jax.jit
def _traced(*arguments):
    return reached(Breakpoints, jax_ops, *arguments)


def on_jax(*arguments):
    with jax.enable_x64(True):
        return tuple(map(float, _traced(*arguments)))


@cache
def _program():
    return Program(
        lambda ops, _, given: reached(ScalarBreakpoints, ops, *given),
        lambda n: ((0.0, 0.0), (0.0, 0.0, *[Vector(np.zeros(1))] * 5)),
    )


def as_machine_code(after, before, *arrays):
    given = after, before, *map(Vector, arrays)
    return _program()((0.0, 0.0), given, 1, WorkSpace())


@pytest.mark.parametrize("find", [on_numpy, on_jax, as_machine_code])
@given(st.integers(0, 2**31), st.integers(0, 99), st.sampled_from([1e-3, 0.1, 5.0]))
def test_the_sharpest_image_in_an_interval(find, seed, count, width):
    rng = np.random.default_rng(seed)
    t, order, length = table = np.full((3, 100), np.inf)
    table[:, :count] = rng.random((3, count))
    t.sort()
    order[:count] = rng.choice([*range(50), np.inf], count)
    lags, rises = np.sort(rng.random(3)), 1.0 * rng.integers(0, 2, 3)
    after = rng.uniform(0, 2)

    images = [
        (max(order[i] + rise, 1), length[i])
        for i in range(count)
        for lag, rise in zip(lags, rises, strict=True)
        if after < t[i] + lag <= after + width and order[i] < np.inf
    ]
    exact = np.min([*images, (np.inf, np.inf)], axis=0).tolist()
    assert list(find(after, after + width, *table, lags, rises)) == exact


@pytest.mark.parametrize("size", [1, 2, 15, 16, 17, 1285])
@pytest.mark.parametrize("count", [7, 3000])
def test_searching_under_jax(size, count):
    rng = np.random.default_rng(size)
    table = np.sort(rng.choice([*range(size), np.inf], size))
    values = rng.choice([*np.arange(-1, size + 1, 0.5), -np.inf, np.inf], count)
    found = jax_ops.search(jnp.asarray(table), jnp.asarray(values))
    assert (found == table.searchsorted(values, "right")).all()
