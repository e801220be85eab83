"""NumPy's arrays and functions, and SciPy's."""

import numpy as np
import pytest
import scipy.fft
import scipy.fftpack
import scipy.integrate
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg
import scipy.spatial.distance
import scipy.special
import scipy.stats
from numpy import sin

from hbvm_adapters.compiler.arithmetic import formulas

from .helpers import assert_agrees, cases, collecting, compiled, outcomes

MATRIX = np.sin(np.arange(16.0)).reshape(4, 4) + np.eye(4)
OLD_MATRIX = MATRIX.view(np.matrix)
SMALL, ANY_SIZE = [], []
small, any_size = collecting(SMALL), collecting(ANY_SIZE)


@small
def filled(t, y):
    out = np.empty_like(y)
    out[0], out[-1] = y[1], 2
    out[1:3] = y[::2]
    out[[0, 2]] *= t
    out[y > 1] = 0
    out += 1
    return out


@small
def through_views(t, y):
    out = np.zeros_like(y)
    dq, dp = np.split(out, 2)
    dq[:] = y[2:]
    dp -= y[:2]
    out.reshape(2, 2).T[0] *= 3
    y[0] = 7
    return out + y + dq.sum()


@small
def scalars_rebind(t, y):
    a = b = y[0]
    a += 1
    total = 0
    for value in y:
        total += value**2
    y[0] = 5
    return a, b, total, 1


@small
def accumulated(t, y):
    out = np.zeros(4, like=y)
    np.add.at(out, [0, 0, 3], y[1:])
    np.multiply(out, y, out=out, where=y > 0)
    return out + np.add.reduce(y) + np.subtract.outer(y, y).max(axis=1)


@small
def pairwise(t, y):
    gaps = abs(y[:, None] - y)
    np.fill_diagonal(gaps, np.inf)
    mass = np.stack([np.stack([2, np.cos(y[0])]), np.array([1.0, 3])])
    return (1 / gaps).sum(axis=1) + np.tile(np.linalg.solve(mass, y[2:]), 2)


@small
def arrays_of_scalars(t, y):
    q = np.array([y[0], y[1]])
    turn = np.array([[np.cos(t), -np.sin(t)], [np.sin(t), 1]])
    return np.concatenate([turn @ q / np.linalg.norm(q), np.exp(np.asarray(y)[2:])])


@small
def integers_truncate(t, y):
    out = np.array([0, 0, 0, 0])
    out[0], out[1:3] = 3 * y[0], 5 * y[1:3]
    like = np.zeros_like([1, 2, 3, 4])
    like[3] = 4 * t
    return out + like + np.full(4, 2) // 3 + (3 * y).astype(np.int8)


@small
def single_precision(t, y):
    out = np.zeros(4, np.float32)
    out[:] = y
    out *= out + np.float32(0.1)
    return out + y.astype("f4") * 0.3


@small
def copies_and_views(t, y):
    same, twin, fancy, flat = (
        np.asarray(y),
        np.array(y),
        y[[0, 1]],
        y.reshape(2, 2).T.ravel(),
    )
    y[0] = t
    y[1:] = y[:-1]
    row = (MATRIX * t)[1]
    row[0] = 1
    return same + twin * fancy[0] + flat + row


@small
def traced_indices(t, y):
    out, k = np.zeros((2, 4)), int(t)
    out[1, k] = y[k]
    out[int(y[0] > 0)] = out[1] + MATRIX[k] * MATRIX[k, np.argmin(y)] + MATRIX[:, -k]
    return out[0] - 2 * out[1] + MATRIX[0][(y + 2).astype(int)]


@small
def old_matrices(t, y):
    x = np.matrix(y).T
    slope = OLD_MATRIX * x - OLD_MATRIX.I[:, 0] * t + np.dot(OLD_MATRIX.T, y).T
    return slope.A1 + float(slope[1, 0])


@any_size
def masks(t, y):
    out = y.copy()
    out[y < 0] *= -t
    low = y < -1
    out[low] = np.exp(y[low]) + 1
    out[np.where(y > 1.5)] = 0
    return out + y[y > 0].sum() + len(y[low])


@any_size
def stencil(t, y):
    out = np.zeros(len(y))
    out[1:-1] = y[2:] - 2 * y[1:-1] + y[:-2]
    out[0] = t
    if t > 1:
        out[-1] = y.mean()
        out[::2] += 1
    return out * np.concatenate([[t], y[1:-1], [1.0]])


