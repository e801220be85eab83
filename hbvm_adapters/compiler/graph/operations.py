"""The LLVM instructions for each operation of the graph, on vectors of lanes."""

from typing import NamedTuple

from ...backends.native import elementary
from ...backends.native.machine import ATTRIBUTES, LANES, c_function
from . import symbols
from .nodes import Node

VECTOR, MASK, INDEX = (f"<{LANES} x {kind}>" for kind in ("double", "i1", "i32"))
ARGUMENT_SLOTS = 5
"""The work space starts with room for four arguments of a call, and its condition."""

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint")}
_INTRINSICS |= {"abs": "fabs", "copysign": "copysign"}
# Rough nanoseconds for one lane; all else takes about a cycle for all lanes.
_COSTS = {"div": 0.3, "sqrt": 0.5, "take": 1.0, "search": 10.0, "special": 60.0}
_COSTS["past"] = 4.0
_VECTOR_CALL, _SCALAR_CALL, _CHEAP = 1.5, 12.0, 0.04


class Value(NamedTuple):
    """A register, which holds doubles or, for truths, bits."""

    name: str
    is_mask: bool = False


def cost(node: Node) -> float:
    """Estimate the nanoseconds that a node takes for one state."""
    if node.op == "dot":
        return _CHEAP * node.operands[0].size
    if node.op == "libm":
        return node.size * (
            _VECTOR_CALL if node.detail in elementary.NAMES else _SCALAR_CALL
        )
    return node.size * _COSTS.get(node.op, _CHEAP)


def splat(value: str, kind: str = "double") -> str:
    """Write a constant vector."""
    return f"<{', '.join([f'{kind} {value}'] * LANES)}>"


class Writer:
    """The text of a function's body, and of what it calls."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.definitions: dict[str, None] = {}

    def let(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def offset(self, base: str, index: int | str, kind: str = "double") -> str:
        """Point at an entry of an array."""
        return self.let(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def load(self, pointer: str) -> Value:
        """Read a vector."""
        return Value(self.let(f"load {VECTOR}, ptr {pointer}, align 8"))

    def store(self, value: Value, pointer: str) -> None:
        """Write a vector."""
        self.lines.append(
            f"store {VECTOR} {self.doubles(value)}, ptr {pointer}, align 8"
        )

    def broadcast(self, scalar: str) -> Value:
        """Put one double in every lane."""
        first = self.let(f"insertelement {VECTOR} poison, double {scalar}, i32 0")
        both = f"{VECTOR} {first}, {VECTOR} poison"
        return Value(self.let(f"shufflevector {both}, {INDEX} zeroinitializer"))

    def doubles(self, value: Value) -> str:
        """Return a register with a value as doubles."""
        if not value.is_mask:
            return value.name
        choices = f"{VECTOR} {splat('1.0')}, {VECTOR} zeroinitializer"
        return self.let(f"select {MASK} {value.name}, {choices}")

    def mask(self, value: Value) -> str:
        """Return a register with a value as truths."""
        if value.is_mask:
            return value.name
        return self.let(f"fcmp une {VECTOR} {value.name}, zeroinitializer")

    def operate(self, node: Node, operands: list[Value]) -> Value:
        """Apply a node's operation."""
        op = node.op
        if op in ("and", "or", "not"):
            a, b = [*map(self.mask, operands), splat("true", "i1")][:2]
            return Value(self.let(f"{op.replace('not', 'xor')} {MASK} {a}, {b}"), True)
        if op == "select":
            test, (a, b) = self.mask(operands[0]), map(self.doubles, operands[1:])
            return Value(self.let(f"select {MASK} {test}, {VECTOR} {a}, {VECTOR} {b}"))
        names = [self.doubles(value) for value in operands]
        if op in _COMPARISONS:
            test = f"fcmp {_COMPARISONS[op]} {VECTOR} {', '.join(names)}"
            return Value(self.let(test), True)
        if op in ("libm", "special"):
            return self._call(node, names)
        if op == "past":
            return self._read_past(node, names)
        return Value(self._arithmetic(node, names))

    def _arithmetic(self, node: Node, names: list[str]) -> str:
        op = node.op
        if op in _BINARY:
            return self.let(f"{_BINARY[op]} {VECTOR} {', '.join(names)}")
        if op == "neg":
            return self.let(f"fneg {VECTOR} {names[0]}")
        if op == "single":
            short = self.let(f"fptrunc {VECTOR} {names[0]} to <{LANES} x float>")
            return self.let(f"fpext <{LANES} x float> {short} to {VECTOR}")
        if op in ("search", "take"):
            return self._look_up(node, names[0])
        function = f"{VECTOR} @llvm.{_INTRINSICS[op]}.v{LANES}f64"
        self.definitions[f"declare {function}({', '.join([VECTOR] * len(names))})"] = (
            None
        )
        return self.let(f"call {function}({', '.join(f'{VECTOR} {x}' for x in names)})")

    def _look_up(self, node: Node, operand: str) -> str:
        self.store(Value(operand), "%scratch")
        self.definitions[_SEARCH if node.op == "search" else _TAKE] = None
        table = self.offset("%numbers", node.detail.start)
        arguments = f"ptr %scratch, ptr {table}, i64 {node.detail.length}"
        self.lines.append(f"call void @{node.op}({arguments})")
        return self.load("%scratch").name

    def _read_past(self, node: Node, names: list[str]) -> Value:
        def whole(base: str, index: int) -> str:
            number = self.let(f"load double, ptr {self.offset(base, index)}")
            return self.let(f"fptosi double {number} to i64")

        for i, name in enumerate(names):
            self.store(Value(name), self.offset("%scratch", LANES * i))
        past = self.let(f"inttoptr i64 {whole('%numbers', node.detail.slot)} to ptr")
        read = self.let(f"inttoptr i64 {whole(past, 0)} to ptr")
        self.lines.append(
            f"call void {read}(ptr %scratch, i64 %first, i64 {node.detail.kind}, "
            f"ptr {past}, i64 {whole(past, 1)})"
        )
        return self.load("%scratch")

    def _call(self, node: Node, names: list[str]) -> Value:
        pointers = [self.offset("%scratch", LANES * i) for i in range(len(names))]
        for name, pointer in zip(names, pointers, strict=True):
            self.store(Value(name), pointer)
        if node.op == "libm" and node.detail in elementary.NAMES:
            callee = f"inttoptr (i64 {elementary.address(node.detail)} to ptr)"
            arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
            self.lines.append(f"call void {callee}(ptr %scratch, {arguments})")
            return self.load("%scratch")
        if node.op == "libm":
            address, parameters = c_function(node.detail), "d" * len(names)
        else:
            address, parameters = (
                symbols.special(node.detail) or 0,
                node.detail.parameters,
            )
        guarded = len(names) > len(parameters)
        name = f"{node.op}.{parameters}.{guarded}"
        caller = _caller(name, parameters, node.op == "special", guarded)
        self.definitions[caller] = None
        function = f"ptr inttoptr (i64 {address} to ptr)"
        self.lines.append(f"call void @{name}(ptr %scratch, {function})")
        return self.load("%scratch")


