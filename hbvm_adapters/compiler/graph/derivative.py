"""The derivative of a traced function of time."""

from functools import lru_cache

import numpy as np

from ...backends.native import machine
from .calculus import NoDerivative, Rewriter
from .derived import Derived
from .kernel import Code, Kernel
from .nodes import ONE


def time_derivative(kernel: Kernel) -> Kernel | None:
    """Differentiate a kernel that reads no state; None if it has no known rule."""
    with machine.lock:
        derived = _differentiated(kernel.code)
    return derived and derived.kernel(kernel.numbers)


@lru_cache(maxsize=32)
def _differentiated(code: Code) -> Derived | None:
    old = code.graph
    graph = Rewriter(old)
    new = graph.copy(np.append(old.outputs, old.failure), {})
    outputs = new(old.outputs)
    try:
        rates = graph.derivative(outputs, np.array([ONE]))(outputs)
    except NoDerivative:
        return None
    return Derived.compile(graph, rates, new(old.failure))
