"""Jacobians: the user's own, or finite differences, dense or sparse."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..backends import Array

_RELATIVE_STEP = np.finfo(float).eps ** 0.5
# The bytes that a dense Jacobian and its factors may take.
_DENSE_BUDGET = 2**31
# With this few columns, differences on both sides cost little more than a sweep.
_TWO_SIDED = 32
_COLUMNS_PER_CALL = 64


class Jacobian:
    """The source of a problem's Jacobians, for the real view of its state.

    Parameters
    ----------
    y0 : ndarray
        The user's state, real or complex.
    jac, sparsity
        SciPy's `jac` and `jac_sparsity`.
    """

    def __init__(self, y0: Array, jac: Any = None, sparsity: Any = None) -> None:
        self._size = y0.size
        self._complex = np.iscomplexobj(y0)
        self.n = y0.size * (2 if self._complex else 1)
        self.function = jac if callable(jac) else None
        self.constant = None if jac is None or callable(jac) else self.convert(jac)
        self.count = 0
        self._pattern = None
        if sparsity is not None:
            pattern = scipy.sparse.csc_matrix(
                self._check("jac_sparsity", sparsity) != 0
            )
            if self._complex:
                pattern = scipy.sparse.kron(pattern, np.ones((2, 2)), format="csc")
            self._pattern = pattern
        self.sparse = self._pattern is not None or scipy.sparse.issparse(self.constant)

    def fits(self, copies: int) -> bool:
        """Tell whether the Jacobian fits in memory, if dense, that many times."""
        return self.sparse or 8 * self.n**2 * copies <= _DENSE_BUDGET

    @property
    def given(self) -> bool:
        """Whether the user supplies the Jacobian."""
        return self.function is not None or self.constant is not None

    @property
    def cost(self) -> float:
        """The rough cost of a Jacobian and its factors, in evaluations of the slope."""
        n = self.n
        if self.sparse:
            return min(n, 300)
        # A function that returns a sparse matrix is known to do so only once called.
        if self.function is not None and self.count == 0:
            return min(n, 300)
        return 4 + n * (1 + (n <= _TWO_SIDED)) + 0.03 * n**3 / (200 + n)

    def convert(self, matrix: Any) -> Array:
        """Check a Jacobian from the user, and return it for the real state."""
        matrix = self._check("jac", matrix)
        self.sparse = scipy.sparse.issparse(matrix)
        if self._complex:
            kron = scipy.sparse.kron if self.sparse else np.kron
            matrix = kron(matrix.real, np.eye(2)) + kron(matrix.imag, [[0, -1], [1, 0]])
        elif matrix.dtype.kind == "c":
            raise TypeError("`jac` is complex, but `y0` is real.")
        if self.sparse:
            return scipy.sparse.csc_matrix(matrix, dtype=float, copy=True)
        return np.array(matrix, dtype=float)

    def _check(self, name: str, matrix: Any) -> Array:
        if not scipy.sparse.issparse(matrix):
            matrix = np.asarray(matrix)
            if matrix.size == self._size == 1:
                matrix = matrix.reshape(1, 1)
        if matrix.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must be a dense or sparse matrix of numbers.")
        if matrix.shape != (self._size,) * 2:
            raise ValueError(
                f"`{name}` must have shape {(self._size,) * 2}; got {matrix.shape}."
            )
        return matrix

    @staticmethod
    def add(a: Array, b: Array) -> Array:
        """Add two Jacobians; the sum is sparse only if both are."""
        return (
            a + b
            if scipy.sparse.issparse(a) == scipy.sparse.issparse(b)
            else np.asarray(a + b)
        )

    def differences(
        self, slopes: Callable[[Array], Array], y: Array, typical: Array
    ) -> Array:
        """Differentiate `slopes`, which maps states (n, m) to slopes (n, m), at `y`."""
        step = np.copysign(_RELATIVE_STEP * typical, y)
        step = (y + step) - y
        groups = self._groups
        count = int(groups.max()) + 1
        base = slopes(y[:, None])

        def changes(step: Array) -> Array:
            result = np.empty((self.n, count))
            for first in range(0, count, _COLUMNS_PER_CALL):
                chosen = np.arange(first, min(first + _COLUMNS_PER_CALL, count))
                states = y[:, None] + step[:, None] * (groups[:, None] == chosen)
                result[:, chosen] = slopes(states) - base
            return result

        change = changes(step)
        if count <= _TWO_SIDED:
            # A switch or the edge of the domain spoils one side only.
            back = -changes(-step)
            smaller = np.where(
                (abs(back) < abs(change)) | np.isnan(change), back, change
            )
            agree = abs(change - back) <= abs(smaller)
            change = np.where(agree, 0.5 * (change + back), smaller)
        if self._pattern is None:
            change /= step
            return change
        rows, starts = self._pattern.indices, self._pattern.indptr
        columns = np.arange(self.n).repeat(np.diff(starts))
        values = change[rows, groups[columns]] / step[columns]
        return scipy.sparse.csc_matrix((values, rows, starts), shape=(self.n, self.n))

    @cached_property
    def _groups(self) -> Array:
        """Number the columns greedily, so that two with a row in common differ."""
        if self._pattern is None:
            return np.arange(self.n)
        rows, starts = self._pattern.indices.tolist(), self._pattern.indptr.tolist()
        taken = [0] * self.n  # for each row, a bit for each group that touches it
        groups = []
        for column in range(self.n):
            mine = rows[starts[column] : starts[column + 1]]
            blocked = 0
            for row in mine:
                blocked |= taken[row]
            free = ~blocked & (blocked + 1)
            for row in mine:
                taken[row] |= free
            groups.append(free.bit_length() - 1)
        return np.array(groups)
