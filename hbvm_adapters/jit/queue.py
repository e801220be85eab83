"""Hand compiled steps to the host one at a time."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..backends import Array, Scalar
from ..compiled.state import Cursor, Limits
from ..dde.lookup import Record
from ..driver.function import Slopes
from ..driver.problem import Step
from ..driver.stepper import Stepper

# A compiled call cannot be cancelled, so keep it about this short, in seconds.
_PATIENCE = 0.1
# An event may end the run at once, so the first batch is small.
FIRST_ATTEMPTS = 16
_SAMPLES = 3
_MOST_ROWS = 1024
_MOST_NUMBERS = 2**20


def sampled_rows(xp: Any, count: Scalar) -> Array:
    """Pick the steps at whose ends the trace is checked; the last is one of them."""
    return (count - 1) * xp.arange(1, _SAMPLES + 1) // _SAMPLES


class Queue:
    """Steps that are computed but not yet handed out, and the pace of the batches.

    A batch makes the `usual` number of attempts, or more once the run has proved long.

    Attributes
    ----------
    steps : deque of Step
    attempts : int
        How many attempts the next batch may make.
    """

    def __init__(
        self, stepper: Stepper, slopes: Slopes, usual: int = _MOST_ROWS
    ) -> None:
        self._stepper, self._slopes, self._usual = stepper, slopes, usual
        self.steps: deque[Step] = deque()
        self.attempts = FIRST_ATTEMPTS
        self._attempted = 0
        size = len(stepper.y) * (stepper.options.scheme.s + 1)
        self.rows = max(1, min(_MOST_ROWS, _MOST_NUMBERS // size))

    def limits(self, t_end: float) -> Limits:
        """Return the limits for the next batch."""
        stepper, options = self._stepper, self._stepper.options
        step = options.fixed_step or stepper.max_step
        return Limits(
            stepper.t0, t_end, options.rtol, stepper.atol, step, stepper.nodes.tolerated
        )

    def fill(
        self,
        batch: tuple[Cursor, Record],
        started: float,
        t_end: float,
        first_row: int = 0,
    ) -> tuple[Cursor, Record]:
        """Wait for a batch that `started` then, count its work, and queue its steps."""
        # Unlike a conversion to NumPy, this wait heeds Ctrl-C.
        batch[0].rows.block_until_ready()
        cursor, record = jax.tree.map(np.asarray, batch)
        elapsed, work = time.perf_counter() - started, cursor.work
        self._attempted += int(work.attempts)
        affordable = int(work.attempts * _PATIENCE / max(elapsed, 1e-6))
        wanted = max(self._usual, self._attempted // 4)
        self.attempts = max(1, min(affordable, wanted, 2**20))
        self._slopes.count += int(work.evaluations)
        self._stepper.problem.jacobian.count += int(work.jacobians)
        self._stepper.strategy.factorizations += int(work.factorizations)

        # Copy, so that a few kept steps do not keep the whole record alive.
        t, t_low, h, y, gamma = (
            column[first_row : int(cursor.rows)].copy() for column in record
        )
        ends = self._on_grid(np.append(t[1:], cursor.position.t), t_end)
        starts, states = [self._stepper.t, *ends], [*y, np.array(cursor.position.y)]
        self.steps.extend(
            map(
                Step,
                starts,
                t_low.tolist(),
                ends,
                h.tolist(),
                states,
                states[1:],
                gamma,
            )
        )
        return cursor, record

    def samples(self) -> Iterator[tuple[Step, Array]]:
        """Yield a few queued steps, each with a change of slope too small to matter."""
        for row in sampled_rows(np, len(self.steps)).tolist():
            step = self.steps[row]
            yield step, np.maximum(abs(step.y), abs(step.y_end)) * (2e-12 / abs(step.h))

    def _on_grid(self, ends: Array, t_end: float) -> list[float]:
        """Undo the last bit that a fused multiply-add can change in t0 + n h."""
        t0, h = self._stepper.t0, self._stepper.options.fixed_step
        if h is not None:
            grid = t0 + np.round((ends - t0) / h) * h
            close = abs(grid - ends) <= 2 * np.spacing(abs(ends) + abs(t0))
            ends = np.where(close & (ends != t_end), grid, ends)
        return ends.tolist()
