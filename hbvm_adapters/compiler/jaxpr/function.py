"""A function of t and of a state that is written with JAX, as a graph."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..graph.nodes import STATE, TIME
from ..signature import Signature
from .interpreter import translate
from .snapshot import Snapshot
from .values import Simplifier


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    """Make JAX follow NumPy's rules, for a block and in this thread only."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
    ):
        yield


class JaxFunction:
    """The jaxpr of a function, in double precision whatever JAX's own setting is.

    Parameters
    ----------
    function : callable
    signature : Signature
    strict : bool
        Whether to trace the function itself if it cannot be copied.

    Attributes
    ----------
    context : callable
        Makes the context in which the function computes as its jaxpr does.
    has_effects : bool
        Whether the function changes anything that it can reach, or prints.

    Raises
    ------
    Exception
        Whatever the function or JAX raises.
    """

    context = staticmethod(_double_precision)

    def __init__(self, function: Callable, signature: Signature, strict: bool) -> None:
        self._function, self._signature = function, signature
        self._snapshot: Snapshot | None = None
        try:
            self._snapshot = Snapshot(function)
            function = self._snapshot.restored()
        except Exception:
            self._snapshot = None
            if not strict:
                raise
        before = self._snapshot and Snapshot(function)
        self._traced = self._trace(function)
        self.has_effects = (
            self._snapshot is None
            or self._snapshot.has_effects
            or before != Snapshot(function)
        )

    def __deepcopy__(self, memo: dict) -> "JaxFunction":
        return self

    def graph(self) -> tuple[Simplifier, np.ndarray]:
        """Translate the jaxpr; return the builder, and the references of the slopes.

        Raises `NoRule` or `TooLarge`.
        """
        return _translated(self._traced, self._signature.rows)

    def unchanged(self) -> bool:
        """Tell whether the function would be traced as it was."""
        if self._snapshot is None:
            return True
        try:
            if (now := Snapshot(self._function)) == self._snapshot:
                return True
            # What has changed may be only a log that it writes.
            rows = self._signature.rows
            traces = self._traced, self._trace(now.restored())
            old, new = (_identity(*_translated(traced, rows)) for traced in traces)
        except Exception:
            return False
        if old == new:
            self._snapshot = now
        return old == new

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

        with _double_precision(), jax.disable_jit(False):
            return jax.make_jaxpr(real)(np.float64(0), np.zeros(signature.rows))


def _translated(traced: Any, rows: int) -> tuple[Simplifier, np.ndarray]:
    builder = Simplifier(rows)
    inputs = [lambda _: np.array(TIME), lambda _: STATE + np.arange(rows)]
    with _double_precision():
        return builder, translate(builder, traced.jaxpr, inputs, traced.consts)


def _identity(builder: Simplifier, outputs: np.ndarray) -> tuple:
    return builder.structure(outputs, 0), builder.numbers.tobytes()
