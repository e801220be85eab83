"""The few operations that differ between NumPy and JAX.

The engine takes one of the modules `numpy_ops` and `jax_ops` as its first argument.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

Array: TypeAlias = Any
"""A NumPy or a JAX array."""

Scalar: TypeAlias = Any
"""A Python number or boolean under NumPy, a 0-d array under JAX."""

T = TypeVar("T")


class Backend(Protocol):
    """What the engine needs from an array library."""

    xp: Any
    """The NumPy-like namespace."""

    def loop(self, proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
        """Replace `x` by ``body(x)`` while ``proceed(x)`` holds."""

    def branch(self, test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
        """Call `yes` or `no`."""

    def either(self, test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
        """Like `branch`, for two sides so cheap that both may be computed."""

    def select(self, test: Scalar, yes: Array, no: Array) -> Array:
        """Pick one of two values that are already computed."""

    def maximum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the larger of two scalars."""

    def minimum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the smaller of two scalars."""

    def largest(self, a: Array) -> Scalar:
        """Return the largest entry, or NaN if there is one."""

    def both_largest(self, a: Array, b: Array) -> tuple[Scalar, Scalar]:
        """Apply `largest` to two arrays of one shape."""

    def columns(self, vector: Array, count: int) -> Array:
        """Return `vector` in the form that best broadcasts over `count` columns."""

    def total(self, a: Array) -> Array:
        """Sum along the last axis."""

    def blend(self, weights: Array, a: Array) -> Array:
        """Sum the rows of a matrix, each times its weight."""

    def scalars(self, a: Array) -> list[Scalar]:
        """Return the entries of a vector."""

    def search(self, ascending: Array, values: Array) -> Array:
        """Count the entries of `ascending` that do not exceed each of `values`."""

    def constant(self, a: Array, like: Array) -> Array:
        """Cast a double-precision table to the precision of `like`."""

    def dot(self, a: Array, b: Array) -> Array:
        """Multiply a matrix by a matrix or a vector."""

    def legendre(self, x: Array, count: int) -> Array:
        """Evaluate `count` classical Legendre polynomials, along a new first axis."""

    def is_dense(self, matrix: Array) -> bool:
        """Tell a dense matrix from a sparse one."""

    def factor(self, shift: complex, matrix: Array) -> Callable[[Array], Array]:
        """Factor ``I - shift * matrix``, and return the function that solves with it.

        A singular matrix gives non-finite solutions, never an exception.
        """
