"""The call of a native handler, as a primitive of JAX's.

Unlike `jax.ffi.ffi_call`, a primitive sees what it is lowered for. So a program for
another device, or one that is exported from this process, gets JAX's own code instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ...backends import Array

_call = Primitive("hbvm_step")


def call(
    name: str, portable: Callable[..., Array], size: int, operands: list[Array]
) -> Array:
    """Call a `Handler` on vectors of doubles. `portable` computes the same in JAX."""
    return _call.bind(*operands, name=name, portable=portable, size=size)


@_call.def_impl
def _eagerly(*operands: Array, **options: Any) -> Array:
    with jax.disable_jit(False):
        return _compiled(operands, **options)


@partial(jax.jit, static_argnames=("name", "portable", "size"))
def _compiled(operands: tuple, **options: Any) -> Array:
    return _call.bind(*operands, **options)


@_call.def_abstract_eval
def _result_type(*operands: Any, size: int, **_: Any) -> Any:
    like = max(operands, key=lambda x: x.ndim)
    return like.update(shape=(*like.shape[:-1], size), weak_type=False)


def _batched(operands: tuple, axes: tuple, **options: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    count = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    batch = count, *max((x.shape[1:-1] for x in moved), key=len)
    # XLA divides a call among devices only if every operand has the batch's axes.
    alone = jax.device_count() == 1

    def spread(x: Array) -> Array:
        if x.ndim == 2:
            x = jnp.expand_dims(x, range(1, len(batch)))
        return jnp.broadcast_to(x, (*batch, x.shape[-1]))

    given = [
        x if alone and axis is None and x.ndim == 1 else spread(y)
        for (x, axis), y in zip(pairs, moved, strict=True)
    ]
    return _call.bind(*given, **options), 0


def _lower_portably(context: Any, *operands: Any, portable: Callable, **_: Any) -> Any:
    for _axis in range(context.avals_out[0].ndim - 1):
        axes = [0 if x.ndim > 1 else None for x in context.avals_in]
        portable = jax.vmap(portable, axes)
    return mlir.lower_fun(portable, multiple_results=False)(context, *operands)


def _lower_natively(context: Any, *operands: Any, name: str, **options: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return _lower_portably(context, *operands, **options)
    shapes = [x.shape for x in (*context.avals_in, *context.avals_out)]
    divisible = min(map(len, shapes)) > 1
    attributes = _partitioning(shapes) if divisible else None
    return jax.ffi.ffi_lowering(name, extra_attributes=attributes)(context, *operands)


def _partitioning(shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    """Tell XLA's partitioners, Shardy and GSPMD, that the members are independent."""
    count = len(shapes[0]) - 1
    lengths = [*shapes[0][:-1], *(shape[-1] for shape in shapes)]
    # Shardy's names for the factors of a shape.
    names = [*"ijklmnopqrstuvwxyz", *(f"z_{j + 1}" for j in range(len(lengths)))]
    *operands, result = (
        f"[{', '.join([*names[:count], own])}]" for own in names[count : len(lengths)]
    )
    sizes = ", ".join(f"{x}={size}" for x, size in zip(names, lengths, strict=False))
    rule = f"({', '.join(operands)})->({result}) {{{sizes}}}, custom"
    return {
        "sdy.sharding_rule": mlir.ir.Attribute.parse(f"#sdy.op_sharding_rule<{rule}>"),
        "mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(count)}),
    }


batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, _lower_portably)
mlir.register_lowering(_call, _lower_natively, platform="cpu")
