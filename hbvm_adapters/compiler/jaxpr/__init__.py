"""From a jaxpr, JAX's record of a function, to a graph. Importing this imports JAX.

A jaxpr is pure and has few primitives, so the graph computes what JAX would, up to
rounding. Whatever has no rule here raises `NoRule`, and is left to JAX.

===============  ======================================================================
`values`         Arrays of the graph, and arrays that are known
`interpreter`    The walk over a jaxpr, with its calls, branches and loops
`elementwise`    Rules for arithmetic and elementary functions
`arrays`         Rules that move or reduce entries
`indexing`       Rules for gathers and scatters
`linalg`         Rules for products and factorizations
`function`       A function for SciPy that is written with JAX
`snapshot`       The copy of it that JAX calls
===============  ======================================================================
"""

from .interpreter import translate
from .values import NoRule, Simplifier

__all__ = ["NoRule", "Simplifier", "translate"]
