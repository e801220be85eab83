"""A step's polynomial as one of SciPy's interpolants."""

import numpy as np
from scipy.integrate import DenseOutput

from ..backends import Array
from .function import user_view
from .problem import Step


class StepInterpolant(DenseOutput):
    """The polynomial of one step, in the user's dtype."""

    def __init__(self, step: Step, dtype: np.dtype) -> None:
        super().__init__(step.t, step.end)
        self._step, self._dtype = step, dtype

    def _call_impl(self, t: Array) -> Array:
        states = user_view(self._step.states(t.astype(float).reshape(-1)), self._dtype)
        return states if t.ndim else states[:, 0]
