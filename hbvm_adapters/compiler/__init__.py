"""From a user's Python function to a graph, and from there to machine code.

`compile_function` is the entry point. It does not call the function. It interprets the
bytecode on stand-ins, along all branches, so every value that is read is known, and
nothing that is written is real. Python itself does what is constant. Anything else that
cannot be followed is opaque, and ends the trace only if it reaches the slopes.

=======================  ==============================================================
`function`, `recipes`    The result, and its reuse for functions that read the same
`passes`, `trace`        The passes over a function; one of them, and its branches
`signature`, `delayed`   The arguments; the reads of a delay equation's past
`refusals`               The ways in which tracing stops
`bytecode`               The interpreter: instructions, control flow and calls
`objects`                Stand-ins, with their attributes, operators and merging
`environment`            The user's own objects: the log of reads, and the guards
`library`                What NumPy, SciPy and the built-ins do
`arithmetic`             Numbers and arrays that add nodes to a graph
`jaxpr`                  The same graph, for a function that JAX traces
`graph`                  The graph, its analysis, and its machine code
=======================  ==============================================================
"""

from .function import CompiledFunction, compile_function, what_is_kept
from .refusals import Keeps, Untraceable

__all__ = [
    "CompiledFunction",
    "Keeps",
    "Untraceable",
    "compile_function",
    "what_is_kept",
]
