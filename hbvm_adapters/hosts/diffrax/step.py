"""One of diffrax's steps, for a state that is a real vector.

The engine takes it, as machine code behind one foreign call if it can, and otherwise in
XLA's own kernels. Derivatives are attached to its result afterwards, the same for both.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import RESULTS
from jax import lax

from ...backends import Array, Scalar, jax_ops
from ...engine import single
from ...engine.equation import Equation, Field, Linearization, Point
from ...engine.single import Ending, Plan, Step
from ...engine.span import Span
from . import native, primitive, replay
from .batching import batched_ops, in_turns, mapped
from .implicit import attach
from .jacobian import jacobian_at
from .slope import Program, Slope
from .state import State, length, packed, unpacked

# A field that holds this many numbers spends its time on products with them, which a
# whole batch computes faster than its members in turn.
_MANY_WEIGHTS = 1024

_FAILURES = {
    Ending.DIVERGED: RESULTS.nonlinear_divergence,
    Ending.NOT_FINITE: RESULTS.nonfinite,
    Ending.TOO_SMALL: RESULTS.dt_min_reached,
}


class TermEquation(eqx.Module, Equation):
    """The equation of one step, whose length is the unit of time."""

    slope: Slope
    t0: Scalar
    t1: Scalar
    control: list[Array]
    y: Array

    def field(self, span: Span, nodes: Array) -> Field:
        times = single.stage_times(jax_ops, self.t0, self.t1, nodes)
        return lambda states, _: mapped(self._increment, times, states.T).T

    def linearize(self, point: Point, old: Array) -> Linearization:
        t = single.stage_times(jax_ops, self.t0, self.t1, point.c)
        return Linearization(jacobian_at(lambda y: self._increment(t, y), point))

    def _increment(self, t: Scalar, y: Array) -> Array:
        return self.slope(t, y, self.control)


def first_state(equation: TermEquation, s: int) -> State:
    """Return the state for a first step."""
    vector = jnp.zeros(length(len(equation.y), s), equation.y.dtype)
    replayed = replay.differentiated(jax.tree.leaves(equation))
    return State(vector, replayed, replay.mark(lax.stop_gradient(equation.t0)), s)


@eqx.filter_jit
def advance(
    plan: Plan, equation: TermEquation, given: State, made_jump: Scalar
) -> tuple[Array, Array, Array, State, RESULTS]:
    """Take one step; return its end, error and coefficients, and how it has gone."""
    plain, old, replayed = lax.stop_gradient((equation, given.vector, given.replayed))
    inputs = plain, old, jnp.asarray(made_jump)
    if (target := native.target(plan, equation.slope.program)) is not None:
        new, y1 = _natively(plan, target, *inputs)
    elif _takes_turns(equation):
        new, y1 = in_turns(lambda x: _in_xla(plan, *x), (replayed, *inputs))
    else:
        new, y1 = _in_xla(plan, replayed, *inputs)
    memory = unpacked(new, given.s)
    y1, gamma = _solution(equation, (y1, memory.gamma, old, new), plan=plan)
    y1, mark = replay.checked(y1, given.mark, replay.mark(equation.t1), memory.h)
    result: Any = RESULTS.successful
    for ending, failure in _FAILURES.items():
        result = RESULTS.where(memory.ending == ending, failure, result)
    state = State(new, replayed, mark, given.s)
    return y1, replay.coarsened(memory.error), gamma, state, result


def _takes_turns(equation: TermEquation) -> bool:
    """Tell whether the members of a batch had better solve their steps in turn."""
    # With several devices, the batch may be spread over them.
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    slope = equation.slope
    light = sum(x.size for x in slope.arrays) < _MANY_WEIGHTS
    return alone and light and not slope.program.couples_members


def _in_xla(
    plan: Plan, replayed: Scalar, equation: TermEquation, old: Array, made_jump: Scalar
) -> tuple[Array, Array]:
    """Return the state's vector and the solution after a step."""
    memory = unpacked(old, plan.method.s)
    step = Step(equation.t0, equation.t1, made_jump, memory, equation.y)
    *_, memory, y1 = single.take(batched_ops, plan, equation, step)
    return packed(memory._replace(dither=replay.pinned(memory.dither, replayed))), y1


def _natively(
    plan: Plan,
    target: native.Target,
    equation: TermEquation,
    old: Array,
    made_jump: Scalar,
) -> tuple[Array, Array]:
    """Do the same as `_in_xla`, in one foreign call."""
    step = [equation.t0, equation.t1, made_jump, old, equation.y]
    numbers = [*equation.slope.arrays, *equation.control, target.constants]
    operands = [_doubles(x) for x in (*step, *numbers)]
    if [x.size for x in operands] != target.sizes:
        raise ValueError("`t0`, `t1` and `made_jump` must be scalars.")
    size = sum(target.sizes[: len(step)])
    portable = partial(_portably, plan, equation.slope.program)
    result = primitive.call(target.name, portable, size, operands)
    return result[3 : 3 + len(old)], result[3 + len(old) :]


def _doubles(x: Array) -> Array:
    parts = jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x
    return parts.ravel().astype("float64")


def _portably(plan: Plan, program: Program, *operands: Array) -> Array:
    """Do in XLA what the handler does."""

    def restored(x: Array, variable: Any) -> Array:
        shape, dtype = variable.aval.shape, variable.aval.dtype
        x = lax.complex(*x.reshape(2, -1)) if dtype.kind == "c" else x
        return x.reshape(shape).astype(dtype)

    t0, t1, jump, old, y, *numbers, _ = operands
    pairs = zip(program.jaxpr.constvars, program.fixed, strict=True)
    variables = [variable for variable, fixed in pairs if fixed is None]
    values = list(map(restored, numbers, variables + program.jaxpr.invars[2:]))
    slope, control = Slope(values[: len(variables)], program), values[len(variables) :]
    equation = TermEquation(slope, t0[0], t1[0], control, y)
    new, y1 = _in_xla(plan, 0, equation, old, jump[0] != 0)
    return jnp.concatenate([t0, t1, jump, new, y1])


@eqx.filter_custom_jvp
def _solution(equation: TermEquation, found: tuple, *, plan: Plan) -> tuple:
    """Return a step's end and coefficients, as functions of its `equation`.

    They are the first of what was `found`; the state's old and new vectors follow.
    """
    return found[:2]


@_solution.def_jvp
def _solution_jvp(primals: tuple, tangents: tuple, *, plan: Plan) -> tuple:
    equation, (y1, gamma, *vectors) = primals
    old, new = (unpacked(vector, plan.method.s) for vector in vectors)
    h = jnp.where(new.solved, new.h, 0)
    solver = single.make_solver(plan, old, new.partition, h)._replace(
        stiff=new.implicit
    )

    def solved(equation: TermEquation) -> tuple[Array, Array]:
        # A rejected step is differentiated too, so a failed one must stay finite.
        safe = replace(
            equation,
            t1=jnp.where(new.solved, equation.t1, equation.t0),
            control=[jnp.where(new.solved, x, 0) for x in equation.control],
        )
        span = single.unit_span(equation.y)
        moving = attach(plan.method, safe, span, solver, old.dither, gamma)
        end = equation.y + moving[:, 0]
        return y1 + (end - lax.stop_gradient(end)), moving

    return eqx.filter_jvp(solved, (equation,), (tangents[0],))
