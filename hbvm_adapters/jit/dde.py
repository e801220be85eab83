"""``jit=True`` for equations with constant delays."""

import time
from functools import partial

import jax.numpy as jnp
import numpy as np

from ..backends import Array, Scalar
from ..compiled import march
from ..compiled.delay import DelayEquation, echo_times
from ..compiled.state import (
    Cursor,
    Limits,
    Settings,
    Status,
    at_rest,
    make_cursor,
)
from ..dde.declared import DeclaredProblem, Delay
from ..dde.lookup import Record, blank_record, trimmed
from ..dde.solution import DelaySolution
from ..driver.failure import Cause, StepFailure
from ..driver.function import Slopes
from ..driver.problem import Step
from ..driver.stepper import Stepper
from ..engine.control import Pace
from .compiler import compiled
from .function import TracedFunction, double_precision, in_double_precision
from .program import Numbers, Program
from .queue import Queue

_CAUSES = {
    Status.NONFINITE: Cause.NONFINITE,
    Status.TOO_SMALL: Cause.TOO_SMALL,
    Status.NO_CONVERGENCE: Cause.FIXED_STEP,
}
# A run whose pace would need more attempts than this is given up.
_MOST_ATTEMPTS = 1e9


@compiled(static=4)
def _batch(
    settings: Settings,
    programs: tuple[Program, Program],
    orders: tuple[int, ...],
    highest: int,
    numbers: tuple[Numbers, Numbers],
    delays: Array,
    sources: Array,
    limits: Limits,
    cursor: Cursor,
    record: Record,
    attempts: Scalar,
) -> tuple[Cursor, Record]:
    slope, history = map(partial, programs, numbers)
    stops = echo_times(sources, orders, delays, highest)
    equation = DelayEquation(slope, history, limits.t0, delays, stops)
    h = jnp.where(
        cursor.pace.h > 0, cursor.pace.h, equation.first_step(limits, cursor.position.y)
    )
    cursor = cursor._replace(pace=cursor.pace._replace(h=h))
    return march.march(
        settings, equation, limits, cursor, record, attempts, len(record.t)
    )


class DelayBatches:
    """Takes all the steps of a delay equation in compiled batches."""

    def __init__(
        self,
        stepper: Stepper,
        slopes: Slopes,
        problem: DeclaredProblem,
        delays: list[Delay],
        discontinuities: list[tuple[float, int]],
    ) -> None:
        _refuse_what_cannot_run(problem, delays)
        self._stepper, self._problem = stepper, problem
        self._queue = Queue(stepper, slopes)
        self._delays = np.array(delays, float)
        self._sources = [(problem.t0, 0), *discontinuities]
        options, history, y0 = stepper.options, problem.history, stepper.y
        source = history.source
        past = in_double_precision(source) if callable(source) else lambda t: source
        n, dtype, shapes = history.size, history.dtype, [(), (len(delays),)]
        with double_precision():
            self._slope = TracedFunction(
                "fun", slopes.fun, n, dtype, shapes, slopes.vectorized
            )
            self._history = TracedFunction("history", past, n, dtype, [])
            for t in problem.t0 - self._delays.max(initial=0) * np.array(
                [0.1, 0.5, 0.9]
            ):
                self._history.check(float(t), resolution=1e-13 * abs(y0).max())
        method = options.scheme.compiled_method(
            options.conserve, options.damping is True
        )
        self._settings = Settings(
            method,
            options.iteration,
            fixed=options.fixed_step is not None,
            exact=options.conserve,
            limit_turn=options.limit_turn and not method.damped,
        )
        position = at_rest(np, problem.t0, y0, method.s)
        self._cursor = make_cursor(np, position, Pace(options.first_step or 0.0))
        self._record = blank_record(np, self._queue.rows, len(y0), method.s, float)
        self._cause: Cause | None = None

    def step(self, t_end: float) -> Step:
        """Take one step towards `t_end`, or raise `StepFailure`."""
        while not self._queue.steps:
            if self._cause is not None:
                raise StepFailure(self._stepper.t, self._cause)
            with double_precision():
                self._run(t_end)
        return self._queue.steps.popleft()

    def _run(self, t_end: float) -> None:
        queue, old, functions = self._queue, self._cursor, (self._slope, self._history)
        start = float(old.position.t)
        record, rows = trimmed(
            self._record, int(old.rows), start - self._delays.max(initial=0)
        )
        times, orders = zip(*self._sources, strict=True)
        started = time.perf_counter()
        batch = _batch(
            self._settings,
            tuple(f.program for f in functions),
            orders,
            self._problem.breakpoints.highest,
            tuple(f.numbers for f in functions),
            self._delays,
            np.array(times),
            queue.limits(t_end),
            make_cursor(np, old.position, old.pace, rows, bool(old.stiff)),
            record,
            queue.attempts,
        )
        self._cursor, self._record = queue.fill(batch, started, t_end, rows)
        self._cause = _CAUSES.get(Status(int(self._cursor.status)))
        if queue.steps:
            self._check(queue.steps[0], queue.steps[-1], t_end)
            self._stepper.t = queue.steps[-1].end
            # The dense output passes the breakpoints on to a run that continues it.
            self._problem.next_stop(self._stepper.t, t_end)

    def _check(self, first: Step, last: Step, t_end: float) -> None:
        """Compare with the user's function, and notice a run that is stuck."""
        for step, resolution in self._queue.samples():
            z = np.tile(step.y, (len(self._delays), 1))
            self._slope.check(step.end, step.y_end, z, resolution=resolution)
        work = self._cursor.work
        troubled = work.attempts >= 1000 and work.accepted < 0.8 * work.attempts
        needed = float(work.attempts) * (t_end - last.end) / (last.end - first.t)
        if troubled and _MOST_ATTEMPTS < needed < np.inf:
            self._cause = self._cause or Cause.CHATTER


def _refuse_what_cannot_run(problem: DeclaredProblem, delays: list[Delay]) -> None:
    jacobian = problem.jacobian
    obstacles = {
        "`delays` that are functions": any(map(callable, delays)),
        "an earlier solution as `history`": isinstance(
            problem.history.source, DelaySolution
        ),
        "`jac` or `jac_sparsity`, since its Jacobians come from autodiff": (
            jacobian.given or jacobian.sparse
        ),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ValueError(
                f"`jit=True` cannot be used with {obstacle}. Leave out one of them."
            )
