"""A replacement for the function of the ddeint package."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...backends import Array
from ...driver.delay.script import solve_script
from ...equations.delay.history import History, Start, check_state, double_precision
from ...equations.delay.history_slope import slope_of
from ...equations.delay.problem import DelayProblem
from ...equations.function import real_view
from ...equations.impulses import Impulses
from ...equations.jacobian import JacobianSource
from ...options import check_delays, check_options, check_reals, warn
from .function import Script


def ddeint(
    func: Callable[..., Any],
    g: Callable[[float], Any],
    tt: ArrayLike,
    fargs: Iterable[Any] | None = None,
    *,
    rtol: ArrayLike = 1e-8,
    atol: ArrayLike | None = None,
    delays: Sequence[float] = (),
    first_step: float | None = None,
    max_step: float = np.inf,
    fixed_step: float | None = None,
    k: int | None = None,
    s: int | None = None,
    quadrature: str | Sequence[float] = "gauss",
    iteration: str = "auto",
    conserve: bool | None = None,
    damping: bool | str = "auto",
    jac: Any = None,
    jac_sparsity: Any = None,
    jit: bool | str = "auto",
    progress: bool = False,
    verbose: bool = False,
) -> NDArray[Any]:
    """Solve the delay differential equation ``Y'(t) = func(Y, t)``.

    This takes the arguments of ``ddeint.ddeint`` and returns the same shape. Delays
    may be constant, variable or distributed, and need not be declared.

    Parameters
    ----------
    func : callable
        The right-hand side, ``func(Y, t, *fargs)``. ``Y(u)`` is the solution at any
        time ``u <= t``: a number if `g` returns a number, and a new array otherwise.
    g : callable
        The history, ``g(t)`` for ``t <= tt[0]``. The solution starts at ``g(tt[0])``.
    tt : array_like, shape (N,)
        The output times. None may come before the first. The equation is checked at
        each, so a pulse that covers one is never missed.
    fargs : tuple, optional
        Further arguments for `func`.
    rtol : float or array_like, optional
        The relative tolerance of each step.
    atol : float or array_like, optional
        The absolute tolerance. By default it follows the largest size that each
        component has had, so that units do not matter.
    delays : sequence of float, optional
        Constant delays that `func` uses. Any that are left out are found.
    first_step, max_step, fixed_step, k, s, quadrature, iteration, damping : optional
        As in `HBVM`.
    conserve : bool, optional
        As in `HBVM`, but False by default, unless `fixed_step` is given.
    jac, jac_sparsity : optional
        As in `HBVM`. A function ``jac(Y, t, *fargs)`` returns the derivative of `func`
        in ``Y(t)``.
    jit, progress, verbose : optional
        As in `HBVM`.

    Returns
    -------
    ndarray, shape (N, n)
        The solution at `tt`; n is 1 for a scalar problem. If the run fails, the rows
        that it did not reach are NaN.

    Warns
    -----
    UserWarning
        If the run fails, or may have skipped an instability. Also if `func` draws
        noise, keeps memory, runs away, or chatters where it cannot slide: such a script
        is solved with no error control.

    Examples
    --------
    >>> from hbvm_adapters import ddeint
    >>> ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, [0, 0.5, 2]).round(6)
    array([[ 1. ],
           [ 0.5],
           [-0.5]])
    """
    for name, function in (("func", func), ("g", g)):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function; got {function!r}.")
    times, rows = _check_times(tt), None
    if not (times[1:] > times[:-1]).all():
        times, rows = np.unique(times, return_inverse=True)
    args, t0 = _check_fargs(fargs), float(times[0])
    with double_precision(jit is True):
        start = g(t0)
    y0 = check_state("g", start)
    options = check_options(
        y0,
        True,
        rtol=rtol,
        atol=0.0 if atol is None else atol,
        first_step=first_step,
        max_step=max_step,
        fixed_step=fixed_step,
        k=k,
        s=s,
        quadrature=quadrature,
        iteration=iteration,
        conserve=conserve,
        damping=damping,
        jit=jit,
        progress=progress,
        verbose=verbose,
    )
    declared = np.array(check_delays(delays, functions=False)).tolist()

    def make_problem() -> DelayProblem:
        history, t_end = History("g", g, y0, jit is True), times.item(-1)
        return DelayProblem(
            Script(_bind(func, args), history, times, np.ndim(start) == 0, declared),
            Start(t0, y0, history, [], slope_of(history, y0, t0, t0, t_end - t0)),
            t_end,
            JacobianSource(y0, _bind(jac, args), jac_sparsity),
            options,
            Impulses([], [], y0.dtype),
            times,
            scales_atol=atol is None,
        )

    if len(times) == 1 or not y0.size:
        result = np.tile(real_view(y0), (len(times), 1))
    else:
        run = solve_script(make_problem)
        result = run.result
        if run.monitor is not None:
            run.monitor.close(run.warnings[-1] if run.t < times[-1] else "")
        if run.warnings:
            warn(" ".join(run.warnings))
    return result.view(y0.dtype) if rows is None else result.view(y0.dtype)[rows]


def _check_times(tt: Any) -> Array:
    allowed = "a sequence of finite times, none of them before the first"
    times = check_reals("tt", tt, allowed)
    if (
        times.ndim != 1
        or not times.size
        or not (np.isfinite(times) & (times >= times[0])).all()
    ):
        raise ValueError(f"`tt` must be {allowed}; got {times!r}.")
    return times


def _check_fargs(fargs: Any) -> tuple:
    if np.iterable(fargs):
        return tuple(fargs)
    if fargs:
        raise TypeError(
            f"`fargs` must be a tuple, such as ({fargs!r},); got {fargs!r}."
        )
    return ()


def _bind(function: Any, args: tuple) -> Any:
    if not args or not callable(function):
        return function
    return lambda Y, t: function(Y, t, *args)
