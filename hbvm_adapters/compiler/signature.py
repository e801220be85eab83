"""How the solver calls the user's function."""

import math
from typing import Any, NamedTuple

import numpy as np


class Signature(NamedTuple):
    """The arguments of ``function(t, *arrays)``, which returns `n` numbers.

    Attributes
    ----------
    n : int
    dtype : dtype
    shapes : tuple of tuple
        The leading shapes of the arrays, whose last axis has size `n`.
    vectorized : bool or "stages"
        Whether the arrays have one more axis, of length 1; with "stages", t too.
    delayed : bool
        Whether the two functions of `delayed.Readers` follow the arrays.
    """

    n: int
    dtype: np.dtype
    shapes: tuple[tuple[int, ...], ...]
    vectorized: bool | str
    delayed: bool = False

    @property
    def is_complex(self) -> bool:
        """Whether each entry takes two rows of the real state."""
        return self.dtype.kind == "c"

    @property
    def rows(self) -> int:
        """The number of real entries in all the arrays."""
        return sum(map(math.prod, self.shapes)) * self.n * (1 + self.is_complex)

    def arrays(self, entries: Any) -> list:
        """Cut the entries of all the arrays, along one axis, into those arrays."""
        arrays, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape) * self.n
            full = (*shape, self.n, 1) if self.vectorized else (*shape, self.n)
            arrays.append(entries[start:end].reshape(full))
            start = end
        return arrays
