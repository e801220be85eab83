"""`solve_dde` for JAX."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS, Solution
from jax import lax

from ...backends import Array, Scalar
from ...engine.control import default_degree
from ...engine.sizes import precision
from ...engine.state import Limits, Policy, Settings, Status, Work
from ...options import (
    FIXED_DEGREE,
    ITERATIONS,
    check_choice,
    check_count,
    check_delays,
    check_length,
    check_scheme,
    check_span,
    check_tolerance,
)
from .delay_equation import TracedEquation, carriers
from .delay_run import Result, Run
from .flat import Layout
from .jacobian import feasible

_MAX_STEPS = 16384
_TIMES = ("t_span", "ts", "breakpoints")


def solve_dde(
    fun: Callable[[Scalar, Any, Any, Any], Any],
    t_span: Sequence[Scalar],
    history: Any,
    delays: Any,
    args: Any = None,
    ts: Any = None,
    rtol: Scalar = 1e-3,
    atol: Scalar = 1e-6,
    *,
    y0: Any = None,
    breakpoints: Any = (),
    first_step: Scalar | None = None,
    max_step: Scalar = math.inf,
    fixed_step: Scalar | None = None,
    k: int | None = None,
    s: int | None = None,
    quadrature: str | Sequence[float] = "gauss",
    iteration: str = "auto",
    conserve: bool | None = None,
    damping: bool | str = "auto",
    max_steps: int | None = None,
    buffer_size: int = 1024,
    throw: bool = True,
) -> Solution:
    """Solve a delay differential equation with constant delays, in JAX.

    The equation is ``y'(t) = fun(t, y(t), z, args)``, where ``z[i]`` is
    ``y(t - delays[i])``. The solve works under `jax.jit` and `jax.vmap`, and can be
    differentiated in forward and reverse mode with respect to `args`, the history,
    the delays, the times, and whatever the functions close over.

    Parameters
    ----------
    fun : callable
        The right-hand side. The state `y` is an array or any PyTree of arrays. For an
        array, `z` has one more axis, the first; otherwise it is a tuple of states.
    t_span : (float, float)
        The start and the end. Time runs forwards.
    history : callable or PyTree
        The solution before the start: ``history(t, args)``, or a constant. A list of
        numbers counts as an array.
    delays : array_like, shape (m,)
        Not negative; they may be shorter than the steps.
    args : PyTree, optional
        Passed to `fun` and `history`.
    ts : array_like, optional
        The times at which to return the solution. By default, only the end.
    rtol, atol : float, optional
        The error of each component within a step is kept below
        ``atol + rtol * abs(y)``.
    y0 : PyTree, optional
        The initial state, if it is not the end of the history.
    breakpoints : array_like, optional
        Times at which `fun` or the history jumps or has a corner.
    first_step, max_step, fixed_step, quadrature, iteration : optional
        As in `hbvm_adapters.HBVM`.
    k, s : int, optional
        The numbers of nodes and of coefficients, which stay fixed. By default `s` comes
        from `rtol`; it is 8 if that is traced, or with `fixed_step`.
    conserve : bool, optional
        Whether to solve each step to round-off. By default, only fixed steps are.
    damping : bool or "auto", optional
        True selects the L-stable variant. "auto" damps the steps that are stiff and
        contract volume strongly, unless the method, the iteration or the step is given.
    max_steps : int, optional
        The most steps to try. By default 16384, or as many as `fixed_step` needs. The
        memory for a reverse derivative grows with it.
    buffer_size : int, optional
        The number of steps that are remembered. They must span the longest delay.
    throw : bool, optional
        Whether a failure raises an error, or only shows in `result`.

    Returns
    -------
    diffrax.Solution
        With `ts`, `ys` (time first, and infinite where the run did not reach),
        `stats` and `result`.

    Examples
    --------
    >>> from hbvm_adapters.diffrax import solve_dde
    >>> sol = solve_dde(lambda t, y, z, args: -z[0], (0, 2), 1.0, [1.5])
    >>> round(float(sol.ys[0]), 4)
    -0.875
    """
    _check_known_values(t_span, delays, rtol, atol, first_step, max_step, fixed_step)
    fixed = fixed_step is not None
    conserve = (
        fixed if conserve is None else check_choice("conserve", conserve, (True, False))
    )
    degree = FIXED_DEGREE
    if not fixed and _is_known(rtol):
        degree = default_degree(max(float(np.min(rtol)), 1e-14), conserve)
    scheme = check_scheme(k, s, quadrature, degree)
    damping = check_choice("damping", damping, ("auto", True, False))
    chosen = fixed or (scheme.k, s, scheme.quadrature) != (None, None, "gauss")
    settings = Settings(
        scheme.compiled_method(conserve, damping is True),
        check_choice("iteration", iteration, ITERATIONS),
        fixed,
        exact=conserve,
    )
    if max_steps is None and fixed and _is_known(t_span, fixed_step):
        max_steps = (
            math.ceil(float((t_span[1] - t_span[0]) / fixed_step))
            + 1
            + np.size(breakpoints)
        )
    numbers = {
        "t_span": t_span,
        "delays": delays,
        "ts": t_span[1] if ts is None else ts,
        "breakpoints": breakpoints,
        "rtol": rtol,
        "atol": atol,
        "first_step": 0.0 if first_step is None else first_step,
        "step": fixed_step if fixed else max_step,
    }
    with jax.numpy_dtype_promotion("standard"):
        # As arrays, other values do not mean compiling again.
        numbers = {name: jnp.asarray(value) for name, value in numbers.items()}
    return _solve(
        fun,
        history if callable(history) else _as_state(history),
        None if y0 is None else _as_state(y0),
        args,
        numbers,
        _Static(
            settings,
            damping == "auto" and not chosen,
            _MAX_STEPS if max_steps is None else check_count("max_steps", max_steps),
            check_count("buffer_size", buffer_size),
            throw,
        ),
    )


class _Static(eqx.Module):
    settings: Settings = eqx.field(static=True)
    may_damp: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    buffer_size: int = eqx.field(static=True)
    throw: bool = eqx.field(static=True)


def _is_known(*values: Any) -> bool:
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(values))


def _check_known_values(
    t_span: Any,
    delays: Any,
    rtol: Any,
    atol: Any,
    first_step: Any,
    max_step: Any,
    fixed_step: Any,
) -> None:
    """Raise at once for what is wrong and not traced."""
    if _is_known(t_span):
        _check_resolution(*check_span(t_span))
    if _is_known(delays):
        check_delays(delays, functions=False)
    for name, value in (("rtol", rtol), ("atol", atol)):
        if _is_known(value):
            check_tolerance(name, value, np.size(value))
    for name, value in (
        ("first_step", first_step),
        ("max_step", max_step),
        ("fixed_step", fixed_step),
    ):
        if value is not None and _is_known(value):
            check_length(name, value, finite=name != "max_step")


def _check_resolution(t0: float, t1: float) -> None:
    """Raise if JAX's floats cannot hold the length of the span to two digits."""
    start, end = np.array([t0, t1], jnp.result_type(float)).tolist()
    if abs((end - start) - (t1 - t0)) > 0.01 * (t1 - t0):
        raise ValueError(
            f"`t_span`, ({t0}, {t1}), is too short for times so large in single "
            "precision. Start it nearer to 0, or enable JAX's 64-bit mode."
        )


