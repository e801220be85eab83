"""Each function of NumPy and SciPy against the real one, by position and by keyword."""

import importlib
import inspect
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

from hbvm_adapters.compiler import Untraceable
from hbvm_adapters.compiler.library.registry import ON_DATA, ON_VALUES

from .helpers import compiled

# Functions, and then their arguments: the needed ones in order, and the others by name.
# v and w are vectors of the state, M is a matrix of it, and X, Y and A are constants.
TABLE = """
sum prod max min amax amin mean any all nansum nanmax nanmin: M, axis=1, keepdims=True
var std: M, axis=0, ddof=1
cumsum cumprod argmax argmin median ptp count_nonzero sort flip: M, axis=0
squeeze: M[:, :1], axis=1
average: M, axis=1, weights=Y[:3]
diff: M, n=2, axis=0, prepend=0.5
gradient: M, 0.5, axis=1, edge_order=2
trapezoid trapz scipy.integrate.trapezoid: M, dx=0.5, axis=0
convolve correlate: v, w[:2], mode="same"
array asarray asanyarray ascontiguousarray matrix asmatrix: [v, w], dtype=float
copy ravel: M, order="F"
zeros ones empty ndarray: (0, 2), dtype=float
full: (2, 3), v, dtype=float
zeros_like ones_like: M, dtype=float, shape=(2,)
empty_like: v[:0], dtype=float
full_like: M, v[0], dtype=float
fromiter: iter(v), float, count=2
astype: v, int
linspace: v[0], v[1], num=4, endpoint=False
shape ndim size iscomplexobj isrealobj isscalar iterable real imag fix sinc: M
flatnonzero nonzero: Y
where: v > 0, v, w
select: [v > 0, w > 0], [v, w], default=2.0
piecewise: v, [v < 0], [np.sin, 2.0]
clip: v, a_min=-0.5, a_max=0.5
round around: v, decimals=1
angle: v + 1j * w, deg=True
nan_to_num: np.log(v), nan=2.0
isclose allclose: v, w, rtol=0.9, atol=0.5
polyval dot inner vdot vecdot outer kron cross append divmod linalg.cross: v, w
polynomial.polynomial.polyval: v, w
tensordot: M, M, axes=1
trace diagonal: M, offset=1
einsum: "ij,j", M, v
diag diagflat triu tril rot90: M, k=1
reshape resize: M, (1, 9)
broadcast_to: v, (2, 3)
transpose: M, axes=(1, 0)
matrix_transpose fliplr flipud atleast_1d atleast_2d atleast_3d unstack: M
swapaxes moveaxis: M, 0, 1
rollaxis expand_dims tile: M, 1
split array_split roll repeat delete take: M, 1, axis=1
hsplit vsplit: M, 3
dsplit: M[None], 3
take_along_axis: M, np.array([[2, 0, 1]]), axis=1
concatenate stack: (M, M.T), axis=1
hstack vstack dstack column_stack block: [M, M.T]
insert: M, 1, v, axis=0
pad: v, 2, mode="constant", constant_values=0.5
broadcast_arrays: v, 2.0
meshgrid: v, w, indexing="ij"
apply_along_axis: np.cumsum, 0, M
bincount: [0, 2, 2], weights=v, minlength=4
interp: v, X, Y, left=3.0, right=4.0
searchsorted: X, v, side="right"
digitize: v, X, right=True
linalg.norm scipy.linalg.norm: M, ord=1, axis=0, keepdims=True
linalg.solve scipy.linalg.solve scipy.linalg.block_diag: M, M.T
linalg.inv linalg.pinv linalg.det scipy.linalg.inv scipy.linalg.det: M
linalg.matrix_power: M, -2
linalg.multi_dot: [M, M, v]
fft.fftshift fft.ifftshift: M, axes=0
fft.fft fft.ifft fft.rfft fft.irfft: M, n=4, axis=0, norm="ortho"
scipy.fft.fft scipy.fft.ifft scipy.fft.rfft scipy.fft.irfft: M, n=4, norm="forward"
fft.fft2 fft.ifft2 fft.rfft2 fft.irfft2 fft.fftn fft.ifftn: M, s=(2, 4), axes=(1, 0)
scipy.fft.fft2 scipy.fft.rfftn scipy.fftpack.fft2 scipy.fftpack.ifftn: M, axes=(1, 0)
scipy.fftpack.fft scipy.fftpack.ifft scipy.fftpack.rfft scipy.fft.dct: M, n=4, axis=0
scipy.fftpack.diff: v, order=2, period=3.0
scipy.ndimage.laplace: M, mode="wrap"
scipy.ndimage.convolve1d: M, Y[:3], axis=0
scipy.signal.convolve2d: M, A, mode="same"
scipy.signal.square: 5 * v, duty=0.3
scipy.signal.sawtooth: 5 * v, width=0.3
scipy.integrate.cumulative_trapezoid: M, dx=0.5, initial=0
scipy.linalg.solve_triangular: A, v, lower=True
scipy.special.softmax: M, axis=1
scipy.spatial.distance.cdist: M, M.T
scipy.spatial.distance.pdist: M
scipy.spatial.distance.euclidean: v, w
scipy.interpolate.splev: v, TCK, der=1, ext=1
SPLINE BSPLINE: v, nu=1, extrapolate=True
SMOOTH: v, nu=1, ext=1
SURFACE SURFACE.ev: v[0], w[0], dx=1, dy=2
"""
# What an imitation lacks must be refused, and never taken for something else.
LACKING = """
nan_to_num: np.log(v), copy=False
sum: M, initial=2.0
max: M, axis=0, initial=1.0
isclose: v, w, equal_nan=True
cross: M, M.T, axisa=0
linalg.pinv: M, rcond=0.5
scipy.linalg.solve: M, v, lower=True
scipy.linalg.inv: M, overwrite_a=True
scipy.fftpack.fft: M, overwrite_x=True
scipy.spatial.distance.cdist: M, M.T, metric="cityblock"
scipy.spatial.distance.euclidean: v, w, w=Y[:3] ** 2
sort: M, axis=None
"""
X, Y = np.linspace(-1, 1, 7), np.cos(np.arange(7.0) ** 2)
NAMES = {
    "np": np,
    "X": X,
    "Y": Y,
    "A": np.outer(Y[:3], Y[1:4]) + np.eye(3),
    "TCK": interpolate.splrep(X, Y),
    "SPLINE": interpolate.CubicSpline(X, Y, extrapolate=False),
    "BSPLINE": interpolate.make_interp_spline(X, Y),
    "SMOOTH": interpolate.UnivariateSpline(X, Y, s=0),
    "SURFACE": interpolate.RectBivariateSpline(X, X, np.outer(Y, Y[::-1])),
}
SOURCE = """
def call(y):
    M, v, w = y.reshape(3, 3).copy(), y[:3].copy(), y[3:6].copy()
    result = np.ravel(np.array(function({})))
    return np.concatenate([result.real, result.imag if np.iscomplexobj(result) else []])
"""


