"""The front end for `scipy.integrate.solve_ivp`."""
