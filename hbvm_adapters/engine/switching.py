"""Ending a step where the equation switches from one formula to another.

A switch that depends on time alone is located before the step. Any other is located on
the polynomial of an attempt, which is then taken again to end there.
"""

from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, Scalar
from . import modes, polynomial
from .equation import Equation
from .judge import allowed_error
from .modes import Locks, Reading
from .patterns import directions
from .roots import first_root
from .sizes import precision
from .span import Span, shortest
from .state import Limits, Settings, State, Status, Trial

# A point and seven others around it, and how much later they are.
_AROUND = np.array([0.0, 1, 1, 1, 1, 1, 1, 1])
_LATER = np.linspace(0, 1, len(_AROUND))
_INSIDE = np.array([0.3, 0.7, 1.0])
# The rounding error of a state, in units of round-off.
_ROUNDING = 16
# The solution may drift off a surface by this many times the miss of a landing.
_DRIFT = 100
# Within a step, it may be off by this many tolerances.
_OFF_SURFACE = 4
# An attempt that is not accurate may misplace a root by a few percent. So the next one
# ends short of it, and its polynomial is extrapolated as far as this.
_SHORT = 0.99
_EXTRAPOLATION = 1.08
# Two more attempts land on a switch. One that still diverges then has another cause.
_MOST_ATTEMPTS = 7
_MOST_DIVERGING = 2
# The error of a long step's polynomial can take a tangent start to the wrong side. That
# of this part of it cannot. Each turn at one point makes it shorter still.
_BRIEF = 0.01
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


def _inset(ops: Backend, equation: Equation, span: Span) -> Scalar:
    """Return a fraction of a step that is past any jump at its start, also delayed."""
    lead = ops.minimum(abs(span.earliest - span.t), abs(span.latest - span.t))
    return ops.minimum((16 if equation.has_delays else 4) * lead / abs(span.h), 0.01)


def _read(
    ops: Backend, equation: Equation, span: Span, gamma: Array, c: Array, states: Array
) -> Reading:
    """Read the surfaces at fractions of a step, and at states there."""
    inputs = equation.inputs(span, c, states, gamma)
    return equation.state_locks.read(span.times(ops, c), inputs)


