"""The front end for delay equations with the interface of `solve_ivp`."""
