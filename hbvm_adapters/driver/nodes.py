"""How many quadrature nodes keep the energy to round-off on fixed steps.

An adaptive step shrinks instead.
"""

from typing import NamedTuple

from ..engine.reject import ALGEBRAIC
from ..options import MAX_K, Options

# More nodes than this, or than 3s, cost more than shorter steps would.
_MOST = 128
# In units of round-off, a quadrature error that is worth a warning.
_NOTABLE = 1e4


class NodeCount(NamedTuple):
    """The current k, doubled while the quadrature error is above round-off.

    More nodes do not help where the slope has a corner. Once they have been tried in
    vain, errors of that size pass. Either change lasts for a while, and for twice as
    long each time.

    Attributes
    ----------
    k, fewest, most : int
    tolerated : float
        The quadrature error that passes, in units of round-off.
    steps_left, patience : int
        For how many more steps both stay as they are, and how many that was at first.
    first_miss : tuple or None
        The k and the error, while the present step is solved again with more nodes.
    too_sharp : bool
        Whether the slope has been smooth, and yet far too sharp for the most nodes.
    """

    k: int
    fewest: int
    most: int
    tolerated: float = 1.0
    steps_left: int = 0
    patience: int = 1
    first_miss: tuple[int, float] | None = None
    too_sharp: bool = False

    @classmethod
    def first(cls, options: Options) -> "NodeCount":
        """Return the count to start with."""
        most = min(MAX_K, max(_MOST, 3 * options.scheme.s))
        return cls(options.nodes, options.nodes, most)

    def missed(self, excess: float, may_be_smooth: bool) -> "NodeCount":
        """React to an error `excess` times too large."""
        new, k, error = self, self.k, excess * self.tolerated
        first_k, first = miss = self.first_miss or (k, error)
        if self.first_miss is None:
            wait = 2 * self.patience
            new = self._replace(first_miss=miss, patience=wait, steps_left=wait)
        if k < self.most:
            return new._replace(k=min(2 * k, self.most))
        corner = error >= first * (first_k / k) ** ALGEBRAIC
        sharp = may_be_smooth and not corner and error > _NOTABLE
        return new._replace(
            k=first_k if corner else k,
            tolerated=min(100 * max(first * corner, error), 1e100),
            first_miss=None,
            too_sharp=self.too_sharp or sharp,
        )

    def passed(self, steps: int) -> "NodeCount":
        """Note accepted steps."""
        if (left := self.steps_left - steps) > 0:
            return self._replace(first_miss=None, steps_left=left)
        k = max(self.k // 2, self.fewest)
        left = self.patience * (k > self.fewest)
        return self._replace(k=k, tolerated=1.0, steps_left=left, first_miss=None)
