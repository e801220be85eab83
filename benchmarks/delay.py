"""Delay equations."""

import warnings

import ddeint as original
import jax
import numpy as np

from hbvm_adapters import ddeint, solve_dde
from hbvm_adapters.diffrax import solve_dde as jax_solve_dde
from tests import paper
from tests.delay_models import MODELS, reference_error

from .race import ROUNDS, Race, draw, timed


def _lotka_volterra(Y, t, d):
    (x, y), (xd, yd) = Y(t), Y(t - d)
    return np.array([0.5 * x * (1 - yd), -0.5 * y * (1 - xd)])


def against_ddeint(out):
    def both(*arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [timed(lambda f=f: f(*arguments)) for f in (original.ddeint, ddeint)]

    ratios = []
    for name, arguments in MODELS.items():
        (theirs, slow), (ours, fast) = both(*arguments)
        ratios.append(slow / fast)
        errors = [reference_error(name, y) for y in (ours, theirs)]
        print(
            f"  {name:<20}{1e3 * fast:7.0f} ms{ratios[-1]:6.1f} x ddeint  "
            f"error {errors[0]:.0e} against {errors[1]:.0e}"
        )
    print(f"  geometric mean {np.exp(np.mean(np.log(ratios))):.1f} x")

    def predators(points):
        return (
            _lotka_volterra,
            lambda t: np.array([1, 2]),
            np.linspace(2, 30, points),
            (0.2,),
        )

    (_, slow), (_, fast) = both(*predators(20_000))
    print(f"  Lotka-Volterra, 20,000 points: {fast:.2f} s, {slow / fast:.1f} x ddeint")
    for points in (75_000, 150_000, 300_000):
        seconds = timed(lambda points=points: ddeint(*predators(points)))[1]
        print(f"  {points:,} points: {1e6 * seconds / points:.1f} µs a point")


def _mackey_glass(t, y, z, args=0.2):
    return args * z[0] / (1 + z[0] ** 10) - 0.1 * y


def _jitcdde(fun, history, delay, t_end):
    import jitcdde

    n = len(history)
    now, then = (
        np.array([jitcdde.y(i, jitcdde.t - d) for i in range(n)]) for d in (0, delay)
    )
    dde = jitcdde.jitcdde(
        list(fun(None, now, [then])), max_delay=delay, delays=[delay], verbose=False
    )
    dde.compile_C(simplify=False)

    def solve(tol):
        dde.purge_past()
        dde.constant_past(history)
        dde.set_integration_parameters(
            rtol=tol, atol=tol, first_step=1e-3, min_step=1e-14
        )
        dde.step_on_discontinuities(propagations=2, min_distance=1e-9)
        return dde.integrate(t_end)

    return solve


def _race(title, fun, history, delay, t_end):
    def ours(**options):
        return lambda tol: solve_dde(
            fun, (0, t_end), history, [delay], rtol=tol, atol=tol, **options
        ).y[:, -1]

    # Order 12 on steps that divide the delay.
    exact = solve_dde(
        fun, (0, t_end), history, [delay], s=6, k=8, fixed_step=delay / 40
    ).y[:, -1]
    race, tolerances = (
        Race(title, lambda y: abs(y - exact).max()),
        10.0 ** -np.arange(5, 14),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        race.enter(
            "JiTCDDE",
            lambda: _jitcdde(fun, history, delay, t_end),
            tolerances,
            compiled=True,
        )
    race.enter("HBVM solve_dde", ours, tolerances[:-2])
    race.enter(
        "HBVM solve_dde jit", lambda: ours(jit=True), tolerances[:-1], compiled=True
    )

    def script(spacing):
        tt = np.linspace(0, t_end, round(t_end / spacing) + 1)
        return original.ddeint(
            lambda Y, t: fun(t, Y(t), [Y(t - delay)]),
            lambda t: np.squeeze(history)[()],
            tt,
        )[-1]

    race.enter("ddeint", lambda: script, [t_end / 5e3, t_end / 1e4])
    return race


def against_jitcdde(out):
    mackey = _race(
        "Mackey-Glass to t = 500", _mackey_glass, np.array([1.2]), 17.0, 500.0
    )

    def final(delay, rate, tol):
        return jax_solve_dde(
            _mackey_glass, (0, 500), [1.2], [delay], rate, rtol=tol, atol=tol
        ).ys[0, 0]

    solve, gradient = jax.jit(final), jax.jit(jax.grad(final, (0, 1)))
    tolerances = 10.0 ** -np.arange(6, 13)
    mackey.enter(
        "HBVM in JAX",
        lambda: lambda tol: solve(17.0, 0.2, tol),
        tolerances,
        compiled=True,
    )
    mackey.report("JiTCDDE", 1e-10)
    solve(17.0, 0.2, 1e-10), gradient(17.0, 0.2, 1e-10)
    rounds = [
        [timed(lambda f=f: f(17.0, 0.2, 1e-10))[1] for f in (solve, gradient)]
        for _ in range(ROUNDS)
    ]
    once, derivative = np.min(rounds, axis=0)
    print(f"  a gradient in the delay and a rate costs {derivative / once:.1f} solves")

    fun, _, history, _ = paper.PROBLEMS[1]
    first = _race("The paper's Problem 1 to t = 20", fun, np.array(history), 1.0, 20.0)
    first.report("JiTCDDE", 1e-8)
    draw([mackey, first], out / "delay.png")
