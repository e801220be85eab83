"""Kernels that tell where the variable delays of a traced function read the past."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...backends.native import machine
from ..delayed import Reads
from .calculus import Rewriter
from .kernel import Code, Kernel
from .nodes import PASSED, ZERO, Lookup
from .switches import Derived, combined


class ReadTimes(NamedTuple):
    """`times` gives each time that is read, and `modes` is as in `Switches`.

    The modes change when one of the times passes a watched one.
    """

    times: Kernel
    modes: Kernel


def read_times(kernel: Kernel, reads: Reads) -> ReadTimes:
    """Compile the kernels, unless that was done lately."""
    with machine.lock:
        both = _compiled(kernel.code, reads.slot, tuple(reads.variable))
    return ReadTimes(*(derived.kernel(kernel.numbers) for derived in both))


@lru_cache(maxsize=64)
def _compiled(
    code: Code, slot: int, variable: tuple[int, ...]
) -> tuple[Derived, Derived]:
    graph, refs = Rewriter(code.graph), np.array(variable)
    whens = graph.copy(refs, {})(refs)
    times, detail = Derived.compile(graph, whens), Lookup(slot, PASSED)
    passed = [graph.op("past", x, *[ZERO] * 3, detail=detail) for x in whens.tolist()]
    modes = combined(graph, passed)
    assert modes is not None
    return times, modes
