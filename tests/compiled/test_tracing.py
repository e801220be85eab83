"""Tracing NumPy functions. The original function is the reference."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from hbvm_adapters.jit.function import TracedFunction, double_precision

MATRIX = np.sin(np.arange(16.0)).reshape(4, 4)


def trace(fun):
    with double_precision():
        return TracedFunction("fun", fun, 4, np.dtype(float), [()])


def filled(t, y):
    out = np.empty_like(y)
    out[0], out[-1] = y[1], 2
    out[1:3] = y[::2]
    out[[0, 2]] *= t
    out[y > 1] = 0
    out += 1
    return out


def through_views(t, y):
    out = np.zeros_like(y)
    dq, dp = np.split(out, 2)
    dq[:] = y[2:]
    dp -= y[:2]
    out.reshape(2, 2).T[0] *= 3
    y[0] = 7
    return out + y + dq.sum()


def scalars_rebind(t, y):
    a = b = y[0]
    a += 1
    total = 0
    for value in y:
        total += value**2
    y[0] = 5
    return a, b, total, 1


def accumulated(t, y):
    out = np.zeros(4, like=y)
    np.add.at(out, [0, 0, 3], y[1:])
    np.multiply(out, y, out=out, where=y > 0)
    return out + np.add.reduce(y) + np.subtract.outer(y, y).max(axis=1)


def pairwise(t, y):
    gaps = abs(y[:, None] - y)
    np.fill_diagonal(gaps, np.inf)
    mass = np.stack([np.stack([2, np.cos(y[0])]), np.array([1.0, 3])])
    return (1 / gaps).sum(axis=1) + np.tile(np.linalg.solve(mass, y[2:]), 2)


def arrays_of_scalars(t, y):
    q = np.array([y[0], y[1]])
    turn = np.array([[np.cos(t), -np.sin(t)], [np.sin(t), 1]])
    return np.concatenate([turn @ q / np.linalg.norm(q), np.exp(np.asarray(y)[2:])])


@pytest.mark.parametrize(
    "fun",
    [
        filled,
        through_views,
        scalars_rebind,
        accumulated,
        pairwise,
        arrays_of_scalars,
        lambda t, y: [y[1], -y[0], 0, abs(y[2]) ** 1.5 / y[3] ** -3 + 2**t],
        lambda t, y: np.hstack([y[2:], -y[:2] / np.linalg.norm(y[:2]) ** 3]),
        lambda t, y: np.concatenate(([t], np.cross(y[1:], [0, 0, 1]))),
        lambda t, y: np.r_[y[2:], -y[0], 1.0],
        lambda t, y: (
            np.append(y[1:], t) + np.roll(y, 1) + np.diff(y, prepend=0) + np.cumsum(y)
        ),
        lambda t, y: (
            MATRIX @ y
            + y @ MATRIX
            + MATRIX.dot(y)
            + np.einsum("ij,j", MATRIX, y)
            + y.dot(y)
        ),
        lambda t, y: np.linalg.solve(np.outer(y, y) + np.eye(4), y),
        lambda t, y: (
            np.where((y > 0) & (t < 1), np.maximum(y, 0.5), np.clip(y, -1, 1))
            * np.sign(y)
        ),
        lambda t, y: (
            y * np.interp(t, [0, 1, 2], [3, 1, 4])
            + np.take(y, np.floor(t).astype(int), mode="clip")
        ),
        lambda t, y: (
            scipy.special.erf(y)
            + scipy.special.expit(y)
            + np.fft.ifft(np.fft.fft(y) ** 2).real
        ),
        lambda t, y: (
            y[np.array([3, 2, 1, 0])] * len(y) / y.size
            + y[np.argmax(y)]
            + np.sum([y[0], y[1]])
        ),
        lambda t, y: jnp.tanh(jnp.asarray(MATRIX) @ y) + jax.nn.relu(y).at[0].set(t),
    ],
)
def test_a_trace_computes_what_the_function_does(fun):
    traced = trace(fun)
    for t, y in [
        (0.3, np.array([0.4, -1.5, 2.0, 0.1])),
        (1.7, np.array([-3.0, 0.2, -0.6, 1.1])),
    ]:
        with double_precision():
            assert_allclose(
                traced.program(traced.numbers, t, y),
                fun(t, y.copy()),
                rtol=1e-12,
                atol=1e-14,
            )


def branches(t, y):
    if y[0] > 0:
        return y
    return -y


def fills_a_plain_array(t, y):
    out = np.zeros(4)
    out[0] = y[1]
    return out


def adds_to_a_plain_array(t, y):
    out = np.zeros(4)
    out += y
    return out


def swallows_the_error(t, y):
    try:
        return y * math.exp(y[0])
    except Exception:
        return y


@pytest.mark.parametrize(
    ("fun", "line", "spelling"),
    [
        (branches, "if y[0] > 0:", "np.where"),
        (lambda t, y: y * math.sin(t), "math.sin(t)", "np.sin"),
        (lambda t, y: y * max(y[0], 0), "max(y[0], 0)", "np.maximum"),
        (lambda t, y: MATRIX[int(t)], "MATRIX[int(t)]", "np.interp"),
        (lambda t, y: y * y[y > 0].sum(), "y[y > 0]", "np.where"),
        (lambda t, y: scipy.special.j0(y), "j0(y)", "no counterpart"),
        (lambda t, y: np.maximum(np.asarray(y), 0), "np.maximum", "np.stack"),
        (fills_a_plain_array, "out[0] = y[1]", "np.zeros_like"),
        (adds_to_a_plain_array, "out += y", "np.zeros_like"),
        (swallows_the_error, "math.exp(y[0])", "np.sin"),
    ],
)
def test_what_cannot_be_traced_shows_the_line_and_a_spelling(fun, line, spelling):
    with pytest.raises(TypeError, match="cannot trace") as caught:
        trace(fun)
    assert line in str(caught.value)
    assert spelling in str(caught.value)


def test_numbers_are_apart_from_structure():
    def model(a, matrix):
        return trace(lambda t, y: a * np.sin(matrix @ y) / 3)

    first, second = model(2, MATRIX), model(0.25, MATRIX.T + 1)
    assert first.program == second.program
    assert first.program != trace(lambda t, y: 2 * np.cos(MATRIX @ y) / 3).program
    with double_precision():
        assert_allclose(
            first.program(second.numbers, 0.0, MATRIX[0]),
            np.sin((MATRIX.T + 1) @ MATRIX[0]) / 12,
        )


def test_numbers_inside_jaxs_own_control_flow_are_structure():
    def model(a):
        return trace(lambda t, y: jax.lax.cond(t > 0, lambda: a * y, lambda: y)).program

    assert model(2.0) == model(2.0) != model(3.0)
