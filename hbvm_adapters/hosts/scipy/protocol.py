"""The supervisor behind SciPy's `OdeSolver` protocol."""

import weakref
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from ...backends import Array
from ...driver.dense import Interpolants
from ...driver.monitor import Monitor
from ...driver.supervisor import Supervisor
from ...equations.failure import StepFailure
from ...equations.function import real_view
from ...equations.problem import Problem
from ...equations.steps import Steps
from ...options import Options, check_length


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

    def _start(self, problem: Problem, options: Options) -> None:
        if (options.first_step or 0) > abs(self.t_bound - self.t) > 0:
            raise ValueError(
                f"`first_step`, {options.first_step}, exceeds the length of the span."
            )
        y = real_view(self.y).copy()
        self._supervisor = supervisor = Supervisor(problem, options, self.t, y)
        supervisor.stepwise = True
        self._model, self._confirmation = problem.model, supervisor.confirmation
        self._interpolants = Interpolants(supervisor)
        self.max_step = options.max_step
        self.nfev = problem.evaluations
        # The steps computed so far, the states to hand out, and how many are gone.
        self._steps = Steps([self.t], [], [], [y], [])
        self._states: list[Array] = []
        self._taken = 0
        # What a caller who steps by hand may change, as it was left.
        self._y, self._bytes = self.y, self.y.tobytes()
        self._bounds = self.t_bound, self.max_step
        self._monitor = Monitor.of(supervisor, self.t_bound)
        if self._monitor is not None:
            weakref.finalize(self, self._monitor.abandon)

    def _step_impl(self) -> tuple[bool, str | None]:
        # This costs about as much as a compiled step, so it does as little as it can.
        i, y, times = self._taken, self.y, self._steps.t
        if not (
            i < len(self._states)
            and y is self._y
            and y.tobytes() == self._bytes
            and self.t == times[i]
            and (self.t_bound, self.max_step) == self._bounds
            and self._model.unchanged()
            and (not self._confirmation.pending or self._is_confirmed())
        ):
            if (message := self._advance()) is not None:
                return False, message
            i, times = self._taken, self._steps.t
        self.y = self._y = y = self._states[i]
        self._bytes, self._taken, self.t = y.tobytes(), i + 1, times[i + 1]
        if self._monitor is not None:
            self._monitor.update(self._steps, slice(i, i + 1), self.t)
            if self.t == self.t_bound:
                self._monitor.close()
        return True, None

    def _is_confirmed(self) -> bool:
        """Let the user's function confirm the next step, or else forget that step."""
        function, kept = self._model.function, False
        before = function.count
        try:
            kept = self._confirmation.confirm(self._taken)
        finally:
            self.nfev += function.count - before
            if not kept:
                self._drop_steps()
        return kept

    def _advance(self) -> str | None:
        """Get the next step ready to be handed over; else say why not."""
        self._heed_changes()
        try:
            while True:
                if self._taken == len(self._states):
                    self._take_steps()
                if not self._confirmation.pending or self._is_confirmed():
                    return None
        except StepFailure as failure:
            if self._monitor is not None:
                self._monitor.close(str(failure))
            return str(failure)

    def _heed_changes(self) -> None:
        """Follow what a caller who steps by hand, or an event function, has changed."""
        supervisor, dtype = self._supervisor, self._model.function.dtype
        if self.max_step != supervisor.max_step:
            supervisor.max_step = check_length("max_step", self.max_step, finite=False)
        y = _checked_state(self.y, self.n, dtype)
        moved = self.t != self._steps.t[self._taken] or y.tobytes() != self._bytes
        stale = not self._model.unchanged()
        if moved or stale or (self.t_bound, self.max_step) != self._bounds:
            self._drop_steps()
        if stale:
            self._model.trace()
        if moved or stale:
            supervisor.restart(float(self.t), real_view(y))

    def _take_steps(self) -> None:
        function = self._model.function
        before = function.count
        try:
            steps = self._supervisor.advance(float(self.t_bound))
        finally:
            self.nfev += function.count - before
            self.njev, self.nlu = self._supervisor.counts
        self._steps, self._taken = steps, 0
        self._bounds = self.t_bound, self.max_step
        self._states = list(np.array(steps.y[1:]).view(function.dtype))

    def _drop_steps(self) -> None:
        """Forget the steps that were computed ahead."""
        if self._taken < len(self._states):
            self._supervisor.rewind(self._steps.step(self._taken))
            del self._states[self._taken :]

    def _dense_output_impl(self) -> DenseOutput:
        function = self._model.function
        before = function.count
        interpolant = self._interpolants(self._steps, self._taken - 1)
        self.nfev += function.count - before
        return interpolant


def _checked_state(y: ArrayLike, n: int, dtype: np.dtype) -> Array:
    """Copy a state that has been set by hand."""
    array = np.asarray(y)
    if array.shape != (n,):
        raise ValueError(f"`y` must keep its shape ({n},); got shape {array.shape}.")
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("`y` must stay real, since the initial state was.")
    return array.astype(dtype)