def _measured(
    numbers: dict[str, Array], dtype: Any
) -> tuple[dict[str, Array], Callable[[Scalar], Scalar]]:
    """Cast `numbers` to the state's precision. Also return the user's time, from ours.

    If the times have more digits than the state, ours are counted from the start.
    """
    with jax.numpy_dtype_promotion("standard"):
        finer = jnp.result_type(*(numbers[name] for name in _TIMES), float)
    if jnp.finfo(finer).eps >= jnp.finfo(dtype).eps:
        return {name: x.astype(dtype) for name, x in numbers.items()}, lambda t: t
    origin = lax.stop_gradient(numbers["t_span"][0].astype(finer))
    numbers = numbers | {name: numbers[name].astype(finer) - origin for name in _TIMES}

    def absolute(t: Scalar) -> Scalar:
        # Weakly typed, like a Python float, so that it does not promote the state.
        return lax.full_like(0.0, origin + t.astype(finer))

    return {name: x.astype(dtype) for name, x in numbers.items()}, absolute


def _as_state(value: Any) -> Any:
    """Turn every leaf into an array, and a list of numbers into one array."""
    if isinstance(value, list) and all(
        jax.tree_util.all_leaves([x]) and np.ndim(x) == 0 for x in value
    ):
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray(value)
    return jax.tree.map(jnp.asarray, value)


