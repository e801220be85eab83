"""How fast a run gets on, and whether it has stalled."""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.control import error_scale
from ..engine.span import shortest
from ..engine.state import Limits, Settings, State, Work
from ..equations.steps import Steps

# Judge this many attempts at a time, if convergence has limited this share of them.
_WINDOW = 100
_TROUBLED = 0.25
# Steps that change the state by no more than this many tolerances achieve nothing.
_IDLE = 30.0
# A run may go on like that, if this many attempts would see it through.
_MOST_ATTEMPTS = 1e4
# Switches pile up if they come this close, relative to the time elapsed, or if after so
# many steps the rest would take 2 to this power as many.
_HOPELESS = 1e-10
_MANY_STEPS, _DOUBLINGS_LEFT = 2**14, 8
# Switches are a fine staircase if more than this many lie ahead, and none changes the
# slope by more than this part of it.
_MOST_STAIRS, _SLIGHT = 2e5, 1e-5


class Stall(Enum):
    """What is wrong with a run."""

    IDLE = "its iteration keeps failing, and its steps achieve nothing"
    CRAWLING = "its steps are as short as the spacing of t"
    PILE_UP = "its switches come ever faster"
    STAIRS = "its switches are very many, and all but leave the slope alone"


class Pace(NamedTuple):
    """The progress of a run, which is judged a window of attempts at a time.

    Attributes
    ----------
    t0 : float
    t, work
        The start of the present window.
    motion : float
        The most that a step in it has moved, relative to the tolerance.
    speed : float
        The time that each attempt of the last window has gained.
    elapsed : tuple of float
        The time since `t0` after 1, 2, 4, 8, ... steps.
    slope, jump
        The mean slope of the last step, and its largest relative change in the window.
        They are kept only while very many steps lie ahead.
    """

    t0: float
    t: float
    work: Work = Work()
    motion: float = 0.0
    speed: float = 0.0
    elapsed: tuple[float, ...] = ()
    slope: Array = None
    jump: float = 0.0

    def after(
        self,
        steps: Steps,
        settings: Settings,
        limits: Limits,
        state: State,
        t_end: float,
    ) -> "Pace":
        """Note the steps that have led to `state`."""
        new, position, elapsed = self, state.position, self.elapsed
        troubled = state.work.troubled > self.work.troubled
        switches = settings.time_switches or settings.state_switches
        if troubled or switches:
            allowed = error_scale(limits.rtol, state.atol, position.y)
        if troubled:
            motion = numpy_ops.largest(abs(position.gamma[:, 0]) / allowed)
            new = new._replace(motion=max(self.motion, motion))
        if switches:
            new = new._among_switches(steps, t_end, allowed)
        while (ahead := state.work.accepted - 2 ** len(elapsed)) >= 0:
            elapsed += (abs(steps.t[max(len(steps.h) - ahead, 0)] - self.t0),)
        return new if elapsed is self.elapsed else new._replace(elapsed=elapsed)

    def _among_switches(self, steps: Steps, t_end: float, allowed: Array) -> "Pace":
        """Note how much the slope changes from step to step, relative to `allowed`."""
        count, t = len(steps.h), steps.t[-1]
        left = abs(t_end - t) if math.isfinite(t_end) else 1 + abs(t)
        if left * count <= _MOST_STAIRS * abs(t - steps.t[0]):
            return self._replace(slope=None, jump=np.inf)
        slopes = np.asarray(steps.gamma)[:count, :, 0] / np.c_[steps.h]
        before = slopes[:1] if self.slope is None else self.slope[None]
        changes = abs(np.diff(slopes, axis=0, prepend=before) / allowed).max(axis=1)
        jump = (changes / (abs(slopes / allowed).max(axis=1) + 1e-300)).max()
        return self._replace(slope=slopes[-1], jump=max(self.jump, jump))

    def is_exponential(self, left: float, doublings: int) -> bool:
        """Tell whether the time `left` will take so many more doublings of the steps.

        At a steady pace, each doubling goes twice as far as the last. Where the
        frequency grows exponentially, it goes no further. A singularity, where it goes
        less far, ends the run by itself.
        """
        gains = np.diff(self.elapsed[-5:])
        steady = (abs(gains - gains.mean()) < 0.35 * gains.mean()).all()
        return bool(steady and left > doublings * gains[-1])

    def judged(
        self, state: State, t_end: float, has_jacobian: bool
    ) -> tuple["Pace", Stall | None]:
        """Judge the window if it is full, and begin the next.

        If no Jacobian can come to help, slow convergence counts as a failure.
        """
        work, t = state.work, state.position.t
        diverged = work.diverged - self.work.diverged
        attempts = work.accepted - self.work.accepted + diverged
        if attempts < _WINDOW:
            return self, None
        speed, left = abs(t - self.t) / attempts, abs(t_end - t)
        following = self._replace(t=t, work=work, motion=0.0, speed=speed, jump=0.0)
        switching = 2 * (work.switches - self.work.switches) > attempts
        crawling = speed < 10 * shortest(t, state.position.y)
        # A stair within rounding of the last is landed on, but does not count.
        landing = work.attempts - self.work.attempts > 2 * attempts
        if (switching or landing) and self.slope is not None and self.jump < _SLIGHT:
            return following._replace(slope=None), Stall.STAIRS
        if switching and (crawling or speed < _HOPELESS * abs(t - self.t0)):
            return following, Stall.PILE_UP
        if crawling:
            return following, Stall.CRAWLING
        many = switching and work.accepted >= _MANY_STEPS
        if many and self.is_exponential(left, _DOUBLINGS_LEFT):
            return following, Stall.PILE_UP
        troubled = diverged if has_jacobian else work.troubled - self.work.troubled
        idle = self.motion < _IDLE and troubled >= _TROUBLED * attempts
        # Steps that still collapse are closing in on something, and will end there.
        steady = 1e-3 * self.speed <= speed <= 4 * self.speed
        # A terminal event may come long before a far end, so that is no measure.
        left = min(left, (2 if has_jacobian else 1e3) * abs(t - self.t0))
        stuck = idle and steady and left > _MOST_ATTEMPTS * speed
        return following, Stall.IDLE if stuck else None
