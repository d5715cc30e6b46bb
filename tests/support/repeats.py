"""A shared host's speed drifts, so each figure of a speed benchmark is a median over several runs."""

import numpy as np

RUNS = 5


def medians(run):
    """Of each of the figures that `run` returns. A baseline belongs in the same run as its case."""
    return np.median([run() for _ in range(RUNS)], axis=0)
