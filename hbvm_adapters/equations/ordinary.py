"""An ordinary differential equation, as the supervisor sees it."""

from typing import Any

from ..backends import Array, numpy_ops
from ..engine.equation import Field
from ..engine.span import Span
from .jacobian import JacobianSource
from .model import Compiler
from .problem import Problem


class OrdinaryProblem(Problem):
    """The equation ``y' = fun(t, y)``."""

    def __init__(
        self, compiler: Compiler, jacobian: JacobianSource, atol: Array
    ) -> None:
        super().__init__(jacobian, compiler.slopes.dtype, atol)
        self.compiler, self._slopes = compiler, compiler.slopes
        self._machine: Any = None

    def _field(self, span: Span, nodes: Array) -> Field:
        return self._slopes.field(span.times(numpy_ops, nodes), span.h)

    def machine(self) -> Any:
        if self.compiler is None or not self.compiler.is_native:
            return None
        if self._machine is None:
            from ..driver.machine import Machine

            self._machine = Machine(self.compiler, self.jacobian)
        return self._machine
