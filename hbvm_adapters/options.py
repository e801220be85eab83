"""The options that the front ends share, and their checks."""

import math
import operator
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .backends import Array
from .engine.control import default_degree
from .engine.method import Method, make_method
from .engine.quadrature import Quadrature, amplification, order

MAX_S = 64
MAX_K = 256
FIXED_DEGREE = 8
# Two vectors of lanes. Fewer coefficients or more take more evaluations to round-off.
ROUND_OFF_DEGREE = 16
ITERATIONS = ("auto", "fixed_point", "newton", "blended")

_SMALLEST_RTOL = 100 * np.finfo(float).eps
_LARGEST_AMPLIFICATION = 1e3
_LIBRARIES = ("hbvm_adapters", "scipy.")

Delay = float | Callable[[float, Array], float]


class Scheme(NamedTuple):
    """A checked choice of method. `k` is None where the solver is to choose it."""

    k: int | None
    s: int
    quadrature: Quadrature

    @property
    def fewest_nodes(self) -> int:
        """The smallest k at which the rule has order 2s."""
        return self.s + (self.quadrature == "lobatto")

    def compiled_nodes(self, conserve: bool) -> int:
        """Choose a k for code that cannot change it; SIMD likes multiples of 4."""
        if conserve:
            return 4 * math.ceil(max(self.s + 6, 1.5 * self.s) / 4)
        return self.fewest_nodes + 2

    def compiled_method(self, conserve: bool, damped: bool) -> Method:
        """Build the method for code that cannot change it."""
        return self.method(self.compiled_nodes(conserve), damped)

    def method(self, k: int, damped: bool = False) -> Method:
        """Build the method, with `k` nodes unless the user chose their number."""
        if damped and self.k is None and self.quadrature == "gauss":
            # A node at the end makes stiff components exact.
            return make_method(self.s, self.s, "radau", True)
        return make_method(self.k or k, self.s, self.quadrature, damped)


