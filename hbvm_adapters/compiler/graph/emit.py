"""Write a scheduled graph as a module for LLVM."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...backends.native.machine import ATTRIBUTES, LANES
from .demand import Demand
from .nodes import STATE, TIME, Node
from .operations import ARGUMENT_SLOTS, MASK, VECTOR, Value, Writer, splat
from .schedule import Block, Schedule

NAME = "slopes"
_PARAMETERS = (
    "ptr %numbers, ptr %scratch, ptr %t, ptr %x, ptr %out, i64 %stride, double %factor"
)
# An addition takes four cycles, so this many sums keep the processor busy.
_SUMS_AT_ONCE = 4


class Module(Writer):
    """The text of a kernel.

    Attributes
    ----------
    text : str
    tables : list of ndarray
        Tables of indices, which the code reads at their present addresses.
    """

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.tables: list[np.ndarray] = []
        self._schedule, self._graph = schedule, schedule.graph
        self._values: dict[int, Value] = {}
        self._label = "entry"
        self._factor = self.broadcast("%factor").name
        self._stage_inputs()
        for block in schedule.blocks:
            if not block.size:
                self._straight(block)
                continue
            for ref in (x for node in block.nodes for x in node.operands):
                if type(ref) is int:
                    self._single(ref)
            with self._only_if(block.demand):
                if block.is_dot:
                    self._dot(block.nodes[0])
                else:
                    self._fused(block)
        self._copy_outputs()
        self.text = self._wrap(self.mask(self._single(self._graph.failure)))

    def _wrap(self, failed: str) -> str:
        """Call the body for each chunk of lanes.

        Were it inside that loop, LLVM would hoist all its addresses and numbers out,
        only to spill them, in a time that grows with the square of their count.
        """
        body, definitions = "\n".join(self.lines), "\n".join(self.definitions)
        return f"""
define internal i{LANES} @chunk({_PARAMETERS}, i64 %first) noinline {ATTRIBUTES} {{
entry:
{body}
  %bits = bitcast {MASK} {failed} to i{LANES}
  ret i{LANES} %bits
}}

