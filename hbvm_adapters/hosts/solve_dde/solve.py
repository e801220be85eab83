"""`solve_dde`: delay equations with the interface of `solve_ivp`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ...backends import Array, numpy_ops
from ...driver.delay.run import Run
from ...equations.delay.breakpoints import margin
from ...equations.delay.history import History, Start, check_state, double_precision
from ...equations.delay.history_slope import slope_of
from ...equations.delay.problem import DelayProblem
from ...equations.delay.solution import (
    DelaySolution,
    Ending,
    earlier_runs,
    ending_of,
    neighbours,
    record_of,
    state_before,
)
from ...equations.events import Event
from ...equations.failure import StepFailure
from ...equations.function import VECTORIZED
from ...equations.impulses import Impulses, Timed, check_impulses
from ...equations.jacobian import JacobianSource
from ...options import (
    Delay,
    check_choice,
    check_delays,
    check_options,
    check_reals,
    check_span,
)
from .function import Declared

_MESSAGES = [
    "The solver successfully reached the end of the integration interval.",
    "A termination event occurred.",
]


def solve_dde(
    fun: Callable[..., ArrayLike],
    t_span: Sequence[float],
    history: Callable[[float], ArrayLike] | ArrayLike,
    delays: Sequence[Delay] | Delay,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Callable | Sequence[Callable] | None = None,
    args: Sequence[Any] | None = None,
    y0: ArrayLike | None = None,
    breakpoints: ArrayLike = (),
    *,
    neutral_delays: Sequence[Delay] | Delay | None = None,
    history_slope: Callable[[float], ArrayLike] | ArrayLike | None = None,
    impulses: Sequence[tuple[float | Callable, Callable]] = (),
    **options: Any,
) -> Any:
    """Solve a delay differential equation.

    The equation is ``y'(t) = fun(t, y(t), z)``, where ``z[i]`` is
    ``y(t - delays[i])``.

    Parameters
    ----------
    fun : callable
        The right-hand side, ``fun(t, y, z, *args)``. `y` has shape (n,), and `z` has
        shape (len(delays), n).
    t_span : (float, float)
        The start and the end. Time runs forwards.
    history : callable or array_like
        The solution before the start: a function ``history(t)``, a constant, or the
        `sol` of an earlier run, to continue it.
    delays : sequence of float or callable
        Each is a number or a function ``delay(t, y)``, and is not negative. A delay may
        be zero, or far shorter than the steps.
    t_eval : array_like, optional
        The times at which to store the solution. By default, the ends of the steps.
    dense_output : bool, optional
        Whether to return the solution as a function.
    events : callable or list of callables, optional
        Functions ``event(t, y, *args)`` whose zeros are found, with the attributes
        `terminal` and `direction` as in `scipy.integrate.solve_ivp`.
    args : tuple, optional
        Further arguments for `fun`, `jac` and `events`.
    y0 : array_like, optional
        The initial state, if it is not the end of the history.
    breakpoints : array_like, optional
        Times at which `fun` or the history jumps or has a corner. The solver finds most
        by itself, but could miss a short pulse.
    neutral_delays : sequence of float or callable, optional
        Delays as in `delays`, at which the slope is read. The function is then
        ``fun(t, y, z, dz, *args)``, where ``dz[i]`` is ``y'(t - neutral_delays[i])``.
    history_slope : callable or array_like, optional
        The derivative of the history, for `neutral_delays`. By default it is found from
        the history.
    impulses : sequence of (when, change), optional
        The state becomes ``change(t, y)`` at `when`, which is a time or an event
        function. A time counts if it is the start or later, and before the end.
    **options
        The options of `HBVM`. `conserve` is False by default, unless `fixed_step` is
        given. A function ``jac(t, y, z, *args)`` returns the derivative in `y`. With
        ``vectorized="stages"``, `z` has shape (len(delays), n, m).

    Returns
    -------
    result
        With the fields of `solve_ivp`'s result: `t`, `y`, `sol`, `t_events`,
        `y_events`, `nfev`, `njev`, `nlu`, `status`, `message` and `success`. `sol`
        covers the history too. Without `t_eval`, `t` holds the time of each impulse
        twice, with the states before and after it.

    Raises
    ------
    ValueError
        If an argument is not valid, or a delay turns negative or NaN.

    Examples
    --------
    >>> from hbvm_adapters import solve_dde
    >>> solve_dde(lambda t, y, z: -z[0], (0, 2), [1.0], [1.0], t_eval=[2]).y.round(6)
    array([[-0.5]])
    """
    t0, t_end = check_span(t_span)
    if not callable(fun):
        raise TypeError(f"`fun` must be a function; got {fun!r}.")
    extra = _check_args(args)
    watched = _check_events(events, extra)
    timed, triggered = check_impulses(impulses, extra)
    t_eval = _check_t_eval(t_eval, t0, t_end)
    vectorized = check_choice(
        "vectorized", options.pop("vectorized", False), VECTORIZED
    )
    jac, sparsity = options.pop("jac", None), options.pop("jac_sparsity", None)
    retarded = check_delays(delays)
    neutral = _check_neutral(neutral_delays, history_slope)
    ending, jumps = ending_of(history, t0), _check_breakpoints(breakpoints)
    precise = options.get("jit") is True

    with double_precision(precise):
        state, whole = _initial_state(history, t0, y0, precise, timed)
        checked = check_options(state, True, **options)
        if (checked.first_step or 0) > t_end - t0 > 0:
            raise ValueError(
                f"`first_step`, {checked.first_step}, exceeds the length of the span."
            )
        rtol = checked.rtol.max(initial=0)
        problem = DelayProblem(
            Declared(
                _bind(fun, extra), state.dtype, vectorized, retarded, neutral, rtol
            ),
            _start(t0, t_end, state, whole, retarded + (neutral or []), history_slope),
            t_end,
            JacobianSource(state, _bind(jac, extra), sparsity),
            checked,
            Impulses(timed, watched + triggered, state.dtype),
        )
        problem.keeps_all = dense_output
        problem.declare(jumps, ending)
        if y0 is not None:
            problem.interrupt(t0, 0.0)
        run = Run(problem, t_eval)
        try:
            carried = ending.events, neighbours(history, t0)
            status = int(run.go(*carried) if y0 is None else run.go())
            message = _MESSAGES[status]
        except StepFailure as failure:
            status, message = -1, str(failure)
        if run.monitor is not None:
            event = f"HBVM was stopped by an event at t = {run.t:.6g}."
            run.monitor.close({-1: message, 0: "", 1: event}[status])
        sol = _solution(run, whole) if dense_output else None

    t, y = run.output.finish(run.t, run.y)
    njev, nlu = run.supervisor.counts
    return OptimizeResult(
        message=message,
        success=status >= 0,
        status=status,
        t=t,
        y=y.view(state.dtype).T,
        sol=sol,
        t_events=None if events is None else [np.array(x.times) for x in watched],
        y_events=None if events is None else [np.array(x.states) for x in watched],
        nfev=problem.evaluations,
        njev=njev,
        nlu=nlu,
    )


def _solution(run: Run, history: History) -> DelaySolution:
    """Return the dense output of a run that has ended."""
    problem, steps = run.problem, run.output.trajectory(run.t, run.y)
    events, fixed = problem.impulses.ending(run.t, run.y), problem.options.fixed_step
    mesh = np.append([] if steps is None else steps.record.t, run.t)
    y0 = problem.y0.view(problem.dtype)
    ending = Ending(problem.passed_points(), events, bool(fixed), y0)
    return DelaySolution(history, mesh, steps, ending)


def _initial_state(
    history: Any, t0: float, y0: Any, precise: bool, timed: list[Timed]
) -> tuple[Array, History]:
    """Return the initial state, and the history with the same type."""
    near = margin(numpy_ops, t0, 0.0)
    due = [x.t for x in timed if abs(x.t - t0) <= near]
    if due and isinstance(history, DelaySolution) and t0 + near < history.t_max:
        # Within an earlier run, the value at an impulse would have it already.
        value = state_before(history, due[0])
    else:
        value = history(t0) if callable(history) else history
    last = check_state("history", value)
    start = last if y0 is None else check_state("y0", y0)
    if start.shape != last.shape:
        raise ValueError(
            f"`y0` must have the shape of the history, {last.shape}; got {start.shape}."
        )
    start = start.astype(np.result_type(start, last))
    return start, History(
        "history", history if callable(history) else last, start, precise
    )


def _start(
    t0: float,
    t_end: float,
    y0: Array,
    whole: History,
    delays: list[Delay],
    slope: Any,
) -> Start:
    """Split the history into the user's own and the steps of earlier runs."""
    first, runs = earlier_runs(whole, t0)
    history = History("history", first.source, y0, first.precise or whole.precise)
    origin = runs[0].t_min if runs else t0
    constant = [d for d in delays if not callable(d)]
    reach = max(constant, default=0.0)
    if len(constant) == len(delays):
        # However long a chain of runs gets, only its end is read.
        starts = np.array([run.t_min for run in runs])
        runs = runs[max(int(starts.searchsorted(t0 - reach)) - 2, 0) :]
    earlier = [record_of(run, y0.dtype) for run in runs]
    if slope is None:
        scale = reach or (t_end - t0 if t0 < t_end < math.inf else 1.0)
        slope = slope_of(history, y0, min(t0 - reach, origin), origin, scale)
    else:
        source = slope if callable(slope) else check_state("history_slope", slope)
        slope = History("history_slope", source, y0, whole.precise)
    return Start(t0, y0, history, earlier, slope)