def check_scheme(k: Any, s: Any, quadrature: Any, default_s: int) -> Scheme:
    """Check `k`, `s` and `quadrature`, and fill in `s`."""
    k = None if k is None else check_count("k", k, MAX_K)
    s = None if s is None else check_count("s", s, MAX_S)
    quadrature = _check_quadrature(quadrature)
    if not isinstance(quadrature, str):
        if k not in (None, len(quadrature)):
            raise ValueError(
                f"`k` must be the number of nodes in `quadrature`, "
                f"{len(quadrature)}, or None; got {k}."
            )
        k = len(quadrature)
    if k is None:
        return Scheme(None, s or default_s, quadrature)
    reached = order(quadrature, k)
    s = s or max(1, min(default_s, reached // 2))
    if reached >= 2 * s:
        return Scheme(k, s, quadrature)
    if isinstance(quadrature, str):
        least = "s" if quadrature == "gauss" else "s + 1"
        raise ValueError(
            f"`k` must be at least {least} with {quadrature.title()} nodes; "
            f"got k={k} and s={s}."
        )
    raise ValueError(
        f"`quadrature` must have order at least 2s = {2 * s}; the rule on these nodes "
        f"has order {reached}. Lower `s`, or give more nodes or more digits."
    )


def check_count(name: str, value: Any, most: float = math.inf) -> int:
    """Check a positive integer."""
    allowed = (
        "a positive integer" if most == math.inf else f"an integer from 1 to {most}"
    )
    message = f"`{name}` must be {allowed}; got {value!r}."
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(message)
    if not 1 <= operator.index(value) <= most:
        raise ValueError(message)
    return operator.index(value)


def check_choice(name: str, value: Any, choices: tuple) -> Any:
    """Check that `value` is one of a few strings or booleans."""
    if isinstance(value, str | int | np.bool_) and value in choices:
        return choices[choices.index(value)]
    allowed = ", ".join(map(repr, choices))
    raise ValueError(f"`{name}` must be one of {allowed}; got {value!r}.")


def check_length(name: str, value: Any, finite: bool = True) -> float:
    """Check a positive length of time."""
    allowed = "a positive, finite number" if finite else "a positive number"
    message = f"`{name}` must be {allowed}; got {value!r}."
    array = np.asarray(value)
    if array.ndim != 0 or array.dtype.kind not in "iuf":
        raise TypeError(message)
    if not array > 0 or (finite and array == math.inf):
        raise ValueError(message)
    return float(array)


def check_reals(name: str, value: Any, allowed: str) -> Array:
    """Convert to a new array of floats."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be {allowed}; got {value!r}.")
    return array.astype(float)


def check_span(t_span: Any) -> tuple[float, float]:
    """Check the span of a delay equation."""
    allowed = "a start and an end that is not before it"
    span = check_reals("t_span", t_span, allowed)
    if span.shape != (2,) or not (np.isfinite(span[0]) and span[0] <= span[1]):
        raise ValueError(f"`t_span` must be {allowed}; got {t_span!r}.")
    return float(span[0]), float(span[1])


def check_delays(
    delays: Any, functions: bool = True, name: str = "delays"
) -> list[Delay]:
    """Check a delay or a sequence of them."""
    allowed = (
        "finite numbers that are not negative" + functions * ", or functions (t, y)"
    )
    single = callable(delays) or not np.iterable(delays)
    checked: list[Delay] = []
    for i, delay in enumerate([delays] if single else delays):
        if isinstance(delay, float) and 0 <= delay < np.inf:
            checked.append(float(delay))
            continue
        message = f"`{name}` must be {allowed}; {name}[{i}] is {delay!r}."
        if callable(delay) and functions:
            checked.append(delay)
        elif np.ndim(delay) != 0 or np.asarray(delay).dtype.kind not in "iuf":
            raise TypeError(message)
        elif not 0 <= delay < np.inf:
            raise ValueError(message)
        else:
            checked.append(float(delay))
    return checked


def check_tolerance(name: str, value: Any, n: int) -> Array:
    """Check a tolerance, and broadcast it to shape (n,)."""
    allowed = f"a number or an array of shape ({n},), and not negative"
    array = check_reals(name, value, allowed)
    if array.shape not in ((), (n,)) or not (array >= 0).all():
        raise ValueError(f"`{name}` must be {allowed}; got {value!r}.")
    return np.full(n, array)


def _check_rtol(value: Any, n: int) -> Array:
    rtol = check_tolerance("rtol", value, n)
    if (rtol == math.inf).any():
        raise ValueError("`rtol` must be finite.")
    if (rtol < _SMALLEST_RTOL).any():
        warn(f"`rtol` is too small for double precision; using {_SMALLEST_RTOL:.3g}.")
    return np.maximum(rtol, _SMALLEST_RTOL)


def _check_quadrature(quadrature: Any) -> Quadrature:
    allowed = f'"gauss", "lobatto" or up to {MAX_K} distinct nodes in [0, 1]'
    message = f"`quadrature` must be {allowed}; got {quadrature!r}."
    if isinstance(quadrature, str):
        if quadrature == "gauss":
            return "gauss"
        if quadrature == "lobatto":
            return "lobatto"
        raise ValueError(message)
    nodes = check_reals("quadrature", quadrature, allowed)
    if not (
        nodes.ndim == 1
        and 1 <= nodes.size <= MAX_K
        and ((nodes >= 0) & (nodes <= 1)).all()
        and np.unique(nodes).size == nodes.size
    ):
        raise ValueError(message)
    result = tuple(nodes.tolist())
    if not amplification(result) <= _LARGEST_AMPLIFICATION:
        raise ValueError(
            "The nodes in `quadrature` give huge weights of both signs, which would "
            "magnify rounding errors. Use fewer, or cluster them towards 0 and 1."
        )
    return result


@dataclass(frozen=True)
class Options:
    """The checked options of a NumPy front end, for a real state.

    `nodes` is the k to start with. With `round_off`, the whole solution is to be exact
    to that, and not only its energy.
    """

    scheme: Scheme
    nodes: int
    round_off: bool
    fixed_step: float | None
    iteration: str
    conserve: bool
    damping: bool | str
    rtol: Array
    atol: Array
    first_step: float | None
    max_step: float
    limit_phase: bool
    jit: bool | str
    progress: bool
    verbose: bool


def check_options(
    y0: Array,
    delayed: bool = False,
    /,
    *,
    k: Any = None,
    s: Any = None,
    quadrature: Any = "gauss",
    fixed_step: Any = None,
    iteration: Any = "auto",
    conserve: Any = None,
    damping: Any = "auto",
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    first_step: Any = None,
    max_step: Any = math.inf,
    jit: Any = "auto",
    progress: Any = False,
    verbose: Any = False,
    **extraneous: Any,
) -> Options:
    """Check the options for the state `y0`, and warn of those that have no effect."""
    rtol, atol = _check_rtol(rtol, y0.size), check_tolerance("atol", atol, y0.size)
    max_step = check_length("max_step", max_step, finite=False)
    if first_step is not None:
        first_step = check_length("first_step", first_step)
    if conserve is None:
        conserve = not delayed or fixed_step is not None
    conserve = check_choice("conserve", conserve, (True, False))
    jit = check_choice("jit", jit, ("auto", True, False))
    if fixed_step is not None:
        fixed_step = check_length("fixed_step", fixed_step)
        if fixed_step > max_step:
            raise ValueError(
                f"`fixed_step`, {fixed_step}, must not exceed `max_step`, {max_step}."
            )
        if first_step is not None:
            extraneous["first_step"] = first_step
    damping = check_choice("damping", damping, ("auto", True, False))
    exact = conserve and damping is not True
    # Delayed values come from within the steps, where the order is lower.
    by_default = not (delayed or fixed_step) and k is None and s is None
    round_off = exact and by_default and isinstance(quadrature, str)
    degree = FIXED_DEGREE if fixed_step else default_degree(rtol.min(initial=1), exact)
    scheme = check_scheme(k, s, quadrature, ROUND_OFF_DEGREE if round_off else degree)
    # Once the quadrature needs that many nodes, the full degree costs no more.
    nodes = scheme.fewest_nodes if by_default else scheme.compiled_nodes(conserve)
    if damping == "auto" and (fixed_step or scheme.k or s):
        damping = False
    if extraneous:
        names = ", ".join(f"`{name}`" for name in extraneous)
        warn(f"The following arguments have no effect for a chosen solver: {names}.")
    parts = 2 if np.iscomplexobj(y0) else 1
    return Options(
        scheme=scheme,
        nodes=scheme.k or nodes,
        round_off=round_off,
        fixed_step=fixed_step,
        iteration=check_choice("iteration", iteration, ITERATIONS),
        conserve=conserve,
        damping=damping,
        rtol=rtol.repeat(parts),
        atol=atol.repeat(parts),
        first_step=first_step,
        max_step=max_step,
        limit_phase=s is None and scheme.s >= 4,
        jit=jit,
        progress=check_choice("progress", progress, (False, True)),
        verbose=check_choice("verbose", verbose, (False, True)),
    )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep in this package or its hosts we are."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
