"""The opening of a rise beside what came just before it, as a tracking filter sees the two.

Its running covariance soon takes in whatever happens. So a rise is examined with the one from before it.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.detection.filtering import TrackedFilter
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.search import Search
from faintwatch.polymat.matrix import Array, hermitian, traces
from faintwatch.statistic.windows import REFERENCE_WINDOWS

# The opening is this many of the rise's best window. A tracked covariance soon goes out of date.
_OPENING_WINDOWS = 2
# Frames overlap in time and in frequency, so a sum over them scatters more than their number says.
_OVERLAP = 1.8
# In standard deviations: the other sensors have heard something, and would surely have heard a source. The
# second is high because a faint event is heard where the noise helps it, and so seems stronger than it is.
_HEARD, _SURELY_HEARD = 3.5, 20.0
# What they did hear is no source's if it is under this share of what one would have given them, and under
# this share of the whole rise.
_MOST_HEARD_SHARE, _MOST_LEFT_SHARE = 0.1, 0.25


class Cells(NamedTuple):
    """The reference runs from `before` to `start`, and the opening from there to `stop`."""

    earliest: int
    before: int
    start: int
    stop: int


def opening_cells(
    front: FrontEnd, search: Search, span: tuple[int, int], window: int, now: int
) -> Cells | None:
    """For a rise over the cells `span`, as known at cell `now`. None if its past is not at hand."""
    start, stop = span
    windows, run = front.filter.model.layout.window_cells, search.reference.run(search.now - 1)
    earliest = max(run.start + run.phase, front.earliest_cell(front.filter, now))
    stop = min(stop, start + _OPENING_WINDOWS * windows[window], now)
    before = max(earliest, start - REFERENCE_WINDOWS * windows[window])
    is_enough = start < stop and start - before >= REFERENCE_WINDOWS * windows[0]
    return Cells(earliest, before, start, stop) if is_enough else None


class Opening(NamedTuple):
    """Each array is (n_bins, M, M)."""

    inverse: Array
    """R^-1 just before the rise."""
    usual: Array
    """The covariance of the frames just before the rise."""
    excess: Array
    """What the opening adds to that."""
    error: float
    """The relative standard deviation of one bin's `excess` in one direction, on the background alone."""

    @classmethod
    def of(cls, running: TrackedFilter, cells: Cells) -> "Opening | None":
        """None if too little came before it to fit R."""
        tracker, size = running.tracker, running.timing.cell_samples
        short_time, hop = tracker.short_time, tracker.short_time.hop
        fitted = (tracker.past_frames + 2) * hop // size + 1
        if cells.start - cells.earliest < fitted:
            return None
        before = max(cells.before, cells.earliest + fitted)
        first, stop = -(-(before - fitted) * size // hop), -(-cells.stop * size // hop)
        low, high = first * hop - short_time.lag_samples, stop * hop + short_time.lead_samples
        frames, onset = tracker.frames(running.screening.samples[low:high]), cells.start * size // hop - first
        # The frame next to the onset overlaps the rise.
        earlier, during = frames[:, :, : onset - 1], frames[:, :, onset:]
        recent = earlier[:, :, -max(1, (cells.start - before) * size // hop) :]
        usual, raised = (each @ hermitian(each) / each.shape[2] for each in (recent, during))
        error = (1 / recent.shape[2] + 1 / during.shape[2]) ** 0.5
        return cls(tracker.inverse_after(earlier, recent.shape[2]), usual, raised - usual, error)

    def is_local(self, weights: Array, most_sensors: int) -> bool:
        """Whether up to `most_sensors` have a rise that the others would have heard from a source.

        `weights`, (n_bins,), pick the band.
        """
        inverse, channels = self.inverse, self.inverse.shape[1]
        left, source = np.ones(channels, bool), np.zeros(len(inverse))
        whole = weights @ traces(inverse, self.excess)
        for _ in range(min(most_sensors, channels - 1)):
            # Each sensor's excess beyond what the others predict of it, and its gain for a source anywhere.
            own = np.einsum("fmm->fm", inverse).real.clip(1e-300)
            alone = np.einsum("fmm->fm", inverse @ self.excess @ inverse).real / own
            suspect = int(np.argmax(np.where(left, weights @ alone, -np.inf)))
            column, left[suspect] = inverse[:, :, [suspect]], False
            gain = np.sum(np.abs(column[:, :, 0]) ** 2, axis=1) / own[:, suspect]
            source = source if source.any() else alone[:, suspect] / gain
            inverse = inverse - column @ hermitian(column) / own[:, suspect, np.newaxis, np.newaxis]

            heard, expected = weights @ traces(inverse, self.excess), weights @ (source * traces(inverse))
            level = max(left.sum(), weights @ traces(inverse, self.usual))
            deviation = self.error * level * np.sqrt(_OVERLAP * (weights @ weights) / left.sum())
            if expected < _SURELY_HEARD * deviation:
                return False
            if heard < min(_HEARD * deviation, _MOST_HEARD_SHARE * expected, _MOST_LEFT_SHARE * whole):
                return True
        return False
