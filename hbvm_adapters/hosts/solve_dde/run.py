"""One run of `solve_dde`: its steps, events and impulses, and what it keeps of them."""

import math
from collections.abc import Callable

import numpy as np

from ...backends import Array
from ...driver.supervisor import Supervisor
from ...engine.control import Controller
from ...engine.state import Record
from ...equations.delay.declared import DeclaredProblem
from ...equations.delay.instability import StabilityWatch
from ...equations.delay.neutral import NeutralProblem
from ...equations.delay.notes import Note
from ...equations.delay.trajectory import Trajectory, joined
from ...equations.events import Event, Halt, events_in
from ...equations.failure import Cause, StepFailure
from ...equations.function import real_view
from ...equations.impulses import Impulses, intervals, piles_up
from ...equations.steps import Steps

# Nanoseconds to run ahead after an impulse, which cost as much as a call of the loop.
_AHEAD = 2e5


class Output:
    """The solution at `t_eval`, or else at the mesh, and the steps if it is `dense`."""

    def __init__(
        self, problem: DeclaredProblem, t_eval: Array | None, dense: bool
    ) -> None:
        self._problem, self._t_eval, self._dense = problem, t_eval, dense
        self._times: list[float] = []
        self._states: list[Array] = []
        self._records: list[Record] = []
        self._done = 0

    def add(self, steps: Steps, count: int, end: float) -> None:
        """Keep the first `count` steps, which hold until `end`."""
        if not count:
            return
        if self._t_eval is None or self._dense:
            self._times += steps.t[:count]
        if self._t_eval is None:
            self._states.append(np.array(steps.y[:count]))
        elif (stop := self._t_eval.searchsorted(end)) > self._done:
            self._states.append(self._problem.states(self._t_eval[self._done : stop]))
            self._done = stop
        if self._dense:
            self._records.append(Record(*(np.array(x[:count]) for x in steps[:5])))

    def finish(self, t: float, y: Array, impulses: Impulses) -> tuple[Array, Array]:
        """Return the times and the user's states, for a run that ends at `t`."""
        self._end = t, y.copy()
        if self._t_eval is not None:
            stop = self._t_eval.searchsorted(t, "right")
            last = np.tile(y, (stop - self._done, 1))
            times, states = self._t_eval[:stop], np.concatenate([*self._states, last])
        else:
            times, states = self.mesh, np.concatenate([*self._states, y[None]])
            if impulses.times:
                places = times.searchsorted(impulses.times)
                times = np.insert(times, places, impulses.times)
                states = np.insert(states, places, impulses.before, axis=0)
        return times, states.view(self._problem.dtype).T

    @property
    def mesh(self) -> Array:
        """The ends of the steps."""
        return np.array([*self._times, self._end[0]])

    def trajectory(self) -> Trajectory | None:
        """Return the steps, if there are any."""
        if not self._records:
            return None
        return Trajectory(joined(self._records), *self._end, self._problem.dtype)


