"""The front ends for diffrax, and for delay equations in JAX."""