@cases(
    *SMALL,
    lambda t, y: [y[1], -y[0], 0, abs(y[2]) ** 1.5 / y[3] ** -3 + 2**t],
    lambda t, y: np.hstack([y[2:], -y[:2] / np.linalg.norm(y[:2]) ** 3]),
    lambda t, y: np.concatenate(([t], np.cross(y[1:], [0, 0, 1]))),
    lambda t, y: (
        np.r_[0:2, y[:2]] + np.mgrid[0:4] + np.bincount([0, 1, 1, 3], weights=y)
    ),
    lambda t, y: (
        (y.view(complex) * 1j).view(float) + np.full((2, 2), y[:2], order="F").ravel()
    ),
    lambda t, y: np.apply_along_axis(lambda row: row * row[0], 0, np.outer(y, y + 1))[
        1
    ],
    lambda t, y: [i[0] * x for i, x in np.ndenumerate(y)] + scipy.special.softmax(y),
    lambda t, y: (
        np.linalg.pinv(MATRIX + np.diag(y)) @ scipy.linalg.block_diag(y[:2], y[2:])[1]
    ),
    lambda t, y: np.linalg.solve(MATRIX * y[:2, None, None] + np.diag(y), MATRIX[None])[
        1, 0
    ],
    lambda t, y: np.r_[y[2:], -y[0], 1.0] + np.c_[y[:2], y[2:]].ravel(),
    lambda t, y: (
        MATRIX @ y
        + y @ MATRIX
        + MATRIX.dot(y)
        + np.einsum("ij,j", MATRIX, y)
        + y.dot(y)
    ),
    lambda t, y: (
        np.linalg.solve(np.outer(y, y) + np.eye(4), y) + np.linalg.solve(MATRIX, y)
    ),
    lambda t, y: np.linalg.inv(MATRIX + np.diag(y))[0] * np.linalg.det(MATRIX * y),
    lambda t, y: (
        scipy.linalg.solve(MATRIX * t, y) + np.linalg.matrix_power(MATRIX * y, 3)[1]
    ),
    lambda t, y: np.einsum("ii,...j,jk,k->...", MATRIX * t, np.outer(y, y), MATRIX, y),
    lambda t, y: (
        np.kron(y[:2], y[2:]) + np.tensordot(MATRIX, y, 1) * np.trace(MATRIX * y)
    ),
    lambda t, y: (
        np.block([[y[:2, None], np.ones((2, 1))]]).flatten("F") + np.insert(y[1:], 1, t)
    ),
    lambda t, y: y * np.take(y, np.floor(t).astype(int), mode="clip"),
    lambda t, y: (
        y[np.array([3, 2, 1, 0])] * len(y) / y.size
        + y[np.argmax(y)]
        + np.sum([y[0], y[1]])
    ),
    lambda t, y: (
        np.array(y, dtype=float) * sin(t) + np.sort(y) + np.median(y) + y.tolist()[0]
    ),
    lambda t, y: (
        np.select([y < -1, y < t], [1, y], 2)
        + np.piecewise(t, [t < 1], [2, lambda x: x * x])
    ),
    lambda t, y: (
        np.linspace(t, y[0], 4) + np.polyval([1, t, 3], y) + np.meshgrid(y, y)[1][:, 0]
    ),
    lambda t, y: scipy.special.erf(y) + scipy.special.expit(y) + scipy.special.j0(y),
    lambda t, y: (
        scipy.special.jv(1, y) * scipy.special.kn(2, t)
        + scipy.special.eval_legendre(3, y)
    ),
    lambda t, y: scipy.signal.square(y * 5, 0.3) + scipy.signal.sawtooth(t * 4, 0.5),
    lambda t, y: scipy.stats.norm.pdf(y, 1, t) + scipy.stats.norm.cdf(t, loc=1),
    lambda t, y: (
        np.tile(scipy.spatial.distance.pdist(y.reshape(2, 2)), 4) * np.finfo(float).eps
    ),
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_small_arrays(fun):
    assert_agrees(fun)


@pytest.mark.parametrize("n", [6, 90])
@cases(
    *ANY_SIZE,
    lambda t, y: (
        np.append(y[1:], t) + np.roll(y, 1) + np.diff(y, prepend=0) + np.cumsum(y)
    ),
    lambda t, y: (
        np.where((y > 0) & (t < 1), np.maximum(y, 0.5), np.clip(y, -1, 1)) * np.sign(y)
    ),
    lambda t, y: np.sin(y - y[:, None]).sum(axis=1) + np.outer(y, y) @ y,
    lambda t, y: (
        y * y.max() + y.min() * y.std() + np.prod(np.tanh(y)) + y.argmax() + np.ptp(y)
    ),
    lambda t, y: y / np.linalg.norm(y, 1) + np.linalg.norm(y.reshape(2, -1), axis=1)[1],
    lambda t, y: (
        np.gradient(y, 0.1) + np.gradient(y, np.arange(len(y)) ** 1.5, edge_order=2)
    ),
    lambda t, y: (
        np.convolve(y, [1, -2, t, 4], "same")
        + np.pad(y, 1, "edge")[2:]
        + np.pad(y, 2)[:-4]
    ),
    lambda t, y: (
        y * np.any(y > 1.9) + np.count_nonzero(y > 0) + np.average(y, weights=y * y)
    ),
    lambda t, y: (
        np.nan_to_num(np.log(y)) + np.sinc(y) + np.round(y, 1) + np.isclose(y, t, 0.5)
    ),
    lambda t, y: (
        np.fft.ifft(np.fft.fft(y) ** 2).real + np.fft.irfft(1j * np.fft.rfft(y))
    ),
    lambda t, y: scipy.fft.irfft2(scipy.fft.rfft2(y.reshape(3, -1)) ** 2).ravel(),
    lambda t, y: (
        scipy.fftpack.diff(y, 2) + scipy.ndimage.laplace(y.reshape(2, -1)).ravel()
    ),
    lambda t, y: (
        scipy.integrate.trapezoid(y, dx=t)
        + scipy.linalg.solve_banded((1, 1), np.ones((3, len(y))) * [[1], [4], [1]], y)
    ),
)
def test_arrays_unrolled_and_as_loops(fun, n):
    assert_agrees(fun, n)


@pytest.mark.parametrize(
    "kind", [sp.csr_matrix, sp.csc_array, sp.dia_matrix, sp.lil_matrix]
)
def test_sparse_matrices(kind):
    dense = np.diag(np.arange(50.0)) + np.eye(50, k=3)
    dense[7], dense[9] = 1, 0
    matrix = kind(dense)
    assert_agrees(lambda t, y: matrix @ y + y @ matrix - (2 * matrix).T.dot(y), 50)
    assert_agrees(
        lambda t, y: (-1j * (matrix - np.cos(t) * matrix.T / 2)).dot(y), 50, complex
    )
    assert_agrees(lambda t, y: (matrix @ y.reshape(50, 2)).ravel(), 100)


@pytest.mark.parametrize("n", [2, 24])
@cases(
    lambda t, y: -1j * np.outer(y, y.conj()) @ y + np.vdot(y, y) * abs(y) ** 2,
    lambda t, y: np.exp(1j * t * y) / (y + 3) + np.sqrt(y) * np.log(y) + y**-2 + y**0.3,
    lambda t, y: np.sin(y) + np.cos(y) * np.tanh(y) + np.tan(y) + np.angle(y) + y.imag,
    lambda t, y: (
        np.linalg.solve(np.diag(y) + 3j * np.eye(len(y), k=1) / len(y), y)
        * np.linalg.norm(y)
    ),
    lambda t, y: [z if z.real > 0 else complex(t, z.imag) for z in y],
    lambda t, y: np.sqrt((1 + 0j) * y.real) + np.fft.fft(y, norm="ortho"),
)
def test_complex_states(fun, n):
    assert_agrees(fun, n, complex)


@pytest.mark.parametrize("name", formulas.REAL)
def test_ufuncs_at_special_values(name):
    ufunc = getattr(np, name)
    values = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e300]
    a, b = (grid.ravel() for grid in np.meshgrid(values, values))
    function = compiled(lambda t, y: [ufunc(*y[: ufunc.nin]), 0], 2)
    with np.errstate(all="ignore"):
        expected = ufunc(*(a, b)[: ufunc.nin]).astype(float)
    slopes = function.slopes(np.zeros(len(a)), np.array([a, b]))
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-15)


def test_narrow_integers_that_would_wrap_are_left_to_python():
    function = compiled(lambda t, y: y.astype(np.int8) * np.int8(100), 1)
    assert outcomes(function, [0.0], np.ones((1, 1))) == [False]
    assert function.slopes(np.zeros(1), np.full((1, 1), 2.0)) is None
