"""What the functions of Python, NumPy and SciPy do to stand-ins.

Each module adds its functions to `registry`, by their public names. A pure function
whose arguments do not depend on the state needs no entry: it is simply called.
"""

from . import (  # noqa: F401
    arrays,
    builtin,
    elementwise,
    iterators,
    linalg,
    linear,
    reductions,
    scalars,
    shapes,
    standard,
    tables,
)
from .dispatch import call_function, call_method, call_slot, imitates, is_pure
from .mapping import map_entries, vectorized

__all__ = [
    "call_function", "call_method", "call_slot", "imitates", "is_pure", "map_entries",
    "vectorized",
]  # fmt: skip
