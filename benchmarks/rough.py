"""`conserve=False`, against the solver that a script would otherwise use."""

import warnings
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM
from tests.compiler.scripts import SCRIPTS
from tests.models import hidden

from .everyday import _seconds, _summary

_SIDE = 24


def _heat(t, v):
    u, c = v.reshape(_SIDE, _SIDE, _SIDE), slice(1, -1)
    around = u[2:, c, c] + u[:-2, c, c] + u[c, 2:, c] + u[c, :-2, c]
    change = np.zeros_like(u)
    change[c, c, c] = around + u[c, c, 2:] + u[c, c, :-2] - 6 * u[c, c, c]
    return _SIDE**2 * change.ravel()


def _ratio(solve):
    ours = partial(solve, method=HBVM, conserve=False)
    return _seconds(solve, 0.05) / _seconds(ours, 0.05)


def rough(out):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scripts = SCRIPTS.values()
        _summary("scripts, own method", [_ratio(x.solve) for x in scripts])
        opaque = (x._replace(fun=hidden(x.fun)) for x in scripts)
        _summary("the same, with no model", [_ratio(x.solve) for x in opaque])
    hot_wall = 1.0 * (np.arange(_SIDE**3) < _SIDE**2)
    ratio = _ratio(partial(solve_ivp, _heat, (0, 0.1), hot_wall))
    print(f"  {'heat on a cube of 24, RK45':<28}{ratio:6.2f} x")
