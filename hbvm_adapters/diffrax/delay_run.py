"""A whole run of a delay equation, in chunks, and its derivatives.

The adaptive loop cannot be differentiated in reverse, so it only finds the mesh. A
second pass walks that mesh in a loop of fixed length and carries the derivatives. Where
no derivative is asked for, the compiler removes the second pass.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..backends import Array, Scalar, jax_ops
from ..compiled import march
from ..compiled.delay import DelayEquation, forgets_too_much, make_room
from ..compiled.implicit import attach, without_derivatives
from ..compiled.state import Cursor, Limits, Settings, at_rest, make_cursor, running
from ..dde.lookup import Record, blank_record, read
from ..engine.control import Pace
from ..engine.sizes import measure
from ..engine.solve import make_sweep

# The output is filled in, and the record trimmed, after this many steps.
_CHUNK = 256


class Mesh(NamedTuple):
    """The ends and the exact lengths of the accepted steps, a chunk to a row."""

    end: Array
    h: Array


class Result(NamedTuple):
    """The states at the output times, shape (len(ts), n), and how the run ended."""

    ys: Array
    cursor: Cursor
    overflowed: Scalar


class Run(NamedTuple):
    """Everything that defines a run.

    `sources` holds the start and the user's breakpoints. A `first_step` of 0 is chosen
    automatically.
    """

    settings: Settings
    equation: DelayEquation
    limits: Limits
    y0: Array
    sources: Array
    ts: Array
    first_step: Scalar
    valid: Scalar
    max_steps: int
    buffer_size: int

    def solve(self) -> Result:
        """Run, with derivatives for `ys`."""
        result, mesh = without_derivatives(self._explore)
        return result._replace(
            ys=_graft(result.ys, self._replay(mesh, result.cursor.work.accepted))
        )

    @property
    def _chunk(self) -> int:
        return min(_CHUNK, self.max_steps, self.buffer_size)

    def _start(self, pace: Pace) -> tuple[Cursor, Record, Array]:
        y0, s = self.y0, self.settings.method.s
        cursor = make_cursor(jnp, at_rest(jnp, self.limits.t0, y0, s), pace)
        rows = min(self.buffer_size, self.max_steps) + self._chunk
        ys = jnp.where((self.ts == self.limits.t0)[:, None], y0[None], jnp.inf)
        return cursor, blank_record(jnp, rows, len(y0), s, y0.dtype), ys

    def _output(self, ys: Array, record: Record, start: Scalar, end: Scalar) -> Array:
        skip = (self.ts < start) | (self.ts > end) | (start == end)
        states = read(jax_ops, record, self.ts, self.ts, 0.0, 0.0, skip)
        return jnp.where(skip[:, None], ys, states)

    def _explore(self) -> tuple[Result, Mesh]:
        settings, equation, limits, chunk = (
            self.settings,
            self.equation,
            self.limits,
            self._chunk,
        )

        def proceed(state: tuple) -> Scalar:
            cursor, *_, overflowed = state
            within = cursor.work.attempts < self.max_steps
            return running(cursor, limits) & within & ~overflowed & self.valid

        def advance(state: tuple) -> tuple:
            before, record, ys, mesh, _ = state
            cursor, record = march.march(
                settings,
                equation,
                limits,
                before,
                record,
                self.max_steps,
                before.rows + chunk,
            )
            ys = self._output(ys, record, before.position.t, cursor.position.t)
            starts, h = (
                lax.dynamic_slice_in_dim(x, before.rows, chunk)
                for x in (record.t, record.h)
            )
            ends = jnp.minimum(jnp.append(starts[1:], jnp.inf), cursor.position.t)
            row = before.work.accepted // chunk
            mesh = Mesh(mesh.end.at[row].set(ends), mesh.h.at[row].set(h))
            cursor, record = make_room(cursor, record, len(record.t) - chunk)
            overflowed = running(cursor, limits) & forgets_too_much(
                equation, cursor, record
            )
            return cursor, record, ys, mesh, overflowed

        h = jnp.where(
            self.first_step > 0, self.first_step, equation.first_step(limits, self.y0)
        )
        empty = jnp.zeros((math.ceil(self.max_steps / chunk), chunk), self.y0.dtype)
        state = (*self._start(Pace(h)), Mesh(empty, empty), jnp.array(False))
        cursor, _, ys, mesh, overflowed = lax.while_loop(proceed, advance, state)
        return Result(ys, cursor, overflowed), mesh

    def _replay(self, mesh: Mesh, steps: Scalar) -> Array:
        chunk = self._chunk

        @jax.checkpoint
        def walk(state: tuple, part: Mesh, left: Scalar) -> tuple:
            before, record, ys = state
            active = jnp.arange(chunk, dtype=left.dtype) < left
            (cursor, record), _ = lax.scan(
                self._retrace, (before, record), (part, active)
            )
            ys = self._output(ys, record, before.position.t, cursor.position.t)
            return *make_room(cursor, record, len(record.t) - chunk), ys

        def maybe_walk(state: tuple, inputs: tuple[Mesh, Scalar]) -> tuple[tuple, None]:
            part, left = inputs
            return lax.cond(
                _any_in_batch(left > 0), walk, lambda x, *_: x, state, part, left
            ), None

        left = steps - chunk * jnp.arange(len(mesh.h), dtype=steps.dtype)
        return lax.scan(maybe_walk, self._start(Pace(0.0)), (mesh, left))[0][2]

    def _retrace(
        self, state: tuple[Cursor, Record], inputs: tuple[Mesh, Scalar]
    ) -> tuple[tuple, None]:
        """Take a known step again, with derivatives. An inactive one has length 0."""
        (cursor, record), ((end, h), active) = state, inputs
        settings, equation, limits = self.settings, self.equation, self.limits
        position, method = cursor.position, settings.method
        # A breakpoint moves with the delays, and the mesh must move with it.
        found, stop = equation.stop_at(end, limits.t_end)
        end = jnp.where(active, end + jnp.where(found, _tangent(stop), 0), position.t)
        h = jnp.where(active, h + _tangent(end) - _tangent(position.t), 0)
        span = march.span_to(limits, position, end, h)

        def solve() -> tuple[Array, Array, Scalar]:
            outcome, _ = march.solve_span(
                settings, equation, limits, position, record, span, cursor.stiff
            )
            gamma = jnp.where(
                outcome.solution.converged, outcome.solution.gamma, jnp.nan
            )
            gamma = jnp.where(active, gamma, 0)
            return gamma, measure(jax_ops, span.y, gamma).profile, outcome.stiff

        gamma, profile, stiff = without_derivatives(solve)
        field = equation.field(span, record, method.nodes)
        sweep = make_sweep(jax_ops, method, field, span.y, position.phase)
        gamma = attach(
            method,
            settings.iteration,
            sweep,
            lambda g: equation.linearize(span, record, g),
            gamma,
            None,
        )
        # A jump in the slope that moves against the mesh adds a term of its own.
        times, sizes = equation.jumps(span, record, gamma, self.sources, self.y0)
        drift = (_tangent(end) - _tangent(times))[:, None] * lax.stop_gradient(sizes)
        after = march.moved(position, span, gamma, profile)
        cursor_after = cursor._replace(
            position=after._replace(y=after.y + drift.sum(axis=0)),
            stiff=jnp.asarray(stiff),
            rows=cursor.rows + active.astype(cursor.rows.dtype),
        )
        kept = span._replace(h=jnp.where(active, h, 1))
        return (
            cursor_after,
            march.noted(record, cursor.rows, kept, gamma, active),
        ), None


def _tangent(x: Array) -> Array:
    """Return zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


@jax.custom_jvp
def _graft(value: Array, twin: Array) -> Array:
    """Return `value`, with the derivative of its `twin`."""
    return value


@_graft.defjvp
def _graft_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _graft(*primals), tangents[1]


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Scalar) -> Scalar:
    """Return `flag`, or under vmap whether any is set, so that a branch stays one."""
    return flag


@_any_in_batch.def_vmap
def _any_in_batch_vmap(
    size: int, batched: list[bool], flags: Array
) -> tuple[Scalar, bool]:
    return _any_in_batch(flags.any()), False
