"""What a stepper and the equation that it solves tell each other."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import polynomial
from ..engine.iterations import Linear
from ..engine.solve import Field
from .jacobian import Jacobian


class Span(NamedTuple):
    """A step that is about to be tried.

    Attributes
    ----------
    t, t_low : float
        The start is ``t + t_low``.
    end, h : float
        The end, rounded, and the exact signed length.
    y : ndarray, shape (n,)
        The state at the start.
    earliest, latest : float
        The times between which the slope may be evaluated. At a possible jump they
        stay a little inside the step, on its own side of the jump.
    """

    t: float
    t_low: float
    end: float
    h: float
    y: Array
    earliest: float
    latest: float

    def times(self, c: Array) -> Array:
        """Return the times at the fractions `c` of the step."""
        times = self.h * c + self.t
        return np.minimum(np.maximum(times, self.earliest), self.latest)


class Step(NamedTuple):
    """An accepted step; the fields are those of `Span`."""

    t: float
    t_low: float
    end: float
    h: float
    y: Array
    y_end: Array
    gamma: Array

    def states(self, t: Array) -> Array:
        """Evaluate the polynomial at the times `t`, with shape (n, m)."""
        c = (t - self.t) / (self.end - self.t)
        states = polynomial.evaluate(numpy_ops, self.y, self.gamma, c)
        # An event keeps its bracket only if both ends match to the last bit.
        states[:, c == 0] = self.y[:, None]
        states[:, c == 1] = self.y_end[:, None]
        return states


class Stop(NamedTuple):
    """A time that a step must end on.

    Attributes
    ----------
    t : float
    order : int or None
        The derivative of the solution that jumps there, if one is known to.
    margin : float
        How long before `t` the jump may come without harm.
    """

    t: float
    order: int | None = None
    margin: float = 0.0


class Linearization(NamedTuple):
    """A Jacobian `J`, of which the part `lagged` acts on the state `lag` ago."""

    J: Array
    lag: float = 0.0
    lagged: Array = None


class Problem(ABC):
    """An equation with a real state, as a stepper sees it."""

    jacobian: Jacobian

    @abstractmethod
    def field(self, span: Span, nodes: Array) -> Field:
        """Return the field at the fractions `nodes` of a step."""

    @abstractmethod
    def linearize(
        self, span: Span, c: float, y: Array, gamma: Array, typical: Array
    ) -> Linearization:
        """Differentiate the slope at the fraction `c` of a step and the state `y`."""

    def absolute_tolerance(
        self, atol: Array, span: Span, gamma: Array, rejections: int
    ) -> Array:
        """Return the absolute tolerance for a solved step."""
        return atol

    def review(
        self, span: Span, gamma: Array, allowed: Array, smooth: Linear | None, ok: bool
    ) -> Stop | None:
        """Cut a solved step short, if need be. `ok` is the error test's verdict."""
        return None

    def accept(self, step: Step, stop: Stop | None) -> None:  # noqa: B027
        """Take note of a step, and of the stop that it ends on."""
