"""An ordinary differential equation, as a stepper sees it."""

from ..backends import Array
from ..driver.function import Slopes
from ..driver.jacobian import Jacobian
from ..driver.problem import Problem, Span
from ..engine.solve import Field


class OrdinaryProblem(Problem):
    """The equation ``y' = fun(t, y)``."""

    def __init__(self, slopes: Slopes, jacobian: Jacobian) -> None:
        super().__init__(jacobian, slopes.dtype)
        self._slopes = slopes

    def _field(self, span: Span, nodes: Array) -> Field:
        return self._slopes.field(span.times(nodes), span.h)
