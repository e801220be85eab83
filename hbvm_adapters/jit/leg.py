"""A stretch of compiled steps with no decision of Python's in between.

The clock splits a leg into batches. Each goes on exactly where the last one stopped, so
the result does not depend on the clock.
"""

import math
import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import Array, Scalar, jax_ops
from ..compiled import march
from ..compiled.solve import middle_jacobian
from ..compiled.state import Cursor, Limits, Settings, no_work
from ..dde.lookup import Record, blank_record
from ..engine.links import Links
from ..engine.solve import Field
from ..engine.span import Span
from .compiler import compiled
from .function import TracedFunction
from .program import Numbers, Program
from .queue import Queue, sampled_rows


class _Equation(NamedTuple):
    program: Program
    numbers: Numbers
    links: Links | None

    def field(self, span: Span, record: Record, nodes: Array) -> Field:
        times = span.times(jax_ops, jnp.asarray(nodes))
        slopes = jax.vmap(
            partial(self.program, self.numbers), in_axes=(0, 1), out_axes=1
        )
        return lambda states, gamma: span.h * slopes(times, states)

    def linearize(self, span: Span, record: Record, gamma: Array) -> tuple[Array, None]:
        return middle_jacobian(
            lambda nodes: self.field(span, record, nodes), span.y, gamma
        ), None

    def next_stop(self, t: Scalar, t_end: Scalar) -> Scalar:
        return t_end


class _Batch(NamedTuple):
    """Steps that may still be running, and the slopes where a few of them end."""

    cursor: Cursor
    record: Record
    times: Array
    slopes: Array


@compiled(static=3)
def _batch(
    settings: Settings,
    program: Program,
    rows: int,
    numbers: Numbers,
    links: Links | None,
    limits: Limits,
    cursor: Cursor,
    attempts: Scalar,
) -> _Batch:
    n, s = cursor.position.gamma.shape
    zero = jnp.zeros_like(cursor.rows)
    work = no_work(zero)._replace(calm=cursor.work.calm)
    cursor, record = march.march(
        settings,
        _Equation(program, numbers, links),
        limits,
        cursor._replace(rows=zero, work=work),
        blank_record(jnp, rows, n, s, float),
        attempts,
        rows,
    )
    # In a call of their own, these slopes would have to wait for the next batch.
    after, position = sampled_rows(jnp, cursor.rows) + 1, cursor.position
    t = jnp.where(after < cursor.rows, record.t[after], position.t)
    y = jnp.where(after[:, None] < cursor.rows, record.y[after], position.y)
    return _Batch(cursor, record, t, jax.vmap(partial(program, numbers))(t, y))


class Leg:
    """Fills a queue with the steps that follow `cursor`.

    Attributes
    ----------
    cursor : Cursor
        The end of the last batch that was queued.
    attempts : float
        How many attempts are left; it may be infinite.
    accepted : int
        How many steps were queued.
    """

    def __init__(
        self,
        function: TracedFunction,
        queue: Queue,
        settings: Settings,
        limits: Limits,
        links: Links,
        cursor: Cursor,
        attempts: float,
    ) -> None:
        self._function, self._queue, self._t_end = function, queue, limits.t_end
        self._go = partial(
            _batch,
            settings,
            function.program,
            queue.rows,
            function.numbers,
            links,
            limits,
        )
        self.cursor, self.attempts, self.accepted = cursor, attempts, 0
        self._ahead: _Batch | None = None
        self._since = 0.0

    def advance(self) -> None:
        """Queue the steps of one batch, and check them against the user's function."""
        queue, batch = self._queue, self._ahead
        if batch is None:
            self._since = time.perf_counter()
            batch = self._go(self.cursor, min(queue.attempts, self.attempts))
        if self.accepted and math.isinf(self.attempts):
            # This runs on another thread while the host takes in the steps.
            self._ahead = self._go(batch.cursor, queue.attempts)
        self.cursor, _ = queue.fill(batch[:2], self._since, self._t_end)
        self._since = time.perf_counter()
        self.attempts -= int(self.cursor.work.attempts)
        self.accepted += len(queue.steps)
        if queue.steps:
            times, slopes = np.asarray(batch.times).tolist(), np.asarray(batch.slopes)
            for (step, small), t, slope in zip(
                queue.samples(), times, slopes, strict=True
            ):
                self._function.check(t, step.y_end, resolution=small, traced=slope)
