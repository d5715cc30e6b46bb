"""Scores and input levels -> `Trace`s."""

from collections import deque
from dataclasses import replace

import numpy as np

from faintwatch.detection.updates import Trace
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.history import History
from faintwatch.statistic.level import memory_cells
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.statistic.windows import parts

_MOST_STEPS_PER_SECOND = 500
_BATCH_S, _BATCH_SAMPLES = 0.25, 1 << 16
_LEVEL_ROWS = 8
_DC_STEPS = 31
_MOST_WAITING_STEPS = 1 << 18


class Tracer:
    """For one unbroken stretch. `first_sample` is the number of the stream's first sample."""

    def __init__(self, model: Model, cell: int, first_sample: int, queue: "TraceQueue") -> None:
        self._queue = queue
        layout = model.layout
        self._cell_samples, self._first_sample = layout.cell_samples, first_sample
        self.step_cells = max(
            layout.window_cells[0], int(model.rate_hz / _MOST_STEPS_PER_SECOND / layout.cell_samples)
        )
        per_second = model.rate_hz / layout.cell_samples
        self.batch_cells = max(
            self.step_cells, min(int(_BATCH_S * per_second), _BATCH_SAMPLES // layout.cell_samples)
        )
        """Scores wait until this many cells can be worked up together."""
        self._waiting: list[tuple[list[range], Array, list[int]]] = []
        self._lifts: list[tuple[int, int, float]] = []
        self._stop = cell
        self._scores = History(len(layout.windows_s), np.float32, cell, "F")
        self._latest = np.zeros(len(layout.windows_s))
        self._dc_steps = max(1, 2 * memory_cells(layout) // self.step_cells)
        self._dc: Array | None = None

    @property
    def unreported_cell(self) -> int:
        """The next report needs the input from this cell on."""
        return self._scores.start

    def add(self, start: int, stop: int, ends: list[range], phase: int, scores: Array) -> None:
        """Record the cells from `start` to `stop`, unless they have been already.

        `scores` has the best score of each evaluation in `ends`, which `phase` turns into cells.
        """
        self.withhold(start)
        if stop > self._stop:
            kept = [range(each.start + phase, min(each.stop + phase, stop + 1), each.step) for each in ends]
            self._waiting.append((kept, scores, [part.start for part in parts(ends)]))
            self._stop = stop

    def lift(self, sample: int, window: int, score: float) -> None:
        """Show a steered test's score, at `sample` or as soon after it as has not been worked up."""
        self._lifts.append((sample // self._cell_samples, window, score))

    def withhold(self, stop: int) -> None:
        if stop > self._stop:
            self._work_up()
            self._scores.grow(stop - self._stop)[:], self._latest[:], self._stop = np.nan, 0, stop

    def _work_up(self) -> None:
        """Give every cell the latest score of each window."""
        if not self._waiting:
            return
        start = self._scores.stop
        rows = self._scores.grow(self._stop - start).T
        for window, (row, latest) in enumerate(zip(rows, self._latest, strict=True)):
            pieces = [(ends[window], scores[first[window] :]) for ends, scores, first in self._waiting]
            cells = np.concatenate([np.arange(each.start, each.stop, each.step) for each, _ in pieces])
            values = np.concatenate([[latest], *(scores[: len(each)] for each, scores in pieces)])
            edges = np.concatenate([[0], np.maximum.accumulate(cells - 1 - start).clip(0), [len(row)]])
            row[:] = values.repeat(np.diff(edges))
        self._latest, self._waiting = rows[:, -1].copy(), []
        for cell, window, score in self._lifts:
            at = min(max(cell - start, 0), rows.shape[1] - 1)
            rows[window, at] = max(rows[window, at], score)
        self._lifts = []

    def report(self, samples: History, thresholds: Thresholds, now: bool = False) -> None:
        """Queue the whole steps that are not yet reported, if there are enough of them or `now` is set."""
        if not now and self._stop - self._scores.start < self.batch_cells:
            return
        threshold = thresholds.in_deviations.astype(np.float32)
        if self._queue.is_coarse:
            self._report_one_step(threshold)
            return
        self._work_up()
        start = self._scores.start
        steps = (self._scores.stop - start) // self.step_cells
        if not steps:
            return
        stop, size = start + steps * self.step_cells, self.step_cells * self._cell_samples
        by_step = self._scores[start:stop].T.reshape(-1, steps, self.step_cells).transpose(2, 1, 0)
        statistic = np.ascontiguousarray(by_step).max(axis=0) * threshold
        self._scores.forget(stop)
        input_db = self._input_db(samples[start * self._cell_samples : stop * self._cell_samples], steps)
        input_db[np.isnan(statistic[:, 0])] = np.nan
        self._queue.put(
            Trace(self._first_sample + start * self._cell_samples, size, statistic, threshold, input_db)
        )

    def _report_one_step(self, threshold: Array) -> None:
        """All that is not yet reported, as each window's highest score."""
        start, worked_up = self._scores.start, self._scores[self._scores.start : self._scores.stop]
        if start == self._stop:
            return
        highest = np.full((1, len(threshold)), np.nan, np.float32)
        if self._waiting:
            highest[0] = self._take_highest()
        for _, window, score in self._lifts:
            highest[0, window] = np.fmax(highest[0, window], score)
        if len(worked_up):
            highest = np.fmax(highest, np.fmax.reduce(worked_up))
        self._lifts = []
        self._scores.skip_to(self._stop)
        first, size = (
            self._first_sample + start * self._cell_samples,
            (self._stop - start) * self._cell_samples,
        )
        self._queue.put(Trace(first, size, highest * threshold, threshold, np.full(1, np.nan, np.float32)))

    def _take_highest(self) -> list[float]:
        """Of the scores that wait. A window that has had no evaluation among them keeps its last score."""
        highest: dict[int, float] = {}
        for ends, scores, firsts in self._waiting:
            for window, each in enumerate(ends):
                if each:
                    values = scores[firsts[window] : firsts[window] + len(each)]
                    peak, self._latest[window] = values.item(values.argmax()), values[-1]
                    highest[window] = max(peak, highest.get(window, peak))
        self._waiting = []
        return [highest.get(window, latest) for window, latest in enumerate(self._latest.tolist())]

    def _input_db(self, x: Array, steps: int) -> Array:
        """Each step's level, from a few of its rows."""
        rows = x.reshape(steps, -1, x.shape[1])[:, :: max(1, len(x) // steps // _LEVEL_ROWS)].view(np.float32)
        # A median, so that a loud event does not pass for DC in the quiet steps around it.
        means = np.sort(rows[:: -(-steps // _DC_STEPS)].mean(axis=1), axis=0)
        dc = means[len(means) // 2]
        self._dc = dc if self._dc is None else self._dc + min(1, steps / self._dc_steps) * (dc - self._dc)
        centred = rows.reshape(steps, -1) - np.tile(self._dc, rows.shape[1])
        power = np.vecdot(centred, centred) / (rows.shape[1] * x.shape[1])
        return np.asarray(10 * np.log10(power.clip(1e-38, 1e38)), np.float32)


class TraceQueue:
    """Traces that wait to be taken. The oldest go if nobody takes them."""

    def __init__(self) -> None:
        self.is_coarse = False
        """Whether each report is to be one step, for a caller that wants only the highest scores."""
        self._traces: deque[Trace] = deque()
        self._steps = 0

    def put(self, trace: Trace) -> None:
        self._traces.append(trace)
        self._steps += len(trace.input_db)

    def trim(self) -> None:
        while self._steps > _MOST_WAITING_STEPS:
            self._steps -= len(self._traces.popleft().input_db)

    def take(self) -> Trace | None:
        """The oldest run of consecutive steps."""
        run: list[Trace] = []
        while self._traces and (not run or _continues(run[-1], self._traces[0])):
            run.append(self._traces.popleft())
            self._steps -= len(run[-1].input_db)
        if len(run) < 2:
            return run[0] if run else None
        return replace(
            run[0],
            statistic=np.concatenate([trace.statistic for trace in run]),
            threshold=run[-1].threshold,
            input_db=np.concatenate([trace.input_db for trace in run]),
        )


def _continues(earlier: Trace, later: Trace) -> bool:
    stop = earlier.first_sample + len(earlier.input_db) * earlier.step_samples
    return (later.first_sample, later.step_samples) == (stop, earlier.step_samples)
