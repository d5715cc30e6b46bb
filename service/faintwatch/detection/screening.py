"""Stage 1. Raw samples are kept in single precision, and screened step by step for values that cannot be
real.

Only faults that need no filter are found here. The rest show as a rise of the statistic, and are told
from events in `diagnosis`, so that quiet input costs almost nothing to guard.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.detection.clipping import Rails
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels
from faintwatch.statistic.history import History
from faintwatch.training.missing import MARKER_JUMP
from faintwatch.training.refit import rough_power

# Where several faults meet, the last of these is the one that is reported. CLIPPED and JOIN come from
# diagnosis.
GOOD, CLIPPED, JOIN, ZERO, STUCK, MARKER, WILD, NON_FINITE, SKIPPED = range(9)

_LARGEST = 1e30
# In standard deviations of the input. A smaller offset costs single precision nothing that matters.
_LARGE_OFFSET = 16.0
_OFFSET_SAMPLES = 3
# A flat run this far from the centre may be a loud event that clips, so it must last longer to be a fault.
_RAIL = 4.0
_CALM = 6.0
# A value this many standard deviations out, and this many times beyond any other channel's, is a glitch.
# It cannot wait for a diagnosis, as its rounding error alone would fill a whole block of the filter.
_WILD, _WILD_CONTRAST = 3e4, 1e3


class Stretch(NamedTuple):
    """Cells that the same faults reach."""

    stop: int
    channels: list[int]
    """Empty if the cells are sound."""
    fault: int = GOOD
    position: int = 0
    """Of the first step that holds a fault."""


class Screening:
    """Positions count from the stream's first sample, and `start` is that of the first to come."""

    def __init__(self, model: Model, start: int, order: Array | None = None) -> None:
        self.step_cells, self._step = model.timing.step_cells, model.timing.step_samples
        self.order = order
        """For each of the model's channels, the input's column. None if they are in the model's order."""
        self._active, self._has_zero_rows = list(model.active), model.has_zero_rows
        self._active_columns = np.array(self._active, np.int64)
        self._usual_step = np.sqrt(rough_power(model.covariance, self._active))
        self._last_row, self._marker_run = np.full(model.channels, np.nan), 0
        self._row_faults: list[tuple[Array, int]] = []
        self._flat_run = model.flat_run_samples
        self.railed_run_samples = 8 * self._flat_run + model.taps + 4 * model.layout.shortest_samples
        self._deviation = np.sqrt(np.diagonal(model.covariance.truncate(0, 0).coefficients[0]).real)
        self._deviation[self._deviation == 0] = self._deviation.max()
        self._tame_energy = min(_LARGEST, float(_WILD * self._deviation.min()) ** 2)
        self.samples = History(model.channels, np.complex64 if model.is_complex else np.float32, start)
        """Less `offsets`, and with zero for values that are not finite."""
        self.faults = History(model.channels, np.uint8, -(-(start + _OFFSET_SAMPLES) // self._step))
        """The worst fault that shows in each step and channel."""
        self.first_step = self.faults.start
        self._last_fault_steps = [-(1 << 62)] * model.channels
        self.offsets = np.zeros(model.channels, np.complex128 if model.is_complex else np.float64)
        self._centres = np.full_like(self.offsets, np.nan)
        self.rails = Rails(self.offsets)
        self._unset: dict[int, list[complex]] = {channel: [] for channel in range(model.channels)}
        self._has_offsets = False

    def append(self, block: Array, is_skipped: bool = False) -> None:
        """A block that `is_skipped` is all NaN, and stands for a gap that has had its notice."""
        block = block if self.order is None else block[:, self.order]
        start, rows = self.samples.stop, self.samples.grow(len(block))
        if self._has_offsets:
            np.subtract(block, self.offsets, out=rows, casting="unsafe")
        else:
            rows[:] = block
        if is_skipped:
            self._row_faults.append((np.arange(start, start + len(block)), SKIPPED))
        if self._looks_sound():
            self._last_row = block[-1].copy()
            self.faults.grow(self.samples.stop // self._step - self.faults.stop).fill(GOOD)
            return
        if self._unset:
            self._take_offsets(block, rows)
        self._mark_filled_rows(block, rows, start)
        # Samples before the first whole step are never screened, yet may pad a transform.
        if (unscreened := self.faults.start * self._step - start) > 0:
            rows[:unscreened] = 0
        self._screen()

    def _looks_sound(self) -> bool:
        """The short path: whether the kernel shows that the checks below would find nothing new."""
        first = self.faults.stop * self._step - self._flat_run
        is_pending = (
            self._unset or self._row_faults or self._marker_run or first < self.first_step * self._step
        )
        # Rows that were filled with one value no longer show it once offsets have been taken off.
        if not kernels.compiled or is_pending or self._has_offsets:
            return False
        recent = self.samples[max(self.samples.start, first) : self.samples.stop]
        return bool(
            kernels.compiled.looks_sound(recent, self._active_columns, self._flat_run // 3, self._tame_energy)
        )

    def _mark_filled_rows(self, block: Array, rows: Array, start: int) -> None:
        """Find rows that have one value on every channel, because something filled them in.

        An event that clips gives such rows too, but not between rows that are both calm.
        """
        active, before, run = self._active, self._last_row, self._marker_run
        first, self._last_row, self._marker_run = block[:, active[0]], block[-1].copy(), 0
        same = (first == block[:, active[-1]]).nonzero()[0]
        if len(same):
            same = same[(block[same][:, active] == first[same, np.newaxis]).all(axis=1)]
        if (len(same) == 0 and not run) or len(active) < 2:
            return
        if not self._has_zero_rows:
            self._row_faults.append((start + same[first[same] == 0], ZERO))
        earlier = block[same - 1][:, active].astype(np.result_type(block, float))
        earlier[same == 0] = before[active]
        jumps = np.abs(earlier - first[same, np.newaxis]) / self._usual_step
        begins = same[~(np.median(jumps, axis=1) <= MARKER_JUMP) & self._is_calm(earlier)]
        repeats = np.zeros(len(block) + 1, bool)
        repeats[same[~jumps.any(axis=1)]] = True
        ends = np.flatnonzero(~repeats)
        # A run that began in an earlier block has a negative beginning.
        for begin in [*([-run] if run else []), *begins.tolist()]:
            end = int(ends[np.searchsorted(ends, max(begin + 1, 0))])
            filled = rows[max(begin, 0) : end]
            filled[np.abs(filled).min(axis=1) > _WILD * self._deviation.min()] = 0
            is_over = end < len(block)
            known = min(
                begin + self._flat_run, end if is_over and self._is_calm(block[end, active]) else len(block)
            )
            if known <= end:
                self._row_faults.append((start + np.arange(max(known, 0), min(end + 1, len(block))), MARKER))
            self._marker_run = 0 if is_over else end - begin

    def _is_calm(self, rows: Array) -> Array:
        """Whether each row of the active channels is no further out than the background goes, or is
        missing."""
        limit = _CALM * self._deviation[self._active]
        return np.asarray(~(np.abs(rows - self._centres[self._active]) > limit).any(axis=-1))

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
                self._centres[channel] = offset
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
        if np.count_nonzero(equal) > 1 and np.count_nonzero(thrice := equal[1:] & equal[:-1]):
            for channel in np.flatnonzero(thrice.any(axis=0)).tolist():
                self._mark_flat(channel, start, stop, faults[:, channel])
            suspect = True
        waiting, self._row_faults = self._row_faults, []
        for positions, fault in waiting:
            reached = (
                np.unique(positions[(positions >= start) & (positions < stop)] // self._step) - first_step
            )
            faults[reached], suspect = np.maximum(faults[reached], fault), True
            if positions.max(initial=0) >= stop:
                self._row_faults.append((positions[positions >= stop], fault))
        if suspect:
            steps = np.where(
                faults > GOOD, np.arange(first_step, stop_step)[:, np.newaxis], self._last_fault_steps
            )
            self._last_fault_steps = steps.max(axis=0).tolist()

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

    def mark(self, start: int, stop: int, fault: int) -> None:
        """Record a fault of all channels, found later, in the samples from `start` to `stop`."""
        first, last = max(start // self._step, self.faults.start), -(-stop // self._step)
        steps = self.faults[first:last]
        np.maximum(steps, fault, out=steps)
        self._last_fault_steps = [max(step, last - 1) for step in self._last_fault_steps]

    def reorder(self, order: Array) -> None:
        """From now on, and in what is kept, channel m is the one that was channel `order[m]`."""
        for history in (self.samples, self.faults):
            kept = history[history.start : history.stop]
            kept[:] = kept[:, order]
        self.offsets[:], self._centres = self.offsets[order], self._centres[order]
        self._last_fault_steps = [self._last_fault_steps[channel] for channel in order]
        self._unset = {new: self._unset[old] for new, old in enumerate(order.tolist()) if old in self._unset}
        self.rails, self._last_row = Rails(self.offsets), np.full(len(order), np.nan)
        self.order = order if self.order is None else self.order[order]

    def has_fault_since(self, step: int, channels: list[int]) -> bool:
        last = self._last_fault_steps
        return max(last) >= step and any(last[channel] >= step for channel in channels)

    def stretch(self, active: list[int], back: int, ahead: int, cell: int, limit: int) -> Stretch:
        """From `cell` and up to `limit`, for a filter that reaches `back` and `ahead` that many steps."""
        first, stop = cell // self.step_cells, -(-limit // self.step_cells)
        low = max(first - back, self.faults.start)
        if not self.has_fault_since(low, active):
            return Stretch(limit, [])
        faults = self.faults[low : stop + ahead][:, active]
        counts = np.concatenate([np.zeros((1, len(active)), int), np.cumsum(faults > GOOD, axis=0)])
        steps = np.arange(first, stop) - low
        reached = counts[steps + ahead + 1] > counts[np.maximum(steps - back, 0)]
        changes = np.flatnonzero((reached != reached[0]).any(axis=1))
        end = min(limit, (first + int(changes[0])) * self.step_cells) if len(changes) else limit
        near = faults[: steps[0] + ahead + 1]
        channels = [channel for channel, hit in zip(active, reached[0], strict=True) if hit]
        return Stretch(end, channels, int(near.max()), (low + int(near.any(axis=1).argmax())) * self._step)

    def forget(self, start: int) -> None:
        self.samples.forget(start)
        self.faults.forget(start // self._step)
