"""Side-by-side measurements against other solvers. The problems are the tests' own."""
