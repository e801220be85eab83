"""The supervisor behind SciPy's `OdeSolver` protocol."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from ...backends import Array
from ...driver.dense import Interpolants
from ...driver.progress import Progress
from ...driver.supervisor import Supervisor
from ...equations.failure import StepFailure
from ...equations.function import real_view
from ...equations.model import Compiler
from ...equations.problem import Problem
from ...equations.steps import Steps
from ...options import Options, check_choice, check_length


def _with_times(fun: Callable) -> Callable:
    """Give a function of all stages a time for each column."""
    return lambda t, y: fun(np.full(y.shape[1], t, float), y)


class SteppedSolver(OdeSolver):
    """The part of a solver that talks to SciPy. A subclass must call `_start`."""

    t: float

    def __init__(
        self,
        fun: Callable,
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        vectorized: bool | str,
    ) -> None:
        if not np.isfinite(t0) or np.isnan(t_bound):
            raise ValueError(
                "`t_span` must start at a finite time, and hold no NaN; got "
                f"({t0}, {t_bound})."
            )
        arguments = fun, float(t0), y0, t_bound, bool(vectorized), True
        super().__init__(*arguments)
        # An event ends a run unannounced. Unless SciPy's closures hold the solver, it
        # is freed when solve_ivp returns, and that closes what it has opened.
        twin = OdeSolver(
            _with_times(fun) if vectorized == "stages" else fun, *arguments[1:]
        )
        self.fun_single, self.fun_vectorized = twin.fun_single, twin.fun_vectorized
        del self.fun
        self.y: Array = self.y.copy()

    def fun(self, t: float, y: Array) -> Array:
        """Evaluate the right-hand side at one state, and count that in `nfev`."""
        self.nfev += 1
        return self.fun_single(t, y)

    def _start(
        self, problem: Problem, options: Options, compiler: Compiler, progress: bool
    ) -> None:
        if (options.first_step or 0) > abs(self.t_bound - self.t) > 0:
            raise ValueError(
                f"`first_step`, {options.first_step}, exceeds the length of the span."
            )
        y = real_view(self.y).copy()
        self._supervisor, self._compiler = (
            Supervisor(problem, options, self.t, y),
            compiler,
        )
        self._interpolants = Interpolants(problem)
        self.max_step = options.max_step
        self.nfev = compiler.slopes.count
        # The steps computed so far, the states to hand out, and how many are gone.
        self._steps = Steps([self.t], [], [], [y], [])
        self._states: list[Array] = []
        self._taken = 0
        # What a caller who steps by hand may change, as it was left.
        self._y, self._bytes = self.y, self.y.tobytes()
        self._bounds = self.t_bound, self.max_step
        self._progress = None
        if check_choice("progress", progress, (False, True)):
            self._progress = Progress(self.t, self.t_bound)

    def _step_impl(self) -> tuple[bool, str | None]:
        # This costs about as much as a compiled step, so it does as little as it can.
        i, y, times = self._taken, self.y, self._steps.t
        if not (
            i < len(self._states)
            and y is self._y
            and y.tobytes() == self._bytes
            and self.t == times[i]
            and (self.t_bound, self.max_step) == self._bounds
            and self._compiler.unchanged()
        ):
            if (message := self._advance()) is not None:
                return False, message
            i, times = self._taken, self._steps.t
        self.y = self._y = y = self._states[i]
        self._bytes, self._taken, self.t = y.tobytes(), i + 1, times[i + 1]
        if self._progress is not None:
            self._progress.update(self.t)
            if self.t == self.t_bound:
                self._progress.close()
        return True, None

    def _advance(self) -> str | None:
        """Heed what the caller has changed, and get steps; else say why not."""
        supervisor, compiler, i = self._supervisor, self._compiler, self._taken
        slopes, bounds = compiler.slopes, (self.t_bound, self.max_step)
        if self.max_step != supervisor.max_step:
            supervisor.max_step = check_length("max_step", self.max_step, finite=False)
        y = np.array(self.y, slopes.dtype)
        moved = self.t != self._steps.t[i] or y.tobytes() != self._bytes
        stale = not compiler.unchanged()
        if i < len(self._states):
            if not (moved or stale or bounds != self._bounds):
                return None
            supervisor.rewind(self._steps.step(i))
            del self._states[i:]
        if moved:
            supervisor.restart(float(self.t), real_view(y))
        if stale:
            compiler.compile()
            supervisor.remedies.restart(supervisor.state)
        before = slopes.count
        try:
            steps = supervisor.advance(float(self.t_bound))
        except StepFailure as failure:
            if self._progress is not None:
                self._progress.close()
            return str(failure)
        finally:
            self.nfev += slopes.count - before
            self.njev, self.nlu = supervisor.counts
        self._steps, self._taken, self._bounds = steps, 0, bounds
        self._states = list(np.array(steps.y[1:]).view(slopes.dtype))
        return None

    def _dense_output_impl(self) -> DenseOutput:
        slopes = self._compiler.slopes
        before = slopes.count
        interpolant = self._interpolants(self._steps, self._taken - 1)
        self.nfev += slopes.count - before
        return interpolant
