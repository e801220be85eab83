"""``jit=True`` for ordinary equations.

The compiled loop takes the steps that go smoothly. At a jump, at stiffness or at a
failure it stops, and the Python stepper takes over until it has dealt with the cause.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import Array, Scalar, jax_ops
from ..compiled import march
from ..compiled.solve import LARGEST_AUTO, middle_jacobian
from ..compiled.state import (
    Cursor,
    Limits,
    Position,
    Settings,
    Status,
    at_rest,
    make_cursor,
)
from ..dde.lookup import Record, blank_record
from ..driver.function import Slopes
from ..driver.problem import Step
from ..driver.stepper import Stepper
from ..engine.control import Pace
from ..engine.links import Links
from ..engine.solve import Field
from ..engine.span import Span
from ..options import MAX_K
from .function import TracedFunction, double_precision
from .program import Numbers, Program
from .queue import Queue, compiled

# Python takes this many steps after trouble, and twice as many if trouble is soon back.
_SUPERVISED_STEPS = 8
_WATCH = 32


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


@compiled(static_argnums=(0, 1, 2))
def _batch(
    settings: Settings,
    program: Program,
    rows: int,
    numbers: Numbers,
    links: Links | None,
    limits: Limits,
    cursor: Cursor,
    attempts: Scalar,
) -> tuple[Cursor, Record]:
    n, s = cursor.position.gamma.shape
    record = blank_record(jnp, rows, n, s, float)
    equation = _Equation(program, numbers, links)
    return march.march(settings, equation, limits, cursor, record, attempts, rows)


class Batches:
    """Advances a stepper by compiled batches where it can."""

    def __init__(self, stepper: Stepper, slopes: Slopes) -> None:
        self._stepper, self._slopes = stepper, slopes
        self._queue = Queue(stepper, slopes)
        n = len(stepper.y.view(slopes.dtype))
        with double_precision():
            self._function = TracedFunction(
                "fun", slopes.fun, n, slopes.dtype, [()], slopes.vectorized
            )
            self._function.check(stepper.t, stepper.y)
        self._k = stepper.options.scheme.compiled_nodes(stepper.options.conserve)
        self._in_python, self._supervision = 0, _SUPERVISED_STEPS
        self._handed_out = 0
        self._planned: tuple[float, float, Step | None] | None = None

    def step(self, t_end: float) -> Step:
        """Take one step towards `t_end`, or raise `StepFailure`."""
        stepper, steps = self._stepper, self._queue.steps
        if steps and not self._still_planned(t_end):
            if stepper.last is not None:
                stepper.restart(steps[0].t, steps[0].y)
            steps.clear()
        if not steps and self._in_python <= 0 and self._can_compile():
            with double_precision():
                self._run(t_end)
        if steps:
            self._handed_out += 1
            # Someone who steps by hand may change the function's parameters on the way.
            if (
                self._handed_out < _WATCH
                or self._handed_out % _WATCH == 0
                or len(steps) == 1
            ):
                self._function.check_unchanged()
            return steps.popleft()
        self._in_python -= 1
        return stepper.step(t_end)

    def _still_planned(self, t_end: float) -> bool:
        """Tell whether the caller has changed nothing since the batch was computed."""
        assert self._planned is not None
        end, max_step, last = self._planned
        return (
            end == t_end
            and max_step == self._stepper.max_step
            and last is self._stepper.last
        )

    def _can_compile(self) -> bool:
        stepper = self._stepper
        # Autodiff gives dense Jacobians, which a large stiff problem cannot afford.
        too_large = stepper.strategy.implicit and len(stepper.y) > LARGEST_AUTO
        return not (too_large or stepper.busy)

    def _settings(self) -> Settings:
        stepper = self._stepper
        options, strategy = stepper.options, stepper.strategy
        fixed = options.fixed_step is not None
        while fixed and stepper.auditing and self._k < stepper.nodes.k:
            self._k = min(2 * self._k, MAX_K)
        iteration = options.iteration
        if iteration == "auto" and not (strategy.implicit or strategy.damped):
            iteration = "fixed_point"
        return Settings(
            options.scheme.method(self._k, strategy.damped),
            iteration,
            fixed,
            exact=stepper.exact,
            audit=stepper.auditing,
            limit_turn=options.limit_turn and not (fixed or strategy.damped),
            supervised=True,
        )

    def _run(self, t_end: float) -> None:
        stepper, queue, function = self._stepper, self._queue, self._function
        strategy = stepper.strategy
        if not stepper.prepare(t_end):
            return
        settings = self._settings()
        links = strategy.links or Links(
            np.arange(len(stepper.y)), np.zeros(len(stepper.y))
        )
        cursor = make_cursor(
            np, self._position(settings.method.s), stepper.pace, stiff=strategy.implicit
        )
        arguments = (
            function.numbers,
            links,
            queue.limits(t_end),
            cursor,
            queue.attempts,
        )
        cursor, _ = queue.fill(
            partial(_batch, settings, function.program, queue.rows, *arguments), t_end
        )
        position = cursor.position
        stepper.pace = Pace(*map(float, cursor.pace))
        if queue.steps:
            last = queue.steps[-1]
            for step, resolution in queue.samples():
                function.check(step.end, step.y_end, resolution=resolution)
            stepper.adopt(
                last,
                float(position.t_low),
                position.y_low,
                float(position.phase),
                position.profile,
            )
            strategy.note_easy_steps(int(cursor.work.calm))
        self._planned = t_end, stepper.max_step, stepper.last
        if cursor.status == Status.TROUBLE:
            soon = len(queue.steps) < _SUPERVISED_STEPS
            self._supervision = 2 * self._supervision if soon else _SUPERVISED_STEPS
            self._in_python = self._supervision
        elif (
            strategy.implicit
            and not strategy.damped
            and stepper.options.damping == "auto"
        ):
            # Only the Python stepper can tell when to damp.
            self._in_python = 1

    def _position(self, s: int) -> Position:
        stepper, last = self._stepper, self._stepper.last
        rest = at_rest(np, stepper.t, stepper.y, s)
        rest = rest._replace(
            t_low=stepper.t_low, y_low=stepper.y_low, phase=stepper.phase
        )
        if last is None or last.gamma.shape[1] != s:
            return rest
        return rest._replace(h=last.h, gamma=last.gamma, profile=stepper.profile)
