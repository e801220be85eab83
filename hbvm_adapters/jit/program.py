"""A traced function split into its structure, which is compiled, and its numbers.

The user's function is traced anew on every call, so no value can go stale. Calls whose
structure is equal share the compiled code.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from ..backends import Array

Numbers = tuple[Array, list[Array]]
"""A program's scalars in one vector, and its constant arrays."""


class Program:
    """The structure of a traced function. It is hashable, and holds no numbers."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr = jaxpr
        self._key = _describe_jaxpr(jaxpr, hoist=True)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __deepcopy__(self, memo: dict) -> "Program":
        return self

    def __call__(self, numbers: Numbers, *args: Array) -> Array:
        scalars, arrays = numbers
        jaxpr, hoisted = self._open
        values = [
            jnp.asarray(scalars[i], var.aval.dtype) for i, var in enumerate(hoisted)
        ]
        return jaxpr_as_fun(jaxpr)(*arrays, *values, *args)[0]

    @cached_property
    def _open(self) -> tuple[ClosedJaxpr, list[Any]]:
        """The function with all its numbers as leading arguments."""
        hoisted: list[Any] = []

        def lift(atom: Any) -> Any:
            if not _is_number(atom):
                return atom
            hoisted.append(Var(atom.aval))
            return hoisted[-1]

        old = self._jaxpr
        eqns = [
            eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in old.eqns
        ]
        outvars = [lift(atom) for atom in old.outvars]
        invars = [*old.constvars, *hoisted, *old.invars]
        info = old.debug_info.with_unknown_names()
        return ClosedJaxpr(
            Jaxpr([], invars, outvars, eqns, old.effects, info), []
        ), hoisted


def split(closed: ClosedJaxpr) -> tuple[Program, Numbers]:
    """Separate the structure of a traced function from its numbers."""
    jaxpr = closed.jaxpr
    atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars] + list(jaxpr.outvars)
    scalars = np.array([float(atom.val) for atom in atoms if _is_number(atom)])
    return Program(jaxpr), (scalars, [np.array(array) for array in closed.consts])


def _is_number(atom: Any) -> bool:
    aval = atom.aval
    return isinstance(atom, Literal) and not aval.shape and aval.dtype.kind == "f"


def _describe_jaxpr(jaxpr: Jaxpr, hoist: bool = False) -> Hashable:
    numbering: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return numbering.setdefault(atom, len(numbering)), atom.aval
        return atom.aval, None if hoist and _is_number(atom) else np.asarray(
            atom.val
        ).tobytes()

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            _describe_params(eqn),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _describe_params(eqn: Any) -> Hashable:
    # A custom derivative is a new object in every trace, and affects only Jacobians.
    if eqn.primitive.name == "custom_jvp_call":
        return _describe(eqn.params["call_jaxpr"])
    return tuple((key, _describe(value)) for key, value in eqn.params.items())


def _describe(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        constants = tuple(np.asarray(c).tobytes() for c in getattr(value, "consts", ()))
        return _describe_jaxpr(
            value.jaxpr if isinstance(value, ClosedJaxpr) else value
        ), constants
    if isinstance(value, list | tuple):
        return tuple(map(_describe, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the code is compiled again
    return value