define i64 @{NAME}({_PARAMETERS}) {ATTRIBUTES} {{
entry:
  br label %chunk
chunk:
  %lane = phi i64 [0, %entry], [%next, %advance]
  %t.at = getelementptr double, ptr %t, i64 %lane
  %x.at = getelementptr double, ptr %x, i64 %lane
  %out.at = getelementptr double, ptr %out, i64 %lane
  %bits = call i{LANES} @chunk(ptr %numbers, ptr %scratch, ptr %t.at, ptr %x.at,
                               ptr %out.at, i64 %stride, double %factor, i64 %lane)
  %failed = icmp ne i{LANES} %bits, 0
  br i1 %failed, label %failure, label %advance
advance:
  %next = add i64 %lane, {LANES}
  %more = icmp slt i64 %next, %stride
  br i1 %more, label %chunk, label %success
success:
  ret i64 0
failure:
  ret i64 1
}}
{definitions}"""

    @contextlib.contextmanager
    def _loop(self, turns: int) -> Iterator[str]:
        """Repeat what is written inside, which sees the counter."""
        label, before = f"loop{len(self.lines)}", self._label
        counter = f"%{label}.i"
        self.lines += [f"br label %{label}", f"{label}:"]
        self.lines.append(
            f"{counter} = phi i64 [0, %{before}], [{counter}.next, %{label}.end]"
        )
        self._label = label
        yield counter
        self.lines += [f"br label %{label}.end", f"{label}.end:"]
        self.lines.append(f"{counter}.next = add i64 {counter}, 1")
        more = self.let(f"icmp ult i64 {counter}.next, {turns}")
        self.lines += [f"br i1 {more}, label %{label}, label %{label}.done"]
        self.lines += [f"{label}.done:"]
        self._label = f"{label}.done"

    @contextlib.contextmanager
    def _only_if(self, demand: Demand) -> Iterator[None]:
        """Skip what is written inside, unless some lane meets the demand."""
        if not demand:
            yield
            return
        met = every = splat("true", "i1")
        for ref, value in sorted(demand):
            test = self.mask(self._single(ref))
            test = test if value else self.let(f"xor {MASK} {test}, {every}")
            met = self.let(f"and {MASK} {met}, {test}")
        bits = self.let(f"bitcast {MASK} {met} to i{LANES}")
        some = self.let(f"icmp ne i{LANES} {bits}, 0")
        self._label = label = f"if{len(self.lines)}"
        self.lines += [
            f"br i1 {some}, label %{label}, label %{label}.done",
            f"{label}:",
        ]
        yield
        self.lines += [f"br label %{label}.done", f"{label}.done:"]
        self._label = f"{label}.done"

    def _index(self, positions: np.ndarray, counters: tuple[str, ...]) -> str:
        """Compute ``positions[counters]``, by a formula or from a table."""
        if not counters:
            return str(positions)
        origin = int(positions.flat[0])
        if positions.ndim == 2:
            rows, columns = positions[:, 0], positions[0] - origin
            if np.array_equal(positions, rows[:, None] + columns):
                a, b = (
                    self._index(rows, counters[:1]),
                    self._index(columns, counters[1:]),
                )
                return self.let(f"add i64 {a}, {b}")
            start = self.let(f"mul i64 {counters[0]}, {positions.shape[1]}")
            flat = self.let(f"add i64 {start}, {counters[1]}")
            return self._index(positions.ravel(), (flat,))
        steps = np.diff(positions)
        if not steps.size or (steps == steps[0]).all():
            scaled = self.let(f"mul i64 {counters[0]}, {steps[0] if steps.size else 0}")
            return self.let(f"add i64 {scaled}, {origin}")
        self.tables.append(positions.astype(np.int32))
        table = f"inttoptr (i64 {self.tables[-1].ctypes.data} to ptr)"
        entry = self.let(f"load i32, ptr {self.offset(table, counters[0], 'i32')}")
        return self.let(f"sext i32 {entry} to i64")

    def _row(self, base: str, rows: np.ndarray, *counters: str) -> str:
        start = self.let(f"mul i64 {self._index(rows, counters)}, %stride")
        return self.offset(base, start)

    def _slot(self, refs: np.ndarray | int, *counters: str) -> str:
        positions = (self._schedule.slot[refs] + ARGUMENT_SLOTS) * LANES
        return self.offset("%scratch", self._index(positions, counters))

    def _fetch(self, refs: np.ndarray, *counters: str) -> Value:
        """Read ``refs[counters]`` from memory."""
        if refs.max() <= 0:
            pointer = self.offset("%numbers", self._index(-refs, counters))
            return self.broadcast(self.let(f"load double, ptr {pointer}"))
        if self._schedule.is_state(refs).all():
            return self.load(self._row("%x", np.asarray(refs - STATE), *counters))
        return self.load(self._slot(refs, *counters))

    def _single(self, ref: int) -> Value:
        """Return one value. Inside a loop, it must have been asked for before."""
        if ref not in self._values:
            value = self.load("%t") if ref == TIME else self._fetch(np.array(ref))
            self._values[ref] = value
        return self._values[ref]

    def _stage_inputs(self) -> None:
        """Copy to the work space the inputs that loops read among other values."""
        slot = self._schedule.slot
        if slot[TIME] >= 0:
            self.store(self._single(TIME), self._slot(TIME))
        numbers = -np.arange(self._graph.numbers)
        for refs in (numbers, STATE + np.arange(self._graph.rows)):
            if (refs := refs[slot[refs] >= 0]).size:
                with self._loop(len(refs)) as i:
                    self.store(self._fetch(refs, i), self._slot(refs, i))

    def _straight(self, block: Block) -> None:
        for node in block.nodes:
            value = self.operate(node, [self._single(ref) for ref in node.operands])
            self._values[node.first] = value
            self._keep(node, value, np.array(0))

    def _fused(self, block: Block) -> None:
        results: dict[int, Value] = {}
        fetched: dict[bytes, Value] = {}

        def operand(refs: np.ndarray | int, node: Node) -> Value:
            if isinstance(refs, int):
                return self._single(refs)
            if self._schedule.in_register(refs, node):
                return results[refs[0]]
            if (key := refs.tobytes()) not in fetched:
                fetched[key] = self._fetch(refs, i)
            return fetched[key]

        with self._loop(block.size) as i:
            for node in block.nodes:
                operands = [operand(refs, node) for refs in node.operands]
                results[node.first] = self.operate(node, operands)
                self._keep(node, results[node.first], np.arange(node.size), i)

    def _dot(self, node: Node) -> None:
        whole = node.size - node.size % _SUMS_AT_ONCE
        if whole:
            self._sums(node, np.arange(whole).reshape(-1, _SUMS_AT_ONCE).T)
        if whole < node.size:
            self._sums(node, np.arange(whole, node.size)[:, None])

    def _sums(self, node: Node, rows: np.ndarray) -> None:
        """Compute the sums ``rows[:, i]`` side by side, in turn i of a loop."""
        with self._loop(rows.shape[1]) as i:
            before = self._label
            with self._loop(node.operands[0].shape[1]) as j:
                totals = [f"{j}.sum{k}" for k in range(len(rows))]
                edges = (
                    f"[zeroinitializer, %{before}], [{x}, %{self._label}.end]"
                    for x in totals
                )
                partials = [self.let(f"phi {VECTOR} {pair}") for pair in edges]
                for total, partial, own in zip(totals, partials, rows, strict=True):
                    term, *others = (
                        self._fetch(_rows(x, own), i, j).name for x in node.operands
                    )
                    for other in others:
                        term = self.let(f"fmul {VECTOR} {term}, {other}")
                    self.lines.append(f"{total} = fadd {VECTOR} {partial}, {term}")
            for total, own in zip(totals, rows, strict=True):
                self._keep(node, Value(total), own, i)

    def _keep(
        self, node: Node, value: Value, which: np.ndarray, *counters: str
    ) -> None:
        """Write the results ``which[counters]`` wherever they are needed later."""
        if self._schedule.slot[node.first] >= 0:
            self.store(value, self._slot(np.asarray(node.first + which), *counters))
        if node.first in self._schedule.direct:
            self._output(
                value, np.asarray(self._schedule.direct[node.first][which]), *counters
            )

    def _output(self, value: Value, rows: np.ndarray, *counters: str) -> None:
        scaled = self.let(f"fmul {VECTOR} {self.doubles(value)}, {self._factor}")
        self.store(Value(scaled), self._row("%out", rows, *counters))

    def _copy_outputs(self) -> None:
        for rows in self._schedule.output_groups():
            refs = self._graph.outputs[rows]
            if len(rows) == 1:
                self._output(self._single(refs.item()), rows.reshape(()))
            else:
                with self._loop(len(rows)) as i:
                    self._output(self._fetch(refs, i), rows, i)


def _rows(refs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Pick rows, without a copy if they are all one."""
    return refs[rows] if refs.strides[0] else refs[: len(rows)]
