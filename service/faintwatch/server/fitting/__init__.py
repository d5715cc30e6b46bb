"""Fitting models to samples, apart from the streams. `process` runs in a process of its own."""
