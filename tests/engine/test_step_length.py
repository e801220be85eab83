import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbvm_adapters.backends import numpy_ops as ops
from hbvm_adapters.engine.appraisal import phase_advance
from hbvm_adapters.engine.method import make_method

METHOD = make_method(20, 12)


@given(st.floats(0, 2 * np.pi))
def test_half_a_period_is_a_phase_advance_of_pi_at_any_phase(phase):
    coefficients = abs(np.cos(np.pi * METHOD.nodes + phase)[None] @ METHOD.project.high)
    turn = phase_advance(ops, coefficients, coefficients[:, :2].sum(axis=1))
    assert turn == pytest.approx(np.pi, rel=0.05)
