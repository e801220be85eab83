"""How many quadrature nodes keep the energy to round-off on fixed steps.

An adaptive step shrinks instead.
"""

from ..engine.reject import ALGEBRAIC
from ..options import MAX_K, Options

# More nodes than this, or than 3s, cost more than shorter steps would.
_MOST = 128


class NodeCount:
    """The current k, doubled while the quadrature error is above round-off.

    More nodes do not help where the slope has a corner. Once they have been tried in
    vain, errors of that size pass for a while, and for twice as long each time.

    Attributes
    ----------
    k : int
    tolerated : float
        The quadrature error that passes, in units of round-off.
    steps_left : int
        For how many more steps that stays as it is.
    """

    def __init__(self, options: Options) -> None:
        self.k, self._most = options.nodes, min(MAX_K, max(_MOST, 3 * options.scheme.s))
        self.tolerated, self.steps_left, self._patience = 1.0, 0, 1
        self._first: tuple[int, float] | None = None

    @property
    def probing(self) -> bool:
        """Whether the present step is being solved again with more nodes."""
        return self._first is not None

    def missed(self, excess: float) -> bool:
        """React to an error `excess` times too large; tell whether it is from a bend.

        That is a smooth one, which is too sharp for the most nodes.
        """
        k, error = self.k, excess * self.tolerated
        first_k, first = self._first = self._first or (k, error)
        if k < self._most:
            self.k = min(2 * k, self._most)
            return False
        corner = error >= first * (first_k / k) ** ALGEBRAIC
        self.tolerated = min(100 * (max(first, error) if corner else error), 1e100)
        self.steps_left, self._patience = self._patience + 1, 2 * self._patience
        self._first, self.k = None, first_k if corner else k
        return not corner or first_k == k

    def passed(self, steps: int) -> None:
        """Note accepted steps."""
        self._first, self.steps_left = None, self.steps_left - steps
        if self.steps_left <= 0:
            self.tolerated = 1.0