def _around_start(
    ops: Backend, equation: Equation, span: Span, gamma: Array, distance: Array
) -> Reading:
    """Read the surfaces at the start of a step, and at this `distance` from it."""
    y, inset = span.y, _inset(ops, equation, span)
    read = partial(_read, ops, equation, span, gamma)
    shifts = distance[:, None] * directions(ops, y, len(_AROUND)) * _AROUND[None]
    if not equation.has_delays:
        return read((1 + 3 * _LATER) * inset, y[:, None] + shifts)

    # A delay may read a jump very near by. That spoils one side only, and is no noise.
    def nearer(a: Array, b: Array) -> Array:
        first = a[:, 0][:, None]
        change = ops.xp.where(abs(b - first) < abs(a - first), b, a) - first
        # Magnified, the change spans the whole inset.
        return first + ops.xp.where(abs(change) < inf, 4 * change, 0.0)

    def side(sign: float) -> Reading:
        return read((1 + sign * 0.75 * _LATER) * inset, y[:, None] + sign * shifts)

    return Reading(*map(nearer, side(1.0), side(-1.0)))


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
        lambda: _around_start(ops, equation, span, guess, distance),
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
    longer, delayed = _stretched(ops, span, reach), equation.has_delays

    def read(c: Array, states: Array) -> Reading:
        c = ops.xp.maximum(c, _inset(ops, equation, span))
        return _read(ops, equation, longer, gamma, c, states)

    def at(c: Scalar) -> Reading:
        return read(c + np.zeros(1), (y + c * gamma[:, 0])[:, None])

    rounding = _uncertainty(ops, limits, state, gamma, margin)
    if delayed:
        rounding = rounding + ops.total(abs(gamma)) * (shortest(span.t, y) / length)
    start = _around_start(ops, equation, span, gamma, rounding)
    locked = locks.modes()
    first, noise = modes.noisy_guards(ops, locked, start)
    # Rounding may have left the start on the wrong side.
    lift, series = ops.xp.where(first < 0, -first, 0.0), polynomial.series(ops, gamma)

    drift = _drift(ops, equation, limits, state, span, gamma) if delayed else noise

    def signed(c: Array, reading: Reading) -> Array:
        values = reading.guards + lift[:, None]
        if not delayed:
            return values
        # A surface can jump away from a solution that slides on it.
        values = ops.xp.where(reading.distances < -drift[:, None], -1.0, values)
        # Unlike the state, a delayed value can rest on an edge for a part of a step.
        sides = modes.sides_on_edges(ops, locked, reading)
        # A wrong mode at the start is left to `forget_flat`.
        sides = ops.xp.maximum(sides, ops.xp.where(c > _BRIEF, -1.0, 0.0)[None])
        return ops.xp.where(sides == 0, values, sides)

    def guards(c: Array) -> Array:
        change = ops.dot(series, ops.legendre(2 * c - 1, gamma.shape[1] + 1))
        return signed(c, read(c, y[:, None] + change))

    root = first_root(ops, guards, 0.0, reach, noise, 0.25 * margin)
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
        at_end = signed(np.ones(1), at(1.0))[:, 0]
        miss = ops.largest(root.rows * (abs(at_end) - noise))
        # A delayed level may jump here, so that only the far side shows the new modes.
        near = (c >= 1 - margin) & (c <= (1 if passes else 1 + margin))
        near = near | ((trial.landings > 0) & (miss <= 0))
        slack = _CLOSE * noise if delayed else noise + inf
        landed = near & ops.negate(at_start)
        where = ops.select(turned, 0.0, 1.0)
        ops.branch(
            turned | (landed & usable),
            lambda: modes.turn(ops, locks, lambda: at(where), root.rows, turned, slack),
            lambda: None,
        )
        brief = 2 * ops.maximum(root.beyond, _BRIEF)
        brief = brief / ops.minimum(1 + 10 * trial.turns * trial.turns, 1e3)
        fraction = _next_end(ops, state, c, c * (1 + offset * margin))
        fraction = ops.select(at_start | landed, inf, fraction)
        # The jump may be a delayed one, which the last step has ended just short of.
        nudge = 8 * margin * abs(state.position.h) + _CLOSE * shortest(span.t, y)
        brief = ops.select(
            trial.turns == NUDGE, ops.minimum(nudge / length, 1.0), brief
        )
        return Target(ops.select(doubted, brief, fraction), landed, turned, doubted)

    def inside() -> Reading:
        c = _INSIDE * (_BRIEF if delayed else 1.0)
        return read(c, polynomial.evaluate(ops, y, gamma, c))

    flat = modes.forget_flat(ops, locks, start, inside)
    nudged = (trial.turns == NUDGE) & trial.doubted & (trial.landings > 0)
    return ops.branch(
        flat | nudged | (root.at == inf), lambda: Target(turned=flat), decide
    )


def _stretched(ops: Backend, span: Span, reach: Scalar) -> Span:
    """Let the times of a step go up to the fraction `reach`."""
    far, beyond = span.t + reach * span.h, reach > 1
    return span._replace(
        earliest=ops.select(beyond & (span.h < 0), far, span.earliest),
        latest=ops.select(beyond & (span.h > 0), far, span.latest),
    )


def _uncertainty(
    ops: Backend, limits: Limits, state: State, gamma: Array, margin: Scalar
) -> Array:
    """Return the change of the state that tells nothing about a switch."""
    verdict, trial, y = state.verdict, state.trial, state.position.y
    rounding = _ROUNDING * precision(y.dtype)[0] * (abs(y) + ops.total(abs(gamma)))
    # The last step may have passed its switch by this much.
    miss = ops.select(trial.after_switch & (trial.turns == 0), 4 * margin, 0.0)
    rounding = rounding + miss * ops.total(abs(state.position.gamma))
    # On a brief step of low degree, a fall from a tangent start may be its error.
    is_brief = trial.doubted & (trial.landings > 0) & verdict.accurate
    error = ops.select(is_brief, 4 * verdict.error, 0.0)
    return rounding + error * (state.atol + limits.rtol * abs(y))


def _drift(
    ops: Backend,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    gamma: Array,
) -> Array:
    """Return how far an attempt may be off each surface that it slides on, or inf."""
    sliding = equation.state_locks.modes().sliding

    def measured() -> Array:
        error = _OFF_SURFACE * allowed_error(ops, limits, state.atol, span, gamma)
        reading = _around_start(ops, equation, span, gamma, error)
        return ops.xp.where(
            sliding > 0, 2 * ops.largest_by_row(abs(reading.distances)), inf
        )

    known = state.verdict.accurate & (ops.largest(sliding) > 0)
    return ops.branch(known, measured, lambda: sliding + inf)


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
