"""Published libraries' own functions, with only the solver changed.

Each example is run once, to catch the call that its library makes of `solve_ivp` or of
`odeint`. That call is then timed with the authors' solver and with ours.
"""

import contextlib
import logging
import sys
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import scipy.integrate

import hbvm_adapters

from .examples import EXAMPLES

SOLVERS = {"solve_ivp": scipy.integrate.solve_ivp, "odeint": scipy.integrate.odeint}


class _Caught(Exception):
    pass


def caught(example):
    """Return the name, the arguments and the keywords of an example's first solve."""

    def catch(name, *args, **options):
        raise _Caught(name, args, options)

    run = example()
    with contextlib.ExitStack() as patches:
        for module in list(sys.modules.values()):
            for name, solver in SOLVERS.items():
                if getattr(module, "__dict__", {}).get(name) is solver:
                    patch = mock.patch.object(module, name, partial(catch, name))
                    patches.enter_context(patch)
        try:
            run()
        except _Caught as call:
            return call.args
    raise RuntimeError(f"{example.__name__} calls neither solver.")


def _solves(name, args, options):
    """Return the authors' solve, ours, and a reference, which all give states."""
    tight = {"rtol": 1e-12, "atol": 1e-13}
    if name == "odeint":
        theirs = partial(SOLVERS[name], *args, **options)
        ours = partial(hbvm_adapters.odeint, *args, **options)
        return theirs, ours, partial(theirs, **tight, mxstep=10**6)

    def solve(**changes):
        return SOLVERS[name](*args, **options | changes).y[:, -1]

    ours = partial(solve, method=hbvm_adapters.HBVM)
    return solve, ours, partial(solve, method="DOP853", **tight)


def _seconds(run):
    times = []
    while sum(times) < 0.3 and len(times) < 20:
        started = time.process_time()
        run()
        times.append(time.process_time() - started)
    return min(times)


def _route(run):
    """Solve, and return the result and the way that the function ran."""
    logger = logging.getLogger("hbvm_adapters")
    with mock.patch.object(logger, "debug") as debug:
        result = run()
    texts = [x.args[0] % x.args[1:] for x in debug.call_args_list]
    last = [text for text in texts if "runs" in text][-1]
    if "runs in Python" in last:
        return result, "Python"
    return result, "confirmed" if "confirm" in last else "compiled"


def libraries(out, examples=EXAMPLES):
    print(f"  {'':<34}{'speed':>7}{'their error':>13}{'our error':>11}  route")
    ratios = {}
    for example in examples:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs, ours, reference = _solves(*caught(example))
            exact, (result, route) = reference(), _route(ours)
            errors = [
                abs(x - exact).max() / abs(exact).max() for x in (theirs(), result)
            ]
            ratio = _seconds(theirs) / _seconds(ours)
        ratios.setdefault(route, []).append(ratio)
        print(
            f"  {example.__name__:<34}{ratio:6.2f}x{errors[0]:13.0e}{errors[1]:11.0e}"
            f"  {route}",
            flush=True,
        )
    for route, values in [*ratios.items(), ("all", np.hstack([*ratios.values()]))]:
        mean = np.exp(np.log(values).mean())
        print(f"  {route}: {len(values)} cases, {mean:.2f} x as a geometric mean")
