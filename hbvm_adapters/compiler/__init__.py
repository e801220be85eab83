"""From a user's Python function to a graph, and from there to machine code.

The function is never called. Its bytecode is interpreted on stand-ins, along all its
branches, so every value that it reads is known, and nothing that it writes is real.
Only operations on constants are ever left to Python itself.

======================================  ===============================================
`function`, `recipes`, `foreign`        The result; its reuse; functions that use JAX
`passes`, `signature`, `staging`        One trace; its arguments; the trace in JAX
`bytecode`, `instructions`, `flow`      The interpreter
`branches`, `merging`                   Both sides of an ``if``, and where they join
`calls`, `attributes`, `operators`,     What Python does with objects
`indexing`, `iteration`, `sparse`
`patterns`, `scopes`                    ``match``; ``eval`` and the like
`concrete`, `tape`                      What is really done, to constants
`library`                               What NumPy, SciPy and the built-ins do
`outside`, `reads`, `names`             The user's objects, and whether they changed
`values`, `traced`, `ufuncs`,           Stand-ins, from objects down to graph nodes
`products`, `formulas`, `real`
======================================  ===============================================
"""

from .function import CompiledFunction, compile_function
from .refusals import Untraceable

__all__ = ["CompiledFunction", "Untraceable", "compile_function"]