@eqx.filter_jit
def _solve(
    fun: Callable,
    history: Any,
    y0: Any,
    args: Any,
    numbers: dict[str, Array],
    static: _Static,
) -> Solution:
    def past(t: Scalar) -> Any:
        return _as_state(history(t, args)) if callable(history) else history

    example = past(numbers["t_span"][0].astype(float)) if y0 is None else y0
    layout = Layout(example)
    given = numbers
    numbers, absolute = _measured(given, layout.dtype)
    (t0, t1), delays, ts = (
        numbers["t_span"],
        numbers["delays"].ravel(),
        numbers["ts"].ravel(),
    )
    start = layout.flatten(past(absolute(t0)) if y0 is None else y0, "history")
    # The user's own times come back, with all their digits.
    like = absolute(t0).dtype
    times = *given["t_span"].astype(like), given["ts"].ravel().astype(like)
    if not layout.size:
        ys = jax.vmap(layout.unflatten)(jnp.zeros((len(ts), 0)))
        return _solution(times, ys, Work(), RESULTS.successful, static.max_steps)
    stacked = eqx.is_array(example)

    def slope(t: Scalar, y: Array, z: Array) -> Array:
        delayed = (
            jax.vmap(layout.unflatten)(z)
            if stacked
            else tuple(map(layout.unflatten, z))
        )
        value = fun(absolute(t), layout.unflatten(y), delayed, args)
        return layout.flatten(jnp.asarray(value) if stacked else value, "fun")

    settings = static.settings
    settings = settings._replace(iteration=feasible(settings.iteration, len(start)))
    sources = jnp.append(t0, numbers["breakpoints"])
    carrying = carriers(settings, t0, delays, sources[1:])
    equation = TracedEquation(
        slope, lambda t: layout.flatten(past(absolute(t)), "history"), t0, carrying
    )
    rtol = jnp.maximum(numbers["rtol"], 10 * precision(layout.dtype)[0])
    auto = settings.iteration == "auto"
    policy = Policy(auto, auto and static.may_damp, jacobian_cost=float(len(start)))
    atol = jnp.broadcast_to(numbers["atol"], start.shape)
    limits = Limits(t0, t1, rtol, atol, numbers["step"], policy)
    faults = {
        "`delays` must be finite and not negative.": ~(
            (delays >= 0) & (delays < jnp.inf)
        ).all(),
        "`t_span` must be a start and an end that is not before it.": ~(t0 <= t1),
        "`ts` must lie within `t_span`.": ~((ts >= t0) & (ts <= t1)).all(),
        "`fixed_step` and `max_step` must be positive.": ~(numbers["step"] > 0),
        "`rtol` and `atol` must not be negative.": (numbers["rtol"] < 0).any()
        | (numbers["atol"] < 0).any(),
    }
    valid = ~jnp.array(list(faults.values())).any()
    run = Run(
        settings,
        equation,
        limits,
        start,
        sources,
        ts,
        numbers["first_step"],
        valid,
        static.max_steps,
        static.buffer_size,
    )
    outcome = run.solve()
    work, result = outcome.state.work, _result(outcome, t1, valid)
    ys = jax.vmap(layout.unflatten)(outcome.ys)
    if static.throw:
        faults[
            "The steps that span the longest delay no longer fit in the buffer. Try "
            "increasing `buffer_size`."
        ] = outcome.overflowed
        for message, fault in faults.items():
            ys, result = eqx.error_if((ys, result), fault, message)
        ys = result.error_if(ys, result != RESULTS.successful)
    return _solution(times, ys, work, result, static.max_steps)


def _solution(
    times: tuple, ys: Any, work: Work, result: Any, max_steps: int
) -> Solution:
    t0, t1, ts = times
    stats = {
        "num_steps": work.attempts,
        "num_accepted_steps": work.accepted,
        "num_rejected_steps": work.attempts - work.accepted,
        "max_steps": max_steps,
    }
    unused = dict.fromkeys(
        ["interpolation", "solver_state", "controller_state", "made_jump", "event_mask"]
    )
    return Solution(t0=t0, t1=t1, ts=ts, ys=ys, stats=stats, result=result, **unused)


def _result(outcome: Result, t1: Scalar, valid: Scalar) -> RESULTS:
    state = outcome.state
    result = RESULTS.where(
        state.position.t == t1, RESULTS.successful, RESULTS.max_steps_reached
    )
    for status, failure in (
        (Status.NONFINITE, RESULTS.nonfinite),
        (Status.TOO_SMALL, RESULTS.dt_min_reached),
        (Status.NO_CONVERGENCE, RESULTS.nonlinear_divergence),
        (Status.BELOW_SPACING, RESULTS.dt_min_reached),
    ):
        result = RESULTS.where(state.status == status, failure, result)
    return RESULTS.where(valid, result, RESULTS.nonfinite)
