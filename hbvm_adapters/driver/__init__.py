"""Supervises the engine's loop for the NumPy front ends, compiled or not.

The loop stops for what changes shapes or needs the user: another degree or iteration,
the search for a jump, the first surface to slide on, and a failure's message.
"""
