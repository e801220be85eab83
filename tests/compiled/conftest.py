import jax
import pytest

# Must come before JAX's first computation.
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture
def strict_double():
    """Double precision, with any implicit promotion an error."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield
