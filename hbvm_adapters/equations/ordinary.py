"""An ordinary differential equation, as the supervisor sees it."""

from ..backends import Array, numpy_ops
from ..engine.equation import Field
from ..engine.span import Span
from .problem import Problem


class OrdinaryProblem(Problem):
    """The equation ``y' = fun(t, y)``."""

    def _field(self, span: Span, nodes: Array) -> Field:
        slopes, times, h = self.model.slopes, span.times(numpy_ops, nodes), span.h
        return lambda states, gamma: slopes(times, states) * h

    def called_back(self, times: Array, states: Array) -> Array:
        """Evaluate the user's function for the compiled loop."""
        slopes = self.model.function.slopes
        return self.tolerant(lambda states: slopes(times, states), states)
