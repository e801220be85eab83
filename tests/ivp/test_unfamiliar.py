"""`jit=True` has always solved these, so it does even though they are not compiled."""

import collections
from typing import Generic, TypeVar

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM, solve_dde

RATES = {"a": 1.0, "b": 2.0}


def defines_a_class(t, y):
    class Constants:
        rate = 1.0

    return -Constants.rate * y


def sends(t, y):
    def negator():
        yield -(yield)

    generator = negator()
    next(generator)
    return generator.send(y)


class Box(Generic[TypeVar("T")]):
    def __init__(self, value):
        self.value = value


DECAYS = {
    "generic": lambda t, y: -Box[float](y).value,
    "send": sends,
    "deque": lambda t, y: -np.array(list(collections.deque(y))),
    "keys": lambda t, y: -y * len(RATES.keys() & {"a"}),
    "numpy": lambda t, y: -np.linalg.eigvalsh(np.diag(y)),
}


@pytest.mark.parametrize("fun", DECAYS.values(), ids=DECAYS)
def test_a_corner_of_the_language_warns_and_runs_in_python(fun):
    with pytest.warns(UserWarning, match="runs in Python"):
        sol = solve_ivp(fun, (0, 1), [1.0], HBVM, jit=True)
    assert sol.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-13)
    with pytest.warns(UserWarning, match="runs in Python"):
        sol = solve_dde(lambda t, y, z: fun(t, z[0]), (0, 1), 1.0, [1.0], jit=True)
    assert sol.y[0, -1] == pytest.approx(0, abs=1e-12)


def test_a_class_that_the_function_defines_needs_no_warning():
    sol = solve_ivp(defines_a_class, (0, 1), [1.0], HBVM, jit=True)
    assert sol.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-13)
    sol = solve_dde(lambda t, y, z: defines_a_class(t, z[0]), (0, 1), 1, [1], jit=True)
    assert sol.y[0, -1] == pytest.approx(0, abs=1e-12)
