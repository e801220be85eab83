"""Run a graph in NumPy, on all columns at once."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...backends.native.machine import LANES
from .nodes import STATE, TIME, Graph, Node

_FUNCTIONS: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "single": np.float32,
    "memory": np.positive,
    "dot": lambda a, b=1.0: (a * b).sum(axis=1),
}
_NUMPY_NAMES = {name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2")}
_NUMPY_NAMES |= {name: f"arc{name[1:]}" for name in ("asinh", "acosh", "atanh")}
_NUMPY_NAMES |= {"pow": "power", "tgamma": "gamma", "lgamma": "gammaln"}


class Failed(Exception):
    """A function that the graph calls has raised, or has changed its result's shape."""


def _read_past(address: int, kind: int, *operands: np.ndarray) -> np.ndarray:
    """Call the routine of a `Lookup`, as machine code does."""
    routine, second = map(int, (ctypes.c_double * 2).from_address(address))
    pointer, integer = ctypes.c_void_p, ctypes.c_int64
    read = ctypes.CFUNCTYPE(None, pointer, integer, integer, pointer, integer)(routine)
    stacked = np.stack(np.broadcast_arrays(*operands), axis=-2)
    count = stacked.shape[-1]
    for entry in stacked.reshape(-1, len(operands), count):
        for first in range(0, count, LANES):
            lanes = np.minimum(np.arange(first, first + LANES), count - 1)
            block = np.ascontiguousarray(entry[:, lanes])
            read(block.ctypes.data, first, kind, address, second)
            entry[0, first : first + LANES] = block[0, : count - first]
    return stacked[..., 0, :]


def _function(node: Node, numbers: np.ndarray) -> Callable:
    if node.op == "call":
        return node.detail
    if node.op == "past":
        return partial(_read_past, int(numbers[node.detail.slot]), node.detail.kind)
    if node.op in ("search", "take"):
        table = numbers[node.detail.start :][: node.detail.length]
        if node.op == "search":
            return lambda x: np.searchsorted(table, x, "right")
        return lambda x: table[np.fmin(np.fmax(x, 0), len(table) - 1).astype(int)]
    if node.op not in ("libm", "special"):
        return _FUNCTIONS.get(node.op) or getattr(np, node.op)
    name = _NUMPY_NAMES.get(node.detail, node.detail)
    if node.op == "libm" and hasattr(np, name):
        return getattr(np, name)
    import scipy.special

    if node.op == "libm":
        return getattr(scipy.special, name)
    function, parameters = (
        getattr(scipy.special, node.detail.name),
        node.detail.parameters,
    )
    return lambda *operands: function(*map(np.ndarray.astype, operands, parameters))


class Evaluator:
    """A graph with its numbers, for when it calls Python."""

    def __init__(self, graph: Graph, numbers: np.ndarray) -> None:
        self._graph, self._numbers = graph, numbers
        self._steps: list[tuple[Callable, tuple, Any]] = [
            (
                _function(node, numbers),
                node.operands,
                slice(node.first, node.first + node.size)
                if node.is_loop
                else node.first,
            )
            for node in graph.needed(graph.outputs, graph.failure)
        ]

    def slopes(self, times: np.ndarray, states: np.ndarray) -> np.ndarray | None:
        """Return the slopes at the columns of `states`, or None if the graph fails."""
        graph = self._graph
        values = np.empty((graph.end + graph.numbers, len(times)))
        # Negative references count from the end.
        values[0], values[graph.end + 1 :] = 0.0, self._numbers[:0:-1, None]
        values[TIME], values[STATE : STATE + graph.rows] = times, states
        try:
            with np.errstate(all="ignore"):
                for function, operands, results in self._steps:
                    values[results] = function(*[values[refs] for refs in operands])
        except Failed:
            return None
        return None if values[graph.failure].any() else values[graph.outputs]
