"""Which channels are in use, which results a fault spoils, and when a channel gets another chance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faintwatch.detection.intake import GOOD, Intake
from faintwatch.model.model import Model

NEVER = 1 << 62
_LONGEST_BACKOFF = 16


@dataclass
class Absence:
    cause: str
    since_cell: int
    probe_cell: int
    probes: int = 0


class Stretch(NamedTuple):
    """Cells that the same faults reach."""

    stop: int
    channels: list[int]
    """Empty if the cells are sound."""
    fault: int = GOOD
    first_step: int = 0


class Roster:
    """A brief fault withholds the results that it touches. One that goes on costs the channel its place."""

    def __init__(self, model: Model, cell: int, causes: dict[int, str]) -> None:
        timing, windows = model.timing, model.layout.window_cells
        self._step_cells, self._ahead = timing.step_cells, timing.ahead_steps
        self._back = -(-model.canceller.fir.last_lag // timing.step_samples)
        self.patience_cells = (self._back + self._ahead + 2) * timing.step_cells + 8 * windows[0]
        self.probe_cells = max(16 * windows[0], windows[-1], -(-model.taps // timing.cell_samples))
        self._channels = model.channels
        self._strikes = np.zeros(model.channels, int)
        self._spoiled_until = np.full(model.channels, -NEVER)
        self._reported_until = self._spoiled_until.copy()
        self._relapses = np.zeros(model.channels, int)
        self.absent: dict[int, Absence] = {}
        self.active = list(range(model.channels))
        for channel in range(model.channels):
            if channel in causes or channel not in model.active:
                self.remove(channel, causes.get(channel, "noisy"), cell)

    def stretch(self, intake: Intake, cell: int, limit: int) -> Stretch:
        """The stretch that begins at `cell` and ends by `limit`."""
        first, stop = cell // self._step_cells, -(-limit // self._step_cells)
        low = max(first - self._back, intake.faults.start)
        if intake.last_fault_step[self.active].max() < low:
            return Stretch(limit, [])
        faults = intake.faults[low : stop + self._ahead][:, self.active]
        counts = np.concatenate([np.zeros((1, len(self.active)), int), np.cumsum(faults > GOOD, axis=0)])
        steps = np.arange(first, stop) - low
        reached = counts[steps + self._ahead + 1] > counts[np.maximum(steps - self._back, 0)]
        changes = np.flatnonzero((reached != reached[0]).any(axis=1))
        end = min(limit, (first + int(changes[0])) * self._step_cells) if len(changes) else limit
        near = faults[: steps[0] + self._ahead + 1]
        channels = [channel for channel, hit in zip(self.active, reached[0], strict=True) if hit]
        return Stretch(end, channels, int(near.max()), low + int(near.any(axis=1).argmax()))

    def strike(self, channels: list[int], cell: int, stop: int) -> tuple[int, list[int]]:
        """Count spoiled cells against `channels`. Returns where to pause, and those that must go there."""
        if len(channels) == len(self.active):
            return stop, []
        self._strikes[self._spoiled_until + self.probe_cells < cell] = 0
        stop = min(stop, cell + self.patience_cells - int(self._strikes[channels].max()))
        self._strikes[channels] += stop - cell
        self._spoiled_until[channels] = stop
        return stop, [channel for channel in channels if self._strikes[channel] >= self.patience_cells]

    def is_wavering(self, cell: int) -> bool:
        return bool(np.any(self._spoiled_until[self.active] + self.probe_cells >= cell))

    def is_news(self, channels: list[int], cell: int, stop: int) -> bool:
        """Whether a fault from `cell` to `stop` is worth a notice, or only goes on from a recent one."""
        news = bool(np.any(self._reported_until[channels] + self.probe_cells < cell))
        self._reported_until[channels] = stop
        return news

    def remove(self, channel: int, cause: str, cell: int) -> None:
        self.absent[channel] = Absence(cause, cell, cell, int(self._relapses[channel]))
        self._relapses[channel] = min(self._relapses[channel] + 1, _LONGEST_BACKOFF)
        self._strikes[channel] = 0
        self.active = [other for other in range(self._channels) if other not in self.absent]
        self.postpone(channel, cell)

    def postpone(self, channel: int, cell: int) -> None:
        absence = self.absent[channel]
        absence.probes += 1
        absence.probe_cell = cell + self.probe_cells * min(absence.probes, _LONGEST_BACKOFF)

    def restore(self, channel: int) -> None:
        del self.absent[channel]
        self.active = sorted([*self.active, channel])

    @property
    def causes(self) -> dict[int, str]:
        return {channel: absence.cause for channel, absence in self.absent.items()}

    @property
    def next_probe_cell(self) -> int:
        return min((absence.probe_cell for absence in self.absent.values()), default=NEVER)
