"""Each primitive's translation, as machine code, against JAX itself."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from jax import lax
from jax.extend.core import subjaxprs
from jax.scipy import special
from numpy.testing import assert_allclose

from hbvm_adapters.compiler.graph.kernel import Kernel, code_for
from hbvm_adapters.compiler.graph.nodes import STATE, TIME, ZERO, TooLarge
from hbvm_adapters.compiler.jaxpr import NoRule, Simplifier, interpreter, translate

N = 24
RANDOM = np.random.default_rng(0)
TIMES = np.array([-7.0, -1.5, 0.0, 0.4, 1.0, 2.5, 3.7, 40.0])
STATES = RANDOM.normal(size=(N, len(TIMES)))
# Ties, signed zeros, halves, and numbers that are not finite.
EDGES = RANDOM.choice(
    [0.0, -0.0, 0.5, -2.5, 1, 1, np.inf, -np.inf, np.nan], STATES.shape
)
MATRIX = RANDOM.normal(size=(N, N))
GRID = np.linspace(-2, 4, 37)
PAIRS = np.array([[0, 3], [5, 3], [5, 30], [-1, 0]])
KEY = jax.random.key(0)


@jax.custom_vjp
def square(y):
    return y * y


square.defvjp(lambda y: (y * y, y), lambda y, g: (2 * y * g,))


def square_matrix(y, n=4):
    return y[: n * n].reshape(n, n)


def definite(y):
    return square_matrix(y) @ square_matrix(y).T + jnp.eye(4)


def waves(y):
    return lax.complex(y[:12], y[12:])


def index(t):
    return t.astype(int)


def chain(y):
    q, p = y[:12], y[12:]
    bonds = jnp.linalg.norm(q.reshape(4, 3)[PAIRS[:, 0] % 4] + 1, axis=1)
    return p @ p / 2 + (jnp.diff(jnp.pad(q, 1)) ** 4).sum() - (1 / bonds).sum()


def triangular(t, y):
    a, b = waves(y)[:9].reshape(3, 3) + 3 * jnp.eye(3), waves(y)[3:].reshape(3, 3)
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    choices = "00000", "10000", "01101", "11110", "00110", "11000", "10101"
    return [
        lax.linalg.triangular_solve(
            a, b, **{name: x == "1" for name, x in zip(names, flags, strict=True)}
        )
        for flags in choices
    ]


# These must also agree on `EDGES`.
EXACT = {
    "arithmetic": lambda t, y: [y + t, t - y, y * y[0], y / y[::-1], -y, abs(y), y**-3],
    "roots": lambda t, y: [jnp.sqrt(y), lax.rsqrt(y), jnp.square(y), y**0, y**2.0],
    "comparisons": lambda t, y: [y < t, y <= 1, y > y[0], y >= 0, y == 1, y != y[1]],
    "logic": lambda t, y: [(y > 0) & (t > 0), (y > 0) | ~(y < 1), (y > 0) ^ (t > 0)],
    "tests": lambda t, y: [jnp.isfinite(y), jnp.isnan(y), jnp.isinf(y), jnp.signbit(y)],
    "signs": lambda t, y: [jnp.sign(y), jnp.copysign(t, y), jnp.heaviside(y, 0.5)],
    "extremes": lambda t, y: [
        jnp.maximum(y, t),
        jnp.fmin(y, t),
        lax.clamp(0.0, y, 1.0),
    ],
    "rounding": lambda t, y: [jnp.floor(y), jnp.ceil(y), jnp.round(y), lax.round(y)],
    "remainders": lambda t, y: [y % 0.7, jnp.fmod(t, y), y // 0.3],
    "casts": lambda t, y: [(9 * y).astype("int32"), y.astype(bool), y.astype("uint8")],
    "integers": lambda t, y: [
        index(t) // 2,
        index(t) % -3,
        lax.div(index(t), index(t) - 1),
        lax.rem(7, index(t)),
        index(t).astype("int8") * 100,
        index(t).astype("uint32") - 2,
    ],
    "reductions": lambda t, y: [
        f(y.reshape(2, 3, 4), axis)
        for f, axis in [(jnp.max, (0, 2)), (jnp.min, 1), (jnp.any, 2), (jnp.all, 0)]
    ],
    "positions": lambda t, y: [y.argmax(), y.reshape(8, 3).argmin(1)],
    "running extremes": lambda t, y: [lax.cummax(y[:5]), lax.cummin(y, reverse=True)],
    "searches": lambda t, y: [
        jnp.searchsorted(GRID, y, side) for side in ("left", "right")
    ],
    "moves": lambda t, y: [
        y[20:3:-4],
        y.reshape(2, 3, 4).transpose(2, 0, 1),
        lax.reshape(y.reshape(4, 6), (3, 8), (1, 0)),
        jnp.tile(y[:2], (2, 3)),
        jnp.roll(y, 5),
        jnp.stack([*y[:3], t, 2.0]),
        jnp.split(y, [3, 10]),
        jnp.unstack(y.reshape(12, 2), axis=1),
        lax.pad(y.reshape(4, 6), t, [(1, -2, 1), (-1, 2, 0)]),
        jnp.pad(y, 2, "reflect"),
        y[:0],
    ],
    "gathers": lambda t, y: [
        y[PAIRS],
        y.at[PAIRS].get(mode="fill", fill_value=7),
        y.reshape(6, 2, 2)[PAIRS[:, 0], :, PAIRS[:, 1] % 2],
        jnp.take_along_axis(y.reshape(4, 6), PAIRS % 6, 1),
        jnp.diag(square_matrix(y)),
    ],
    "gathers at run time": lambda t, y: [
        y[index(t)],
        jnp.asarray(MATRIX)[index(t)],
        jnp.take(y, PAIRS + index(t)),
        lax.dynamic_slice(y.reshape(4, 6), (index(t), 2 - index(t)), (2, 3)),
    ],
    "scatters": lambda t, y: [
        y.at[3].set(t),
        y.at[PAIRS].add(y[:8].reshape(4, 2)),
        y.at[PAIRS].subtract(t, mode="clip"),
        y.at[::2].multiply(y[1::2]),
        y.reshape(6, 4).at[PAIRS[:, 0]].max(square_matrix(y)),
        y.reshape(4, 6).at[:, PAIRS[:, 1]].min(t),
        jax.vmap(lambda row, i: row.at[i].set(t))(y.reshape(4, 6), PAIRS[:, 0]),
    ],
    "scatters at run time": lambda t, y: [
        y.at[index(t)].set(5),
        y.at[index(t) + np.array([0, 0, 2])].add(y[:3]),
        lax.dynamic_update_slice(y.reshape(4, 6), y[None, :2], (index(t), index(t))),
    ],
    "branches": lambda t, y: [
        jnp.where(y > 0, y, t),
        lax.cond(t > 1, lambda: 2 * y, lambda: y[::-1]),
        lax.switch(index(t), [lambda: y, lambda: -y, lambda: jnp.ones(N)]),
        lax.platform_dependent(y, cpu=jnp.negative, default=jnp.abs),
    ],
}
ROUNDED = {
    "trigonometry": lambda t, y: [
        f(y) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.asin, jnp.acos, jnp.atan)
    ],
    "hyperbolic": lambda t, y: [
        f(y) for f in (jnp.sinh, jnp.cosh, jnp.tanh, jnp.asinh, jnp.acosh, jnp.atanh)
    ],
    "exponentials": lambda t, y: [
        f(y) for f in (jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log1p, jnp.log10)
    ],
    "powers": lambda t, y: [y**1.5, y**-2.5, y**0.3, abs(y) ** t, 2**y, jnp.cbrt(y)],
    "two arguments": lambda t, y: [
        f(y, t) for f in (jnp.atan2, jnp.hypot, jnp.logaddexp)
    ],
    "special": lambda t, y: [
        getattr(special, name)(y)
        for name in ("erf", "erfc", "gammaln", "erfinv", "i0e", "i1e")
    ],
    "activations": lambda t, y: [
        getattr(jax.nn, name)(y)
        for name in ("relu", "sigmoid", "softplus", "gelu", "softmax")
    ],
    "sums": lambda t, y: [
        y.sum(),
        y.reshape(4, 6).prod(0),
        y.cumsum(),
        y[:5].cumprod(),
    ],
    "products": lambda t, y: [
        MATRIX @ y,
        jnp.outer(y[:3], y[3:5]),
        jnp.cross(y[:3], y[3:6]),
        jnp.einsum("aib,bja->jai", y.reshape(2, 3, 4), y.reshape(4, 3, 2)),
        jnp.polyval(y[:4], t),
    ],
    "convolutions": lambda t, y: [
        jnp.convolve(y, np.array([1.0, -2, 3]), "same"),
        lax.conv_general_dilated(
            y.reshape(1, 4, 3, 2),
            y.reshape(2, 2, 2, 3),
            (2, 1),
            [(1, 2), (0, 1)],
            (1, 2),
            (2, 1),
            ("NHWC", "HWIO", "NHWC"),
        ),
    ],
    "interpolation": lambda t, y: [
        jnp.interp(y, GRID, np.sin(GRID)),
        jnp.interp(t, GRID[:N], y),
    ],
    "solves": lambda t, y: [
        jnp.linalg.solve(square_matrix(y), y[-4:]),
        jnp.linalg.inv(y[:18].reshape(2, 3, 3)),
        jnp.linalg.det(square_matrix(y)),
        lax.linalg.lu(y[:12].reshape(4, 3)),
    ],
    "cholesky": lambda t, y: [
        jax.scipy.linalg.solve(definite(y), y[:4], assume_a="pos"),
        jnp.linalg.cholesky(definite(y) - t),
    ],
    "triangular": triangular,
    "complex": lambda t, y: [
        jnp.exp(1j * t) * waves(y).conj() ** 2 - 1 / waves(y),
        abs(waves(y)) * MATRIX[:2, :12] @ waves(y) + waves(y) @ waves(y),
        jnp.where(waves(y) == 1, 0, jnp.sign(waves(y))).at[0].add(t).sum(),
    ],
    "loops": lambda t, y: [
        lax.scan(lambda c, x: (c * t + x, c), y[:2], y.reshape(12, 2), reverse=True),
        lax.fori_loop(0, 4, lambda i, x: x.at[i].add(x[i + 1]), y),
        lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, jnp.sin(x[1])), (0, y)),
    ],
    "calls": lambda t, y: [
        jax.jit(lambda x: MATRIX @ x)(y),
        jax.checkpoint(jnp.sin)(y),
        square(lax.stop_gradient(y)),
        lax.optimization_barrier(jnp.copy(y)),
    ],
    "gradients": lambda t, y: [
        jax.grad(chain)(y),
        jax.grad(lambda y: jnp.tanh(y).max() + jnp.asin(y[0] / 9) + square(y[1]))(y),
        jax.hessian(lambda q: jnp.cos(q[0] - q[1]) * q[2] ** 2)(y[:3]),
    ],
    "constants": lambda t, y: [
        jax.random.normal(KEY, (N,)) * y,
        jnp.sort(MATRIX[0]) + jnp.sin(jnp.arange(N)) * t,
    ],
}


def flat(function):
    def real(t, y):
        leaves = [jnp.ravel(x) for x in jax.tree.leaves(function(t, y))]
        parts = [
            p
            for x in leaves
            for p in ([x.real, x.imag] if x.dtype.kind == "c" else [x])
        ]
        return jnp.concatenate([x.astype(float) for x in parts])

    return real


def translated(function, known_constants=True):
    traced, builder = jax.make_jaxpr(flat(function))(0.0, STATES[:, 0]), Simplifier(N)

    def as_input(array):
        def references(count):
            start = builder.table(np.asarray(array)).start
            return -np.arange(start, start + count)

        return references

    constants = traced.consts if known_constants else list(map(as_input, traced.consts))
    inputs = [lambda _: np.array(TIME), lambda _: STATE + np.arange(N)]
    outputs = translate(builder, traced.jaxpr, inputs, constants)
    code = code_for(builder.graph(outputs, ZERO), builder.structure(outputs, ZERO))
    return Kernel(code, np.array(builder.numbers))


def assert_agrees(function, inputs, rtol=1e-12, **options):
    kernel, compiled = translated(function, **options), jax.jit(flat(function))
    for states in inputs:
        expected = np.array([compiled(*x) for x in zip(TIMES, states.T, strict=True)])
        assert_allclose(kernel.slopes(TIMES, states).T, expected, rtol, rtol / 10)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", EXACT | ROUNDED)
def test_against_jax(name):
    inputs = [STATES, EDGES] if name in EXACT else [STATES]
    assert_agrees((EXACT | ROUNDED)[name], inputs)


@pytest.mark.parametrize("name", ["gathers at run time", "interpolation", "products"])
def test_with_constants_as_inputs(name):
    assert_agrees((EXACT | ROUNDED)[name], [STATES], known_constants=False)


def test_single_precision_is_rounded_as_in_jax():
    def function(t, y):
        return (y.astype("float32") + 1000) / y[::-1].astype("float32")

    assert_agrees(function, [STATES], 0)


def test_the_table_has_every_rule():
    def names(jaxpr):
        own = {equation.primitive.name for equation in jaxpr.eqns}
        return own.union(*map(names, subjaxprs(jaxpr)))

    functions = (EXACT | ROUNDED).values()
    traces = (jax.make_jaxpr(flat(f))(0.0, STATES[:, 0]).jaxpr for f in functions)
    # Some releases of JAX spell these by others.
    optional = {"unstack", "polynomial", "one_minus_square", "lt_to", "le_to"}
    optional |= {"bitcast_convert_type", "shift_right_arithmetic"}
    assert set(interpreter.RULES).difference(optional, *map(names, traces)) == set()


@pytest.mark.parametrize(
    "function",
    [
        lambda t, y: jnp.fft.fft(y),
        lambda t, y: jnp.sin(waves(y)),
        lambda t, y: y.astype("float16"),
        lambda t, y: index(t) * 1103515245 * 1103515245,
        lambda t, y: index(t) & 5,
        lambda t, y: y.at[0].apply(jnp.sin),
        lambda t, y: jnp.tile(y, 9)[index(t)],
        lambda t, y: jnp.linalg.inv(MATRIX * t),
        lambda t, y: lax.while_loop(lambda x: x < 3, lambda x: x + 1, t),
        lambda t, y: lax.fori_loop(0, 10**6, lambda i, x: x + 1, t),
        lambda t, y: jax.pure_callback(lambda: 1.0, jax.typeof(t)) * y,
        lambda t, y: (jax.debug.print("{}", t), y)[1],
        lambda t, y: jax.random.normal(jax.random.fold_in(KEY, index(t))),
    ],
)
def test_what_is_left_to_jax(function):
    with pytest.raises((NoRule, TooLarge)):
        translated(function)
