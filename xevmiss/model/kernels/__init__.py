"""The likelihood and the solver, compiled, for one cell at a time."""
