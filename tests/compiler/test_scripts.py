"""Every script compiles, to a function that agrees with the plain one."""

import numpy as np
import pytest

from hbvm_adapters.compiler import compile_function

from .scripts import MISSING, SCRIPTS

SAMPLES = 20
EPS = np.finfo(float).eps

ABSENT = [
    pytest.param(package, marks=pytest.mark.skip(reason=f"needs {package}"))
    for package in MISSING
]


def samples(script):
    """Return times and real states along SciPy's solution, from end to end."""
    # SciPy's BDF subtracts memory that it has not set, which now and then holds a NaN.
    with np.errstate(invalid="ignore"):
        solution = script.solve(t_eval=None, dense_output=True)
    assert solution.success
    # Half evenly in time, and half evenly in steps, which crowd where much happens.
    even = np.linspace(solution.t[0], solution.t[-1], SAMPLES // 2)
    steps = np.linspace(0.5, len(solution.t) - 1.5, SAMPLES // 2)
    times = np.append(even, np.interp(steps, range(len(solution.t)), solution.t))
    return times, solution.sol(times).T.copy().view(float).T


def plain_slopes(function, times, states, dtype):
    slopes = np.empty((len(times), len(states)))
    for row, t, y in zip(slopes, times.tolist(), states.T, strict=True):
        row.view(dtype)[:] = function(t, y.copy().view(dtype))
    return slopes.T


def rounding(function, times, states, dtype):
    """Estimate the rounding error of each slope, in which large terms may cancel."""
    slopes = plain_slopes(function, times, states, dtype)
    rng, change = np.random.default_rng(0), np.zeros_like(slopes)
    for _ in range(8):
        nearby = states * (1 + 64 * EPS * rng.uniform(-1, 1, states.shape))
        moved = plain_slopes(function, times, nearby, dtype)
        change = np.maximum(change, abs(moved - slopes))
    # On a grid all slopes have one unit, and a transform spreads errors over them all.
    size = abs(slopes).max(axis=1 if len(states) < 100 else None, keepdims=True)
    return 4 * change + 256 * EPS * size


@pytest.mark.parametrize("name", [*SCRIPTS, *ABSENT])
def test_compiled_agrees_with_plain(name):
    script = SCRIPTS[name]
    dtype = np.dtype(complex if np.iscomplexobj(script.y0) else float)

    def bound(t, y):
        return script.fun(t, y, *script.args)

    compiled = compile_function("fun", bound, len(script.y0), dtype, [()], strict=False)
    assert compiled.kernel is not None

    times, states = samples(script)
    expected = plain_slopes(bound, times, states, dtype)
    slopes = compiled.slopes(times, states.copy())
    assert slopes.shape == expected.shape
    allowed = rounding(bound, times, states, dtype)
    np.testing.assert_array_less(abs(slopes - expected), np.nextafter(allowed, np.inf))
