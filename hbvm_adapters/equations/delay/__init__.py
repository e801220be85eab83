"""The past of a delay equation, look-ups in it, and breakpoints."""
