"""Finding out whether a background needs a tracking filter, on the samples that the fixed one did not fit."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from faintwatch.design.background import runs
from faintwatch.design.tracking import FILTERS, SwellFilter, TrackingFilter
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.suite import LONG, tracking_suite
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.training.calibration import blind_suite, calibrate
from faintwatch.training.comparison import Sensitivity, probe_gain, sensitivity
from faintwatch.training.folds import Energies

# Tracking is tried if the fixed filter's variance ratio is this high, or some sensors alone are loud this
# often.
_RESTLESS, _GUSTY = 2.0, 0.03
# In shortest windows: how much each filter is tried on, and how much the winner is calibrated on.
_TRIAL_WINDOWS, _CALIBRATION_WINDOWS = 600, 4000
_CALM_SHARE, _WORTH_IF_BUSY_DB = 0.8, 6.0
_CLEAR_WIN_DB, _CROWDED_CALM_SHARE = 6.0, 2 / 3
_BATCH_SAMPLES = 1 << 15


def tracked_energy(
    tracker: TrackingFilter, x: Array, present: Array, layout: Layout, first: int, windows: int
) -> Energies:
    """What `tracker` gives on the unbroken spans of x, for that many shortest windows from cell `first`
    on."""
    cell = layout.cell_samples
    last, batch = min(len(x) // cell, first + windows * layout.window_cells[0]), -(-_BATCH_SAMPLES // cell)
    energy = np.full((2 * layout.n_bands, last - first), np.nan, np.float32)
    for low, high in runs(present):
        stop = min(last, (high - tracker.lead_samples) // cell)
        for start in range(max(first, -(-(low + tracker.lag_samples) // cell)), stop, batch):
            end = min(stop, start + batch)
            energy[:, start - first : end - first] = tracker.energy(x, 0, start, end)
    return Energies(energy, ~np.isnan(energy[0]), first * cell)


def with_tracking(
    model: Model, x: Array, present: Array, between: Array, held: Energies, local_share: float
) -> Model:
    """`model` with the tracking filter that does best `between` the events, if one is worth having."""
    layout, spread = model.layout, model.calibration.spread
    kinds = [kind for kind in FILTERS if model.framing(kind)]
    if not kinds or (spread.scatter[LONG, 0, 0] < _RESTLESS and local_share < _GUSTY):
        return model
    short_time, scales = model.short_time(model.active), np.zeros(model.channels)
    scales[list(model.active)] = 1 / short_time.gains
    count = _TRIAL_WINDOWS * layout.window_cells[0]
    fixed = held._replace(energy=held.energy[:, :count], clean=held.clean[:count])
    suite, gain = (
        blind_suite(layout, model.canceller, spread.weights),
        probe_gain(model.canceller, layout, scales),
    )
    rivals, best = [sensitivity(suite, fixed.energy[:, fixed.within(between, layout)], gain)], None

    def merit_of(tracker: TrackingFilter) -> Sensitivity:
        first = held.start_sample // layout.cell_samples
        trial = tracked_energy(tracker, x, present, layout, first, _TRIAL_WINDOWS)
        suite = tracking_suite(layout, spread.weights, tracker.band_variance, tracker.kept_variance)
        return sensitivity(suite, trial.energy[:, trial.within(between, layout)], tracker.probe_gain)

    for kind in kinds:
        tracker = model.tracking_filter(kind, short_time)
        merit = merit_of(tracker)
        if not all(merit.is_worth_more(rival) for rival in rivals):
            continue
        if merit.is_beyond_swells(merit_of(SwellFilter(short_time, tracker.framing, layout))):
            rivals, best = [*rivals, merit], kind
    if best is None:
        return model
    # Tracking takes up part of every event, and so hides the next. Among crowded events it must win clearly.
    win_db, calm_share = rivals[-1].total_db - rivals[0].total_db, between[present].mean()
    if calm_share < _CROWDED_CALM_SHARE and win_db < _CLEAR_WIN_DB:
        return model
    tracker = model.tracking_filter(best, short_time)
    tracked = tracked_energy(tracker, x, present, layout, 0, _CALIBRATION_WINDOWS)
    make_suite = partial(
        tracking_suite, layout, band_variance=tracker.band_variance, kept_variance=tracker.kept_variance
    )
    is_used = tracked.within(between, layout)
    tracking_spread = calibrate(
        make_suite, layout, tracker.band_variance, tracked.energy, is_used, 0, spread.is_impulsive
    )

    # The trial saw the middle of each distribution. The thresholds also allow for its tail, and can
    # overrule it.
    fixed_rise, tracked_rise = (
        Thresholds(each_suite, each, model.false_alarms_per_hour).rise[:, 0, 0].min()
        for each_suite, each in (
            (model.thresholds.suite, spread),
            (make_suite(tracking_spread.weights), tracking_spread),
        )
    )
    gain_db = rivals[-1].contrast_db - rivals[0].contrast_db + 10 * math.log10(fixed_rise / tracked_rise)
    # But a tail may be made of bursts on single sensors, which raise no alarm, so a clear win stands.
    gain_db = max(gain_db, win_db - _CLEAR_WIN_DB)
    # Every event fills the covariance of recent frames for a while, which a busy site pays for often.
    is_busy = best == "moving" and calm_share < _CALM_SHARE
    if gain_db < (_WORTH_IF_BUSY_DB if is_busy else 0):
        return model
    return replace(model, tracking=best, tracking_spread=tracking_spread)
