"""Ending a step where the equation switches from one formula to another.

A switch that depends on time alone is located before the step. Any other is located on
the polynomial of an attempt, which is then taken again to end there.
"""

from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from . import modes
from .equation import Equation
from .modes import Locks, Reading
from .readings import BRIEF, Along, around_start
from .roots import first_root
from .sizes import precision
from .span import Span, shortest
from .state import Limits, Settings, State, Status, Trial

# The solution may drift off a surface by this many times the miss of a landing.
_DRIFT = 100
# An attempt that is not accurate may misplace a root by a few percent. So the next one
# ends short of it, and its polynomial is extrapolated as far as this.
_SHORT = 0.99
_EXTRAPOLATION = 1.08
# Two more attempts land on a switch. One that still diverges then has another cause.
_MOST_ATTEMPTS = 7
_MOST_DIVERGING = 2
# Steps that fail as they near a switch, as at the root of a depth, end this many
# shortest steps from it.
_CLOSE = 256.0

NUDGE = 1e6
"""With `Trial.turns` at this, a step as short as a miss is taken in any modes."""


class Target(NamedTuple):
    """What an attempt has passed.

    Attributes
    ----------
    fraction : float
        The part of the attempt to try next, if finite.
    landed : bool
        Whether it ends on a switch.
    turned : bool
        Whether it was in the wrong modes from the start. They have been changed.
    doubted : bool
        Whether it seems so, which the next attempt is to tell.
    """

    fraction: Scalar = inf
    landed: Scalar = False
    turned: Scalar = False
    doubted: Scalar = False


def before_switch(
    ops: Backend, locks: Locks, t0: Scalar, t: Scalar, end: Scalar
) -> tuple[Scalar, Scalar]:
    """Return `end`, or the first switch before it that depends on time alone.

    Also tell whether there is a switch at that time.
    """
    eps = precision(np.dtype(float))[0]
    sign = ops.select(end < t, -1.0, 1.0)
    # What is within rounding of either end is on it. At 0, every number is not.
    size = ops.maximum(abs(t), abs(t0)) + 1e-4 * abs(end - t)
    first = sign * t + 4 * eps * size
    gap = 4 * eps * ops.maximum(size, abs(end))

    def at_first() -> Reading:
        return locks.read(sign * first + np.zeros(1), None)

    modes.follow(ops, locks, at_first)
    # A level that starts as rounding error may be nothing else.
    start = at_first()
    noise = 4 * eps * start.terms[:, 0]
    noise = ops.xp.where((abs(start.guards[:, 0]) <= noise) & (noise < inf), noise, 0.0)
    root = first_root(
        ops,
        lambda times: locks.read(sign * times, None).guards,
        first,
        sign * end + 4 * gap,
        noise,
        1e-4 * eps * size,
    )
    # A level that is exactly on its edge at first leaves it without a jump.
    found = ops.select(root.immediate, root.beyond, root.at)
    return ops.select(found < sign * end - gap, sign * found, end), root.at < inf


def landing_margin(ops: Backend, settings: Settings, limits: Limits) -> Scalar:
    """Return the fraction of a step by which it may miss a switch of the state."""
    # A miss makes an error of about this much of the step's own movement.
    margin = ops.minimum(-0.01 * ops.largest(-limits.rtol), 1e-6)
    return 16 * precision(limits.rtol.dtype)[0] + (0.0 if settings.exact else margin)


def settled(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    guess: Array,
) -> State:
    """Lock the modes in which a step begins."""
    position, drift = state.position, _DRIFT * landing_margin(ops, settings, limits)
    distance = drift * (abs(span.y) + ops.total(abs(position.gamma)))
    locks, old = equation.state_locks, equation.state_locks.modes()
    # After a restart, the state may be anywhere.
    anew = (position.h == 0) & (state.trial.turns == 0)
    slack = ops.xp.where(anew & (old.sliding == 0), -inf, old.slack)
    forward = 0 * old.row + ops.select(span.h < 0, -1.0, 1.0)
    locks.lock(old._replace(slack=slack, forward=forward))
    changed = modes.settle(
        ops,
        locks,
        lambda: around_start(ops, equation, span, guess, distance),
        abs(position.h),
    )
    return _after_turn(state, changed)


def _after_turn(state: State, turned: Scalar) -> State:
    """Drop the Jacobian of other modes."""
    if (kept := state.jacobian) is None:
        return state
    return state._replace(jacobian=kept._replace(stale=kept.stale | turned))


def after_step(
    ops: Backend, old: State, new: State, span: Span, target: Target
) -> State:
    """Note how the step from `old` to `new` has ended."""
    # If a brief step has shown nothing, the next attempt is believed.
    doubted = old.trial.doubted & (old.trial.landings > 0)
    turns = ops.select(doubted & (old.trial.turns == NUDGE), NUDGE + 1, 0.0)
    switched = target.landed | (False if span.on_switch is None else span.on_switch)
    trial = new.trial._replace(after_switch=switched, doubted=doubted, turns=turns)
    work = new.work._replace(switches=new.work.switches + ops.select(switched, 1, 0))
    return _after_turn(new._replace(trial=trial, work=work), target.landed)


