"""A known problem, which each loop must solve when it is built.

Machine code is made for whatever processor and system it finds, also those on which
nobody has run it.
"""

from collections.abc import Callable

import numpy as np

from ..backends import Array
from ..backends.native import machine
from ..engine.control import Controller
from ..engine.state import Limits, Settings, State, Trial, at_rest
from ..equations.function import Function
from ..equations.jacobian import JacobianSource
from ..equations.model import Model
from ..equations.ordinary import OrdinaryProblem
from .reshape import reshaped

_STEPS, _TOLERANCE = 4, 1e-12


def _spring(t: float, y: Array) -> list:
    return [y[1], -y[0]]


def _spring_with_switches(t: float, y: Array) -> list:
    return [y[1] if t < 9 else 0.0, -abs(y[0])]


def self_test(settings: Settings, make_machine: Callable) -> None:
    """Take a few steps of an oscillator; if they are wrong, turn machine code off.

    Raises
    ------
    Unavailable
    """
    y0, tolerance = np.array([0.6, 0.8]), np.full(2, _TOLERANCE)
    switched = settings.time_switches or settings.state_switches
    fun = _spring_with_switches if switched else _spring
    model = Model(Function(fun, y0.dtype, False), "auto", 2)
    if switched and model.switches is None:
        # This Python is too new to be traced, and JAX has made the user's model.
        return
    # On so short a step, a polynomial of this degree is exact.
    h = min(1e-16 ** (1 / (settings.method.s + 1)), 0.25)
    position = at_rest(np, 0.0, y0, settings.method.s)
    state = State(position, Controller(h), Trial(position.gamma), tolerance)
    state = reshaped(state, None, settings)
    limits = Limits(0.0, _STEPS * h, tolerance, tolerance, h)
    loop = make_machine(OrdinaryProblem(model, JacobianSource(y0), tolerance))
    with model.locked(settings.state_switches):
        for _ in range(_STEPS):
            state, _ = loop.run(settings, limits, state, _STEPS)
    t, y = state.position.t, state.position.y
    exact = np.cos(t) * y0 + np.sin(t) * np.array([0.8, -0.6])
    if not (t >= h and abs(y - exact).max() < 100 * _TOLERANCE):
        machine.disable(f"At t = {t}, it gives {y} for a known solution, {exact}.")
