"""Which channels are in use.

A channel with a fault is *muted* at once, and the others carry on without it. It is tried again at growing
intervals. Only one whose fault lasts is *left out*, which is what `Health.channels` shows.
"""

from bisect import insort
from dataclasses import dataclass, field

from faintwatch.detection.reporter import Reporter
from faintwatch.detection.screening import NON_FINITE, SKIPPED, WILD
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array

NEVER = 1 << 62

_LONGEST_BACKOFF = 16
# Noise is a fault once this many probes in a row have found it at one level, within this many decibels.
_STEADY_PROBES, _STEADY_DB = 3, 2.0
# A burst's notice waits this many shortest windows, in case it is an event that reached this sensor first.
_NOTICE_WINDOWS = 16


def cause_of(fault: int) -> str:
    return {NON_FINITE: "non-finite", SKIPPED: "non-finite", WILD: "noisy"}.get(fault, "stuck")


@dataclass
class Mute:
    cause: str
    probe_cell: int
    probes: int = 0
    is_left_out: bool = False
    alive_since: int | None = None
    """From this cell on it has given samples that could be real."""
    levels_db: list[float] = field(default_factory=list)

    @property
    def is_screened(self) -> bool:
        """Whether the fault shows in the raw samples, with no filter."""
        return self.cause in ("stuck", "non-finite")


class Channels:
    def __init__(self, model: Model, reporter: Reporter) -> None:
        self._reporter, self._count = reporter, model.channels
        self._size, shortest = model.layout.cell_samples, model.layout.window_cells[0]
        self.probe_cells = max(16 * shortest, model.layout.window_cells[-1], -(-model.taps // self._size))
        self._notice_cells = _NOTICE_WINDOWS * shortest + model.timing.wait_cells
        self.muted: dict[int, Mute] = {}
        self.active: list[int] = []
        self._bursts: list[tuple[int, tuple[int, ...]]] = []
        self.told_until = 0
        """What lies before this cell has had a notice, and so is part of no event."""
        self.take_model(model, list(model.active), 0)

    def take_model(self, model: Model, active: list[int], cell: int) -> None:
        """Go on with the channels `active`. Those that `model` does not cover are left out."""
        for channel, state in enumerate(model.channel_states):
            if channel in active and channel in self.muted:
                self.restore(channel, cell)
            elif channel not in active and channel not in self.muted:
                # A copy of other channels will not turn into a sensor.
                never = state in ("duplicated", "gain-controlled")
                self.muted[channel] = Mute(
                    state, NEVER if never else cell + self.probe_cells, is_left_out=True
                )
        self._update()

    def _update(self) -> None:
        self.active = [channel for channel in range(self._count) if channel not in self.muted]
        due = [cell + self._notice_cells for cell, _ in self._bursts]
        self.due_cell = min([NEVER, *due, *(mute.probe_cell for mute in self.muted.values())])

    @property
    def states(self) -> tuple[str, ...]:
        """For each channel, "ok" or why it is left out."""
        mutes = (self.muted.get(channel) for channel in range(self._count))
        return tuple(mute.cause if mute and mute.is_left_out else "ok" for mute in mutes)

    @property
    def without_gusts(self) -> list[int]:
        """The channels that would be active, had none been muted for a passing burst."""
        passing = [
            channel for channel, mute in self.muted.items() if mute.cause == "noisy" and not mute.is_left_out
        ]
        return sorted(self.active + passing)

    def alive_since(self, cell: int) -> tuple[int, ...]:
        """The channels that are left out although they have given real samples since `cell`."""
        lasting = (channel for channel, mute in self.muted.items() if mute.is_left_out)
        return tuple(channel for channel in lasting if (self.muted[channel].alive_since or NEVER) <= cell)

    def forget_alive(self) -> None:
        for mute in self.muted.values():
            mute.alive_since = None

    def can_spare(self, channels: tuple[int, ...]) -> bool:
        """Whether half of the working channels would remain."""
        return 2 * (len(self.active) - len(channels)) >= self.states.count("ok")

    def mute(self, channels: tuple[int, ...], cause: str, now_cell: int) -> None:
        for channel in channels:
            self.muted[channel] = Mute(cause, now_cell + self.probe_cells + self._notice_cells // 8)
        self._update()

    def note_burst(self, channels: tuple[int, ...], start_cell: int) -> None:
        insort(self._bursts, (start_cell, channels))
        self._update()

    def heard_event(self) -> None:
        """An event has begun or is going on, so the latest bursts were part of it."""
        self._bursts.clear()
        self._update()

    def tell_bursts(self, cell: int) -> None:
        while self._bursts and self._bursts[0][0] + self._notice_cells <= cell:
            start, channels = self._bursts.pop(0)
            self._reporter.burst(start * self._size, channels)
            self.told_until = start + self._notice_cells // _NOTICE_WINDOWS
        self._update()

    def due(self, cell: int) -> list[int]:
        """The channels that are to be tried again."""
        return [channel for channel, mute in self.muted.items() if mute.probe_cell <= cell]

    def restore(self, channel: int, cell: int) -> None:
        if self.muted.pop(channel).is_left_out:
            self._reporter.taken_back(cell * self._size, channel)
        self._update()

    def keep_out(self, channel: int, cell: int, faults: Array, level_db: float | None) -> None:
        """After a probe that failed, with the `faults` that screening found in each step of it.

        `level_db` is how much the channel raised the output, if that was seen.
        """
        mute, is_alive = self.muted[channel], not faults.any()
        mute.alive_since = (mute.alive_since or cell) if is_alive else None
        if level_db is not None:
            mute.levels_db = [*mute.levels_db[1 - _STEADY_PROBES :], level_db]
        levels = mute.levels_db
        is_lasting = len(levels) == _STEADY_PROBES and (
            mute.cause != "noisy" or max(levels) - min(levels) < _STEADY_DB
        )
        if fault := int(faults[len(faults) // 2 :].max(initial=0)):
            is_lasting, mute.cause = True, cause_of(fault)
        if is_lasting and not mute.is_left_out:
            mute.is_left_out = True
            self._reporter.left_out(cell * self._size, channel, mute.cause, self.states.count("ok"))
        # Looking for NaN or a flat line costs nothing, so only probes that ran a filter thin out.
        mute.probes = mute.probes + mute.is_left_out if is_alive else 0
        mute.probe_cell = cell + self.probe_cells * min(max(1, mute.probes), _LONGEST_BACKOFF)
        self._update()
