"""What is done about a fault: which channels are muted, which samples are withheld, and who is told.

The filter is never changed here. A method that has muted a channel or marked samples says so, and the
pipeline then splices in the filter for what remains.
"""

from faintwatch.detection import description
from faintwatch.detection.channels import Channels, cause_of
from faintwatch.detection.diagnosis import Finding
from faintwatch.detection.episodes import Episode
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.onsets import Onset
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.screening import CLIPPED, JOIN, Stretch
from faintwatch.detection.search import Search

# In shortest windows: the age at which an episode is first examined for a lasting fault, the span that is
# examined, and how long there must have been nothing but wind for an event to end.
_LASTING_WINDOWS, _EXAMINED_WINDOWS, _WIND_WINDOWS = 16, 4, 6


class Faults:
    def __init__(self, front: FrontEnd, channels: Channels, reporter: Reporter) -> None:
        self._front, self._channels, self._reporter = front, channels, reporter
        layout = front.filter.model.layout
        self._size, self._shortest = layout.cell_samples, layout.window_cells[0]
        self.noise_bursts = 0
        """How often a sensor has been found noisy. Many of these suggest wind."""

    def mute_screened(self, stretch: Stretch) -> None:
        """For a fault that screening found on some of the channels."""
        cell = self._front.cell
        self._reporter.muted(stretch.position, stretch.fault, stretch.channels)
        self._channels.mute(tuple(stretch.channels), cause_of(stretch.fault), cell)

    def mute(self, finding: Finding, start_cell: int, now_cell: int, search: Search | None) -> bool:
        """For a fault that a diagnosis found. False if its channels cannot be spared."""
        if not self._channels.can_spare(finding.channels):
            return False
        if finding.cause == "clipping":
            self._reporter.muted(start_cell * self._size, CLIPPED, finding.channels)
        elif finding.cause == "slipped":
            self._reporter.slipped(start_cell * self._size, finding.channels)
        else:
            self.noise_bursts += 1
            if not (search and any(episode.is_event for episode in search.episodes.open)):
                self._channels.note_burst(finding.channels, start_cell)
        self._channels.mute(finding.channels, finding.cause, now_cell)
        return True

    def exclude(self, search: Search, onset: Onset, finding: Finding) -> int | None:
        """Mute the channels of the fault behind `onset`, or else mark its samples on all of them.

        Returns the index from which to search again, or None if neither can be done.
        """
        front, timing = self._front, self._front.filter.timing
        start_cell = search.reference.cell(onset.start)
        if finding.cause == "join" or not self.mute(finding, start_cell, search.cell, search):
            if finding.cause not in ("join", "clipping"):
                self.noise_bursts += 1
                return None
            start, stop = finding.samples
            steps = front.screening.faults[start // timing.step_samples : -(-stop // timing.step_samples)]
            if steps[:, front.filter.active].all():
                return None
            front.screening.mark(start, stop, JOIN if finding.cause == "join" else CLIPPED)
        # The filter rings for `wait_cells` before the fault itself.
        index = min(onset.start, search.trigger or onset.start) - timing.wait_cells - self._shortest // 2
        return max(index, search.now - front.kept_cells // 2)

    def mute_lasting(self, search: Search, episode: Episode) -> bool:
        """A fault that has lasted is plainer than at its onset, and may have begun inside an event."""
        age, start = episode.stop - episode.start, search.now - _EXAMINED_WINDOWS * self._shortest
        is_due = age >= max(_LASTING_WINDOWS * self._shortest, 2 * episode.examined_age)
        if not is_due or start < search.reference.run(search.now - 1).start:
            return False
        episode.examined_age = age
        examined = description.diagnosis(
            self._front, search, start, episode.peak.test, episode.baseline.fill, alone=True
        )
        finding = examined.of_sensors(None, search.cell, self._front.designs)
        return finding is not None and self.mute(finding, search.cell, search.cell, search)

    def end_if_only_wind(self, search: Search, episode: Episode) -> None:
        cells = _WIND_WINDOWS * self._shortest
        if search.now - cells > episode.start and description.is_only_wind(self._front, search, cells):
            search.episodes.end_event(episode, min(episode.stop, search.now - cells))
            # Wind may stay up for hours, and while an episode is open only a clear rise is an onset.
            search.take_as_background(cells, and_before=True)
