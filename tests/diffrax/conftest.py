import gc

import jax
import pytest

from . import helpers

# Must come before JAX's first computation.
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX caches millions of objects, and every later collection would scan them."""
    yield
    gc.freeze()


@pytest.fixture(autouse=True)
def route(request, monkeypatch):
    """Take the steps of `helpers.solve` as machine code, or if a test asks, in XLA."""
    monkeypatch.setattr(helpers, "ROUTE", getattr(request, "param", "native"))


@pytest.fixture
def strict_double():
    """Double precision, with any implicit promotion an error."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


@pytest.fixture
def double_in_callbacks():
    """Double precision in all threads, since a callback may run in another."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)
