"""Tests for a slope that has no smooth solution: noise, memory, chatter, a pole."""

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.span import span_between
from ..equations.failure import Roughness
from ..equations.problem import Problem

# Distances along the slope, from round-off up to the longest.
_LADDER = 30.0 ** np.arange(-9, 1)
# A change of this relative size is sure to outweigh rounding.
_BITS = 64 * float(np.finfo(float).eps)
# Twelve random numbers rise and fall fewer than twice with a chance of 1e-5.
_REPEATS = 12
# Two slopes at one point are the same if over a step they differ by this part of the
# tolerance. Less is for the iteration to put up with.
_SAME = 0.01


def repeats(
    problem: Problem, t: float, y: Array, allowed: Array, h: float, slope: Array = None
) -> bool:
    """Tell whether the function gives the same slope twice, or gives `slope` again."""
    first = problem.slope(t, y) if slope is None else slope
    return not (abs(problem.slope(t, y) - first) * h > _SAME * allowed).any()


def noise_or_memory(problem: Problem, t: float, y: Array, allowed: Array) -> Roughness:
    """Tell why a function gives different slopes for the same arguments."""
    slopes = np.array([problem.slope(t, y) for _ in range(_REPEATS)]) / allowed
    changes = np.diff(slopes[:, np.ptp(slopes, axis=0).argmax()])
    signs = np.sign(changes[changes != 0])
    turns = np.count_nonzero(signs[1:] != signs[:-1])
    # A counter's memory moves the slope one way, and a latch's stays put.
    return Roughness.NOISE if turns >= 2 else Roughness.MEMORY


def _reach(slope: Array, allowed: Array, h: float) -> float:
    """Return the time, at most `h`, in which a slope moves the state by `allowed`."""
    return h / max(1.0, abs(h) * numpy_ops.largest(abs(slope) / allowed))


def _jump_ahead(
    problem: Problem, t: float, y: Array, slope: Array, allowed: Array, h: float
) -> tuple[float, Array] | None:
    """Follow a slope a little way; return the time and the slope just past a jump."""
    h = _reach(slope, 10 * allowed, h)
    field = problem.field(span_between(numpy_ops, t, t + h, h, y), _LADDER)
    slopes = field(y[:, None] + h * np.outer(slope, _LADDER), h * slope[:, None]) / h
    change = abs((slopes - slope[:, None]) / allowed[:, None]).max(axis=0)
    beyond = abs((slopes[:, 1:] - slopes[:, :-1]) / allowed[:, None]).max(axis=0)
    # A smooth slope goes on changing, thirty times as much with each rung.
    noise = 1e-8 * numpy_ops.largest(abs(slope) / allowed)
    level = (change[:-1] > noise) & (beyond < 0.1 * change[:-1])
    j = int(level.argmax())
    return (h * _LADDER[j], slopes[:, j]) if level.any() else None


def chatters(problem: Problem, t: float, y: Array, allowed: Array, h: float) -> bool:
    """Tell whether the slope leads over a jump, and from there straight back."""
    # A moment later, even a state at rest shows which way it is pushed.
    t += 1e-3 * _reach(problem.slope(t, y), allowed, h)
    slope = problem.slope(t, y)
    if (there := _jump_ahead(problem, t, y, slope, allowed, 0.5 * h)) is None:
        return False
    elapsed, second = there
    back = _jump_ahead(
        problem, t + elapsed, y + elapsed * slope, second, allowed, 0.5 * h
    )
    if back is None:
        return False
    out, home = (second - slope) / allowed, (back[1] - second) / allowed
    # Beyond a pole the slope levels off too, but it never jumps back as far.
    if not out.dot(home) < -0.3 * out.dot(out):
        return False

    # A stiff slope jumps with the last bits of its arguments, on either side.
    def rounding(of_t: float, of_y: Array) -> Array:
        a, b, c, d = (problem.slope(t + k * of_t, y + k * of_y) for k in (-2, -1, 1, 2))
        return np.minimum(abs(a - b), abs(c - d)) / allowed

    blur = rounding(_BITS * t, 0 * y) + rounding(0.0, _BITS * y)
    return bool((abs(out) > blur).any())


def is_singular(problem: Problem, t: float, y: Array, allowed: Array) -> bool:
    """Tell whether the slope is far larger here than a few tolerances either way."""
    slope = problem.slope(t, y) / allowed
    size = numpy_ops.largest(abs(slope))
    if not size > 0:
        return False
    shift = 10 * allowed * slope / size
    around = (problem.slope(t, y + sign * shift) / allowed for sign in (-1, 1))
    return all(numpy_ops.largest(abs(other)) < 0.1 * size for other in around)
