"""diffrax's terms as a traced function of a real vector.

diffrax traces a step several times, so a step's trace is worth keeping. But the terms
may read Python values that change between two calls. So they alone are traced at every
call, and the step's trace is kept for as long as theirs is the same.
"""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from diffrax import AbstractTerm

from ...backends import Array, Scalar
from .flat import Layout

# The head of a printed jaxpr that has constants. Their values are not printed.
_WITH_CONSTANTS = re.compile(r"\{ lambda [^;]")
# Operations across a named axis of `vmap`, such as the mean of a mean-field model.
_COLLECTIVE = re.compile(r"\b(psum\w*|pmax|pmin)\[|\baxis_name=")


class _Program:
    """A traced function, less its arrays. Equal programs compute the same."""

    def __init__(self, traced: Callable, source: Any) -> None:
        leaves, self._structure = jax.tree.flatten(traced)
        self._leaves = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        self._text = "\n".join(map(str, self._leaves))
        self.couples_members = bool(_COLLECTIVE.search(self._text))
        # Only the outermost constants are among the arrays.
        self._complete = len(_WITH_CONSTANTS.findall(self._text)) <= (
            None in self._leaves
        )
        # The text omits custom derivatives, so the Python objects must be equal too.
        self._source = jax.tree.flatten(eqx.filter(source, eqx.is_array, inverse=True))

    def filled(self, arrays: list[Array]) -> Callable:
        """Return the function, given its arrays."""
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in self._leaves]
        return jax.tree.unflatten(self._structure, leaves)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: Any) -> bool:
        if other is self:
            return True
        same = isinstance(other, _Program) and self._text == other._text
        return same and self._complete and self._source == other._source


class Slope(eqx.Module):
    """The terms' increment at a time and a state, under a control."""

    arrays: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Array, control: Any) -> Array:
        return self.program.filled(self.arrays)(t, y, control)


def trace(
    terms: AbstractTerm, layout: Layout, args: Any, t: Scalar, y: Array, control: Any
) -> Slope:
    """Trace the terms, for arguments like `t`, `y` and `control`."""

    def increment(t: Scalar, y: Array, control: Any) -> Array:
        return layout.flatten(terms.vf_prod(t, layout.unflatten(y), args, control))

    traced = eqx.filter_closure_convert(increment, t, y, control)
    arrays = [leaf for leaf in jax.tree.leaves(traced) if eqx.is_array(leaf)]
    return Slope(arrays, _Program(traced, (terms, args)))
