"""A finished step, and its polynomial as SciPy's dense output."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DenseOutput

from .. import storage
from ..backends import Array, numpy_ops
from ..backends.native import machine
from ..engine import polynomial
from .function import user_view


class Step(NamedTuple):
    """An accepted step; the fields are those of `Span`."""

    t: float
    t_low: float
    end: float
    h: float
    y: Array
    y_end: Array
    gamma: Array

    def states(self, t: Array) -> Array:
        """Evaluate the polynomial at the times `t`, with shape (n, m)."""
        ends = self.y, self.y_end, self.gamma, self.t, self.end
        return polynomial.interpolant(numpy_ops, *ends)(t)


@lru_cache(maxsize=64)
def _evaluator(s: int, processor: Any) -> Any:
    from ..backends.native.columnwise import Columnwise

    try:
        return Columnwise(polynomial.interpolant, (None, None, s), 2, "interpolant")
    except machine.Unavailable:
        return None


def piecewise_states(
    steps: tuple[Array, ...], starts: Array, times: Array, compiled: bool
) -> Array:
    """Return the states (m, n) at `times`, of which step i has those from `starts[i]`.

    `steps` holds the arguments of `polynomial.interpolant`, with a row for each step.
    """
    if compiled and (evaluate := _evaluator(steps[2].shape[2], machine.processor())):
        return evaluate.piecewise(steps[:3], steps[3:], starts, times)
    parts = zip(zip(*steps, strict=True), np.split(times, starts[1:-1]), strict=True)
    return np.hstack([polynomial.interpolant(numpy_ops, *x)(t) for x, t in parts]).T


class StepInterpolant(DenseOutput):
    """The polynomial of one step, in the user's dtype.

    A run that was `compiled` has its output evaluated as machine code too.
    """

    # Stored results of format 1 lack this attribute.
    _compiled = False

    def __init__(self, step: Step, dtype: np.dtype, compiled: bool = False) -> None:
        super().__init__(step.t, step.end)
        self._step, self._dtype, self._compiled = step, dtype, compiled

    def _call_impl(self, t: Array) -> Array:
        times = np.ascontiguousarray(t, float)
        start, _, end, _, y, y_end, gamma = self._step
        evaluate = self._compiled and _evaluator(gamma.shape[1], machine.processor())
        if evaluate and times.size:
            states = evaluate((y, y_end, gamma), (start, end), times)
        else:
            states = self._step.states(times)
        states = user_view(states, self._dtype)
        return states if t.ndim else states[:, 0]

    def __reduce__(self) -> storage.Reduced:
        fields = self._step._asdict()
        return storage.reduce(
            "step", dtype=self._dtype.str, compiled=self._compiled, **fields
        )


def restore_interpolant(
    dtype: str, compiled: bool = False, **step: Any
) -> StepInterpolant:
    """Rebuild a stored interpolant."""
    for name in ("y", "y_end", "gamma"):
        step[name] = np.ascontiguousarray(step[name], float)
    return StepInterpolant(
        Step(**step), np.dtype(dtype), compiled and machine.is_available()
    )