def rows(table):
    lines = (line.split(": ", 1) for line in table.strip().splitlines())
    return [(name, arguments) for names, arguments in lines for name in names.split()]


def real(name):
    if name[0].isupper():
        return eval(name, NAMES)
    module, _, short = (name if "scipy" in name else f"numpy.{name}").rpartition(".")
    return getattr(importlib.import_module(module), short, None) or pytest.skip(
        "absent"
    )


def spellings(function, arguments):
    """Return the arguments with all that can be by position, and then by keyword."""
    texts = re.split(r", (?![^()\[\]]*[)\]])", arguments)
    named = dict(x.split("=", 1) for x in texts if re.match(r"\w+=", x))
    try:
        signature = inspect.signature(function)
    except ValueError:
        return [arguments]
    given = signature.bind(*texts[: len(texts) - len(named)], **named)
    kinds = {x.name: x.kind for x in signature.parameters.values()}
    if inspect.Parameter.VAR_POSITIONAL in kinds.values():
        return [arguments]
    order = [x for x in kinds if kinds[x] < inspect.Parameter.VAR_POSITIONAL]
    values = {x: given.arguments[x] for x in order if x in given.arguments}
    rest = [f"{x}={text}" for x, text in named.items() if x not in values]
    last = max(map(order.index, values))
    by_position = [values.get(x, f"defaults[{x!r}]") for x in order[: last + 1]]
    by_name = [f"{x}={text}" if kinds[x] else text for x, text in values.items()]
    return [", ".join(by_position + rest), ", ".join(by_name + rest)]


def check(name, arguments):
    function, y = real(name), np.sin(np.arange(1.0, 10) ** 2)
    for spelling in spellings(function, arguments):
        namespace = NAMES | {"function": function}
        if "defaults" in spelling:
            parameters = inspect.signature(function).parameters.values()
            namespace["defaults"] = {x.name: x.default for x in parameters}
        exec(SOURCE.format(spelling), namespace)
        with np.errstate(all="ignore"):
            expected = namespace["call"](y)
        # Each slope is a different mixture of all the results.
        namespace["mix"] = np.cos(np.outer(np.arange(9), np.arange(len(expected))))
        fun = eval("lambda t, y: mix @ call(y)", namespace)
        model = compiled(fun, 9)
        assert model.reason == ""
        slopes = model.slopes(np.zeros(1), y[:, None])[:, 0]
        assert_allclose(
            slopes, namespace["mix"] @ expected, 1e-10, 1e-11, err_msg=spelling
        )


@pytest.mark.filterwarnings("ignore:the matrix subclass", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("name", "arguments"), rows(TABLE), ids=lambda x: x.split()[0])
def test_agrees(name, arguments):
    check(name, arguments)


@pytest.mark.parametrize(("name", "arguments"), rows(LACKING))
def test_agrees_or_is_refused(name, arguments):
    try:
        check(name, arguments)
    except Untraceable as error:
        assert not error.fatal


def test_the_table_has_every_imitation_of_numpy():
    names = {x.removeprefix("numpy.") for x in (*ON_DATA, *ON_VALUES) if "numpy." in x}
    # Types of numbers, families of transforms, and what gives no numbers.
    others = r"(u?int|float|complex|bool|u?longlong).*|fft\.i?rfftn|nd(index|enumerate)"
    others += "|broadcast|errstate|vectorize|result_type|copyto"
    missing = names - {name for name, _ in rows(TABLE)}
    assert not [name for name in missing if not re.fullmatch(others, name)]
