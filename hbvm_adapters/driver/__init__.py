"""Supervises the engine's loop for the NumPy front ends, compiled or not.

The loop stops for what changes shapes or needs the user: another degree or iteration,
the search for a jump, the first surface to slide on, and a failure's message.

`integrator` holds all that a run remembers, and `supervisor` has its steps from start
to end. The other modules are functions of that one object.
"""
