"""A replacement for `scipy.integrate.odeint`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.integrate import ODEintWarning

from ...backends import Array
from ...driver.supervisor import Supervisor
from ...equations.function import VECTORIZED, BadResult, Function, real_view
from ...equations.jacobian import JacobianSource
from ...equations.model import Model
from ...equations.ordinary import OrdinaryProblem
from ...options import check_choice, check_length, check_options, check_reals, warn
from .output import Output

_TOLERANCE = 1.49012e-8


def odeint(
    func: Callable[..., ArrayLike],
    y0: ArrayLike,
    t: ArrayLike,
    args: tuple = (),
    Dfun: Callable[..., ArrayLike] | None = None,
    col_deriv: bool | int = 0,
    full_output: bool | int = 0,
    ml: int | None = None,
    mu: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    tcrit: ArrayLike | None = None,
    h0: float = 0.0,
    hmax: float = 0.0,
    hmin: float = 0.0,
    ixpr: bool | int = 0,
    mxstep: int = 0,
    mxhnil: int = 0,
    mxordn: int = 12,
    mxords: int = 5,
    printmessg: bool | int = 0,
    tfirst: bool = False,
    *,
    k: int | None = None,
    s: int | None = None,
    quadrature: Any = "gauss",
    fixed_step: float | None = None,
    iteration: str = "auto",
    conserve: bool = True,
    damping: bool | str = "auto",
    vectorized: bool | str = False,
    jit: bool | str = "auto",
    progress: bool = False,
    verbose: bool = False,
) -> Any:
    """Solve ``y' = func(y, t, *args)`` by HBVM, as `scipy.integrate.odeint` would.

    Parameters
    ----------
    func : callable
        The right-hand side.
    y0 : array_like, shape (n,)
        The state at ``t[0]``, real or complex.
    t : array_like, shape (m,)
        The times of the outputs, increasing or decreasing. They may repeat.
    args : tuple, optional
        More arguments for `func` and `Dfun`.
    Dfun : callable, optional
        The Jacobian, which takes the arguments of `func`.
    col_deriv : bool, optional
        Whether `Dfun` returns the transpose.
    full_output : bool, optional
        Whether to return `infodict` too.
    ml, mu : int, optional
        The numbers of diagonals of the Jacobian below and above the main one. If either
        is given, `Dfun` returns the derivative of equation i by unknown j at
        ``[i - j + mu, j]``.
    rtol, atol : float or array_like, optional
        As in `HBVM`. The default for both is 1.49012e-8.
    tcrit : array_like, optional
        Times on which a step must end, such as those of jumps in `func`.
    h0, hmax : float, optional
        The first step to try, and the longest step. 0 leaves them to the solver.
    hmin, ixpr, mxhnil, mxordn, mxords : optional
        These tune LSODA, and are ignored.
    mxstep : int, optional
        The most steps between two outputs. With 0 there is no limit.
    printmessg : bool, optional
        Whether to report success as a warning.
    tfirst : bool, optional
        Whether `func` and `Dfun` take t before y.
    k, s, quadrature, fixed_step, iteration : optional
        As in `HBVM`.
    conserve, damping, vectorized, jit, progress, verbose : optional
        As in `HBVM`.

    Returns
    -------
    y : ndarray, shape (m, n)
        A row for each time. After a failure, those that were not reached are NaN.
    infodict : dict
        Only with `full_output`. It has a ``"message"``, and arrays with an entry for
        each time but the first: the length ``"hu"``, the end ``"tcur"`` and the order
        ``"nqu"`` of its step; ``"mused"``, which is 2 if that step used a Jacobian and
        otherwise 1; the time ``"tsw"`` at which that last changed; and the counts
        ``"nst"``, ``"nfe"`` and ``"nje"`` of steps, evaluations and Jacobians so far.

    Warns
    -----
    scipy.integrate.ODEintWarning
        If the run fails, with the time and the cause.

    Examples
    --------
    >>> import numpy as np
    >>> from hbvm_adapters import odeint
    >>> def pendulum(y, t, g):
    ...     return [y[1], -g * np.sin(y[0])]
    >>> q, p = odeint(pendulum, [2.0, 0.0], np.linspace(0, 100, 1000), (9.81,)).T
    >>> bool(np.ptp(p**2 / 2 - 9.81 * np.cos(q)) < 1e-12)
    True
    """
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple; got {args!r}.")
    state, times = _checked_state(y0), _checked_times(t)
    options = check_options(
        state,
        k=k,
        s=s,
        quadrature=quadrature,
        fixed_step=fixed_step,
        iteration=iteration,
        conserve=conserve,
        damping=damping,
        rtol=_TOLERANCE if rtol is None else np.squeeze(rtol),
        atol=_TOLERANCE if atol is None else np.squeeze(atol),
        first_step=check_length("h0", abs(h0)) if h0 else None,
        max_step=check_length("hmax", hmax, finite=False) if hmax else np.inf,
        jit=jit,
        progress=progress,
        verbose=verbose,
    )
    output = Output(state, times, mxstep, bool(full_output))
    if len(times) and times[0] != times[-1] and state.size:
        fun = _time_first(func, args, tfirst)
        function = Function(
            fun, state.dtype, check_choice("vectorized", vectorized, VECTORIZED), "func"
        )
        jac = Dfun and _time_first(Dfun, args, tfirst)
        function.check(times.item(0), state)
        jacobian = _jacobian(state, jac, bool(col_deriv), ml, mu)
        problem = OrdinaryProblem(
            Model(function, options.jit, len(state)), jacobian, options.atol
        )
        supervisor = Supervisor(problem, options, times.item(0), real_view(state))
        output.fill(supervisor, _stops(times, tcrit))
    if printmessg or output.failed:
        warn(output.message, ODEintWarning)
    y = output.states.view(state.dtype)
    return (y, output.info | {"message": output.message}) if full_output else y


def _checked_state(y0: ArrayLike) -> Array:
    state = np.array(y0, complex if np.iscomplexobj(y0) else float, ndmin=1)
    if state.ndim != 1:
        raise ValueError(f"`y0` must be one-dimensional; got shape {state.shape}.")
    return state


def _checked_times(t: ArrayLike) -> Array:
    times = np.array(t, float, ndmin=1)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(f"`t` must be a vector of finite times; got {t!r}.")
    gaps = times[1:] - times[:-1]
    if gaps.min(initial=0) < 0 < gaps.max(initial=0):
        raise ValueError("`t` must be monotonically increasing or decreasing.")
    return times


def _time_first(function: Callable, args: tuple, tfirst: bool) -> Callable:
    # The compiler knows a function again by the defaults of the one that wraps it.
    if tfirst:
        return (lambda t, y, f=function: f(t, y, *args)) if args else function
    return lambda t, y, f=function: f(y, t, *args)


def _jacobian(
    y0: Array, jac: Any, transposed: bool, ml: int | None, mu: int | None
) -> JacobianSource:
    n, banded = len(y0), any(x is not None and x >= 0 for x in (ml, mu))
    offsets = np.arange(max(mu or 0, 0), -max(ml or 0, 0) - 1, -1)
    shape = (len(offsets) if banded else n), n

    def matrix(values: Array) -> Any:
        return scipy.sparse.dia_matrix((values, offsets), (n, n)) if banded else values

    def converted(t: float, y: Array) -> Any:
        values = np.array(jac(t, y), y0.dtype, ndmin=2)
        wanted = shape[::-1] if transposed else shape
        if values.shape != wanted and not (
            1 in shape and values.size == np.prod(shape)
        ):
            raise BadResult(f"`Dfun` must return shape {wanted}; got {values.shape}.")
        values = values.reshape(wanted)
        return matrix(values.T if transposed else values)

    if jac is None:
        return JacobianSource(y0, None, matrix(np.ones(shape)) if banded else None)
    return JacobianSource(y0, converted)


def _stops(times: Array, tcrit: ArrayLike | None) -> list[float]:
    """Return the critical times within the span, in order, and its end."""
    if tcrit is None:
        return [times.item(-1)]
    sign = np.sign(times[-1] - times[0])
    ahead = np.unique(sign * check_reals("tcrit", tcrit, "an array of times"))
    within = ahead[(sign * times[0] < ahead) & (ahead < sign * times[-1])]
    return [*(sign * within).tolist(), times.item(-1)]
