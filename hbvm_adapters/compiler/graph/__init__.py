"""A right-hand side as a graph of operations on real numbers, and its machine code.

`graph` defines the graph. `rolling` and `schedule` arrange it in loops, `operations`
and `emit` write it for LLVM, and `code` loads the result.
"""
