"""Scripts as people write them, with default options on both sides."""

import logging
import time
import warnings
from functools import partial

import numpy as np
from scipy.integrate import odeint, solve_ivp

import hbvm_adapters
from hbvm_adapters import HBVM
from tests.compiler.scripts import SCRIPTS

from .race import timed


def _seconds(run, budget=0.1):
    """Return the best time of a repeated call."""
    run()
    return timed(lambda: run() is None, budget)[1]


def _with_odeint(script, odeint):
    """Return the same call to `odeint`, or None if it has no such call."""
    options = dict(script.options)
    if np.iscomplexobj(script.y0) or options.keys() & {"events", "vectorized"}:
        return None
    times = script.t_span if script.t_eval is None else script.t_eval
    shared = {name: options[name] for name in options.keys() & {"rtol", "atol"}}
    shared["hmax"] = options.get("max_step", 0.0)
    arguments = script.fun, script.y0, times, script.args
    return partial(odeint, *arguments, tfirst=True, mxstep=10**6, **shared)


def _summary(name, ratios):
    low, median, high = np.quantile(ratios, [0, 0.5, 1])
    print(
        f"  {name:<28}{np.exp(np.log(ratios).mean()):6.2f} x; median {median:.2f}, "
        f"from {low:.2f} to {high:.0f}; slower on {sum(r < 1 for r in ratios)} "
        f"of {len(ratios)}"
    )


def scripts(out):
    own, rk45, lsoda, dropped_in, plain, first = {}, [], [], [], [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, script in SCRIPTS.items():
            started = time.perf_counter()
            script.solve(method=HBVM)
            first.append(time.perf_counter() - started)
            ours = _seconds(partial(script.solve, method=HBVM))
            theirs = _seconds(script.solve)
            own[name], first[-1] = theirs / ours, first[-1] - ours
            if script.method == "RK45":
                rk45.append(own[name])
            if (call := _with_odeint(script, odeint)) is not None:
                lsoda.append((seconds := _seconds(call)) / ours)
                call = _with_odeint(script, hbvm_adapters.odeint)
                dropped_in.append(seconds / _seconds(call))
            slow = partial(script.solve, method=HBVM, jit=False)
            plain.append(theirs / timed(lambda run=slow: run().success, 0.05)[1])
    _summary("against its own method", list(own.values()))
    _summary("where that is RK45", rk45)
    _summary("against odeint", lsoda)
    _summary("our odeint against SciPy's", dropped_in)
    _summary("jit=False, own method", plain)
    print(f"  a first call takes {1e3 * np.median(first):.0f} ms more, as a median")
    for name in sorted(own, key=own.get)[:8]:
        print(f"    {name:<40}{own[name]:.2f}")


def logged(out):
    """Race the same scripts with RK45, once their functions write to a log."""
    log, ratios = logging.getLogger("model"), {}

    def with_a_log_line(fun):
        def logging_fun(t, *args):
            log.debug("t = %s", t)
            return fun(t, *args)

        return logging_fun

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, script in SCRIPTS.items():
            if script.method == "RK45":
                solve = script._replace(fun=with_a_log_line(script.fun)).solve
                ratios[name] = _seconds(solve) / _seconds(partial(solve, method=HBVM))
    _summary("against RK45", list(ratios.values()))
    for name in sorted(ratios, key=ratios.get)[:8]:
        print(f"    {name:<40}{ratios[name]:.2f}")


def overhead(out):
    def decay(method, **options):
        return solve_ivp(lambda t, y: -y, (0, 1), [1.0], method, **options)

    for name, run in {
        "y' = -y, RK45": partial(decay, "RK45"),
        "y' = -y, HBVM": partial(decay, HBVM),
        "at 1e6 points, RK45": partial(decay, "RK45", t_eval=np.linspace(0, 1, 10**6)),
        "at 1e6 points, HBVM": partial(decay, HBVM, t_eval=np.linspace(0, 1, 10**6)),
    }.items():
        print(f"  {name:<24}{1e3 * _seconds(run):7.2f} ms")
