"""Where a graph goes from one formula to another: its switches, and their modes."""

import contextlib
import copy
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from ...backends.native import machine
from .calculus import STEPWISE, NoDerivative, Rewriter, operands_of
from .kernel import Code, Kernel
from .nodes import ONE, STATE, TIME, ZERO, Graph, Node, Ref, TooLarge

# What a value depends on, as bits. It `VARIES` unless it is piecewise constant.
ON_TIME, ON_STATE, VARIES = 1, 2, 4
# Each crossing takes a few steps of the whole system. With more switches than this,
# it costs less to leave them to the error control.
_MOST_SWITCHES = 256
_MOST_KEPT = 128
_SWITCHING = {
    "lt",
    "le",
    "abs",
    "copysign",
    "floor",
    "ceil",
    "trunc",
    "rint",
    "search",
    "fmod",
}
_JUMPING = {"abs", "copysign", "fmod", "atan2", "hypot", "special"}


class Switch(NamedTuple):
    """One result of a node, and the operands that decide its formula."""

    name: str
    ref: int
    operands: list[int]
    detail: Any

    @property
    def deciding(self) -> list[int]:
        """The operands that the mode depends on."""
        return self.operands[1:] if self.name == "copysign" else self.operands

    def mode(self, graph: Rewriter, new: Any) -> Ref:
        """Add the whole number that says which formula holds."""
        op, result, (a, *others) = graph.op, new(self.ref), map(new, self.deciding)
        if self.name in ("abs", "copysign"):
            return op("lt", a, ZERO)
        if self.name == "fmod":
            return op("rint", op("div", op("sub", a, result), *others))
        return result

    def level(self, graph: Rewriter, new: Any) -> Ref:
        """Add the switching function, which is constant where the mode changes."""
        a, *others = map(new, self.deciding)
        return (
            graph.op("div" if self.name == "fmod" else "sub", a, *others)
            if others
            else a
        )

    def frozen(self, graph: Rewriter, mode: int, *operands: int) -> int:
        """Add the formula of one `mode`, continued beyond where that holds."""
        op = graph.op
        if self.name in ("abs", "copysign"):
            size = operands[0] if self.name == "abs" else op("abs", operands[0])
            return op("select", mode, op("neg", size), size)
        if self.name == "fmod":
            return op("sub", operands[0], op("mul", mode, operands[1]))
        return mode


def name_of(node: Node) -> str:
    """Return the name of a node's operation, or of the function that it calls."""
    return node.detail if node.op == "libm" else node.op


def dependence(graph: Graph) -> np.ndarray:
    """Return the bits of each reference; negative ones wrap round, to zeros."""
    bits = np.zeros(graph.end + graph.numbers, np.uint8)
    bits[TIME], bits[STATE : STATE + graph.rows] = ON_TIME | VARIES, ON_STATE | VARIES
    remainders: dict[int, int] = {}
    for node in graph.needed(graph.outputs):
        each: list[Any] = [bits[ref] for ref in node.operands]
        if node.op == "select":
            each[0] = each[0] & (ON_TIME | ON_STATE)
        if node.op == "dot":
            each = [np.bitwise_or.reduce(x, axis=1) for x in each]
        found = np.bitwise_or.reduce(np.broadcast_arrays(*each))
        # a - fmod(a, b) is constant but for rounding, which must not pass for switches.
        whole = not node.is_loop and node.op == "sub"
        whole = whole and remainders.get(node.operands[1]) == node.operands[0]
        if node.op in STEPWISE or whole:
            found = found & (ON_TIME | ON_STATE)
        if name_of(node) == "fmod" and not node.is_loop:
            remainders[node.first] = node.operands[0]
        bits[node.first : node.first + node.size] = found
    return bits


def find_switches(graph: Graph, bits: np.ndarray) -> tuple[list[Switch], list[Switch]]:
    """Return the switches that depend on time alone, and the others."""
    found: tuple[list[Switch], list[Switch]] = [], []
    for node in graph.needed(graph.outputs):
        if (name := name_of(node)) not in _SWITCHING:
            continue
        for entry in range(node.size):
            switch = Switch(
                name, node.first + entry, operands_of(node, entry), node.detail
            )
            deciding = np.bitwise_or.reduce(bits[switch.deciding])
            if deciding & VARIES:
                found[bool(deciding & ON_STATE)].append(switch)
            if entry > _MOST_SWITCHES:
                break
    on_time, on_state = (x if len(x) <= _MOST_SWITCHES else [] for x in found)
    return on_time, on_state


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


