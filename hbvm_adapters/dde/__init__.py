"""The front ends for delay equations: `solve_dde` and `ddeint`."""
