"""Closing in on a change of sign, for one function and for many at once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbvm_adapters.backends import numpy_ops
from hbvm_adapters.engine.bracket import End, many_at_once, narrow

# Each is positive below 0, and may take so many evaluations.
SHAPES = {
    "smooth": (lambda x: -np.sinh(3 * x), 14),
    "jump": (lambda x: np.where(x < 0, 1.0, -1.0), 60),
    "corner": (lambda x: np.where(x < 0, -x, -100 * x), 90),
}


@pytest.mark.parametrize("shape", SHAPES)
@given(st.floats(0.05, 0.95))
def test_a_root_is_narrowed_to_rounding(shape, root):
    (function, most), points = SHAPES[shape], []

    def sample(x):
        points.append(x)
        return End(x, float(function(x - root)), 2 * x)

    inside, outside = narrow(numpy_ops, sample, sample(0.0), sample(1.0), 1e-20)
    assert inside < root <= outside.at <= root * (1 + 3e-16)
    assert outside.more == 2 * outside.at and len(points) <= most


@pytest.mark.parametrize("shape", SHAPES)
def test_many_roots_at_once(shape):
    roots = np.random.default_rng(0).uniform(0.05, 0.95, 50)

    def sample(x):
        return End(x, SHAPES[shape][0](x - roots))

    ends = sample(np.zeros(50)), sample(np.ones(50))
    _, outside = narrow(many_at_once, sample, *ends, 1e-20)
    np.testing.assert_allclose(outside.at, roots, rtol=3e-16)
