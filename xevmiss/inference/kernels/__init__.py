"""Each kind of interval, compiled, for one cell at a time."""
