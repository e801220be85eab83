"""A user's function, compiled."""

import contextlib
import copy
import functools
import sys
import warnings
from collections.abc import Callable

import numpy as np

from .refusals import Keeps, Unrepeatable, Untraceable
from .signature import Signature


@functools.cache
def warn_of_version() -> None:
    """Say, once, that nothing can be compiled."""
    warnings.warn(
        f"hbvm_adapters does not know the bytecode of Python {sys.version.split()[0]}, "
        "so it compiles no function, and runs will be slow. A later release may.",
        stacklevel=2,
    )


class CompiledFunction:
    """A function of t and of a real state, for one solver.

    A complex entry takes two adjacent rows of a state. The rows are the entries of all
    the function's arrays, in C order.

    Attributes
    ----------
    kernel : Kernel
        The machine code.
    exact : bool
        Whether the function is pure and exactly imitated. If not, the kernel is only a
        model of it, and the function itself must confirm every step.
    reason : str
        Why it is not exact, with the line; otherwise empty.
    has_only_effects : bool
        Whether it would be exact if its effects were dropped.
    unchanged : callable
        ``unchanged()`` is False once a value that the trace has read is different.
    forget : callable
        ``forget()`` has the function traced anew, the next time that it is compiled.
    context : callable or None
        Makes the context in which the function itself computes as its kernel does. An
        `Untraceable` may have one too.
    """

    def __init__(
        self, name: str, function: Callable, signature: Signature, strict: bool
    ) -> None:
        # The interpreter is loaded only by those who compile.
        from .bytecode import decoding
        from .graph.kernel import Kernel
        from .recipes import recipe_for

        if not decoding.IS_KNOWN:
            warn_of_version()
            raise Untraceable("The bytecode of this version of Python is not known.")
        recipe, results = recipe_for(function, signature, strict)
        self.context = recipe.by_jax and recipe.by_jax.context
        if recipe.code is None:
            kind = Unrepeatable if recipe.is_impure else Untraceable
            error = kind(f"`jit=True` cannot trace `{name}`:\n{recipe.reason}")
            error.fatal = recipe.fatal or signature.delayed
            error.reason, error.context = recipe.reason, self.context
            raise error
        self._name, self._function = name, function
        self._signature, self._strict = signature, strict
        self.kernel = Kernel(recipe.code, recipe.numbers)
        self.exact, self.reason = not recipe.reason, recipe.reason
        self.has_only_effects = recipe.has_only_effects
        self.unchanged, self.forget = recipe.guard(results), recipe.forget

    def slopes(self, times: np.ndarray, states: np.ndarray) -> np.ndarray | None:
        """Evaluate the function at many times and states.

        Parameters
        ----------
        times : ndarray, shape (m,)
        states : ndarray, shape (rows, m)

        Returns
        -------
        ndarray or None
            A column of real slopes for each state. None if for some column the user's
            function would raise, or takes a path that was not traced.
        """
        return self.kernel.slopes(times, states)

    def __deepcopy__(self, memo: dict) -> "CompiledFunction":
        twin = memo[id(self)] = copy.copy(self)
        twin.kernel = copy.deepcopy(self.kernel, memo)
        twin._function = copy.deepcopy(self._function, memo)
        if twin._function is not self._function:
            # The copy reads objects of its own, such as the `self` of a method.
            twin.unchanged = lambda: False
            if self.unchanged():
                with contextlib.suppress(Untraceable):
                    same = self._name, twin._function, self._signature, self._strict
                    twin.unchanged = CompiledFunction(*same).unchanged
        return twin


def compile_function(
    name: str,
    function: Callable,
    n: int,
    dtype: np.dtype,
    shapes: list[tuple[int, ...]],
    vectorized: bool | str = False,
    *,
    delayed: bool = False,
    strict: bool,
) -> CompiledFunction:
    """Compile ``function(t, *arrays)``, without calling it.

    Parameters
    ----------
    name : str
        What the user calls the function.
    function : callable
    n : int
        How many numbers it returns.
    dtype : dtype
        Their type, and that of the arrays: float64 or complex128.
    shapes : list of tuple
        The leading shapes of the arrays, whose last axis has size `n`.
    vectorized : bool or "stages", optional
        Whether the arrays have one more axis, of length 1; with "stages", t too.
    delayed : bool, optional
        Whether the two functions of `delayed.Readers` follow the arrays.
    strict : bool
        Whether to drop side effects, and to refuse rather than guess.

    Returns
    -------
    CompiledFunction

    Raises
    ------
    Untraceable
        With the user's line and the reason.
    """
    signature = Signature(n, np.dtype(dtype), tuple(shapes), vectorized, delayed)
    return CompiledFunction(name, function, signature, strict)


def what_is_kept(function: Callable, n: int, dtype: np.dtype) -> Keeps:
    """Tell what a delayed function reads that an earlier call wrote, with no call."""
    from .passes import Passes

    signature = Signature(n, np.dtype(dtype), ((),), False, delayed=True)
    return Passes(function, signature, strict=True).what_is_kept()
