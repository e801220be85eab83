"""An ordinary differential equation, as a stepper sees it."""

import numpy as np

from ..backends import Array
from ..driver.function import Slopes
from ..driver.jacobian import Jacobian
from ..driver.problem import Linearization, Problem, Span
from ..engine.solve import Field


class OrdinaryProblem(Problem):
    """The equation ``y' = fun(t, y)``."""

    def __init__(self, slopes: Slopes, jacobian: Jacobian, dtype: np.dtype) -> None:
        self.slopes, self.jacobian, self._dtype = slopes, jacobian, dtype

    def field(self, span: Span, nodes: Array) -> Field:
        times, h, slopes = span.times(nodes), span.h, self.slopes
        return lambda states, gamma: slopes(times, states) * h

    def linearize(
        self, span: Span, c: float, y: Array, gamma: Array, typical: Array
    ) -> Linearization:
        t = span.times(c).item()

        def slopes(states: Array) -> Array:
            return self.slopes(np.full(states.shape[1], t), states)

        args = (t, y.copy().view(self._dtype))
        return Linearization(self.jacobian.evaluate(args, slopes, y, typical))
