"""How the diffrax solver, its state and its dense output are stored; see `storage`."""

import copyreg
from typing import Any

from ... import storage
from ...engine.partition import Partition
from .interpolation import StepInterpolation
from .solver import HBVM, LATER_SETTINGS
from .step import State

_SETTINGS = ("k", "s", "quadrature", "iteration", "conserve", "damping")


def register() -> None:
    """Keep the names of internal modules out of pickles."""
    # Unlike `__reduce__`, this leaves a user's subclass its own type and fields.
    copyreg.pickle(HBVM, _reduce_solver)
    copyreg.pickle(State, _reduce_state)
    # A class is pickled by name, and diffrax's dense output holds the second of these.
    HBVM.__module__ = StepInterpolation.__module__ = "hbvm_adapters.diffrax"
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
    fields = state._asdict()
    # The format has its own names for two of the fields.
    fields["links"], fields["phase"] = (
        fields.pop("partition")._asdict(),
        fields.pop("dither"),
    )
    return storage.reduce("diffrax state", **fields)


def restore_state(links: dict[str, Any], phase: Any, **fields: Any) -> State:
    """Rebuild a stored ``solver_state``."""
    return State(partition=Partition(**links), dither=phase, **fields)
