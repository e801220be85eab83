"""Functions with switches, with default options on all sides."""

import time
import warnings
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM
from tests.switched import belt, chain

from .race import timed

# A rival that chatters is stopped after so many seconds.
_PATIENCE = 5.0
_METHODS = {"HBVM": HBVM, "RK45": "RK45", "LSODA": "LSODA"}


def _chua(t, y):
    diode = -5 / 7 * y[0] - 3 / 14 * (abs(y[0] + 1) - abs(y[0] - 1))
    return [15.6 * (y[1] - y[0] - diode), y[0] - y[1] + y[2], -28 * y[1]]


def _milliseconds(run):
    """Return the best time of a repeated call."""
    run()
    return 1e3 * timed(lambda: run() is None, 0.1)[1]


def _crossing():
    knots = np.linspace(0, 100, 5001)
    table = np.random.default_rng(0).normal(size=len(knots))

    def forced(t, y):
        return [y[1], np.interp(t, knots, table) - y[0]]

    def dosed(t, y):
        return [10.0 * (t % 24 < 0.1) - 0.1 * y[0]]

    for title, fun, t_end, y0 in [
        ("Chua's circuit to 100", _chua, 100, [0.7, 0, 0]),
        ("5,000 corners of a table", forced, 100, [1, 0]),
        ("100 short doses", dosed, 2400, [0]),
    ]:
        print(f"  {title}")
        for name, method in _METHODS.items():
            run = partial(solve_ivp, fun, (0, t_end), y0, method)
            print(f"    {name:<8}{_milliseconds(run):7.1f} ms")


def _rival(case, method):
    """Solve once, or as far as patience allows; return that and the milliseconds."""
    start = time.process_time()

    def impatient(t, y):
        nonlocal reached
        if time.process_time() - start > _PATIENCE:
            reached = t
            raise TimeoutError
        return case.fun(t, y)

    reached = None
    try:
        with warnings.catch_warnings(action="ignore"):
            sol = solve_ivp(impatient, case.span, case.y0, method)
    except TimeoutError:
        return None, reached
    return sol, 1e3 * (time.process_time() - start)


def _sliding():
    for title, case in [
        ("A block on a belt to 100", belt(100)),
        ("A chain of ten blocks to 40", chain(10, 40)),
    ]:
        print(f"  {title}; errors at the end, against an event-driven solution")
        exact = case.exact([case.span[1]])[:, 0]
        for name, method in _METHODS.items():
            if method is HBVM:
                run = partial(solve_ivp, case.fun, case.span, case.y0, HBVM)
                sol, figure = run(), _milliseconds(run)
            else:
                sol, figure = _rival(case, method)
            if sol is None:
                print(f"    {name:<8}stopped at t = {figure:.3g} after {_PATIENCE:g} s")
            elif not sol.success:
                print(f"    {name:<8}failed at t = {sol.t[-1]:.3g}")
            else:
                error = abs(sol.y[:, -1] - exact).max()
                print(f"    {name:<8}{figure:7.1f} ms, error {error:.0e}")


def switches(out):
    _crossing()
    _sliding()
