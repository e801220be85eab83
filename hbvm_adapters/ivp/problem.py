"""An ordinary differential equation, as a stepper sees it."""

from ..backends import Array, numpy_ops
from ..driver.function import Slopes
from ..driver.jacobian import Jacobian
from ..driver.problem import Problem
from ..engine.solve import Field
from ..engine.span import Span


class OrdinaryProblem(Problem):
    """The equation ``y' = fun(t, y)``."""

    def __init__(self, slopes: Slopes, jacobian: Jacobian) -> None:
        super().__init__(jacobian, slopes.dtype)
        self._slopes = slopes

    def _field(self, span: Span, nodes: Array) -> Field:
        return self._slopes.field(span.times(numpy_ops, nodes), span.h)
