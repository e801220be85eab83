"""Closing in on a change of sign between two points.

This is Chandrupatla's method (Advances in Engineering Software 28, 1997): inverse
quadratic interpolation where that is monotonic, and otherwise bisection. So it serves a
function that jumps as well as a smooth one.
"""

from collections.abc import Callable
from math import inf
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar

_EPS = float(np.finfo(float).eps)


class End(NamedTuple):
    """A point, the function's `value` there, and anything `more` that it has given."""

    at: Scalar
    value: Scalar
    more: Any = 0.0


class _Bracket(NamedTuple):
    """The `new` point and an `old` one across the root, with their values.

    `more` belongs to the one that is not positive. The next point is at `fraction` of
    the way from the new to the old.
    """

    new: Scalar
    old: Scalar
    at_new: Scalar
    at_old: Scalar
    more: Any
    fraction: Scalar


def narrow(
    ops: Backend,
    function: Callable[[Scalar], End],
    inside: End,
    outside: End,
    resolution: Scalar,
) -> tuple[Scalar, End]:
    """Bring two points to within `resolution` and rounding, or find a value of 0.

    The function is positive `inside`, and not `outside`. Returns the last such points.
    """
    select = ops.select

    def ratio(a: Scalar, b: Scalar) -> Scalar:
        return a / select(b == 0, inf, b)

    def tolerance(x: _Bracket) -> Scalar:
        return resolution + _EPS * ops.minimum(abs(x.new), abs(x.old))

    def step(x: _Bracket) -> _Bracket:
        inset = ops.minimum(0.6 * tolerance(x) / abs(x.old - x.new), 0.5)
        fraction = ops.minimum(ops.maximum(x.fraction, inset), 1 - inset)
        a, fa, more = function(x.new + fraction * (x.old - x.new))
        same = (fa > 0) == (x.at_new > 0)
        b, fb = select(same, x.old, x.new), select(same, x.at_old, x.at_new)
        c, fc = select(same, x.new, x.old), select(same, x.at_new, x.at_old)
        xi, phi = ratio(a - b, c - b), ratio(fa - fb, fc - fb)
        monotonic = (phi * phi < xi) & ((1 - phi) * (1 - phi) < 1 - xi)
        quadratic = ratio(fa, fb - fa) * ratio(fc, fb - fc)
        quadratic += ratio(c - a, b - a) * ratio(fa, fc - fa) * ratio(fb, fc - fb)
        more = select(fa > 0, x.more, more)
        return _Bracket(a, b, fa, fb, more, select(monotonic, quadratic, 0.5))

    (low, first, _), (high, last, more) = inside, outside
    x = ops.loop(
        lambda x: (abs(x.old - x.new) > tolerance(x)) & (x.at_new != 0),
        step,
        _Bracket(low, high, first, last, more, ratio(first, first - last)),
    )
    inner = x.at_new > 0
    end = End(select(inner, x.old, x.new), select(inner, x.at_old, x.at_new), x.more)
    return select(inner, x.new, x.old), end


def _while_any(proceed: Callable[[Any], Array], body: Callable, x: Any) -> Any:
    while proceed(x).any():
        x = body(x)
    return x


many_at_once: Any = SimpleNamespace(
    select=np.where, minimum=np.minimum, maximum=np.maximum, loop=_while_any
)
"""The back end with which `narrow` takes NumPy's vectors of points."""
