"""Linear maps: Fourier transforms by butterflies, and others by their matrices."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arithmetic.products import matmul, sparse_product
from ..arithmetic.real import fail_where
from ..arithmetic.traced import COMPLEX, FLOAT, Data, Traced, cast, joined, typed
from ..arithmetic.ufuncs import add, multiply, really, subtract, ufunc
from ..objects.values import is_traced
from ..refusals import Refusal
from .reductions import squared_norm
from .registry import ON_DATA, on_data, traced

# Finding a matrix takes one call for each column: up to a second at this size.
_MOST_COLUMNS = 4096
# A prime factor takes a dense product, which beyond this is slower than NumPy.
_LARGEST_RADIX = 256


def _roots(powers: np.ndarray, n: int, sign: int) -> np.ndarray:
    """Return powers of the nth root of unity, with the exact ones exact."""
    quarters, rest = np.divmod(4 * (powers % n), n)
    turned = np.exp(0.5j * np.pi * rest / n) * np.array([1, 1j, -1, -1j])[quarters]
    return turned if sign > 0 else turned.conj()


def _butterflies(x: Traced, sign: int) -> Traced:
    """Transform along the last axis, by Cooley and Tukey's decimation in time."""
    *batch, n = x.shape
    if n == 1:
        return x
    radix = next(factor for factor in range(2, n + 1) if not n % factor)
    if radix > _LARGEST_RADIX:
        raise Refusal(f"A transform is not compiled for the large prime {radix}.")
    parts = x.moved(lambda r: np.swapaxes(r.reshape(*batch, -1, radix), -1, -2))
    parts, digits = _butterflies(parts, sign), np.arange(radix)
    twiddles = _roots(digits[:, None] * np.arange(n // radix), n, sign)
    if radix > 2:
        mixed = matmul(
            _roots(digits[:, None] * digits, radix, sign), multiply(parts, twiddles)
        )
        return mixed.moved(lambda refs: refs.reshape(*batch, n))
    even, odd = parts[..., 0, :], parts[..., 1, :]
    odd = multiply(odd, twiddles[1]) if n > 2 else odd
    return joined(
        partial(np.concatenate, axis=-1), [add(even, odd), subtract(even, odd)]
    )


def _resized(x: Traced, length: int) -> Traced:
    padding = [(0, 0)] * (x.ndim - 1) + [(0, max(length - x.shape[-1], 0))]
    return x.moved(lambda refs: np.pad(refs, padding)[..., :length])


def _fourier(
    name: str, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Traced:
    x, sign = traced(a), 1 if name.startswith("i") else -1
    if x.dtype.char in "fF" or (name == "rfft" and x.im is not None):
        raise Refusal("Fourier transforms are compiled only in double precision.")
    x = cast(x, COMPLEX).moved(lambda refs: np.moveaxis(refs, axis, -1))
    if name == "irfft":
        n = 2 * (x.shape[-1] - 1) if n is None else n
        half = _resized(x, n // 2 + 1)
        mirror = ufunc("conjugate", half[..., (n - 1) // 2 : 0 : -1])
        x = joined(partial(np.concatenate, axis=-1), [half, mirror])
    n = x.shape[-1] if n is None else n
    x = _butterflies(_resized(x, n), sign)
    x = (
        typed(x.re)
        if name == "irfft"
        else x[..., : n // 2 + 1]
        if name == "rfft"
        else x
    )
    power = {"backward": sign > 0, "forward": sign < 0, "ortho": 0.5}[
        norm or "backward"
    ]
    if power:
        re, *im = (multiply(typed(part), 1 / n**power).re for part in x.parts)
        x = Traced(re, im[0] if im else None, x.dtype)
    return x.moved(lambda refs: np.moveaxis(refs, -1, axis))


def _along_axes(
    name: str, default: Any, a: Any, s: Any = None, axes: Any = None, norm: Any = None
) -> Traced:
    x = traced(a)
    if axes is None:
        axes = default or range(-(x.ndim if s is None else len(s)), 0)
    *first, last = zip([None] * len(axes) if s is None else s, axes, strict=True)
    steps = [(name, *last), *((name.replace("r", ""), *step) for step in first)]
    for kind, n, axis in reversed(steps) if name == "irfft" else steps:
        x = _fourier(kind, x, n, axis, norm)
    return x


for _module in ("numpy.fft", "scipy.fft", "scipy.fftpack"):
    # The real transforms of `fftpack` have another layout, and are found as matrices.
    for _name in ("fft", "ifft", "rfft", "irfft")[: 2 if "pack" in _module else 4]:
        ON_DATA[f"{_module}.{_name}"] = partial(_fourier, _name)
        ON_DATA[f"{_module}.{_name}2"] = partial(_along_axes, _name, (-2, -1))
        ON_DATA[f"{_module}.{_name}n"] = partial(_along_axes, _name, None)


def _probed(name: str, positions: tuple[int, ...], *args: Any, **options: Any) -> Data:
    """Apply a function that is linear in each argument at `positions`, as a matrix."""
    import scipy.sparse

    module, _, short = name.rpartition(".")
    function: Callable = getattr(importlib.import_module(module), short)
    position, *others = (
        i for i, x in enumerate((*args, list(options.values()))) if is_traced(x)
    )
    if others or position not in positions or position == len(args):
        raise Refusal(f"`{short}` is compiled only where it is linear in the state.")
    x = traced(args[position])
    if x.size > _MOST_COLUMNS or x.dtype != FLOAT:
        raise Refusal(f"`{short}` is compiled for up to {_MOST_COLUMNS} doubles.")

    def image(column: int) -> np.ndarray:
        unit = (np.arange(x.size) == column).astype(float).reshape(x.shape)
        return np.asarray(
            really(function, *args[:position], unit, *args[position + 1 :], **options)
        )

    origin = image(-1)
    if origin.any():
        raise Refusal(f"`{short}` is compiled only where it is linear in the state.")
    rows, values = [], []
    for column in map(np.ravel, map(image, range(x.size))):
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    entries = np.concatenate(values), np.concatenate(rows), starts
    matrix = scipy.sparse.csc_array(entries, shape=(origin.size, x.size))
    if module == "scipy.linalg":
        fail_where(~x.re.is_finite())
    return sparse_product(matrix, x.moved(np.ravel)).moved(
        lambda r: r.reshape(origin.shape)
    )


_LINEAR = {
    ("scipy.ndimage", (0,)): "laplace convolve convolve1d correlate correlate1d "
    "gaussian_filter gaussian_filter1d uniform_filter uniform_filter1d",
    ("scipy.signal", (0, 1)): "convolve convolve2d correlate correlate2d fftconvolve",
    ("scipy.fftpack", (0,)): "diff hilbert rfft irfft dct idct dst idst",
    ("scipy.fft", (0,)): "dct idct dst idst dctn idctn dstn idstn",
    ("scipy.integrate", (0,)): "simpson cumulative_trapezoid",
    ("scipy.linalg", (1,)): "solve_triangular lu_solve cho_solve solveh_banded",
    ("scipy.linalg", (2,)): "solve_banded",
    ("scipy.sparse.linalg", (1,)): "spsolve",
}
for (_module, _positions), _names in _LINEAR.items():
    for _name in _names.split():
        ON_DATA[f"{_module}.{_name}"] = partial(
            _probed, f"{_module}.{_name}", _positions
        )


@on_data("numpy")
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Data:
    import scipy.sparse

    bins = np.asarray(x)
    shape = max(bins.max() + 1, minlength), len(bins)
    matrix = scipy.sparse.csr_array(
        (np.ones(len(bins)), (bins, range(len(bins)))), shape
    )
    return sparse_product(matrix, traced(weights))


@on_data("scipy.spatial.distance")
def _cdist(a: Any, b: Any) -> Data:
    return ufunc(
        "sqrt", squared_norm(subtract(traced(a)[:, None], traced(b)), -1, False)
    )


@on_data("scipy.spatial.distance")
def _pdist(points: Any) -> Data:
    return _cdist(points, points)[np.triu_indices(traced(points).shape[0], 1)]


@on_data("scipy.spatial.distance")
def _euclidean(u: Any, v: Any) -> Data:
    gap = subtract(traced(u), traced(v))
    fail_where(~gap.re.is_finite())
    return ufunc("sqrt", squared_norm(gap, None, False))
