"""How many quadrature nodes keep the energy to round-off."""

import math

from ..options import MAX_K, Options

# Quadrature errors are in units of round-off, and fall geometrically in k from about
# this many e-foldings above it.
_DIGITS = 36.0
# Try fewer nodes after a few steps with an error below this. Solving again with more
# costs far more than a spare node does.
_AMPLE = 1e-3
_AMPLE_STEPS = 8
# At a corner the error falls like a lower power of k than this; if smooth, faster.
_ALGEBRAIC = 6


class NodeCount:
    """The current k, raised while the quadrature error is above round-off.

    More nodes do not help where the slope is noisy or has a corner. Once they have
    been tried in vain, errors of that size are let pass for a while, and for twice as
    long each time.

    Attributes
    ----------
    k : int
    adaptive : bool
        Whether `k` follows the quadrature error.
    """

    def __init__(self, options: Options) -> None:
        scheme = options.scheme
        self.adaptive = options.conserve and scheme.k is None
        self._fewest = scheme.fewest_nodes
        self._most = min(MAX_K, max(128 if options.fixed_step else 48, 4 * scheme.s))
        # Leave room to find out whether more nodes help.
        self._most_at_first = _round_up(2 * self._most // 3)
        self.k = scheme.k or self._fewest + 2
        self.tolerated = 1.0
        self._ample = self._lenient = 0
        self._patience = 1
        self._passed = True
        self._tried: list[tuple[int, float]] = []

    def begin(self) -> None:
        """Start on a new step."""
        self._tried.clear()
        if self.adaptive:
            self.k = min(self.k, self._most_at_first)

    def raised(self, error: float) -> bool:
        """Raise `k` if this quadrature error calls for it and there is room."""
        self._tried.append((self.k, error))
        self._passed = not error > self.tolerated
        if self._passed or self.k >= self._most:
            return False
        gain = _DIGITS / max(_DIGITS - math.log(error), _DIGITS / 2)
        wanted = self.k * gain + 1
        if len(self._tried) > 1:
            wanted = max(wanted, 1.5 * self.k)
        self.k = min(self._most, _round_up(wanted))
        return True

    def settle(self, sharp: bool = False) -> bool:
        """Choose the next step's `k`; tell whether this step's quadrature will do.

        A `sharp` bend may only look like a corner, so it gets no leniency.
        """
        (first_k, first), (last_k, last) = self._tried[0], self._tried[-1]
        self._lenient -= 1
        if self._lenient < 0:
            self.tolerated = max(1.0, 0.1 * self.tolerated)
        resolved = self._passed
        if resolved:
            self._ample = (
                self._ample + 1 if max(first, last) < _AMPLE * self.tolerated else 0
            )
            if self._ample >= _AMPLE_STEPS:
                self.k = max(self._fewest, _round_down(self.k - 1))
        elif not sharp and last >= first * (first_k / last_k) ** _ALGEBRAIC:
            self.k, self.tolerated, resolved = first_k, 100 * max(first, last), True
            self._lenient, self._patience = self._patience, 2 * self._patience
        return resolved


def _spacing(k: float) -> int:
    """Return the gap between the values of k in use, since each takes time to build."""
    return 1 if k < 16 else 2 ** int(math.log2(k) - 3)


def _round_up(k: float) -> int:
    return math.ceil(k / _spacing(k)) * _spacing(k)


def _round_down(k: int) -> int:
    return k - k % _spacing(k)
