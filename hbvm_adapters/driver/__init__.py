"""Runs the engine step after step in Python, for the NumPy front ends.

The engine takes one step with a given method. This package makes the decisions around
it: how long a step, how many nodes, which iteration, and when to give up.
"""

from ..backends import Array
from ..options import Options
from .adaptive import AdaptiveStepper
from .fixed import FixedStepper
from .problem import Problem
from .stepper import Stepper


def make_stepper(problem: Problem, options: Options, t0: float, y0: Array) -> Stepper:
    """Return the stepper that `options` ask for."""
    kind = AdaptiveStepper if options.fixed_step is None else FixedStepper
    return kind(problem, options, t0, y0)
