"""A whole step as machine code, for a field whose jaxpr has a translation."""

import ctypes
import hashlib
import logging
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from ...backends import Array
from ...backends.native import machine, trees
from ...backends.native.callee import Callee
from ...backends.native.ffi import Handler
from ...backends.native.linalg import LU, Matrix
from ...backends.native.program import Program
from ...compiler.graph.kernel import Kernel, code_for
from ...compiler.graph.nodes import STATE, TIME, ZERO, TooLarge
from ...compiler.jaxpr import NoRule, Simplifier, translate
from ...engine import single
from ...engine.attempt import LARGE_SYSTEM
from ...engine.differences import differences, increments
from ...engine.equation import Equation, Field, Linearization, Point, frozen
from ...engine.iterations import Factorization
from ...engine.partition import Partition
from ...engine.single import Plan, Step
from ...engine.span import Span
from . import slope
from .state import length

logger = logging.getLogger("hbvm_adapters")

# XLA is faster at large matrix products, and slower at all else. It wins from this many
# multiplications in them, plus this many for each unknown.
_MOST_PRODUCTS, _PRODUCTS_PER_UNKNOWN = 8192, 100

# XLA cannot forget a handler, so neither can this.
_handlers: dict[str, Handler] = {}


class Target(NamedTuple):
    """A handler that XLA knows by `name`.

    Its operands, of these `sizes`, are the leaves of a `Step`, the arrays that the
    field reads, and the `constants` of its kernel.
    """

    name: str
    sizes: list[int]
    constants: np.ndarray


class _Given(NamedTuple):
    """What a step works with. It has a Jacobian unless the iteration is explicit."""

    slopes: Any
    jacobian: Any = None
    room: Factorization | None = None


class _Translated(Equation):
    """The equation of a kernel that gives increments, while a step is generated."""

    def __init__(self, ops: Any, step: Step, given: _Given) -> None:
        self._ops, self._step, self._given = ops, step, given

    def field(self, span: Span, nodes: Array) -> Field:
        times = single.stage_times(self._ops, self._step.t0, self._step.t1, nodes)
        return lambda states, gamma: self._given.slopes(times, states, 1.0)

    def linearize(self, point: Point, old: Array) -> Linearization:
        ops, y, room = self._ops, point.y, self._given.jacobian
        slopes = frozen(ops, self, point.span, point.c, point.gamma)
        steps = increments(ops, slopes, point, 0 * y)
        return Linearization(differences(ops, slopes, y, steps, old=room))


def _given(plan: Plan, large: bool, kernel: Kernel | None, n: int) -> _Given:
    if plan.iteration == "fixed_point":
        return _Given(Callee(kernel))
    blended = large or plan.iteration == "blended"
    shifts = [] if blended else [block.shift for block in plan.method.schur.blocks]
    blocks = tuple(LU(n, isinstance(shift, complex)) for shift in shifts)
    room = Factorization(LU(n, False), blocks)
    return _Given(Callee(kernel), Matrix(np.zeros((n, n))), room)


def _described(plan: Plan, large: bool) -> str:
    method = plan.method
    return repr((method.k, method.s, method.quadrature, method.damped, plan[1:], large))


@lru_cache(maxsize=64)
def _program(plan: Plan, large: bool, processor: machine.Processor) -> Program:
    def take(ops: Any, step: Step, given: _Given) -> Step:
        # The state comes from the user, and no index in it may point outside an array.
        source, gain = step.memory.partition
        inside = (source >= 0) & (source <= ops.largest(ops.index(step.y)))
        partition = Partition(ops.integers(ops.xp.where(inside, source, 0.0)), gain)
        step = step._replace(memory=step.memory._replace(partition=partition))
        return single.take(ops, plan, _Translated(ops, step, given), step, given.room)

    def example(n: int) -> tuple[Step, _Given]:
        memory = single.blank_memory(n, plan.method.s)
        return Step(0.0, 0.0, False, memory, np.zeros(n)), _given(plan, large, None, n)

    return Program(take, example, _described(plan, large))


def target(plan: Plan, field: slope.Program) -> Target | None:
    """Return the handler for a step, or None if the step is better left to XLA."""
    t, y, *_ = (variable.aval for variable in field.jaxpr.invars)
    try:
        if jax.default_backend() != "cpu" or not t.dtype == y.dtype == np.float64:
            raise NoRule("a device or a precision other than a CPU's doubles")
        with machine.lock:
            return _target(plan, field, y.size)
    except (NoRule, TooLarge, machine.Unavailable) as error:
        logger.debug("XLA takes the steps, because of %s.", str(error) or "their size")
        return None


def _target(plan: Plan, field: slope.Program, n: int) -> Target:
    builder, sizes = Simplifier(n), []
    first = len(builder.numbers)

    def read(count: int) -> np.ndarray:
        sizes.append(count)
        return builder.inputs((count,))

    # Inputs are read first, so the kernel's own numbers follow them all.
    constants = field.constants([read] * len(field.fixed))
    arguments = [lambda _: np.array(TIME), lambda _: STATE + np.arange(n)]
    arguments += [read] * (len(field.jaxpr.invars) - 2)
    outputs = translate(builder, field.jaxpr, arguments, constants)
    graph, structure = builder.graph(outputs, ZERO), builder.structure(outputs, ZERO)
    products = (x.operands[1:] for x in graph.needed(outputs) if x.op == "dot")
    if sum(map(np.size, products)) > _MOST_PRODUCTS + _PRODUCTS_PER_UNKNOWN * n:
        raise NoRule("large matrix products")
    code = code_for(graph, structure)
    numbers = np.array(builder.numbers)
    own = numbers[first + sum(sizes) :]

    # The name says all that the code does. An executable from JAX's persistent cache
    # thus finds the handler that this process has built for it, and no other.
    large = plan.iteration == "auto" and n > LARGE_SYSTEM
    identity = _described(plan, large), machine.processor(), structure, sizes
    name = "hbvm_step_" + hashlib.sha256(repr(identity).encode()).hexdigest()
    step, sizes = [1, 1, 1, length(n, plan.method.s), n], [*sizes, len(own)]
    if name not in _handlers:
        handler = Handler(
            _program(plan, large, machine.processor()),
            n,
            trees.leaves(_given(plan, large, Kernel(code, numbers), n)),
            step,
            sizes,
        )
        pointer = jax.ffi.pycapsule(ctypes.c_void_p(handler.address))
        try:
            jax.ffi.register_ffi_target(name, pointer, platform="cpu")
        except jax.errors.JaxRuntimeError as error:
            raise NoRule(f"a handler that it refuses ({error})") from error
        _handlers[name] = handler
        jax.ffi.register_ffi_target_as_batch_partitionable(name)
    return Target(name, step + sizes, own)
