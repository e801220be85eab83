"""The format in which this package's objects are pickled.

A pickle names one function, `load`, and gives it a version, a kind and named fields.
Classes can therefore move and change, as long as each kind can be rebuilt from its
fields. A field may be added if it has a default. Any other change needs a new version,
and a conversion in `load`.

Format 1 was Python's default, which names each class by its module and holds its
attributes. So the classes in `_FORMER_NAMES` must go on taking those attributes.
"""

import copyreg
import pickle
import pkgutil
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

VERSION = 2

# By name, so that any layer can import this module, and JAX is loaded only if needed.
_BUILDERS = {
    "class": "storage:_resolve",
    "tableau": "butcher:Tableau",
    "step": "equations.output:restore_interpolant",
    "delay steps": "equations.delay.solution:restore_trajectory",
    "delay solution": "equations.delay.solution:restore_solution",
    "diffrax solver": "hosts.diffrax.pickling:restore_solver",
    "diffrax state": "hosts.diffrax.pickling:restore_state",
}

# Python pickles a class or a function as its module and name. These are the modules
# that earlier releases have written, and where their contents are now.
_FORMER_NAMES: dict[str, dict[str, str]] = {
    "dde": {},
    "dde.ddeint": {"ddeint": "hosts.ddeint.solve:ddeint"},
    "dde.past": {"History": "equations.delay.history:History"},
    "dde.solution": {"DelaySolution": "equations.delay.solution:DelaySolution"},
    "dde.solve": {"solve_dde": "hosts.solve_dde.solve:solve_dde"},
    "diffrax.dde": {"solve_dde": "diffrax:solve_dde"},
    "diffrax.interpolation": {"StepInterpolation": "diffrax:HBVM.interpolation_cls"},
    "diffrax.solver": {
        "HBVM": "diffrax:HBVM",
        "State": "hosts.diffrax.pickling:FormerState",
    },
    "driver.host": {"StepInterpolant": "equations.output:StepInterpolant"},
    "driver.problem": {"Step": "equations.output:Step"},
    "engine.links": {"Links": "engine.partition:Partition"},
    "ivp": {},
    "ivp.solver": {"HBVM": "hosts.scipy.solver:HBVM"},
}

Reduced = tuple[Callable[..., Any], tuple]


def reduce(kind: str, **fields: Any) -> Reduced:
    """Return what ``__reduce__`` must, for an object with these fields."""
    return load, (VERSION, kind, fields)


def load(version: int, *contents: Any) -> Any:
    """Rebuild a pickled object. Pickles name this function, so it must never move.

    Parameters
    ----------
    version : int
        The format in which the object was stored.
    *contents
        In format 2, the kind of object and a dict of its fields.

    Returns
    -------
    object

    Raises
    ------
    pickle.UnpicklingError
        If a later release stored the object in a way that this one does not know.
    """
    advice = "Upgrade hbvm_adapters to load it."
    if version != VERSION:
        raise pickle.UnpicklingError(
            f"This object was stored in format {version!r}, but this release reads "
            f"formats up to {VERSION}. {advice}"
        )
    kind, fields = contents
    if kind not in _BUILDERS:
        raise pickle.UnpicklingError(
            f"This release does not know stored objects of the kind {kind!r}. {advice}"
        )
    return _resolve(_BUILDERS[kind])(**fields)


def by_public_name(base: type, name: str) -> Any:
    """Return a metaclass, whose first class is pickled as this public name.

    Python would store the module that defines the class, and that may move.
    """

    def reduce_class(cls: type) -> Reduced | str:
        derived = any(isinstance(parent, metaclass) for parent in cls.__bases__)
        return cls.__qualname__ if derived else reduce("class", name=name)

    metaclass = type("Public", (base,), {"__module__": __name__})
    copyreg.pickle(metaclass, reduce_class)
    return metaclass


def _resolve(name: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{name}")


class _FormerModule(ModuleType):
    """A module of an earlier release, which imports a name only when asked for it."""

    def __getattr__(self, name: str) -> Any:
        names = _FORMER_NAMES[self.__name__.partition(".")[2]]
        if name not in names:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return _resolve(names[name])


def provide_former_modules() -> None:
    """Let `pickle` import the modules that earlier releases have named."""
    for suffix in _FORMER_NAMES:
        name = f"{__package__}.{suffix}"
        sys.modules.setdefault(name, _FormerModule(name))