def turned_at_start(ops: Backend, state: State) -> State:
    """Begin the step again, since the modes have changed at its start."""
    turns = state.trial.turns + 1
    trial = Trial(state.trial.gamma, turns=turns, after_switch=True)
    status = ops.select(turns >= modes.BACK_AND_FORTH, Status.CHATTER, Status.RUNNING)
    return _after_turn(state._replace(trial=trial, status=status), True)


def find_switch(
    ops: Backend,
    settings: Settings,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    gamma: Array,
    usable: Scalar,
) -> Target:
    """Look along the polynomial `gamma` of an attempt for a switch of the state.

    If the attempt is otherwise `usable` and ends on one, the modes change there.
    """
    verdict, trial, locks = state.verdict, state.trial, equation.state_locks
    y, length, margin = span.y, abs(span.h), landing_margin(ops, settings, limits)
    # An earlier, longer attempt may have shown a switch that is just beyond the end.
    reach = ops.maximum(ops.minimum(trial.longest / length, _EXTRAPOLATION), 1.0)
    along = Along(ops, equation, limits, state, span, gamma, reach, margin)
    noise, delayed = along.noise, equation.has_delays
    root = first_root(ops, along.guards, 0.0, reach, noise, 0.25 * margin)
    # If the slope is not locked, a node at the end would feel the least overshoot.
    offset = -0.5 if settings.method.nodes.max() == 1 else 0.5 * delayed
    passes = offset > 0

    def decide() -> Target:
        c, solved = root.at, verdict.accurate if delayed else usable
        least = shortest(span.t, y) * ops.select(solved, 1.0, _CLOSE)
        at_start = (root.immediate & (c <= 1)) | (c * length < least)
        sure = trial.doubted | ops.negate(root.immediate) | (root.beyond > 0.25)
        turned = at_start & sure & (verdict.accurate | ops.negate(verdict.converged))
        doubted = at_start & ops.negate(sure)
        miss = ops.largest(root.rows * (abs(along.at_end()) - noise))
        # A delayed level may jump here, so that only the far side shows the new modes.
        near = (c >= 1 - margin) & (c <= (1 if passes else 1 + margin))
        near = near | ((trial.landings > 0) & (miss <= 0))
        slack = _CLOSE * noise if delayed else noise + inf
        landed = near & ops.negate(at_start)
        there = partial(along.at, ops.select(turned, 0.0, 1.0))
        ops.branch(
            turned | (landed & usable),
            lambda: modes.turn(ops, locks, there, root.rows, turned, slack),
            lambda: None,
        )
        brief = 2 * ops.maximum(root.beyond, BRIEF)
        # Each turn at one point makes it shorter still.
        brief = brief / ops.minimum(1 + 10 * trial.turns * trial.turns, 1e3)
        fraction = _next_end(ops, state, c, c * (1 + offset * margin))
        fraction = ops.select(at_start | landed, inf, fraction)
        # The jump may be a delayed one, which the last step has ended just short of.
        nudge = 8 * margin * abs(state.position.h) + _CLOSE * shortest(span.t, y)
        brief = ops.select(
            trial.turns == NUDGE, ops.minimum(nudge / length, 1.0), brief
        )
        return Target(ops.select(doubted, brief, fraction), landed, turned, doubted)

    flat = modes.forget_flat(ops, locks, along.start, along.inside)
    nudged = (trial.turns == NUDGE) & trial.doubted & (trial.landings > 0)
    return ops.branch(
        flat | nudged | (root.at == inf), lambda: Target(turned=flat), decide
    )


def _next_end(ops: Backend, state: State, c: Scalar, close: Scalar) -> Scalar:
    """Return the fraction to try next for a root at `c`: `close`, if that is known."""
    accurate, tired = state.verdict.accurate, state.trial.landings >= _MOST_ATTEMPTS
    shorter = ops.select(tired, 0.5 * c, ops.select(accurate, close, _SHORT * c))
    longer = ops.select(accurate & ops.negate(tired), close, inf)
    return ops.select(c < 1, shorter, longer)


def best_path(
    ops: Backend, state: State, span: Span, gamma: Array, guess: Array
) -> tuple[Array, Scalar]:
    """Return the polynomial to look for a switch along, and whether it is any good.

    An attempt may have diverged because of what lies beyond a switch.
    """
    verdict, trial = state.verdict, state.trial
    tiny = abs(span.h) < _CLOSE * shortest(span.t, span.y)
    iterated = verdict.converged | (tiny & verdict.finite)
    # After a switch, the guess is that of the other side.
    guessed = ops.negate(trial.after_switch) & (trial.landings < _MOST_DIVERGING)
    return ops.select(iterated, gamma, guess), iterated | guessed | tiny
