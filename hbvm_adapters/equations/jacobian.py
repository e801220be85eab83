"""Jacobians: the user's own, or finite differences, dense or sparse."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..backends import Array, numpy_ops
from ..engine.differences import TWO_SIDED, differences

# The bytes that a dense Jacobian and its factors may take.
_DENSE_BUDGET = 2**31
# The nanoseconds for the factors of one step, over the cube of their order.
_FACTORING = 0.45
# The first few implicit steps, with their solves, cost as much as this many of those.
_FIRST_FACTORS = 8
# Sparse factors cost about as much as this many evaluations, whatever their order.
_SPARSE_COST = 300


class JacobianSource:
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
        self._called = False
        self.constant = None if jac is None or callable(jac) else self.convert(jac)
        self._pattern = None
        if sparsity is not None:
            pattern = scipy.sparse.csc_matrix(
                self._check("jac_sparsity", sparsity) != 0
            )
            if self._complex:
                pattern = scipy.sparse.kron(pattern, np.ones((2, 2)), format="csc")
            self._pattern = pattern
        self.sparse = self._pattern is not None or scipy.sparse.issparse(self.constant)

    def forget(self, sparsity: Callable[[], Any]) -> None:
        """Use differences, since the equation has changed.

        `sparsity` returns its new pattern, or None if that is not sparse.
        """
        pattern = sparsity() if self.sparse or self.may_be_sparse else None
        if pattern is not None or 32 * self.n**2 <= _DENSE_BUDGET:
            self.function = self.constant = None
            self._pattern, self.sparse = pattern, pattern is not None
            self.__dict__.pop("_groups", None)

    def fits(self, copies: int) -> bool:
        """Tell whether the Jacobian fits in memory, if dense, that many times."""
        return self.sparse or 8 * self.n**2 * copies <= _DENSE_BUDGET

    @property
    def given(self) -> bool:
        """Whether the user supplies the Jacobian."""
        return self.function is not None or self.constant is not None

    @property
    def needs_python(self) -> bool:
        """Whether machine code cannot take the Jacobian by itself."""
        return self.given or self.sparse

    @property
    def may_be_sparse(self) -> bool:
        """Whether the user's function has yet to show what it returns."""
        return self.function is not None and not self._called

    def costs(self, compiled: float | None) -> tuple[float, float]:
        """Estimate `Policy.jacobian_cost` and `Policy.renewal_cost`.

        `compiled` is the nanoseconds of an evaluation in machine code, if there is any.
        """
        n = self.n
        if self.sparse or self.may_be_sparse:
            return min(n, _SPARSE_COST), min(n, _SPARSE_COST)
        evaluation = 15.0 * (200 + n) if compiled is None else compiled + 3.0 * n + 5
        columns, factoring = 4 + n * (1 + (n <= TWO_SIDED)), _FACTORING * n**3
        # With a Jacobian, each evaluation has its share of the solves.
        renewal = columns + factoring / (evaluation + 2.0 * n * n)
        return columns + _FIRST_FACTORS * factoring / evaluation, renewal

    def convert(self, matrix: Any) -> Array:
        """Check a Jacobian from the user, and return it for the real state."""
        matrix = self._check("jac", matrix)
        self.sparse, self._called = scipy.sparse.issparse(matrix), True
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
        self, slopes: Callable[[Array], Array], y: Array, steps: Array
    ) -> Array:
        """Differentiate `slopes`, which maps states (n, m) to slopes (n, m), at `y`."""
        if self._pattern is None:
            return differences(numpy_ops, slopes, y, steps)
        groups = self._groups
        change = differences(numpy_ops, slopes, y, steps, groups)
        rows, starts = self._pattern.indices, self._pattern.indptr
        columns = np.arange(self.n).repeat(np.diff(starts))
        values = change[rows, groups[columns]] / steps[columns]
        return scipy.sparse.csc_matrix((values, rows, starts), shape=(self.n, self.n))

    @cached_property
    def _groups(self) -> Array:
        """Number the columns greedily, so that two with a row in common differ."""
        assert self._pattern is not None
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