class Analysis(NamedTuple):
    """What a graph shows, whatever its numbers.

    Attributes
    ----------
    graph : Graph
    autonomous, may_chatter : bool
        Whether it ignores time, and whether it may jump with the state.
    on_state : list of Switch
    time_modes, state_modes : Derived or None
    surfaces : dict
        The graphs for sliding that have been compiled.
    """

    graph: Graph
    autonomous: bool
    may_chatter: bool
    on_state: list[Switch]
    time_modes: Derived | None
    state_modes: Derived | None
    surfaces: dict


def combined(graph: Rewriter, modes: list[Ref]) -> Derived | None:
    """Compile one number that changes with any of the `modes`."""
    total = None
    for j, mode in enumerate(dict.fromkeys(modes)):
        # No whole multiples of these weights cancel.
        term = graph.op("mul", mode, float(np.exp(1 / (j + 2))))
        total = term if total is None else graph.op("add", total, term)
    return None if total is None else Derived.compile(graph, total)


def _time_modes(old: Graph, bits: np.ndarray, switches: list[Switch]) -> Derived | None:
    """Also switch where a value behind a switch, or the exponent of a bell, turns.

    Between those, no mode can change and come back unseen.
    """
    roots = [ref for switch in switches for ref in switch.deciding]
    for node in old.needed(old.outputs):
        if name_of(node) == "exp" and node.size <= _MOST_SWITCHES:
            refs = np.ravel(node.operands[0])
            roots += refs[bits[refs] == ON_TIME | VARIES].tolist()
    graph = Rewriter(old)
    new = graph.copy(np.array([*roots, *(x.ref for x in switches)], np.int64), {})
    modes = [switch.mode(graph, new) for switch in switches]
    seeds = np.array([ONE] + [ZERO] * old.rows)
    turning = []
    for root in dict.fromkeys(
        [*(x.level(graph, new) for x in switches), *map(new, roots)]
    ):
        with contextlib.suppress(NoDerivative):
            rate = graph.derivative(root, seeds)
            nodes = graph.graph(np.array([root]), ZERO).needed(root)
            turning += [rate(node.first) for node in nodes if not node.is_loop]
    curved = dependence(graph.graph(np.array(turning, np.int64), ZERO)) & VARIES
    modes += [graph.op("lt", ref, ZERO) for ref in turning if curved[ref]]
    return combined(graph, modes)


def _analysed(old: Graph) -> Analysis:
    nodes = old.needed(old.outputs)
    operands = [old.outputs, *(ref for node in nodes for ref in node.operands)]
    autonomous = not any(
        TIME in x if type(x) is not int else x == TIME for x in operands
    )
    if old.is_smooth() and (autonomous or all(name_of(x) != "exp" for x in nodes)):
        return Analysis(old, autonomous, False, [], None, None, {})
    bits = dependence(old)
    may_chatter = any(
        bits[node.first : node.first + node.size].max() & ON_STATE
        for node in nodes
        if node.op in STEPWISE or name_of(node) in _JUMPING
    )
    on_time, on_state = find_switches(old, bits)
    try:
        graph = Rewriter(old)
        new = graph.copy(np.array([x.ref for x in on_state], np.int64), {})
        state_modes = combined(graph, [x.mode(graph, new) for x in on_state])
        time_modes = None if autonomous else _time_modes(old, bits, on_time)
    except TooLarge:
        return Analysis(old, autonomous, may_chatter, [], None, None, {})
    return Analysis(old, autonomous, may_chatter, on_state, time_modes, state_modes, {})


_analyses: OrderedDict[int, Analysis] = OrderedDict()


class Switches:
    """The switches of a kernel.

    Attributes
    ----------
    kernel : Kernel
    analysis : Analysis
    time_modes, state_modes : Kernel or None
        Each gives one number, which changes with the mode of any of its switches.
    """

    def __init__(self, kernel: Kernel) -> None:
        # An analysis holds its graph, so no other can come to have this id.
        key = id(kernel.graph)
        with machine.lock:
            analysis = _analyses.pop(key, None) or _analysed(kernel.graph)
            _analyses[key] = analysis
            if len(_analyses) > _MOST_KEPT:
                _analyses.popitem(last=False)
        self.kernel, self.analysis = kernel, analysis
        self.time_modes, self.state_modes = (
            None if derived is None else derived.kernel(kernel.numbers)
            for derived in (analysis.time_modes, analysis.state_modes)
        )

    def __deepcopy__(self, memo: dict) -> "Switches":
        return Switches(copy.deepcopy(self.kernel, memo))
