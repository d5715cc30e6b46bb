"""Choosing between the fixed filter and the tracking ones, as the weather changes.

When the background has become restless, each is tried on the recent input. A tracking filter must beat not
only the fixed one, but also a covariance that was measured a moment ago and then held still. Otherwise the
background has merely changed, and is better learned again. It must also do better than following the
level alone, which the references do at no cost.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from faintwatch.design.tracking import (
    FILTERS,
    HeldFilter,
    SwellFilter,
    Tracking,
    TrackingFilter,
    loaded_inverse,
)
from faintwatch.detection.filtering import TrackedFilter, joined
from faintwatch.detection.pipeline import Pipeline, Trial
from faintwatch.detection.reporter import Reporter
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import robust_level
from faintwatch.statistic.spread import Spread, follow_spread, gaussian_spread
from faintwatch.statistic.suite import band_weights
from faintwatch.training.comparison import Sensitivity, sensitivity

_TRIAL_WINDOWS = 64
_LONGEST_BACKOFF = 32
# A level that has moved this far since the last trial is worth another at once.
_MOVED_DB = 3.0
# Until a tracking filter has been measured: its tail, and the scatter of its untracked columns' logarithm.
_PRIOR_TAIL, _PRIOR_SCATTER = 0.04, 0.45


class Weather:
    def __init__(self, pipeline: Pipeline, reporter: Reporter) -> None:
        self._pipeline, self._reporter = pipeline, reporter
        self._held: tuple[list[int], Array] | None = None
        self._leader: Tracking | None = pipeline.front.filter.tracking
        """The filter that won the last trial. One must win twice in a row to take over."""
        self._failures = self._skips = 0
        self._tried_db = 0.0
        self._merits: dict[Tracking | None, Sensitivity] = {}
        """Of the filters in the last trial."""

    @property
    def is_undecided(self) -> bool:
        """Whether the next review should come soon."""
        return self._leader != self._pipeline.front.filter.tracking or (
            self._held is not None and not self._failures
        )

    def review(self, is_restless: bool, level_db: float) -> bool:
        """Returns whether another filter has taken over."""
        pipeline = self._pipeline
        running, model = pipeline.front.filter.tracking, pipeline.model
        kinds = [kind for kind in FILTERS if model.framing(kind)]
        if has_moved := abs(level_db - self._tried_db) > _MOVED_DB:
            self._failures = self._skips = 0
        if not kinds or not (is_restless or running or self._leader):
            self._held, self._failures, self._skips = None, 0, 0
            return False
        active = pipeline.channels.without_gusts
        cells = max(_TRIAL_WINDOWS * pipeline.layout.window_cells[0], pipeline.layout.window_cells[-1])
        if self._skips and self._leader == running and not (running and self._has_calmed(active, cells)):
            self._skips -= 1
            return False

        self._tried_db = level_db
        is_open = is_restless or self._leader not in (None, running)
        if is_open and (self._held is None or self._held[0] != active):
            self._hold(active, cells // 2)
            return False
        self._held = self._held if is_open else None
        others = [kind for kind in kinds if is_open and kind != running]
        trials = {kind: pipeline.trial(model, active, kind, cells) for kind in {None, running, *others}}
        merits = {kind: self._sensitivity(trial) for kind, trial in trials.items()}

        self._merits = merits
        winner = running if running is None or self._should_stay(trials[running], cells) else None
        if others:
            best = max(others, key=lambda kind: merits[kind].total_db)
            winner = best if self._should_take_over(trials[best], cells) else winner

        if has_moved and self._held:
            # That covariance is from before something began, and so too easy to beat.
            self._hold(active, cells // 2)
        has_won_twice, self._leader = winner == self._leader, winner
        if winner == running or not trials[winner].pieces:
            self._leader, self._failures = running, self._failures + 1
            self._skips = min(
                2 ** (self._failures - 1) - 1, _LONGEST_BACKOFF // 8 if running else _LONGEST_BACKOFF
            )
        elif has_won_twice:
            self._reporter.tracking(trials[winner].pieces[-1].stop * pipeline.layout.cell_samples, winner)
            pipeline.switch(trials[winner], starting_spread(trials[winner]))
            self._held, self._failures, self._skips = None, 0, 0
            return True
        return False

    def _has_calmed(self, active: list[int], cells: int) -> bool:
        """Whether the fixed filter, which costs little to try, has come to cancel as well as the tracking one
        last did."""
        pipeline = self._pipeline
        if (running := self._merits.get(pipeline.front.filter.tracking)) is None:
            return True
        now_db = self._sensitivity(pipeline.trial(pipeline.model, active, None, cells)).contrast_db
        return now_db > max(running.contrast_db, self._merits[None].contrast_db + _MOVED_DB)

    def _should_stay(self, trial: Trial, cells: int) -> bool:
        kind = trial.filter.tracking
        own, fixed = self._merits[kind], self._merits[None]
        is_better = own.is_worth_more(fixed, is_running=True)
        if kind == self._pipeline.model.tracking:
            # A site that was restless in training will be again, so there a lull must be worth the risk.
            return is_better or not fixed.is_worth_more(own)
        return is_better and own.is_beyond_swells(self._rival(trial, SwellFilter, cells), is_running=True)

    def _should_take_over(self, trial: Trial, cells: int) -> bool:
        own, running = self._merits[trial.filter.tracking], self._pipeline.front.filter.tracking
        if not all(own.is_worth_more(self._merits[rival]) for rival in (None, running)):
            return False
        assert self._held
        # Only the later half, which that covariance has not seen.
        held = self._rival(trial, partial(HeldFilter, inverse=self._held[1]), cells // 2)
        return own.is_worth_more(held) and own.is_beyond_swells(self._rival(trial, SwellFilter, cells))

    def _hold(self, active: list[int], cells: int) -> None:
        """Measure the covariance now, to see at the next review whether it still fits."""
        front, search = self._pipeline.front, self._pipeline.search
        assert search
        size, run = self._pipeline.layout.cell_samples, search.reference.run(search.now - 1)
        short_time = front.designs.get(self._pipeline.model, active).short_time
        x = front.screening.samples[
            max(search.cell - cells, run.start + run.phase) * size : search.cell * size
        ]
        if len(x) >= (2 * len(active) + 4) * short_time.hop + short_time.lag_samples:
            self._held = active, loaded_inverse(short_time.frames(x) / np.sqrt(front.power))

    def _rival(self, trial: Trial, make: Callable[..., TrackingFilter], cells: int) -> Sensitivity:
        """That of a simpler tracker in the place of the trial's, over the last `cells`."""
        front, search, like = self._pipeline.front, self._pipeline.search, trial.filter
        assert search
        assert isinstance(like, TrackedFilter)
        assert like.tracking
        tracker = make(like.tracker.short_time, like.tracker.framing, like.model.layout, front.power)
        rival = TrackedFilter(like.design, front.screening, like.tracking, tracker)
        start = max(search.cell - cells, front.earliest_cell(rival, search.cell))
        return self._sensitivity(
            Trial(rival, rival.sound_pieces(start, front.latest_cell(rival, search.cell)))
        )

    def _sensitivity(self, trial: Trial) -> Sensitivity:
        return trial_sensitivity(trial, trial.filter.design.channel_scales)


