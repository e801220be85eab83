"""A whole run of a delay equation, in chunks, and its derivatives.

The adaptive loop cannot be differentiated in reverse, so it only finds the mesh. A
second pass walks that mesh in a loop of fixed length and carries the derivatives. Where
no derivative is asked for, the compiler removes the second pass.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...backends import Array, Scalar, jax_ops
from ...engine import prepare
from ...engine.accept import moved
from ...engine.attempt import attempt
from ...engine.control import Controller, is_easy
from ...engine.equation import Linearization
from ...engine.iterations import Factorization, factorize
from ...engine.jacobian import Jacobian
from ...engine.loop import integrate, is_running, noted
from ...engine.state import (
    Limits,
    Settings,
    State,
    Strategy,
    Trial,
    at_rest,
)
from ...engine.strategy import calls_for_damping
from ...equations.delay.lookup import locate, read
from .batching import batched_ops
from .delay_equation import (
    Past,
    TracedEquation,
    first_past,
    forgets_too_much,
    make_room,
)
from .implicit import attach, without_derivatives

# The output is filled in, and the record trimmed, after this many steps.
_CHUNK = 256


class Mesh(NamedTuple):
    """The ends and the exact lengths of the accepted steps, a chunk to a row."""

    end: Array
    h: Array


class Result(NamedTuple):
    """The states at the output times, shape (len(ts), n), and how the run ended."""

    ys: Array
    state: State
    overflowed: Scalar


class Run(NamedTuple):
    """Everything that defines a run.

    `sources` holds the start and the user's breakpoints. A `first_step` of 0 is chosen
    automatically.
    """

    settings: Settings
    equation: TracedEquation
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
            ys=_graft(result.ys, self._replay(mesh, result.state.work.accepted))
        )

    @property
    def _chunk(self) -> int:
        return min(_CHUNK, self.max_steps, self.buffer_size)

    def _start(self, h: Scalar, keep_jacobian: bool) -> tuple[State, Past, Array]:
        y0, settings, s = self.y0, self.settings, self.settings.method.s
        position = at_rest(jnp, self.limits.t0, y0, s)
        implicit = settings.iteration in ("newton", "blended")
        state = State(
            position,
            Controller(h),
            Trial(position.gamma),
            self.limits.atol,
            strategy=Strategy(implicit, settings.method.damped),
            jacobian=self._no_jacobian() if implicit and keep_jacobian else None,
        )
        state = jax.tree.map(lambda x: jnp.asarray(x, _dtype(x, y0)), state)
        rows = min(self.buffer_size, self.max_steps) + self._chunk
        ys = jnp.where((self.ts == self.limits.t0)[:, None], y0[None], jnp.inf)
        return (
            state,
            first_past(settings, self.limits.t0, y0, self.sources[1:], rows),
            ys,
        )

    def _no_jacobian(self) -> Jacobian:
        method, blended = self.settings.method, self.settings.iteration == "blended"
        zeros = jax_ops.zeros(self.y0, len(self.y0))
        blank = Linearization(zeros, lagged=zeros)
        factors = factorize(jax_ops, method, blended, blank, 1.0, Factorization())
        return Jacobian(blank, factors, zeros[:, :1])

    def _output(self, ys: Array, record: Past, start: Scalar, end: Scalar) -> Array:
        skip = (self.ts < start) | (self.ts > end) | (start == end)
        place = locate(jax_ops, record, self.ts, self.ts, 0.0, 0.0, skip)
        states = read(jax_ops, record, *place, False)
        return jnp.where(skip[:, None], ys, states)

    def _explore(self) -> tuple[Result, Mesh]:
        settings, equation, limits, chunk = (
            self.settings,
            self.equation,
            self.limits,
            self._chunk,
        )

        def proceed(carried: tuple) -> Scalar:
            state, *_, overflowed = carried
            within = state.work.attempts < self.max_steps
            return is_running(state, limits) & within & ~overflowed & self.valid

        def advance(carried: tuple) -> tuple:
            before, record, ys, mesh, _ = carried

            def room(state: State) -> Scalar:
                within = state.work.attempts < self.max_steps
                return within & (state.rows < before.rows + chunk)

            state, record = integrate(
                batched_ops, settings, equation, limits, before, record, room
            )
            ys = self._output(ys, record, before.position.t, state.position.t)
            starts, h = (
                lax.dynamic_slice_in_dim(x, before.rows, chunk)
                for x in (record.t, record.h)
            )
            ends = jnp.minimum(jnp.append(starts[1:], jnp.inf), state.position.t)
            row = before.work.accepted // chunk
            mesh = Mesh(mesh.end.at[row].set(ends), mesh.h.at[row].set(h))
            state, record = make_room(state, record, len(record.t) - chunk)
            overflowed = is_running(state, limits) & forgets_too_much(
                equation, state, record
            )
            return state, record, ys, mesh, overflowed

        h = jnp.where(
            self.first_step > 0, self.first_step, equation.first_step(limits, self.y0)
        )
        empty = jnp.zeros((math.ceil(self.max_steps / chunk), chunk), self.y0.dtype)
        carried = (*self._start(h, True), Mesh(empty, empty), jnp.array(False))
        state, _, ys, mesh, overflowed = lax.while_loop(proceed, advance, carried)
        return Result(ys, state, overflowed), mesh

    def _replay(self, mesh: Mesh, steps: Scalar) -> Array:
        chunk = self._chunk

        @jax.checkpoint
        def walk(carried: tuple, part: Mesh, left: Scalar) -> tuple:
            before, record, ys = carried
            active = jnp.arange(chunk, dtype=left.dtype) < left
            (state, record), _ = lax.scan(
                self._retrace, (before, record), (part, active)
            )
            ys = self._output(ys, record, before.position.t, state.position.t)
            return *make_room(state, record, len(record.t) - chunk), ys

        def maybe_walk(
            carried: tuple, inputs: tuple[Mesh, Scalar]
        ) -> tuple[tuple, None]:
            part, left = inputs
            return lax.cond(
                _any_in_batch(left > 0), walk, lambda x, *_: x, carried, part, left
            ), None

        left = steps - chunk * jnp.arange(len(mesh.h), dtype=steps.dtype)
        return lax.scan(maybe_walk, self._start(0.0, False), (mesh, left))[0][2]

    def _retrace(
        self, carried: tuple[State, Past], inputs: tuple[Mesh, Scalar]
    ) -> tuple[tuple, None]:
        """Take a known step again, with derivatives. An inactive one has length 0."""
        (state, record), ((end, h), active) = carried, inputs
        settings, limits = self.settings, self.limits
        equation = self.equation.reading(record)
        position, method = state.position, settings.method
        # A breakpoint moves with the delays, and the mesh must move with it.
        stop, order = equation.stop_at(end, limits.t_end)
        end = jnp.where(active, end + _tangent(stop), position.t)
        order = jnp.where(active & (not settings.fixed), order, jnp.inf)
        record = record._replace(points=equation.breakpoints.noted(end, order).points)
        h = jnp.where(active, h + _tangent(end) - _tangent(position.t), 0)
        span = prepare.span_to(jax_ops, limits, position, end, h)
        # The margins at the ends are rounding, and have no derivative.
        span = span._replace(
            earliest=lax.stop_gradient(span.earliest) + _tangent(span.t),
            latest=lax.stop_gradient(span.latest) + _tangent(end),
        )
        solver = prepare.make_solver(jax_ops, settings, limits, state)
        solver = solver._replace(patient=True)

        def solve() -> tuple[Array, Array, Scalar, Scalar]:
            guess = prepare.extrapolated(jax_ops, position, h)
            start = prepare.make_start(jax_ops, settings, limits, state, span, guess)
            tried = attempt(batched_ops, method, equation, span, solver, start)
            (gamma, _, _, ending), sizes = tried.solution, tried.sizes
            gamma = jnp.where(active, jnp.where(ending.converged, gamma, jnp.nan), 0)
            easy = is_easy(jax_ops, tried.stiffness * method.radius, sizes.shape)
            profile = jnp.where(active, sizes.profile, 0)
            return gamma, profile, ~easy, calls_for_damping(jax_ops, tried)

        gamma, profile, stiff, damped = without_derivatives(solve)
        gamma = attach(method, equation, span, solver, position.dither, gamma)
        # A jump in the slope that moves against the mesh adds a term of its own.
        times = (self.sources[:, None] + equation.delays.lags[None]).ravel()
        sizes = without_derivatives(
            lambda: equation.jumps(span, gamma, self.sources, self.y0)
        )
        drift = (_tangent(end) - _tangent(times))[:, None] * sizes
        after = moved(position, span, gamma, profile)
        state_after = state._replace(
            position=after._replace(y=after.y + drift.sum(axis=0)),
            strategy=state.strategy._replace(implicit=stiff, damped=damped),
            rows=state.rows + active.astype(state.rows.dtype),
        )
        kept = span._replace(h=jnp.where(active, h, 1))
        return (
            state_after,
            noted(jax_ops, record, state.rows, kept, gamma, active),
        ), None


def _dtype(x: Any, y: Array) -> Any:
    """Return the type in which a loop over the state `y` carries `x`."""
    dtype = jnp.result_type(x)
    return {"f": y.dtype, "i": "int32"}.get(dtype.kind, dtype)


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
