"""The machine code of a graph that was made from another."""

from typing import NamedTuple

import numpy as np

from ...backends.native import machine
from .calculus import Rewriter
from .kernel import Code, Kernel
from .nodes import ZERO, Ref


class Derived(NamedTuple):
    """The code of a graph that was made from another, and the numbers that it adds."""

    code: Code
    added: list[float]

    @classmethod
    def compile(cls, graph: Rewriter, outputs: Ref, failure: int = ZERO) -> "Derived":
        """Compile what has been built."""
        with machine.lock:
            return cls(Code(graph.graph(np.ravel(outputs), failure)), graph.added)

    def kernel(self, numbers: np.ndarray) -> Kernel:
        """Return it for the numbers of the first graph."""
        return Kernel(self.code, np.append(numbers, self.added))
