"""How many quadrature nodes keep the energy to round-off on fixed steps.

An adaptive step shrinks instead.
"""

from ..engine.reject import ALGEBRAIC
from ..options import MAX_K, Options

# More nodes than this, or than 3s, cost more than shorter steps would.
_MOST = 128
# In units of round-off, a quadrature error that is worth a warning.
_NOTABLE = 1e4


class NodeCount:
    """The current k, doubled while the quadrature error is above round-off.

    More nodes do not help where the slope has a corner. Once they have been tried in
    vain, errors of that size pass. Either change lasts for a while, and for twice as
    long each time.

    Attributes
    ----------
    k : int
    tolerated : float
        The quadrature error that passes, in units of round-off.
    steps_left : int
        For how many more steps both stay as they are.
    """

    def __init__(self, options: Options) -> None:
        self.k = self._fewest = options.nodes
        self._most = min(MAX_K, max(_MOST, 3 * options.scheme.s))
        self.tolerated, self.steps_left, self._patience = 1.0, 0, 1
        self._first: tuple[int, float] | None = None

    @property
    def probing(self) -> bool:
        """Whether the present step is being solved again with more nodes."""
        return self._first is not None

    def missed(self, excess: float) -> bool:
        """React to an error `excess` times too large.

        Tell whether the slope is smooth, and yet far too sharp for the most nodes.
        """
        k, error = self.k, excess * self.tolerated
        if self._first is None:
            self._first, self._patience = (k, error), 2 * self._patience
            self.steps_left = self._patience
        if k < self._most:
            self.k = min(2 * k, self._most)
            return False
        first_k, first = self._first
        corner = error >= first * (first_k / k) ** ALGEBRAIC
        self.tolerated = min(100 * max(first * corner, error), 1e100)
        self._first, self.k = None, first_k if corner else k
        return not corner and error > _NOTABLE

    def passed(self, steps: int) -> None:
        """Note accepted steps."""
        self._first, self.steps_left = None, self.steps_left - steps
        if self.steps_left <= 0:
            self.tolerated, self.k = 1.0, max(self.k // 2, self._fewest)
            self.steps_left = self._patience * (self.k > self._fewest)
