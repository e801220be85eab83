"""How the diffrax solver, its state and its dense output are stored; see `storage`."""

import copyreg
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import storage
from ...engine.partition import Partition
from ...engine.single import Memory
from .interpolation import StepInterpolation
from .solver import HBVM, LATER_SETTINGS
from .state import State, packed

_SETTINGS = ("k", "s", "quadrature", "iteration", "conserve", "damping")
# The fields of a stored state, in the order of format 1, which may lack the last three.
_FIELDS = ["h", "gamma", "profile", "error", "y_low", "phase", "links", "stiff"]
_FIELDS += ["replayed", "damped", "failed", "mark"]


def register() -> None:
    """Keep the names of internal modules out of pickles."""
    # Unlike `__reduce__`, this leaves a user's subclass its own type and fields.
    copyreg.pickle(HBVM, _reduce_solver)
    copyreg.pickle(State, _reduce_state)
    # A class is pickled by name, and diffrax's dense output holds this one.
    StepInterpolation.__module__ = "hbvm_adapters.diffrax"
    StepInterpolation.__qualname__ = "HBVM.interpolation_cls"


def _reduce_solver(solver: HBVM) -> storage.Reduced:
    settings = {name: getattr(solver, name) for name in (*_SETTINGS, *LATER_SETTINGS)}
    return storage.reduce("diffrax solver", **settings)


def restore_solver(**settings: Any) -> HBVM:
    """Rebuild a stored solver."""
    # Not through the constructor: damping chooses a rule that it has no name for.
    solver = object.__new__(HBVM)
    solver.__setstate__(settings)
    return solver


def _reduce_state(state: State) -> storage.Reduced:
    memory = state.memory
    # The format has its own names for two of the fields.
    fields = memory._asdict() | {"replayed": state.replayed, "mark": state.mark}
    fields |= {"phase": memory.dither, "links": memory.partition._asdict()}
    return storage.reduce("diffrax state", **{name: fields[name] for name in _FIELDS})


def restore_state(
    links: dict[str, Any], phase: Any, replayed: Any, mark: Any = None, **fields: Any
) -> State:
    """Rebuild a stored ``solver_state``."""
    *batch, _, s = fields["gamma"].shape
    mark = jnp.asarray(np.tile([1.0, 0.0], (*batch, 1)) if mark is None else mark)
    fields |= {"t": mark[..., 1], "dither": phase, "partition": Partition(**links)}
    memory = Memory._make(fields.get(name, 0) for name in Memory._fields)
    return State(packed(memory), replayed, mark, s)


class FormerState:
    """What format 1 calls to rebuild a ``solver_state``, which was a named tuple."""

    def __new__(cls, *values: Any) -> Any:
        fields = dict(zip(_FIELDS, values, strict=False))
        return restore_state(**fields | {"links": fields["links"]._asdict()})
