"""The few operations that differ between NumPy, JAX and machine code.

The engine takes a back end as its first argument: the module `numpy_ops`, the module
`jax_ops`, or a `native.ops.NativeOps`. The last two only record what is done, so engine
code never turns a value into a Python `bool`, `int` or `float`, and never asks for the
number of unknowns.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

Array: TypeAlias = Any
"""An array of any back end, with at most two axes."""

Scalar: TypeAlias = Any
"""A Python number or boolean, or a back end's array with no axes."""

Factors: TypeAlias = Any
"""A back end's factorization of a matrix. It is data, and may be carried by a loop."""

T = TypeVar("T")


class Backend(Protocol):
    """What the engine needs from an array library.

    The values that `loop`, `branch`, `either` and `rarely` pass on are nested tuples of
    scalars, arrays and None, whose structure and shapes do not depend on the path.
    An argument called `old` may be overwritten, and must not be used again.
    """

    @property
    def xp(self) -> Any:
        """NumPy's `where`, `maximum`, `minimum`, `reciprocal` and `concatenate`."""

    def loop(self, proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
        """Replace `x` by ``body(x)`` while ``proceed(x)`` holds."""

    def branch(self, test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
        """Call `yes` or `no`."""

    def either(self, test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
        """Like `branch`, for two sides so cheap that both may be computed."""

    def rarely(self, test: Scalar, compute: Callable[[], T], default: T) -> T:
        """Like `branch`, for a costly side that few members of a batch need."""

    def select(self, test: Scalar, yes: Array, no: Array) -> Array:
        """Pick one of two computed values. For an array of tests, use ``xp.where``."""

    def negate(self, test: Scalar) -> Scalar:
        """Return the opposite of a test; ``~True`` is -2 in Python."""

    def maximum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the larger of two scalars, or NaN if either is."""

    def minimum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the smaller of two scalars, or NaN if either is."""

    def largest(self, a: Array) -> Scalar:
        """Return the largest entry, or NaN if there is one."""

    def both_largest(self, a: Array, b: Array) -> tuple[Scalar, Scalar]:
        """Apply `largest` to two arrays of one shape."""

    def largest_by_row(self, a: Array) -> Array:
        """Apply `largest` to each row of a matrix."""

    def total(self, a: Array) -> Array:
        """Sum along the last axis."""

    def blend(self, weights: Array, a: Array) -> Array:
        """Sum the rows of a matrix, each times its weight."""

    def dot(self, a: Array, b: Array) -> Array:
        """Multiply a matrix by a matrix, or by a constant vector."""

    def columns(self, vector: Array, count: int) -> Array:
        """Return `vector` in the form that best broadcasts over `count` columns."""

    def zeros(self, like: Array, count: int) -> Array:
        """Return `count` columns of zeros, each `like` a state."""

    def index(self, like: Array) -> Array:
        """Number the entries of a state from 0, in double precision."""

    def integers(self, a: Array) -> Array:
        """Turn whole numbers into indices for ``take``."""

    def scalars(self, a: Array) -> list[Scalar]:
        """Return the entries of a vector whose length is known."""

    def constant(self, a: Array, like: Array) -> Array:
        """Cast a double-precision table to the precision of `like`."""

    def legendre(self, x: Array, count: int) -> Array:
        """Evaluate `count` classical Legendre polynomials, along a new first axis."""

    def search(self, ascending: Array, values: Array) -> Array:
        """Count the entries of `ascending` that do not exceed each of `values`."""

    def put(self, old: Array, row: Scalar, value: Array) -> Array:
        """Return a table with one row replaced."""

    def by_columns(
        self, block: Callable[[Array], Array], count: Scalar, old: Array
    ) -> Array:
        """Build a matrix with `count` columns, a few at a time.

        `block` maps a vector of column numbers to those columns. It may be asked for
        some beyond the last, which are dropped.
        """

    def trace(self, matrix: Array) -> Scalar:
        """Sum the diagonal of a matrix."""

    def dense_order(self, matrix: Array) -> float:
        """Count a matrix's rows; infinity if it is sparse or of no fixed size."""

    def kron(self, terms: Sequence[tuple[Array, Array]], old: Factors) -> Array:
        """Sum ``kron(J, X.T)`` over pairs (J, X), for `factor` with the same `old`."""

    def solve_whole(self, factors: Factors, b: Array) -> Array:
        """Solve with the factors of a `kron`, for the rows of `b` as one vector."""

    def factor(self, shift: complex, h: Scalar, matrix: Array, old: Factors) -> Factors:
        """Factor ``I - shift * h * matrix``."""

    def solve(self, factors: Factors, b: Array) -> Array:
        """Solve for each column of `b`.

        If the shift was complex, `b` has two columns: a real and an imaginary part. A
        singular matrix gives non-finite solutions, never an exception.
        """
