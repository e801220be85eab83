"""Ordinary and delay equations, as the driver and the engine see them."""
