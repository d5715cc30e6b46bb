"""Raw samples in: kept in single precision, and screened step by step for values that cannot be real.

Only faults that need no filter are found here. The rest show as a rise of the statistic, and are told
from events in `diagnosis`, so that quiet input costs almost nothing to guard.
"""

import numpy as np

from faintwatch.detection.clipping import Rails
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.tape import Tape

GOOD, ZERO, STUCK, WILD, NON_FINITE = range(5)

_LARGEST = 1e30
# In standard deviations of the input. A smaller offset costs single precision nothing that matters.
_LARGE_OFFSET = 16.0
_OFFSET_SAMPLES = 3
# A flat run this far from the centre may be a loud event that clips, so it must last longer to be a fault.
_RAIL = 4.0
# A value this many standard deviations out, and this many times beyond any other channel's, is a glitch.
# It cannot wait for a diagnosis, as its rounding error alone would fill a whole block of the filter.
_WILD, _WILD_CONTRAST = 3e4, 1e3


class Intake:
    """Positions count from the stream's first sample, and `start` is that of the first to come."""

    def __init__(self, model: Model, start: int) -> None:
        self._step = model.timing.step_samples
        self._flat_run = model.habits.flat_run_samples
        self.railed_run_samples = 8 * self._flat_run + model.taps + 4 * model.layout.shortest_samples
        self._deviation = np.sqrt(np.diagonal(model.covariance.truncate(0, 0).coefficients[0]).real)
        self._deviation[self._deviation == 0] = self._deviation.max()
        self._tame_energy = min(_LARGEST, float(_WILD * self._deviation.min()) ** 2)
        self.samples = Tape(model.channels, np.complex64 if model.is_complex else np.float32, start)
        """Less `offsets`, and with zero for values that are not finite."""
        self.faults = Tape(model.channels, np.uint8, -(-(start + _OFFSET_SAMPLES) // self._step))
        """The worst fault that shows in each step and channel."""
        self.last_fault_step = np.full(model.channels, -(1 << 62))
        self.offsets = np.zeros(model.channels, np.complex128 if model.is_complex else np.float64)
        self.rails = Rails(self.offsets)
        self._unset: dict[int, list[complex]] = {channel: [] for channel in range(model.channels)}
        self._has_offsets = False

    def append(self, block: Array) -> None:
        rows = self.samples.grow(len(block))
        if self._has_offsets:
            np.subtract(block, self.offsets, out=rows, casting="unsafe")
        else:
            rows[:] = block
        if self._unset:
            self._take_offsets(block, rows)
        # Samples before the first whole step are never screened, yet may pad a transform.
        rows[: max(0, self.faults.start * self._step - self.samples.stop + len(rows))] = 0
        self._screen()

    def _take_offsets(self, block: Array, rows: Array) -> None:
        """The median of a channel's first real samples stands for its DC, to go before precision does.

        Large ones among those samples are blanked. They are too near the start, or a fault, to be scored.
        """
        for channel, seen in list(self._unset.items()):
            real = np.isfinite(rows[:, channel]) & (rows[:, channel] != 0)
            used = np.flatnonzero(real)[: _OFFSET_SAMPLES - len(seen)]
            seen += block[used, channel].tolist()
            large = _LARGE_OFFSET * self._deviation[channel]
            rows[used[np.abs(rows[used, channel]) > large], channel] = 0
            if len(seen) == _OFFSET_SAMPLES:
                del self._unset[channel]
                offset, first = sorted(seen, key=abs)[_OFFSET_SAMPLES // 2], used[-1] + 1
                if abs(offset) > large:
                    self.offsets[channel], self._has_offsets = offset, True
                    rows[first:, channel] = block[first:, channel] - self.offsets[channel]

    def _screen(self) -> None:
        first_step, stop_step = self.faults.stop, self.samples.stop // self._step
        if stop_step <= first_step:
            return
        faults = self.faults.grow(stop_step - first_step)
        faults[:] = GOOD
        start, stop = first_step * self._step, stop_step * self._step
        x = self.samples[start:stop]
        flat = x.reshape(-1).view(np.float32)
        suspect = not np.dot(flat, flat) < self._tame_energy
        if suspect:
            self._mark_unreal(x.reshape(len(faults), self._step, -1), faults)

        # Any flat run that is long enough holds three equal samples at this spacing.
        recent = self.samples[max(self.samples.start, start - self._flat_run) : stop]
        probes = recent[:: self._flat_run // 3].view(np.int64 if x.dtype.kind == "c" else np.float32)
        equal = probes[1:] == probes[:-1]
        if equal.any():
            for channel in np.flatnonzero((equal[1:] & equal[:-1]).any(axis=0)).tolist():
                self._mark_flat(channel, start, stop, faults[:, channel])
                suspect = True
        if suspect:
            steps = np.where(
                faults > GOOD, np.arange(first_step, stop_step)[:, np.newaxis], self.last_fault_step
            )
            self.last_fault_step = steps.max(axis=0)

    def _mark_unreal(self, steps: Array, faults: Array) -> None:
        sizes = np.abs(steps)
        bad = ~(sizes < _LARGEST)
        steps[bad] = sizes[bad] = 0
        peaks = sizes.max(axis=1) / self._deviation
        second = np.sort(peaks, axis=1)[:, -2:-1]
        wild = (peaks > _WILD) & (peaks > _WILD_CONTRAST * second) & (second > 0)
        steps.swapaxes(1, 2)[wild] = 0
        faults[wild] = WILD
        faults[bad.any(axis=1)] = NON_FINITE

    def _mark_flat(self, channel: int, start: int, stop: int, faults: Array) -> None:
        values = self.samples[max(self.samples.start, start - self.railed_run_samples) : stop][:, channel]
        index = np.arange(len(values))
        run_starts = np.maximum.accumulate(index * np.concatenate([[True], values[1:] != values[:-1]]))
        lengths, values = (index - run_starts + 1)[start - stop :], values[start - stop :]
        zero = values == (-self.offsets[channel]).astype(values.dtype)
        railed = ~zero & (np.abs(values) > _RAIL * self._deviation[channel])
        flat = lengths >= np.where(railed, self.railed_run_samples, self._flat_run)
        codes = (flat * np.where(zero, ZERO, STUCK)).reshape(len(faults), self._step).max(axis=1)
        np.maximum(faults, codes, out=faults, casting="unsafe")

    def forget(self, start: int) -> None:
        self.samples.forget(start)
        self.faults.forget(start // self._step)