def _check_neutral(delays: Any, history_slope: Any) -> list[Delay] | None:
    if delays is not None:
        return check_delays(delays, name="neutral_delays")
    if history_slope is not None:
        raise ValueError("`history_slope` is used only with `neutral_delays`.")
    return None


def _check_breakpoints(breakpoints: Any) -> Array:
    times = check_reals("breakpoints", breakpoints, "finite times").ravel()
    if not np.isfinite(times).all():
        raise ValueError(f"`breakpoints` must be finite times; got {breakpoints!r}.")
    return times


def _check_t_eval(t_eval: Any, t0: float, t_end: float) -> Array | None:
    if t_eval is None:
        return None
    times = check_reals("t_eval", t_eval, "a sequence of times")
    if times.ndim != 1:
        raise ValueError("`t_eval` must be 1-dimensional.")
    if not ((times >= t0) & (times <= t_end)).all():
        raise ValueError("Values in `t_eval` are not within `t_span`.")
    if t0 < t_end and (np.diff(times) <= 0).any():
        raise ValueError("Values in `t_eval` are not properly sorted.")
    return times


def _check_events(events: Any, args: tuple) -> list[Event]:
    listed = [] if events is None else [events] if callable(events) else events
    if not np.iterable(listed) or not all(map(callable, listed := list(listed))):
        raise TypeError(
            f"`events` must be a function or a list of them; got {events!r}."
        )
    return [Event(f"events[{i}]", event, args) for i, event in enumerate(listed)]


def _check_args(args: Any) -> tuple:
    if args is not None and not np.iterable(args):
        raise TypeError(f"`args` must be a tuple, such as ({args!r},); got {args!r}.")
    return () if args is None else tuple(args)


def _bind(function: Any, args: tuple) -> Any:
    if not args or not callable(function):
        return function
    return lambda *leading: function(*leading, *args)
