"""Compare a compiled function with the plain one, which is the reference."""

import contextlib
import inspect
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbvm_adapters.compiler import compile_function

TIMES = np.array([0.3, 1.7, 0.05, 2.6, 0.9, 1.2, 3.4, 0.6, 2.1, 1.45, 2.95])


def compiled(fun, n=4, dtype=float, strict=False):
    return compile_function("fun", fun, n, np.dtype(dtype), [()], strict=strict)


def states(rows, seed=0):
    return np.random.default_rng(seed).uniform(-2, 2, (rows, len(TIMES)))


def original(function, t, state):
    """Call the user's own function, on a copy of one real state."""
    signature = function._signature
    arrays = signature.arrays(np.array(state, float).view(signature.dtype))
    time = np.array([t], float) if signature.vectorized == "stages" else float(t)
    with (function.context or contextlib.nullcontext)():
        slopes = np.array(function._function(time, *arrays), signature.dtype, order="C")
    return slopes.reshape(signature.n).view(float)


def plain(function, t, state):
    """Return the slopes of the user's own function, or None if it raises."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            return original(function, t, state)
        except (
            ArithmeticError,
            AssertionError,
            LookupError,
            NameError,
            StopIteration,
            TypeError,
            ValueError,
        ):
            return None


def assert_agrees(fun, n=4, dtype=float, strict=False, rtol=1e-12):
    """Check all columns at once, and return the compiled function."""
    function = compiled(fun, n, dtype, strict)
    columns = states(n * (1 + (dtype is complex)))
    expected = [plain(function, *x) for x in zip(TIMES, columns.T, strict=True)]
    expected = np.array(expected, float).T
    scale = np.abs(expected[np.isfinite(expected)]).max()
    assert_allclose(function.slopes(TIMES, columns), expected, rtol, rtol * scale)
    return function


def outcomes(function, times, columns, rtol=1e-12):
    """Check each column alone; return whether Python raises at each."""
    raises = []
    for t, column in zip(times, columns.T, strict=True):
        expected = plain(function, t, column)
        slopes = function.slopes(np.array([t]), column[:, None])
        assert (slopes is None) == (expected is None), (t, column)
        if expected is not None:
            assert_allclose(slopes[:, 0], expected, rtol, err_msg=f"{t}, {column}")
        raises.append(expected is None)
    return raises


def cases(*functions):
    """Name functions for pytest: lambdas by their line."""
    ids = [
        f.__name__.replace(
            "<lambda>", f"line{inspect.unwrap(f).__code__.co_firstlineno}"
        )
        for f in functions
    ]
    return pytest.mark.parametrize("fun", functions, ids=ids)


def collecting(functions):
    """Return a decorator that adds a function to a list."""

    def add(function):
        functions.append(function)
        return function

    return add
