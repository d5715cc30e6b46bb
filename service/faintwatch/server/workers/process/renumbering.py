"""From a detector's sample numbers, which only rise, to a sender's, which may begin anew with each run."""

import re
from dataclasses import replace

from faintwatch import Detector
from faintwatch.detection.updates import Event, Notice

_SAMPLE_IN_TEXT = re.compile(r"(?<=\bsample )[0-9]+")


class Renumbering:
    def __init__(self, first_sample: int) -> None:
        self.offset = 0
        """The sender's number of a sample less the detector's."""
        self._origin = first_sample

    def break_samples(self, detector: Detector) -> int:
        """How far to skip between two runs.

        Far enough that no window spans both, and to a point from which the detector tests the same windows
        as a new one would.
        """
        least = detector.memory_samples
        return least + (self._origin - detector.next_sample - least) % detector.grid_samples

    def apply(self, update: Event | Notice) -> Event | Notice:
        if not (offset := self.offset):
            return update
        if isinstance(update, Notice):
            message = _SAMPLE_IN_TEXT.sub(lambda number: str(int(number[0]) + offset), update.message)
            return replace(update, sample=update.sample + offset, message=message)
        stop = None if update.stop_sample is None else update.stop_sample + offset
        start, peak = update.start_sample + offset, update.peak_sample + offset
        return replace(update, start_sample=start, stop_sample=stop, peak_sample=peak)
