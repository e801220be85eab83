"""Trace a user's function, and check the trace against the original."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import Array
from .array import Traced, to_array
from .compiler import compiled
from .program import Numbers, Program, split
from .refusals import GENERAL, OBJECTS, Notes, taking_notes

# The two versions may differ by the effect of this relative change in the state.
_SHAKE = 1e-10
_LIBRARIES = ("hbvm_adapters", "jax", "jaxlib", "numpy", "scipy")


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Make JAX follow NumPy's rules, for a block and in this thread only."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.disable_jit(False),
    ):
        yield


def in_double_precision(function: Callable) -> Callable:
    """Make a function that may use `jax.numpy` compute in double precision."""

    def wrapped(*args: Any) -> Any:
        with jax.enable_x64(True):
            return function(*args)

    return wrapped


class TracedFunction:
    """A user's function of t and of states, as a program over their real views.

    Parameters
    ----------
    name : str
        What the user calls the function.
    function : callable
    n : int
        The size of the user's state, which the function returns.
    dtype : dtype
        The type of that state.
    shapes : list of tuple
        The leading shapes of the arguments after t; their last axis has size n.
    vectorized : bool or "stages"
    """

    def __init__(
        self,
        name: str,
        function: Callable,
        n: int,
        dtype: np.dtype,
        shapes: list[tuple[int, ...]],
        vectorized: bool | str = False,
    ) -> None:
        self._name, self._function, self._dtype = name, function, dtype
        self._n, self._vectorized = n, vectorized
        size = n * (2 if dtype.kind == "c" else 1)
        self._avals = [
            jax.ShapeDtypeStruct(s, float) for s in [(), *((*s, size) for s in shapes)]
        ]
        self.program, self.numbers = split(self._trace())

    def check(
        self, t: float, *states: Array, resolution: Array = 0.0, traced: Array = None
    ) -> None:
        """Raise unless the program and the original agree at these real arguments.

        `traced` is the program's value there, if it is known.
        """
        if traced is None:
            traced = np.asarray(_evaluate(self.program, self.numbers, t, *states))
        with np.errstate(all="ignore"):
            original = self._original(t, *states)
            self._checked = (t, *states), original
            excess = abs(traced - original) - (_SHAKE * abs(original) + resolution)
            if (excess > 0).any():
                # Where terms cancel, rounding is far above the result's own.
                shaken = [
                    x * (1 + _SHAKE * np.cos(np.arange(x.shape[-1]) ** 2))
                    for x in states
                ]
                excess -= abs(self._original(t, *shaken) - original)
        if (excess > 0).any() or (np.isnan(traced) != np.isnan(original)).any():
            raise ValueError(
                f"`jit=True` cannot be used: compiled, `{self._name}` gives {traced} "
                f"at t = {t!r}, but as written it gives {original}. It must depend on "
                "its arguments alone: no random numbers, tests of their type, or "
                "values that change during the run."
            )

    def check_unchanged(self) -> None:
        """Raise if the original no longer gives what it gave at the last `check`."""
        arguments, expected = self._checked
        with np.errstate(all="ignore"):
            if self._original(*arguments).tobytes() != expected.tobytes():
                with double_precision():
                    self.check(*arguments)

    def _call(self, t: Any, states: list[Any]) -> Any:
        if self._vectorized:
            states = [state[..., None] for state in states]
        return self._function(
            t.reshape(1) if self._vectorized == "stages" else t, *states
        )

    def _original(self, t: float, *states: Array) -> Array:
        value = self._call(np.float64(t), [x.copy().view(self._dtype) for x in states])
        return np.array(value, self._dtype).reshape(self._n).view(float)

    def _trace(self) -> Any:
        """Trace with stand-ins for NumPy arrays, or failing that with JAX's own."""
        # JAX would strip its own frames from the traceback, and they tell whose it is.
        failures: list[Exception] = []

        def with_stand_ins(*args: Array) -> Array | None:
            try:
                return self._real(Traced, *args)
            except Exception as error:
                failures.append(error)
                return None

        with taking_notes() as notes:
            closed = jax.make_jaxpr(with_stand_ins)(*self._avals)
        if not failures and not notes.refused:
            return closed
        failure = (failures or notes.refused)[0]
        rejected_by_jax = (
            not notes.refused and "Traced" in str(failure) and not notes.objects
        )
        if rejected_by_jax or _split_traceback(failure)[1] == "jax":
            try:
                return jax.make_jaxpr(partial(self._real, lambda x: x))(*self._avals)
            except Exception as error:
                failure, notes = error, Notes()
        raise TypeError(self._explain(failure, notes)) from failure

    def _real(self, wrap: Callable[[Array], Any], t: Array, *states: Array) -> Array:
        complex_state = self._dtype.kind == "c"
        if complex_state:
            states = tuple(jax.lax.complex(x[..., ::2], x[..., 1::2]) for x in states)
        value = to_array(self._call(wrap(t), [wrap(x) for x in states]))
        value = value.astype(self._dtype).reshape(self._n)
        if complex_state:
            return jnp.stack([value.real, value.imag], axis=1).ravel()
        return value

    def _explain(self, error: Exception, notes: Notes) -> str:
        headline = str(error).partition("\n")[0]
        advice = f"{type(error).__name__}: {headline}\n{GENERAL}"
        advice = (
            str(notes.refused[0]) if notes.refused else advice
        ) + OBJECTS * notes.objects
        return (
            f"`jit=True` cannot trace `{self._name}`:\n{_split_traceback(error)[0]}"
            f"{advice} Or leave out `jit=True`."
        )


def _split_traceback(error: Exception) -> tuple[str, str | None]:
    """Return the user's last line in a traceback, and the library that it called."""
    place, library = "", None
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _LIBRARIES and package not in sys.stdlib_module_names:
            summary = traceback.StackSummary.extract(iter([(frame, line)]))
            place, library = summary.format()[0], None
        elif library is None:
            library = package
    return place, library


@compiled(static=1)
def _evaluate(program: Program, numbers: Numbers, *args: Array) -> Array:
    return program(numbers, *args)