def _by_lane(name: str, parameters: str, body: str) -> str:
    """Define a function that replaces each lane's %x0, at %place, by its %result."""
    return f"""
define internal void @{name}(ptr %lanes, {parameters}) noinline {ATTRIBUTES} {{
entry:
  br label %lane
lane:
  %i = phi i64 [0, %entry], [%next, %advance]
  %place = getelementptr double, ptr %lanes, i64 %i
  %x0 = load double, ptr %place
  {body}
  br label %finish
finish:
  store double %result, ptr %place
  br label %advance
advance:
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, {LANES}
  br i1 %more, label %lane, label %done
done:
  ret void
}}"""


def _caller(name: str, parameters: str, cython: bool, guarded: bool) -> str:
    lines, arguments = [], []
    if guarded:
        # A lane that does not take the call's branch may hold anything.
        lines = [
            f"%if.at = getelementptr double, ptr %place, i64 {LANES * len(parameters)}",
            "%if = load double, ptr %if.at",
            "%taken = fcmp une double %if, 0.0",
            "br i1 %taken, label %call, label %advance",
            "call:",
        ]
    for i, kind in enumerate(parameters):
        if i:
            lines.append(f"%p{i} = getelementptr double, ptr %place, i64 {LANES * i}")
            lines.append(f"%x{i} = load double, ptr %p{i}")
        if kind == "l":
            lines.append(f"%n{i} = fptosi double %x{i} to i64")
        arguments.append(f"i64 %n{i}" if kind == "l" else f"double %x{i}")
    lines.append(
        f"%result = call double %f({', '.join(arguments + ['i32 0'] * cython)})"
    )
    return _by_lane(name, "ptr %f", "\n".join(lines))


# The index is clamped, NaN too, since lanes on a branch not taken may hold anything.
_TAKE = _by_lane(
    "take",
    "ptr %table, i64 %length",
    """%last = sub i64 %length, 1
  %top = sitofp i64 %last to double
  %positive = fcmp ogt double %x0, 0.0
  %raised = select i1 %positive, double %x0, double 0.0
  %inside = fcmp olt double %raised, %top
  %clamped = select i1 %inside, double %raised, double %top
  %index = fptosi double %clamped to i64
  %entry.at = getelementptr double, ptr %table, i64 %index
  %result = load double, ptr %entry.at""",
)

# Bisection whose turns do not depend on the value, so that lanes overlap in the
# pipeline. NaN sorts last, as in NumPy.
_SEARCH = _by_lane(
    "search",
    "ptr %table, i64 %length",
    """br label %bisect
bisect:
  %low = phi i64 [0, %lane], [%new.low, %bisect]
  %left = phi i64 [%length, %lane], [%new.left, %bisect]
  %half = lshr i64 %left, 1
  %middle = add i64 %low, %half
  %middle.at = getelementptr double, ptr %table, i64 %middle
  %pivot = load double, ptr %middle.at
  %beyond = fcmp ule double %pivot, %x0
  %rest = sub i64 %left, %half
  %moved = add i64 %low, %rest
  %new.low = select i1 %beyond, i64 %moved, i64 %low
  %new.left = lshr i64 %left, 1
  %again = icmp ne i64 %new.left, 0
  br i1 %again, label %bisect, label %found
found:
  %result = sitofp i64 %new.low to double""",
)