def trial_sensitivity(trial: Trial, scales: Array) -> Sensitivity:
    suite = trial.filter.suite(trial.filter.model.calibration.spread.weights)
    energy = joined(trial.pieces) if trial.pieces else np.zeros((len(suite.column_variance), 0))
    return sensitivity(suite, energy, trial.filter.probe_gain(scales))


def starting_spread(trial: Trial) -> Spread:
    """What training measured for this filter, or else a cautious guess, widened to fit the trial."""
    candidate, model = trial.filter, trial.filter.model
    spread = model.calibration.spread
    if candidate.tracking and candidate.tracking == model.tracking and model.tracking_spread:
        spread = model.tracking_spread
    elif isinstance(candidate, TrackedFilter):
        weights = band_weights(model.layout, candidate.tracker.band_variance)
        suite = candidate.suite(weights)
        # Clicks go on whatever the weather.
        clicks = spread.tail[:, :, :1] if spread.is_impulsive else 0
        spread = replace(gaussian_spread(suite, weights), is_impulsive=spread.is_impulsive)
        ratio = spread.variance_ratio * (2.5 if candidate.tracking == "moving" else 1)
        ratio[:, :, suite.plain :] = 1 + (_PRIOR_SCATTER / suite.deviation[:, :, suite.plain :]) ** 2
        spread = replace(spread, variance_ratio=ratio, tail=spread.tail + np.maximum(_PRIOR_TAIL, clicks))
    suite, energy = candidate.suite(spread.weights), joined(trial.pieces)
    level = robust_level(energy, model.layout.window_cells[0])
    return follow_spread(suite, spread.for_suite(suite), energy, level, may_fall=False)
