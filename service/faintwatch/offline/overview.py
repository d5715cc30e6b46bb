"""A whole scan's working, thinned to a fixed size for plotting."""

import numpy as np

from faintwatch.detection.updates import Trace

_BINS = 2400


class Overview:
    """The largest values in each of a few thousand bins, so that no peak is lost."""

    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples
        self.bin_samples = -(-n_samples // _BINS)
        self.input_db = np.full(_BINS, np.nan)
        self.over_threshold = np.full(_BINS, np.nan)
        """The statistic divided by its threshold, in the window where that is largest."""
        self.noticed = np.zeros(_BINS, bool)
        """Where notices fell. They explain a statistic that passes the threshold with no event."""
        self.step_samples = 1

    def mark(self, sample: int) -> None:
        self.noticed[min(sample // self.bin_samples, _BINS - 1)] = True

    def add(self, trace: Trace) -> None:
        samples = trace.first_sample + trace.step_samples * np.arange(len(trace.input_db))
        bins = np.clip(samples // self.bin_samples, 0, _BINS - 1)
        np.fmax.at(self.input_db, bins, trace.input_db)
        np.fmax.at(self.over_threshold, bins, np.fmax.reduce(trace.statistic / trace.threshold, axis=1))
        self.step_samples = max(self.step_samples, trace.step_samples)

    def merge(self, other: "Overview", start: int, stop: int) -> None:
        """Take in the bins of `other` that hold samples `start` to `stop`."""
        bins = slice(start // self.bin_samples, -(-stop // self.bin_samples))
        self.input_db[bins] = np.fmax(self.input_db[bins], other.input_db[bins])
        self.over_threshold[bins] = np.fmax(self.over_threshold[bins], other.over_threshold[bins])
        self.step_samples = max(self.step_samples, other.step_samples)
