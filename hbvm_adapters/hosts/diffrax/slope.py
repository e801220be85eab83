"""diffrax's terms as a traced function of a real vector.

diffrax traces a step several times, so a step's trace is worth keeping. But the terms
may read Python values that change between two calls. So they alone are traced at every
call, and the step's trace is kept for as long as theirs is the same.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from diffrax import AbstractTerm
from jax.extend.core import Literal, subjaxprs

from ...backends import Array, Scalar
from .flat import Layout

# Operations across a named axis of `vmap`, such as the mean of a mean-field model.
_COLLECTIVES = ("psum", "pmax", "pmin")


class Program:
    """A jaxpr, less the arrays that it closes over. Equal programs compute the same.

    Attributes
    ----------
    jaxpr : Jaxpr
    fixed : list of ndarray or None
        For each of its constants, the value if it is a known array of indices or
        truths, which is worth building into the code.
    couples_members : bool
    """

    def __init__(self, traced: Any, source: Any) -> None:
        self.jaxpr = traced.jaxpr
        self.fixed = [np.array(x) if _is_index(x) else None for x in traced.consts]
        equations = [x for jaxpr in _nested(self.jaxpr) for x in jaxpr.eqns]
        self.couples_members = any(
            x.primitive.name.startswith(_COLLECTIVES) or "axis_name" in x.params
            for x in equations
        )
        # The text omits the values of arrays.
        arrays = [x for x in self.fixed if x is not None]
        for equation in equations:
            arrays += [x.val for x in equation.invars if isinstance(x, Literal)]
            for value in jax.tree.leaves(equation.params):
                arrays += getattr(value, "consts", ())
        self._complete = all(map(_is_plain, arrays))
        values = [np.asarray(x).tobytes() for x in arrays] if self._complete else []
        self._key = str(self.jaxpr), tuple(x is None for x in self.fixed), *values
        # It omits custom derivatives too, so the Python objects must be equal.
        self._source = jax.tree.flatten(eqx.filter(source, eqx.is_array, inverse=True))

    def constants(self, given: list) -> list:
        """Return all the jaxpr's constants, given those that are not `fixed`."""
        others = iter(given)
        return [next(others) if x is None else x for x in self.fixed]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        if other is self:
            return True
        same = isinstance(other, Program) and self._key == other._key
        return same and self._complete and self._source == other._source


def _nested(jaxpr: Any) -> Iterator[Any]:
    yield jaxpr
    for inner in subjaxprs(jaxpr):
        yield from _nested(inner)


def _is_plain(x: Any) -> bool:
    """Tell whether NumPy can read a constant, as it cannot a tracer or a random key."""
    is_key = jax.dtypes.issubdtype(getattr(x, "dtype", float), jax.dtypes.extended)
    return not (isinstance(x, jax.core.Tracer) or is_key)


def _is_index(x: Any) -> bool:
    return _is_plain(x) and np.ndim(x) > 0 and x.dtype.kind in "bi"


class Slope(eqx.Module):
    """The terms' increment at a time and a state, under the leaves of a control."""

    arrays: list[Array]
    program: Program = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Array, control: list[Array]) -> Array:
        jaxpr, constants = self.program.jaxpr, self.program.constants(self.arrays)
        return jax.core.eval_jaxpr(jaxpr, constants, t, y, *control)[0]


def trace(
    terms: AbstractTerm, layout: Layout, args: Any, t: Scalar, y: Array, control: Any
) -> Slope:
    """Trace the terms, for arguments like `t`, `y` and `control`."""

    def increment(t: Scalar, y: Array, control: Any) -> Array:
        return layout.flatten(terms.vf_prod(t, layout.unflatten(y), args, control))

    traced = jax.make_jaxpr(increment)(t, y, control)
    program = Program(traced, (terms, args))
    pairs = zip(traced.consts, program.fixed, strict=True)
    return Slope([jax.numpy.asarray(x) for x, fixed in pairs if fixed is None], program)
