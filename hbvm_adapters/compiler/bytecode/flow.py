"""Run one call of a function along all its branches.

A test that depends on the state forks the frame. The frame that is furthest behind
always runs next, so frames meet where their branches join, and are merged there.
Frames whose values cannot be merged go on side by side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..graph.nodes import TooLarge
from ..objects.merging import Unmergeable, join
from ..objects.values import MISSING, Dict, Function, Instance, Opaque
from ..refusals import Place, Raised, Refusal, Stop, TooLong, as_refusal
from ..trace import Branch, current
from .decoding import Program

# Each turn of a loop that ends with the state is compiled, and then always run.
# Newton's method needs far fewer; a search through a table may need more.
_MOST_WHILE_TURNS = 64
_MOST_FOR_TURNS = 128
# Frames that differ in more than numbers: the modes of a controller, not their product.
_MOST_VARIANTS = 32


@dataclass(slots=True)
class Frame:
    """A call on one branch. Once it has returned, its stack holds the result alone."""

    pc: int
    stack: list
    variables: list
    branch: Branch


class Run:
    """A call in progress. `pc`, `stack` and `variables` are the running frame's.

    Attributes
    ----------
    on_yield : callable or None
        Takes what a generator yields.
    exhausted
        What a generator gives at its end; if `MISSING`, it raises.
    """

    def __init__(
        self, function: Function, program: Program, steps: list, variables: list
    ) -> None:
        self.function, self.program, self._steps = function, program, steps
        self.trace = current()
        self.pc, self.variables = 0, variables
        self.stack: list = []
        self.on_yield: Callable[[Any], None] | None = None
        self.exhausted: Any = MISSING
        self._entry = self.trace.branch.condition
        self._end = len(steps)
        self._horizon: float = self._end
        self._waiting: dict[float, list[Frame]] = {}
        self._ready: list[Frame] = []
        self._returned: list[Frame] = []
        self._turns: dict[int, tuple[int, int]] = {}

    def finish(self) -> list[Frame]:
        """Run to the end, and return the frames that cannot be merged any further."""
        self.spend(self._end)
        while True:
            try:
                self._advance()
                break
            except Raised as raised:
                self._catch(self.trace.placed(raised))
            except Stop as stop:
                raise self.trace.placed(stop) from None
            except (TooLarge, RecursionError, MemoryError):
                raise self.trace.placed(TooLong()) from None
            except Exception as error:
                raise self.trace.placed(as_refusal(error)) from error
        frames = self._merged(self._returned)
        if not frames:
            raise Refusal("It has a loop that does not end soon enough on any branch.")
        if len(frames) == 1:
            frames[0].branch.condition = self._entry
        return frames

    def _advance(self) -> None:
        steps = self._steps
        while True:
            pc = self.pc
            if pc < self._horizon:
                self.pc = pc + 1
                step, argument = steps[pc]
                step(self, argument)
            elif not self._switch():
                return

    def place(self) -> Place:
        """Return the line that is running."""
        code, line = self.function.code, self.program.lines[min(self.pc, self._end) - 1]
        return Place(code.co_filename, line, code.co_name)

    def discards_result(self) -> bool:
        """Tell whether the running instruction is a statement of its own."""
        return self.pc < self._end and self.program.instructions[self.pc].name == "pop"

    def spend(self, instructions: int) -> None:
        """Count instructions against the trace's budget."""
        self.trace.budget -= instructions
        if self.trace.budget < 0:
            raise TooLong

    @property
    def _is_alone(self) -> bool:
        return not (self._waiting or self._ready or self._returned)

    def jump(self, target: int) -> None:
        """Go on at `target`, once no other frame is behind."""
        if target < self.pc:
            self.spend(self.pc - target)
        if self._is_alone:
            self.pc = target
        else:
            self.park(target, self.stack, self.variables, self.trace.branch)
            self.pc = self._end

    def park(self, target: int, stack: list, variables: list, branch: Branch) -> None:
        """Let a frame wait at `target`. One that loops waits for the turn to end."""
        rank = target if target >= self.pc else self.program.loop_ends[target] + 0.5
        self._waiting.setdefault(rank, []).append(
            Frame(target, stack, variables, branch)
        )
        self._horizon = min(self._horizon, rank)

    def fork(self, test: int, target: int, extra: tuple = ()) -> None:
        """Go to `target` where `test` holds, with `extra` on the stack; else go on."""
        if target < self.pc:
            self.spend(self.pc - target)
        yes, self.trace.branch = self.trace.fork(test)
        self.park(target, [*self.stack, *extra], self.variables.copy(), yes)

    def split(self, outcomes: list[Frame]) -> None:
        """Go on once for each of the results of a call."""
        for outcome in outcomes:
            stack = self.stack + outcome.stack
            self._ready.append(
                Frame(self.pc, stack, self.variables.copy(), outcome.branch)
            )
        self.pc = self._end

    def leave(self, value: Any) -> None:
        """Return from the running frame."""
        self._returned.append(Frame(self._end, [value], [], self.trace.branch))
        self.pc = self._end

    def _catch(self, raised: Raised) -> None:
        handler = self.program.handlers.get(self.pc - 1)
        if handler is not None:
            del self.stack[handler.depth :]
            if raised.instance is None:
                args = Opaque(Refusal("It uses the text of an exception."))
                raised.instance = Instance(raised.kind, Dict({"args": args}))
            self.stack += [0] * handler.lasti + [raised.instance]
            self.pc = handler.target
        elif self._is_alone:
            raise raised
        else:
            self.trace.fail()
            self.pc = self._end

    def _switch(self) -> bool:
        """Let the frame that is furthest behind run; tell if there is one."""
        if self.pc < self._end:
            self.park(self.pc, self.stack, self.variables, self.trace.branch)
        while not self._ready:
            if not self._waiting:
                return False
            rank = min(self._waiting)
            frames = self._waiting.pop(rank)
            self.pc = frames[0].pc + 1  # for the place of a refusal
            self._ready = self._merged(frames)
            if rank != frames[0].pc and self._is_endless(frames[0].pc):
                for frame in self._ready:
                    self.trace.branch = frame.branch
                    self.trace.fail()
                self._ready = []
        frame = self._ready.pop()
        self.pc, self.stack, self.variables = frame.pc, frame.stack, frame.variables
        self.trace.branch = frame.branch
        if self._is_alone:
            frame.branch.condition = self._entry
        self._horizon = min(self._waiting, default=self._end)
        if self._ready or self._horizon <= self.pc:
            self._horizon = self.program.joins[self.pc]
        return True

    def _is_endless(self, start: int) -> bool:
        """Count the turns in a row in which some frame has left a loop."""
        left = len(self._returned) + sum(map(len, self._waiting.values()))
        turns, before = self._turns.get(start, (0, 0))
        turns = turns + 1 if left > before else 0
        self._turns[start] = turns, left
        is_for = any(
            x.name == "for_iter" for x in self.program.instructions[start:][:2]
        )
        return turns >= (_MOST_FOR_TURNS if is_for else _MOST_WHILE_TURNS)

    def _merged(self, frames: list[Frame]) -> list[Frame]:
        """Merge what can be, the innermost branches first."""
        if len(frames) < 2:
            return frames
        variants: list[Frame] = []
        for frame in sorted(frames, key=lambda x: -x.branch.condition.depth):
            for i, other in enumerate(variants):
                if (both := self._join(other, frame)) is not None:
                    variants[i] = both
                    break
            else:
                variants.append(frame)
            if len(variants) > _MOST_VARIANTS:
                raise Refusal(
                    "Too many of its branches differ in the types or the sizes of "
                    "their values. Use `np.where`, and lists of a fixed length."
                )
        return variants

    def _join(self, a: Frame, b: Frame) -> Frame | None:
        self.spend(len(a.variables) + len(a.branch.heap) // 4)  # most entries are equal
        x, y = ((tuple(f.stack), self.needed(f.variables, f.pc)) for f in (a, b))
        try:
            branch, (stack, variables) = join(a.branch, x, b.branch, y)
        except Unmergeable:
            return None
        return Frame(a.pc, list(stack), list(variables), branch)

    def needed(self, variables: list, pc: int) -> tuple:
        """Return the variables, less those that are not read from `pc` on."""
        live = self.program.live[pc] if variables else 0
        return tuple(x if live >> i & 1 else MISSING for i, x in enumerate(variables))
