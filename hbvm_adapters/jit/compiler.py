"""Compile a function without making the caller deaf to Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache, partial
from typing import Any

import jax

# The first two halve the time to compile; later releases have dropped the first.
_OPTIONS = (
    {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_copy_insertion_use_region_analysis": True,
        "xla_cpu_prefer_vector_width": 512,
    }
    if jax.__version_info__[:2] == (0, 10)
    else {}
)
_KEPT = 128


def compiled(static: int) -> Callable[[Callable], Callable]:
    """Like `jax.jit`, for a function whose first `static` arguments are hashable.

    `jax.jit` compiles where an interrupt has to wait, and turns one that lands in the
    comparison of static arguments into a ValueError.
    """

    def decorate(function: Callable) -> Callable:
        @lru_cache(maxsize=_KEPT)
        def executable(constants: tuple, structure: Any, types: tuple) -> Callable:
            leaves = (
                jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
                for t in types
            )
            jitted = jax.jit(partial(function, *constants), compiler_options=_OPTIONS)
            return _on_a_thread(jitted.lower(*structure.unflatten(leaves)).compile)

        def call(*args: Any) -> Any:
            leaves, structure = jax.tree.flatten(args[static:])
            types = tuple(map(jax.typeof, leaves))
            return executable(args[:static], structure, types)(*args[static:])

        return call

    return decorate


def _on_a_thread(job: Callable[[], Callable]) -> Callable:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(jax.enable_x64(True)(job))
    pool.shutdown(wait=False)
    # A wait with no end misses the signal on Windows, or if another thread takes it.
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()
