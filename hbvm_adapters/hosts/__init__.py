"""The conventions of each tool that the solver stands in for, and no numerics."""
