import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hbvm_adapters.backends import jax_ops, numpy_ops


@pytest.mark.parametrize("rows", [2, 1000])
def test_the_largest_entry_is_nan_if_any_is(rows):
    clean = -np.arange(1, 10 * rows + 1, dtype="float32").reshape(rows, 10)
    spoiled = np.where(clean == -7, np.nan, clean)

    def extremes(ops, a, b):
        return ops.largest(a), ops.largest(b), *ops.both_largest(a, b)

    compiled = jax.jit(extremes, static_argnums=0)
    for find, ops in ((extremes, numpy_ops), (compiled, jax_ops)):
        assert_array_equal(find(ops, clean, spoiled), [-1, np.nan] * 2)
        assert_array_equal(find(ops, spoiled, clean), [np.nan, -1] * 2)
