"""A whole scan, from opening to result. `faintwatch scan` and `faintwatch.analyse` share it."""
