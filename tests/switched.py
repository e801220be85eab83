"""Equations with switches, whose solutions are known in closed form or by events."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq


class Case(NamedTuple):
    """`exact` maps times to the first components of the solution."""

    fun: Callable
    span: tuple
    y0: list
    exact: Callable


def by_events(phase, span, y0):
    """Solve phase after phase with SciPy, and return the solution as a function.

    ``phase(t, y, ended)`` gives the state, a smooth slope and functions that are
    positive while that holds. `ended` is the number of the one that has ended the last.
    """

    @cache
    def pieces():
        t, y, ended, found = span[0], np.array(y0, float), None, []
        while t < span[1]:
            y, slope, guards = phase(t, y, ended)
            events = [lambda t, y, g=g, t0=t: g(t, y) if t > t0 else 1 for g in guards]
            for event in events:
                event.terminal = True
            options = {"rtol": 3e-14, "atol": 1e-15, "max_step": 0.05}
            sol = solve_ivp(
                slope, (t, span[1]), y, "DOP853", None, True, events, **options
            )
            t, y = sol.t[-1], sol.y[:, -1]
            ended = next((j for j, x in enumerate(sol.t_events) if len(x)), None)
            found.append(sol.sol)
        return found

    def solution(times):
        ends = [piece.t_max for piece in pieces()]
        return np.array([pieces()[np.searchsorted(ends, t)](t) for t in times]).T

    return solution


def with_relays(free, push, normals, span, y0, offsets=0.0):
    """Solve ``y' = free(t, y) - push @ sign(normals @ y - offsets)``.

    At each event, try every way for the surfaces there to be left or slid on.
    """
    push, normals = np.array(push, float), np.array(normals, float)
    coupling = normals @ push

    def controls(t, y, signs):
        u, active = signs.astype(float), signs == 0
        rates = normals @ (free(t, y) - push @ u)
        u[active] = np.linalg.solve(coupling[np.ix_(active, active)], rates[active])
        return u

    def phase(t, y, _):
        levels = normals @ y - offsets
        on = np.flatnonzero(abs(levels) < 1e-11)
        signs = np.sign(levels)

        def slope(t, y):
            return free(t, y) - push @ controls(t, y, signs)

        for choice in itertools.product([0, 1, -1], repeat=len(on)):
            signs[on] = choice
            later = t + 1e-7, y + 1e-7 * slope(t, y)
            holds = np.where(
                signs == 0,
                abs(controls(*later, signs)) <= 1,
                signs * (normals @ slope(*later)) > 0,
            )
            if holds[on].all():
                break
        else:
            raise AssertionError(f"No way on from t = {t}.")

        def guard(j):
            if signs[j]:
                return lambda t, y: signs[j] * (normals @ y - offsets)[j] + 1e-15
            return lambda t, y: 1 - abs(controls(t, y, signs)[j])

        return y, slope, [guard(j) for j in range(len(signs))]

    return by_events(phase, span, y0)


def relays(fun, free, push, normals, span, y0, offsets=0.0):
    return Case(fun, span, y0, with_relays(free, push, normals, span, y0, offsets))


def chain(n, end, style="array"):
    """Blocks on a rough floor, joined by springs; the first is pulled to and fro."""
    friction = np.linspace(0.1, 0.3, n)
    stiffness = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    stiffness[-1, -1], first = -1, np.eye(n)[0]

    def free(t, y):
        pull = 3 * np.sin(0.5 * t) * first
        return np.concatenate([y[n:], stiffness @ y[:n] + pull])

    def by_array(t, y):
        x, v = y[:n], y[n:]
        force = stiffness @ x + 3 * np.sin(0.5 * t) * first
        return np.concatenate([v, force - friction * np.sign(v)])

    def by_branches(t, y):
        slope = free(t, y)
        for i in range(n):
            if y[n + i] > 0:
                slope[n + i] -= friction[i]
            elif y[n + i] < 0:
                slope[n + i] += friction[i]
        return slope

    fun, normals = by_array if style == "array" else by_branches, np.eye(2 * n)[n:]
    return relays(fun, free, normals.T * friction, normals, (0, end), [0.0] * (2 * n))


def belt(end):
    """A block on a spring, dragged by a belt whose friction falls with the speed."""

    def fun(t, y):
        slip = y[1] - 0.2
        return [y[1], -y[0] - np.sign(slip) / (1 + 3 * abs(slip))]

    def phase(t, y, _):
        if abs(y[0]) < 1 - 1e-9:
            return [y[0], 0.2], lambda t, y: [0.2, 0], [lambda t, y: 1 - y[0]]
        return (
            y,
            lambda t, y: [y[1], -y[0] + 1 / (1 + 3 * (0.2 - y[1]))],
            [lambda t, y: 0.2 - y[1] + 1e-16],
        )

    return Case(fun, (0, end), [0.0, 0.2], by_events(phase, (0, end), [0.0, 0.2]))


def _relay_feedback():
    a = np.array([[-3.0, 1, 0], [-3, 0, 1], [-1, 0, 0]])
    b = np.array([1.0, -2, 1])
    return relays(
        lambda t, y: a @ y - b * np.sign(y[0]),
        lambda t, y: a @ y,
        b[:, None],
        [[1, 0, 0]],
        (0, 30),
        [0.5, 1.0, -1.0],
    )


def _stacked():
    """One block on another. The force between them is written twice."""

    def fun(t, y):
        v, w = y
        return [
            2.5 * np.sin(t) - 0.5 * np.sign(v) - 0.4 * np.sign(v - w),
            -0.4 * np.sign(2.0 * w - 2.0 * v),
        ]

    push, normals = [[0.5, 0.4], [0, -0.4]], [[1, 0], [1, -1]]
    return relays(
        fun, lambda t, y: np.array([2.5 * np.sin(t), 0]), push, normals, (0, 20), [0, 0]
    )


def _coupled_relays():
    push = np.array([[2.0, 0.8, -0.5], [-0.6, 1.5, 0.4], [0.3, -0.7, 1.0]])

    def free(t, y):
        return 1.6 * np.sin(np.array([1.0, 0.7, 1.3]) * t) - 0.1 * y[::-1]

    def fun(t, y):
        return free(t, y) - push @ np.sign(y)

    return relays(fun, free, push, np.eye(3), (0, 20), [1.0, -2.0, 0.5])


def _controller():
    """A pendulum under sliding-mode control, with a disturbance."""

    def free(t, y):
        return np.array([y[1], np.sin(y[0]) + 0.5 * np.sin(3 * t)])

    def fun(t, y):
        return free(t, y) + np.array([0, -2 if y[0] + y[1] > 0 else 2])

    return relays(fun, free, [[0], [2]], [[1, 1]], (0, 15), [2.0, 0.0])


def _converter():
    """A buck converter, whose switch is on while a ramp is above the voltage."""

    def slope(y, on):
        return [y[1] - 0.5 * y[0], 2 * on - y[0]]

    def fun(t, y):
        return slope(y, 0.8 + 0.4 * (t / 0.5 % 1) > y[0])

    def phase(t, y, _):
        start = 0.5 * math.floor(t / 0.5 + 1e-9)

        def gap(t, y):
            return 0.8 + 0.8 * (t - start) - y[0]

        on = gap(t + 1e-9, y + 1e-9 * np.array(slope(y, 0))) > 0
        guards = [lambda t, y: (2 * on - 1) * gap(t, y), lambda t, y: start + 0.5 - t]
        return y, lambda t, y: slope(y, on), guards

    return Case(fun, (0, 20), [0.0, 0.0], by_events(phase, (0, 20), [0.0, 0.0]))


def _genes(t, y):
    """Each represses itself, and the second also the first."""
    return [3 * (y[0] < 1) * (y[1] < 1) - y[0], 2 * (y[1] < 1) - y[1]]


def _ring():
    """Three genes in a ring of repression, which oscillates without sliding."""

    def phase(t, y, _):
        on = np.roll(y, 1) < 1
        on = np.roll(y + 1e-9 * (2 * on - y), 1) < 1
        sides = np.where(np.roll(on, -1), -1, 1)
        guards = [lambda t, y, j=j: sides[j] * (y[j] - 1) for j in range(3)]
        return y, lambda t, y: 2 * on - y, guards

    def fun(t, y):
        return 2 * np.heaviside(1 - np.roll(y, 1), 0.5) - y

    y0 = [0.2, 1.4, 0.7]
    return Case(fun, (0, 20), y0, by_events(phase, (0, 20), y0))


def _rubbing(t):
    """Three swings, rest from 3 pi to 14, and then slipping under the growing push."""
    swings = [0.3 + 1.7 * np.cos(t), -0.3 + 1.1 * np.cos(t), 0.3 + 0.5 * np.cos(t)]
    slipping = -0.2 + 0.05 * (t - 14 - np.sin(t - 14))
    return np.select(
        [t < np.pi, t < 2 * np.pi, t < 3 * np.pi, t < 14], [*swings, -0.2], slipping
    )


def _oscillator(sign):
    def fun(t, y):
        return [y[1], -y[0] - 0.3 * sign(y[1]) + 0.05 * max(t - 12, 0)]

    return Case(fun, (0, 19), [2, 0], _rubbing)


def _slips(excess):
    """A force exceeds friction for a moment in each half period."""
    force, start = 1 + excess, math.asin(1 / (1 + excess))

    def speed(t):
        return force * (np.cos(start) - np.cos(t)) - (t - start)

    def exact(t):
        end = brentq(speed, np.pi - start, 3)
        turns, t = np.divmod(t, np.pi)
        return (-1) ** turns * np.where((start < t) & (t < end), speed(t), 0)

    return Case(lambda t, y: force * np.sin(t) - np.sign(y), (0, 30), [0.0], exact)


def _bucket(t):
    """What has flowed in less what could have flowed out, reflected at 0."""

    def net(t):
        return 2 - np.cos(t) - 0.5 * t

    troughs = np.pi / 6 + 2 * np.pi * np.arange(5)
    lowest = np.where(troughs <= t[:, None], net(troughs), 0).min(axis=1)
    return net(t) - np.minimum(np.minimum(lowest, net(t)), 0)


def _circle(t, y):
    s = np.sign(y[0] ** 2 + y[1] ** 2 - 1)
    return [-y[1] - 0.5 * s * y[0], y[0] - 0.5 * s * y[1]]


def _stiff_relay(t, y):
    return [0.5 * y[1] - np.sign(y[0]), -1e6 * (y[1] - np.cos(t)) - np.sin(t)]


def _fastest(t, y):
    """The time-optimal control of a mass, with a margin that makes it slide."""
    return [y[1], -np.sign(y[0] + y[1] * abs(y[1]))]


def _fastest_exact(t):
    first = math.sqrt(2 / 3)
    return np.where(t < first, 1 - t * t / 2, (first - (t - first) / 2) ** 2)


def _falling(t, start=1.0, rate=1.0):
    return np.maximum(start - rate * t, 0)


def _outlet(h):
    return 1 + math.sqrt(h) if h > 0 else 0


def _outlet_exact(t):
    def depth(t):
        def time(u):
            return 2 * (1 - u) - math.log(1.5 / (0.5 + u)) - t

        return brentq(time, 0, 1, xtol=1e-15) ** 2 if time(0) > 0 else 0

    return np.array([depth(x) for x in t])


SPEEDS = np.linspace(0.5, 2, 40)

CASES = {
    "relay": Case(
        lambda t, y: [-1 if y[0] > 0.5 else 1],
        (0, 1),
        [0],
        lambda t: np.minimum(t, 0.5),
    ),
    "friction": _oscillator(np.sign),
    "friction by copysign": _oscillator(lambda v: math.copysign(1, v)),
    "friction by a quotient": _oscillator(lambda v: v / abs(v) if v != 0 else 0.0),
    "friction by two tests": _oscillator(lambda v: 1.0 * (v > 0) - 1.0 * (v < 0)),
    "friction by a clipped relay": _oscillator(
        lambda v: np.clip(5 * np.sign(v), -1, 1)
    ),
    "uneven": Case(
        lambda t, y: 0.9 - np.sign(y), (0, 20), [1], lambda t: _falling(t, 1, 0.1)
    ),
    "from the start": Case(
        lambda t, y: 0.5 * t - np.sign(y),
        (0, 4),
        [0],
        lambda t: np.maximum(t - 2, 0) ** 2 / 4,
    ),
    "just balanced": Case(
        lambda t, y: 0.1 + 0.2 - 0.3 * np.sign(y),
        (0, 9),
        [-0.6],
        lambda t: -_falling(t, 0.6, 0.6),
    ),
    "moving surface": Case(
        lambda t, y: [2 * (y[0] < np.sin(t)) - 2 * (y[0] >= np.sin(t))],
        (0, 9),
        [0],
        np.sin,
    ),
    "surface that jumps": Case(
        lambda t, y: np.sign(np.floor(t / 3) - y),
        (0, 8),
        [0],
        lambda t: np.clip(t - 3, 0, 1) + np.clip(t - 6, 0, 1),
    ),
    "force that jumps": Case(
        lambda t, y: 3 * (2 < t < 3) - np.sign(y),
        (0, 8),
        [0],
        lambda t: np.maximum(np.minimum(2 * (t - 2), 5 - t), 0),
    ),
    "floor": Case(
        lambda t, y: [-2.0 if y[0] > 0 else 1.0],
        (0, 2),
        [1],
        lambda t: _falling(t, 1, 2),
    ),
    "floor with no push": Case(
        lambda t, y: [-1.0 if y[0] > 0 else 0.0], (0, 2), [1], _falling
    ),
    "level that stays zero": Case(
        lambda t, y: [np.sign(max(y[1], 0)), -1],
        (0, 3),
        [0, 1],
        lambda t: np.minimum(t, 1),
    ),
    "unstable rest": Case(lambda t, y: np.sign(y), (0, 3), [0], lambda t: 0 * t),
    "quantizer": Case(
        lambda t, y: 2.5 - np.floor(y), (0, 5), [2], lambda t: np.minimum(2 + t / 2, 3)
    ),
    "rounding": Case(
        lambda t, y: -0.5 - np.round(y),
        (0, 5),
        [2.0],
        lambda t: np.interp(t, [0, 0.2, 0.2 + 2 / 3, 2.2 + 2 / 3], [2, 1.5, 0.5, -0.5]),
    ),
    "remainder": Case(
        lambda t, y: [1.0 if y[0] % 2 < 1 else -1.0],
        (0, 3),
        [-0.5],
        lambda t: np.maximum(-0.5 - t, -1),
    ),
    "table": Case(
        lambda t, y: np.array([2.0, 1.0, -1.0])[np.searchsorted([1.0, 2.0], y)],
        (0, 3),
        [0],
        lambda t: np.interp(t, [0, 0.5, 1.5], [0, 1, 2]),
    ),
    "backwards": Case(
        lambda t, y: np.sign(y) + 0.5 * t * (t < -3),
        (0, -5),
        [1],
        lambda t: _falling(-t) + (t < -3) * ((t + 2) ** 2 - 1) / 4,
    ),
    "late": Case(
        lambda t, y: [0.5 - np.sign(y[0])],
        (1e6, 1e6 + 10),
        [0.7],
        lambda t: _falling(t - 1e6, 0.7, 0.5),
    ),
    "circle": Case(
        _circle,
        (0, 100),
        [2.0, 0],
        lambda t: np.maximum(2 * np.exp(-t / 2), 1) * [np.cos(t), np.sin(t)],
    ),
    "stiff": Case(
        _stiff_relay,
        (0, 10),
        [0.5, 1],
        lambda t: [np.maximum(0.5 + 0.5 * np.sin(t) - t, 0), np.cos(t)],
    ),
    "bucket": Case(
        lambda t, y: [1 + np.sin(t) - (1.5 if y[0] > 0 else 0)], (0, 18), [1.0], _bucket
    ),
    "Torricelli": Case(
        lambda t, y: -np.sqrt(np.maximum(y, 0)),
        (0, 5),
        [1.0],
        lambda t: _falling(t, 1, 0.5) ** 2,
    ),
    "tank with a pump": Case(
        lambda t, y: [0.5 - _outlet(y[0])], (0, 3), [1.0], _outlet_exact
    ),
    "brief slips": _slips(1e-3),
    "briefer slips": _slips(1e-7),
    "two blocks": Case(
        lambda t, y: [-0.3 * np.sign(y[0]), -0.5 * np.sign(y[1])],
        (0, 20),
        [1, 1],
        lambda t: [_falling(t, 1, 0.3), _falling(t, 1, 0.5)],
    ),
    "forty blocks": Case(
        lambda t, y: -np.sign(y), (0, 3), SPEEDS, lambda t: _falling(t, SPEEDS[:, None])
    ),
    "blocks that stop together": Case(
        lambda t, y: 0.5 - np.sign(y),
        (0, 3),
        [1] * 6,
        lambda t: [_falling(t, 1, 0.5)] * 6,
    ),
    "more surfaces than unknowns": Case(
        lambda t, y: 0.1 * np.sin(t) - np.sign(y) - 0.5 * np.sign(y - y[::-1]),
        (0, 9),
        [1, 1],
        lambda t: [np.maximum(1.1 - t - 0.1 * np.cos(t), 0)] * 2,
    ),
    "parabola": Case(_fastest, (0, 2.4), [1, 0], _fastest_exact),
    "genes": Case(
        _genes,
        (0, 9),
        [0, 0],
        lambda t: np.minimum(np.outer([3, 2], -np.expm1(-t)), 1),
    ),
    "ring of genes": _ring(),
    "belt": belt(40),
    "relay feedback": _relay_feedback(),
    "sliding-mode control": _controller(),
    "stacked blocks": _stacked(),
    "coupled relays": _coupled_relays(),
    "chain": chain(4, 20),
    "chain by branches": chain(4, 20, "branches"),
    "converter": _converter(),
}
