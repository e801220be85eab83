"""Evaluate all the stages of a function written with JAX in one call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import foreign
from .bytecode.branches import call
from .bytecode.values import Foreign
from .passes import Passes
from .refusals import Impure, Refusal, Stop
from .signature import Signature

# The solver asks for few different counts of columns, but each takes a compilation.
_LANES = 8


class Staged:
    """A function as JAX has traced it.

    Attributes
    ----------
    reads : list of Read
    """

    def __init__(
        self, passes: Passes, function: Callable, signature: Signature
    ) -> None:
        self._function, self._signature = function, signature
        with foreign.double_precision():
            try:
                traced = passes.run(self._interpreted, foreign=True)
                self._is_logged = passes.trace.is_repeatable
            except Impure:
                raise
            except Stop as stop:
                traced, self._is_logged = self._direct(stop), False
        self.reads = passes.trace.outside.log.reads

        def column(t: Any, state: Any) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, t, state)[0]

        self._columns = jax.jit(jax.vmap(column, (0, 1), 1))

    def _trace(self, function: Callable) -> Any:
        signature = self._signature

        def real(t: Any, state: Any) -> Any:
            if signature.is_complex:
                state = jax.lax.complex(state[::2], state[1::2])
            time = t.reshape(1) if signature.vectorized == "stages" else t
            value = jnp.asarray(function(time, *signature.arrays(state)))
            value = value.astype(signature.dtype).reshape(signature.n)
            if signature.is_complex:
                return jnp.stack([value.real, value.imag], axis=1).ravel()
            return value

        return jax.make_jaxpr(real)(np.float64(0), np.zeros(signature.rows))

    def _interpreted(self, function: Any) -> Any:
        try:
            return self._trace(
                lambda *args: foreign.exported(call(function, *map(Foreign, args)))
            )
        except (TypeError, ValueError) as error:
            raise Refusal(str(error)) from None

    def _direct(self, stop: Stop) -> Any:
        """Let JAX call a function that the interpreter cannot follow."""
        try:
            return self._trace(self._function)
        except Exception as error:
            headline = str(error).partition("\n")[0]
            refusal = Refusal(f"JAX raises {type(error).__name__}: {headline}")
            refusal.places = stop.places
            raise refusal from error

    def slopes(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the slopes at the columns of `states`."""
        m = len(times)
        columns = np.minimum(np.arange(m + -m % _LANES), m - 1)
        with foreign.double_precision():
            return np.array(self._columns(times[columns], states[:, columns]))[
                :, :m
            ].copy()

    def original(self, function: Callable, t: float, state: np.ndarray) -> np.ndarray:
        """Call the user's own function in double precision."""
        with jax.enable_x64(True):
            return self._signature.call(function, t, state)

    def guard(self, logged: Callable[[], bool]) -> Callable[[], bool]:
        """Complete a test for changes, by a probe if not all reads were logged."""
        if self._is_logged:
            return logged
        state = 0.5 + 0.25 * np.cos(np.arange(self._signature.rows))

        def probe() -> bytes:
            return self.original(self._function, 0.5, state).tobytes()

        expected = probe()
        return lambda: logged() and probe() == expected
