"""The text of an LLVM module, written one instruction at a time."""

import contextlib
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .machine import ATTRIBUTES, LANES

VECTOR = f"<{LANES} x double>"


def literal(x: float) -> str:
    """Spell a double exactly."""
    return "0x" + struct.pack(">d", x).hex().upper()


def padded(lanes: int) -> int:
    """Round a number of lanes up to whole vectors."""
    return -(-lanes // LANES) * LANES


class Module:
    """Functions, and the declarations and constant tables that they share."""

    def __init__(self) -> None:
        self._declarations: dict[str, None] = {}
        self._tables: dict[bytes, str] = {}
        self.functions: dict[str, Function] = {}

    def declare(self, line: str) -> None:
        """Add a line at the top, unless it is there."""
        self._declarations[line] = None

    def table(self, values: np.ndarray) -> str:
        """Return a pointer to constant doubles."""
        data = values.astype(float).tobytes()
        if data not in self._tables:
            name = self._tables[data] = f"@table{len(self._tables)}"
            text = "\\" + data.hex("\\")
            self.declare(
                f'{name} = private constant [{len(data)} x i8] c"{text}", align 64'
            )
        return self._tables[data]

    def __str__(self) -> str:
        return "\n".join([*self._declarations, *map(str, self.functions.values())])


class Function:
    """A function that returns nothing, as blocks of instructions.

    Attributes
    ----------
    block : str
        The label of the block that instructions go into.
    """

    def __init__(
        self, module: Module, name: str, parameters: str, linkage: str = ""
    ) -> None:
        self.module, self._count = module, 0
        self._head = f"define {linkage} void @{name}({parameters}) {ATTRIBUTES}"
        self._blocks: dict[str, list[str]] = {"entry": [], "start": []}
        self.block = "start"
        module.functions[name] = self

    def name(self) -> str:
        """Return an unused name for a value."""
        self._count += 1
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        """Add an instruction that gives no value."""
        self._blocks[self.block].append(instruction)

    def value(self, instruction: str) -> str:
        """Add an instruction, and return the name of its value."""
        name = self.name()
        self._blocks[self.block].append(f"{name} = {instruction}")
        return name

    def intrinsic(self, name: str, kind: str, *arguments: str) -> str:
        """Call one of LLVM's functions on doubles, or on vectors of them."""
        function = f"@llvm.{name}.{'f64' if kind == 'double' else f'v{LANES}f64'}"
        kinds = ", ".join([kind] * len(arguments))
        self.module.declare(f"declare {kind} {function}({kinds})")
        typed = ", ".join(f"{kind} {argument}" for argument in arguments)
        return self.value(f"call {kind} {function}({typed})")

    def offset(self, pointer: str, index: str | int, kind: str = "double") -> str:
        """Return the address of an entry."""
        if index == 0:
            return pointer
        return self.value(f"getelementptr {kind}, ptr {pointer}, i64 {index}")

    def new_block(self) -> str:
        """Return the label of a new, empty block."""
        label = f"b{len(self._blocks)}"
        self._blocks[label] = []
        return label

    @contextlib.contextmanager
    def inside(self, block: str) -> Iterator[None]:
        """Add instructions to another block for a while."""
        resumed, self.block = self.block, block
        yield
        self.block = resumed

    @contextlib.contextmanager
    def before_end(self, block: str) -> Iterator[None]:
        """Do the same with a block that has its last instruction."""
        last = self._blocks[block].pop()
        with self.inside(block):
            yield
            self.do(last)

    def join(self, block: str, name: str, kind: str, sources: dict[str, str]) -> None:
        """Define `name` at the top of `block`, by the block that control came from."""
        edges = ", ".join(f"[{value}, %{label}]" for label, value in sources.items())
        self._blocks[block].insert(0, f"{name} = phi {kind} {edges}")

    def repeat(
        self,
        start: str | int,
        stop: str | int,
        body: Callable[..., Sequence[str] | None],
        carried: Sequence[tuple[str, str]] = (),
    ) -> list[str]:
        """Call ``body(i, *values)`` for i in ``range(start, stop)``; it gives the next.

        `carried` holds the type and the first of each value. A range that starts at the
        number 0 must not be empty.
        """
        before, top, after = self.block, self.new_block(), self.new_block()
        if start == 0:
            self.do(f"br label %{top}")
        else:
            some = self.value(f"icmp slt i64 {start}, {stop}")
            self.do(f"br i1 {some}, label %{top}, label %{after}")
        self.block = top
        i, names = self.name(), [self.name() for _ in carried]
        results = list(body(i, *names) or ())
        following = self.value(f"add nsw i64 {i}, 1")
        more = self.value(f"icmp slt i64 {following}, {stop}")
        self.do(f"br i1 {more}, label %{top}, label %{after}")
        last, self.block = self.block, after
        self.join(top, i, "i64", {before: str(start), last: following})
        for j, (kind, first) in enumerate(carried):
            sources = {before: first, last: results[j]}
            self.join(top, names[j], kind, sources)
            if start != 0:
                results[j] = self.name()
                self.join(after, results[j], kind, sources)
        return results

    def when(self, test: str, yes: Callable[[], None], no: Callable[[], None]) -> None:
        """Run one of two pieces of code that give no value."""
        sides, after = (self.new_block(), self.new_block()), self.new_block()
        self.do(f"br i1 {test}, label %{sides[0]}, label %{sides[1]}")
        for self.block, side in zip(sides, (yes, no), strict=True):
            side()
            self.do(f"br label %{after}")
        self.block = after

    def __str__(self) -> str:
        lines = [self._head + " {"]
        for label, block in self._blocks.items():
            lines += [label + ":", *block]
            if label == "entry":
                lines.append("br label %start")
            if label == self.block:
                lines.append("ret void")
        return "\n".join([*lines, "}"])


class Size(NamedTuple):
    """A number of doubles, ``fixed + n * per_row``."""

    fixed: int = 0
    per_row: int = 0


@dataclass
class _Scope:
    buffers: list[tuple[int, Size]] = field(default_factory=list)
    inner: list["_Scope"] = field(default_factory=list)


class Staging(Function):
    """A function of ``%n`` rows, whose arrays live in the work space ``%work``.

    The arrays of a loop's body or of a side of a branch die with it, so those that
    follow one another share their memory.
    """

    def __init__(self, module: Module, name: str, parameters: str) -> None:
        super().__init__(module, name, f"{parameters}, ptr %work, i64 %n")
        self._scope = self._outermost = _Scope()
        self._buffers = 0

    def allocate(self, size: Size) -> str:
        """Return a pointer that is valid until the end of the present scope."""
        self._buffers += 1
        self._scope.buffers.append((self._buffers, size))
        with self.inside("entry"):
            rows = self.value(f"mul i64 %n, ${self._buffers}.per_row")
            start = self.value(f"add i64 {rows}, ${self._buffers}.fixed")
            return self.offset("%work", start)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Free what is allocated within a block at its end."""
        outer, self._scope = self._scope, _Scope()
        outer.inner.append(self._scope)
        yield
        self._scope = outer

    def _place(self, scope: _Scope, top: Size, places: dict[int, Size]) -> Size:
        # Whole vectors come first, so that they stay aligned.
        for number, size in sorted(scope.buffers, key=lambda b: b[1].per_row % LANES):
            places[number] = top
            top = Size(top.fixed + size.fixed, top.per_row + size.per_row)
        top = Size(top.fixed, padded(top.per_row))
        ends = [top, *(self._place(inner, top, places) for inner in scope.inner)]
        return Size(*map(max, zip(*ends, strict=True)))

    def work_space(self) -> Size:
        """Return the size of the work space."""
        return self._place(self._outermost, Size(), {})

    def __str__(self) -> str:
        places: dict[int, Size] = {}
        self._place(self._outermost, Size(), places)
        return re.sub(
            r"\$(\d+)\.(\w+)",
            lambda match: str(getattr(places[int(match[1])], match[2])),
            super().__str__(),
        )
