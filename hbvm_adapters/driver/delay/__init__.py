"""Runs of delay equations, with their events, impulses and outputs."""