class Run:
    """Takes a problem from its start to `t_end`, or to a terminal event.

    Attributes
    ----------
    supervisor : Supervisor
    t, y
        Where the run has come to; `y` is real.
    """

    def __init__(
        self,
        problem: DeclaredProblem,
        y0: Array,
        t_end: float,
        events: list[Event],
        impulses: Impulses,
        output: Output,
    ) -> None:
        self._problem, self._t_end, self._output = problem, t_end, output
        self._events, self._impulses = events, impulses
        self.t, self.y = problem.t0, real_view(y0)
        self.supervisor = Supervisor(problem, problem.options, self.t, self.y)
        self.supervisor.stepwise = bool(events)
        self._stability = StabilityWatch(problem)
        problem.notes[Note.IMPULSE] = impulses.next
        # Machine code runs ahead of the events, which an impulse must not.
        if problem.model.is_native and impulses.next < math.inf and not events:
            from ...backends.native.callback import Callback

            n = len(self.y)
            problem.jump = Callback(_jump(problem, impulses), n, n)
            problem.model.callbacks.append(problem.jump)

    def go(self, progress: Callable[[float], None] | None) -> bool:
        """Run, and tell whether an event has ended it; or raise `StepFailure`."""
        problem = self._problem
        self._restart([], first=True)
        while self.t < self._t_end:
            if self._impulses.next <= self._until() or not problem.unchanged():
                self._restart([])
            problem.notes[Note.MAY_JUMP] = bool(
                problem.jump and not (problem.sliding or problem.model.every_step)
            )
            steps = self._advance()
            self._stability.look(steps, self.supervisor.state, self._t_end)
            count, halt = self._scan(steps)
            if halt is None:
                self.t, self.y = steps.t[count], np.array(steps.y[count])
            else:
                self.t, self.y = halt.t, real_view(halt.y)
            self._output.add(steps, count, self.t)
            if progress is not None:
                progress(self.t)
            if halt is not None and any(event.is_over for event in halt.events):
                return True
            if self.t < self._t_end and (halt is not None or count < len(steps.h)):
                self._interrupt(halt)
        return False

    def close(self) -> None:
        """End the run."""
        self._problem.close()

    def _advance(self) -> Steps:
        problem, supervisor = self._problem, self.supervisor
        try:
            if self.y.size:
                return supervisor.advance(self._t_end)
        except StepFailure as failure:
            verdict = supervisor.state.verdict
            diverged = failure.cause is Cause.TOO_SMALL and not verdict.converged
            if (
                diverged
                and isinstance(problem, NeutralProblem)
                and problem.reads_present(self.t, self.y)
            ):
                raise StepFailure(self.t, Cause.VANISHING) from None
            raise
        t, end = self.t, problem.next_stop(self.t, self._t_end)
        steps = Steps([t, end], [0.0], [end - t], [self.y] * 2, [self.y[:, None]])
        self._problem.past.extend(steps)
        return steps

    def _until(self) -> float:
        return self.t + self._problem.breakpoints.rounding(self.t)

    def _scan(self, steps: Steps) -> tuple[int, Halt | None]:
        """Find the events, and return how many of the steps have begun by a halt."""
        problem = self._problem
        for i in range(len(steps.h) if self._events else 0):
            confirmation = self.supervisor.confirmation
            if confirmation.pending and not confirmation.confirm(i):
                return i, None
            rounding = problem.breakpoints.rounding(steps.t[i + 1])
            if halt := events_in(self._events, steps.step(i), problem.dtype, rounding):
                return i + (halt.t > steps.t[i]), halt
            # An event function may change what the slope depends on.
            if not problem.unchanged():
                return i + 1, None
        return len(steps.h), None

    def _interrupt(self, halt: Halt | None) -> None:
        """Drop the steps that were taken ahead, and apply the events' impulses."""
        problem = self._problem
        kicks = [x for x in halt.events if x.change] if halt else []
        if any(piles_up(event, problem.t0) for event in kicks):
            raise StepFailure(self.t, Cause.PILE_UP)
        problem.past.truncate(self.t)
        problem.add_jumps([self.t], 0 if kicks else 1)
        if (machine := problem.machine()) is not None:
            machine.slow_down(_AHEAD)
        self._restart(kicks)
        # A much longer step would blur the next occurrence with this one.
        state = self.supervisor.state
        h = min([state.controller.h, *(intervals(x, problem.t0)[1] for x in kicks)])
        if h and not problem.options.fixed_step:
            self.supervisor.state = state._replace(controller=Controller(h))

    def _restart(self, kicks: list[Event], first: bool = False) -> None:
        """Apply the impulses that are due, and go on from the new state."""
        problem, supervisor, impulses = self._problem, self.supervisor, self._impulses
        jumps = bool(kicks) or impulses.next <= self._until()
        if jumps:
            self.y = impulses.apply(self.t, self.y, self._until(), kicks)
            problem.notes[Note.IMPULSE] = impulses.next
        if not problem.unchanged():
            problem.recompile()
        if jumps or not first:
            supervisor.restart(self.t, self.y)
        if isinstance(problem, NeutralProblem) and self.y.size:
            with np.errstate(all="ignore"):
                supervisor.state = problem.started(supervisor.state)
        for event in self._events if jumps or first else ():
            event.restart(self.t, self.y.view(problem.dtype), first)


def _jump(problem: DeclaredProblem, impulses: Impulses) -> Callable:
    """Return the function by which machine code applies the impulses that are due."""
    notes, rounding = problem.notes, problem.breakpoints.rounding

    def jump(times: Array, states: Array) -> Array | None:
        t = times.item(0)
        y = impulses.apply(t, states[:, 0].copy(), t + rounding(t))
        notes[Note.IMPULSE] = impulses.next
        notes[Note.MAY_JUMP] = problem.unchanged()
        return y[:, None]

    return jump
