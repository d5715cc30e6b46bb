"""Following a background that changes, by reviews at intervals. The search goes on all the while.

The levels follow by themselves. A review adjusts the tests' spread, lets `weather` choose the filter, looks
for a background that was seen before, and gathers samples to fit a new one. Reviews come more often while the
level is raised. Times here are on the pipeline's `clock`, which counts searched cells and so runs across
gaps.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.detection.channels import NEVER
from faintwatch.detection.filtering import decibels, joined
from faintwatch.detection.gathering import Gathering
from faintwatch.detection.pipeline import POSTPONED_WINDOWS, Pipeline, Trial
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.search import Search
from faintwatch.detection.startup import plain_level_db, settling_cells
from faintwatch.detection.weather import Weather, starting_spread, trial_sensitivity
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import memory_cells
from faintwatch.statistic.spread import follow_spread
from faintwatch.statistic.suite import LONG
from faintwatch.threads import one_thread
from faintwatch.training.refit import Outcome, Purpose, Refit, least_samples

# The level is *raised* from this far above the one that the filter was last fitted at, and has *drifted* from
# this.
_RAISED_DB, _DRIFT_DB, _FAR_DRIFT_DB = 4.0, 0.3, 1.0
# Even with no such evidence, as when an interferer has gone quiet, the covariance is checked this often.
_ROUTINE_S, _ROUTINE_SPANS = 1800.0, 200
_MOST_GATHERED_VALUES = 1 << 23
# By default a rise is learned after this time, this many shortest windows or this many longest: the most of
# them.
_RELEARN_S, _RELEARN_SHORTEST, _RELEARN_LONGEST = 30.0, 50, 8
# Reviews are this many samples apart, so as not to break up large batches, but within these times.
_REVIEW_SAMPLES, _REVIEW_S = 1 << 17, (5.0, 10.0)
_QUICK_REVIEW_S, _QUICK_REVIEW_WINDOWS = 0.5, 32
_RESTLESS_RATIO = 2.0
# A remembered background is back if its filter's level is this near what it was, and it hears this much more.
_MOST_REMEMBERED, _SAME_DB, _BETTER_DB = 4, 1.5, 0.3


class Background(NamedTuple):
    model: Model
    level_db: float


def _merit_db(trial: Trial, scales: Array) -> float:
    """By the scatter that theory gives, as a short trial cannot measure a difference of a decibel."""
    suite = trial.filter.suite(trial.filter.model.calibration.spread.weights)
    return trial_sensitivity(trial, scales).contrast_db - decibels(suite.deviation[LONG, 0, 0])


class Adaptation:
    """With `defer_fits`, a refit waits in `job` for the caller to run it. Otherwise it is run on the spot."""

    def __init__(self, pipeline: Pipeline, reporter: Reporter, defer_fits: bool) -> None:
        self._pipeline, self._reporter, self._defer_fits = pipeline, reporter, defer_fits
        self._weather = Weather(pipeline, reporter)
        layout, given_s = pipeline.layout, pipeline.options.relearn_after_s
        self._size, windows = layout.cell_samples, layout.window_cells
        self._per_second = per_second = layout.rate_hz / self._size
        usual = max(_RELEARN_S * per_second, _RELEARN_SHORTEST * windows[0], _RELEARN_LONGEST * windows[-1])
        self._relearn_cells = max(1, round(given_s * per_second if given_s else usual))
        self._quick_cells = max(round(_QUICK_REVIEW_S * per_second), _QUICK_REVIEW_WINDOWS * windows[0])
        review_s = float(np.clip(_REVIEW_SAMPLES / layout.rate_hz, *_REVIEW_S))
        self._review_cells = max(round(review_s * per_second), 4 * self._quick_cells, 4 * windows[-1])
        self._next_regular, self._next_review, self._last_review = self._review_cells, self._review_cells, 0

        self._raised_since: int | None = None
        self._is_level_raised = self.is_learning = False
        self._gathering: Gathering | None = None
        self._remembered: list[Background] = []
        self._seen: tuple[object, int, int] = None, 0, 0
        self._noise_bursts = 0
        self.job: Refit | None = None
        self._fitting: Purpose | None = None
        self._outcome: Outcome | None = None
        self._take_model(pipeline.model)

    def _take_model(self, model: Model) -> None:
        self._least_cells = -(-least_samples(model) // self._size)
        most_cells = min(model.training_samples, _MOST_GATHERED_VALUES // model.channels) // self._size
        self._span_cells = max(self._least_cells, most_cells)
        self._routine_cells = max(round(_ROUTINE_S * self._per_second), _ROUTINE_SPANS * self._span_cells)
        # A model learned in haste after a change is due for more samples at once.
        is_thin = model.fitted_samples < 0.6 * self._span_cells * self._size and bool(self._remembered)
        self._next_routine = self._pipeline.clock + (0 if is_thin else self._routine_cells)
        self._fitted_db = 0.0

    @property
    def due_clock(self) -> int:
        lasting = (
            NEVER
            if self._raised_since is None or self.is_learning
            else self._raised_since + self._relearn_cells
        )
        return min(self._next_review, lasting if lasting > self._last_review else NEVER)

    @property
    def is_changing(self) -> bool:
        """Whether the background is no longer the model's, and is being learned or soon will be."""
        search = self._pipeline.search
        return self.is_learning or bool(search and search.is_wary)

    def may_fit_within(self, cells: int) -> bool:
        return (
            not self._defer_fits
            and self._gathering is not None
            and self.due_clock <= self._pipeline.clock + cells
        )

    def stagger(self, phase: float) -> None:
        """The first review moves by no more than half an interval either way."""
        self._next_regular = self._next_review = round(self._review_cells * (0.5 + (phase + 0.5) % 1))

    def _hurry(self) -> None:
        self._next_review = min(self._next_review, self._pipeline.clock + self._quick_cells)

    def declare_change(self) -> None:
        """The background is known to be another from here on, so learn it without waiting for evidence."""
        self._gathering, self.is_learning = None, True
        self._hurry()

    def attend(self) -> None:
        """After each step of the pipeline."""
        pipeline, search = self._pipeline, self._pipeline.search
        if search is None:
            return
        root = search.episodes.open[0] if search.episodes.open else None
        seen, self._seen = self._seen, (root, pipeline.openings, pipeline.faults.noise_bursts)
        if pipeline.openings != seen[1]:
            self._note_level(
                search, plain_level_db(pipeline.front, pipeline.thresholds, search.reference.level)
            )
        if root is not None and root is not seen[0]:
            if not self._is_level_raised or self._raised_since is None:
                self._raised_since = pipeline.clock - (search.now - root.start)
            self._hurry()
        elif root is None and seen[0] is not None and not self._is_level_raised:
            self._raised_since = None
        if pipeline.faults.noise_bursts != seen[2] or self._is_level_raised or self.is_learning:
            self._hurry()
        if self._gathering:
            undecided = pipeline.layout.window_cells[-1] + 2 * pipeline.front.filter.timing.wait_cells
            undecided += (POSTPONED_WINDOWS + 1) * pipeline.layout.window_cells[0]
            self._gathering.gather(
                pipeline.front, search.reference, search.reference.cell(max(0, search.now - undecided))
            )
        if pipeline.clock >= self.due_clock and search.trigger is None:
            self._review(search)

    def _note_level(self, search: Search, level_db: float) -> None:
        pipeline = self._pipeline
        expected_db = self._fitted_db + decibels(pipeline.front.power)
        self._is_level_raised = not pipeline.front.filter.tracking and level_db > expected_db + _RAISED_DB
        search.is_wary = self.is_learning or (search.is_wary and self._is_level_raised)
        if not self._is_level_raised and not search.episodes.open:
            self._raised_since = None
        elif self._raised_since is None:
            self._raised_since = pipeline.clock

    @one_thread()
    def _review(self, search: Search) -> None:
        pipeline, clock = self._pipeline, self._pipeline.clock
        is_regular, since, self._last_review = clock >= self._next_regular, clock - self._last_review, clock
        self._next_regular = clock + self._review_cells if is_regular else self._next_regular
        self._next_review = self._next_regular
        level_db = plain_level_db(
            pipeline.front, pipeline.thresholds, search.recent_level(self._quick_cells // 2)
        )
        self._note_level(search, level_db)
        self._follow_spread(
            search,
            search.reference.kept_cells if is_regular else max(since, 2 * self._quick_cells),
            is_regular,
        )

        is_raised = self._raised_since is not None and clock - self._raised_since >= self._quick_cells // 2
        ratio = pipeline.thresholds.spread.variance_ratio[LONG, 0, 0]
        is_restless = is_raised or pipeline.faults.noise_bursts > self._noise_bursts + 1
        is_restless |= is_regular and (
            bool(pipeline.front.filter.tracking)
            or ratio > _RESTLESS_RATIO
            or pipeline.faults.noise_bursts > self._noise_bursts
        )
        self._noise_bursts = pipeline.faults.noise_bursts if is_regular or is_restless else self._noise_bursts
        is_due = is_regular or is_restless or self._weather.is_undecided
        if is_due and (self._recognise(search) or self._weather.review(is_restless, level_db)):
            self._gathering, self._raised_since, self._is_level_raised, self.is_learning = (
                None,
                None,
                False,
                False,
            )
            self._outcome = self._fitting = self.job = None
        else:
            self._learn(search, level_db)
        if self._raised_since is not None or self.is_learning or self._weather.is_undecided or self._outcome:
            self._hurry()

    def _follow_spread(self, search: Search, cells: int, may_fall: bool) -> None:
        energy, thresholds = search.reference.quiet_energy(search.now - cells, search.now), search.thresholds
        shortest = search.reference.layout.window_cells[0]
        if energy.shape[1] >= 8 * shortest:
            level = energy[:, : memory_cells(search.reference.layout)].mean(axis=1, dtype=float)
            level = level if may_fall else search.reference.level
            spread = follow_spread(thresholds.suite, thresholds.spread, energy, level, may_fall)
            if may_fall or not np.array_equal(spread.variance_ratio, thresholds.spread.variance_ratio):
                self._pipeline.set_spread(spread)

    def _recognise(self, search: Search) -> bool:
        """Go back to a model whose background has come back."""
        pipeline, cells = self._pipeline, self._quick_cells
        if not self._remembered:
            return False
        cells = min(cells, _QUICK_REVIEW_WINDOWS * pipeline.layout.window_cells[0])
        current = pipeline.trial(
            pipeline.model, pipeline.channels.active, pipeline.front.filter.tracking, cells
        )
        scales = current.filter.design.channel_scales
        to_beat_db = _merit_db(current, scales) + _BETTER_DB
        for known in self._remembered:
            if not set(pipeline.channels.active) <= set(known.model.active):
                continue
            trial = pipeline.trial(known.model, pipeline.channels.active, None, cells)
            if not trial.pieces or _merit_db(trial, scales) < to_beat_db:
                continue
            weights = trial.filter.suite(known.model.calibration.spread.weights).weights[0]
            level_db = decibels(weights @ joined(trial.pieces).mean(axis=1) / pipeline.front.power)
            if abs(level_db - known.level_db) < _SAME_DB:
                self._remembered.remove(known)
                self._remember()
                self._reporter.recognised(search.cell * self._size, known.model)
                pipeline.switch(trial, starting_spread(trial))
                self._take_model(known.model)
                self._fitted_db, self._next_routine = known.level_db, pipeline.clock + self._routine_cells
                return True
        return False

    def _remember(self) -> None:
        self._remembered = [Background(self._pipeline.model, self._fitted_db), *self._remembered][
            :_MOST_REMEMBERED
        ]

    def _learn(self, search: Search, level_db: float) -> None:
        pipeline, clock, gathering = self._pipeline, self._pipeline.clock, self._gathering
        raised_cells = 0 if self._raised_since is None else clock - self._raised_since
        if gathering:
            has_passed = gathering.purpose == "change" and not (raised_cells or self.is_learning)
            if has_passed or not set(gathering.running) <= set(pipeline.channels.without_gusts):
                self._gathering = gathering = None
        if raised_cells >= self._relearn_cells and not self.is_learning:
            self._call_it_a_change(search, raised_cells)
        if self._fitting is None:
            change_cells = min(max(3 * self._relearn_cells // 4, self._least_cells), self._span_cells)
            soon = max(self._relearn_cells - change_cells - self._quick_cells, self._relearn_cells // 8, 1)
            is_changing = self.is_learning or raised_cells >= soon
            if is_changing and not (gathering and gathering.purpose == "change"):
                self._begin(search, "change", 2 * change_cells)
            elif gathering is None or gathering.purpose == "refresh":
                self._consider_refit(search)
            gathering = self._gathering
            is_enough = (
                gathering and self.is_learning and gathering.usable_samples >= self._least_cells * self._size
            )
            if gathering and (
                is_enough or (gathering.is_full and (self.is_learning or gathering.purpose != "change"))
            ):
                self._fit(gathering)
        if self._outcome and (
            search.is_quiet or raised_cells >= self._relearn_cells // 4 or self._outcome.model is None
        ):
            self._apply(search, self._outcome, level_db)

    def _call_it_a_change(self, search: Search, raised_cells: int) -> None:
        """End the event that goes on and on, unless a younger one is in the way."""
        episodes = search.episodes.open
        if episodes and search.now - episodes[-1].start < min(self._quick_cells, self._relearn_cells // 2):
            return
        if episodes:
            search.take_as_background(2 * settling_cells(self._pipeline.layout))
            self._reporter.lasting_change(search.cell * self._size, raised_cells * self._size)
        self.is_learning = search.is_wary = True

    def _consider_refit(self, search: Search) -> None:
        pipeline = self._pipeline
        strangers = pipeline.channels.alive_since(search.cell - self._relearn_cells)
        drift_db = pipeline.level_db - decibels(pipeline.front.power) - self._fitted_db
        if strangers:
            self._begin(search, "return", self._span_cells, strangers)
        elif (
            not self._gathering and not pipeline.front.filter.tracking and not pipeline.model.recipe.separate
        ):
            chance_db = (
                13
                * pipeline.thresholds.deviation[LONG, 0, 0]
                * np.sqrt(pipeline.layout.window_cells[0] / search.reference.support_cells)
            )
            if abs(drift_db) > max(_DRIFT_DB, chance_db) or pipeline.clock >= self._next_routine:
                self._begin(search, "refresh", self._span_cells)

    def _begin(self, search: Search, purpose: Purpose, cells: int, strangers: tuple[int, ...] = ()) -> None:
        states = tuple(
            "ok" if channel in strangers else state
            for channel, state in enumerate(self._pipeline.channels.states)
        )
        self._gathering = Gathering(purpose, states, self._pipeline.front, search.cell, cells)

    def _fit(self, gathering: Gathering) -> None:
        pipeline, self._gathering, self._fitting = self._pipeline, None, gathering.purpose
        front, model = pipeline.front, pipeline.model
        margin_cells = pipeline.layout.window_cells[0] // 2 + front.filter.timing.wait_cells // 2
        working = [channel for channel, state in enumerate(pipeline.channels.states) if state == "ok"]
        running = front.designs.get(model, working).canceller.blind
        job = Refit(gathering.purpose, model, running, gathering.samples(margin_cells), gathering.states)
        if self._defer_fits:
            self.job = job
        else:
            self._outcome = job.run()

    def finish_fit(self, outcome: Outcome | None) -> None:
        if self._fitting:
            self._outcome = outcome or Outcome(None, "the fit did not finish")
            self._hurry()

    def _apply(self, search: Search, outcome: Outcome, level_db: float) -> None:
        pipeline, purpose, newer = self._pipeline, self._fitting, outcome.model
        position, states = search.cell * self._size, pipeline.channels.states
        self._outcome = self._fitting = None
        if outcome.problem and purpose != "refresh":
            self._reporter.not_learned(position, outcome.problem)
        if purpose == "return":
            pipeline.channels.forget_alive()
        if newer and purpose == "refresh":
            if set(pipeline.channels.active) <= set(newer.active) and not pipeline.front.filter.tracking:
                # What has drifted far has gone on drifting while the samples were gathered.
                has_drifted_far = (
                    pipeline.level_db - decibels(pipeline.front.power) - self._fitted_db > _FAR_DRIFT_DB
                )
                pipeline.splice(newer)
                self._fitted_db = pipeline.level_db - decibels(pipeline.front.power)
                self._next_routine = pipeline.clock + (0 if has_drifted_far else self._routine_cells)
                return
        elif newer:
            # A channel that has failed since the samples were gathered stays out.
            active = [
                each
                for each in newer.active
                if each in pipeline.channels.active or (purpose == "return" and states[each] != "ok")
            ]
            trial = (
                pipeline.trial(newer, active, newer.tracking, pipeline.front.kept_cells) if active else None
            )
            if trial and trial.pieces:
                if purpose == "change":
                    self._remember()
                pipeline.front.power = 1.0
                pipeline.switch(trial, starting_spread(trial))
                self._reporter.retrained(position, newer)
                self._take_model(newer)
                self._weather = Weather(pipeline, self._reporter)
                self._raised_since, self._is_level_raised, self.is_learning = None, False, False
                return
        is_lasting = purpose == "change"
        self._fitted_db = (level_db if is_lasting else pipeline.level_db) - decibels(pipeline.front.power)
        self._next_routine = pipeline.clock + self._routine_cells
        if is_lasting:
            self._raised_since, self._is_level_raised, self.is_learning = None, False, False
