"""The machine code of a graph, shared by all graphs of the same structure."""

import ctypes
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

from ...backends.native import machine
from ...backends.native.machine import LANES
from ...backends.native.shared import is_doubles
from .emit import NAME, Module
from .nodes import Graph
from .operations import ARGUMENT_SLOTS, cost
from .schedule import Schedule

# Each holds some 100 kB of LLVM's.
_MOST_CODES = 128
# LLVM's good register allocator takes a time that grows faster than the code, and is
# near half a second here. Higher efforts than 1 give no faster code.
_MOST_OPTIMIZED = 2500
_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_void_p] * 5, ctypes.c_int64, ctypes.c_double
)


class Code:
    """A compiled graph. Nothing in it changes, so threads share it."""

    def __init__(self, graph: Graph) -> None:
        schedule = Schedule(graph)
        module = Module(schedule)
        self.graph, self.smooth = graph, schedule.graph.is_smooth()
        self.single = any(node.op == "single" for node in schedule.graph.nodes)
        self.processor = machine.processor()
        self.slots = ARGUMENT_SLOTS + schedule.slots
        # A tenth of a nanosecond is the time to read or write a row.
        moved = graph.rows + len(graph.outputs) + 2 * schedule.slots
        self.cost = sum(map(cost, schedule.graph.nodes)) + 0.1 * moved
        self._tables = module.tables
        effort = 1 if schedule.weight <= _MOST_OPTIMIZED else 0
        self._library = machine.Library(machine.assemble(module.text, effort))
        self.address = self._library.address(NAME)
        self.function = _SIGNATURE(self.address)


_codes: OrderedDict[Hashable, Code] = OrderedDict()


def code_for(graph: Graph, structure: Hashable) -> Code:
    """Compile a graph, unless one of this structure was compiled lately."""
    with machine.lock:
        key = machine.processor(), structure
        code = _codes.pop(key, None) or Code(graph)
        _codes[key] = code
        if len(_codes) > _MOST_CODES:
            _codes.popitem(last=False)
        return code


def _aligned(size: int) -> tuple[np.ndarray, int]:
    """Return doubles that start a cache line, and their address."""
    space = np.empty(size + LANES)
    address = ctypes.addressof(ctypes.c_char.from_buffer(space.data))
    skipped = -(address // 8) % LANES
    return space[skipped : skipped + size], address + 8 * skipped


class Kernel:
    """Machine code with its numbers and its work space, for one thread at a time.

    The code is ``i64 f(ptr numbers, ptr scratch, ptr t, ptr x, ptr out, i64 stride,
    double factor)``. It writes `factor` times the slopes at the `stride` times `t` and
    the columns of `x` to the columns of `out`, where `stride` is a multiple of 8. It
    returns 0, or 1 if for some column the graph does not stand for the function.

    Attributes
    ----------
    address : int
    inputs : int
        The rows of `x`.
    numbers, scratch : ndarray
    cost : float
        Roughly the nanoseconds for one column.
    graph : Graph
    code : Code
    """

    def __init__(self, code: Code, numbers: np.ndarray) -> None:
        self.code, self.numbers = code, numbers
        self.address, self.cost, self.graph = code.address, code.cost, code.graph
        self.scratch, self._scratch_address = _aligned(code.slots * LANES)
        self.inputs, self._stride = code.graph.rows, 0
        if not is_doubles(numbers, (code.graph.numbers,)):
            raise ValueError("The numbers do not fit the machine code.")

    def __deepcopy__(self, memo: dict) -> "Kernel":
        return Kernel(self.code, self.numbers)

    def slopes(self, times: np.ndarray, states: np.ndarray) -> np.ndarray | None:
        """Return the slopes at the columns of `states`, or None if the code fails."""
        if not (m := len(times)):
            return np.empty((len(self.graph.outputs), 0))
        if m + -m % LANES != self._stride:
            self._make_room(m + -m % LANES)
        inputs = self._inputs
        inputs[0, :m], inputs[1:, :m] = times, states
        if m < self._stride:
            inputs[:, m:] = inputs[:, :1]
        if self.code.function(*self._arguments):
            return None
        return self._outputs[:, :m].copy()

    def _make_room(self, stride: int) -> None:
        rows = 1 + self.graph.rows
        space, t = _aligned((rows + len(self.graph.outputs)) * stride)
        self._inputs = space[: rows * stride].reshape(rows, stride)
        self._outputs = space[rows * stride :].reshape(-1, stride)
        x, out = t + 8 * stride, t + 8 * stride * rows
        addresses = self.numbers.ctypes.data, self._scratch_address, t, x, out
        self._arguments, self._stride = (*addresses, stride, 1.0), stride
