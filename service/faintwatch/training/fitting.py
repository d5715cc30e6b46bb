"""From screened samples to a model: find the quiet ones, tune the filter, and calibrate on what it did not
fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from faintwatch.design.background import Spectrum, estimate_covariance, fade_samples, runs, typical_run
from faintwatch.design.canceller import Canceller, design_basis, design_canceller, design_filter
from faintwatch.design.recipe import Recipe, Signature
from faintwatch.design.separate import design_separate, own_covariance
from faintwatch.design.short_time import ShortTime
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.model.parts import (
    NO_FINGERPRINTS,
    Calibration,
)
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.suite import Suite
from faintwatch.training.calibration import blind_suite, calibrate
from faintwatch.training.channels import Screened
from faintwatch.training.checks import samples_to_cancel
from faintwatch.training.fingerprints import take_fingerprints
from faintwatch.training.folds import FOLDS, Energies, Folds, measure
from faintwatch.training.local_bursts import find_local_bursts
from faintwatch.training.quiet import find_bursts, find_quiet
from faintwatch.training.restless import with_tracking
from faintwatch.training.tuning import Tuner, Wishes, affordable_folds, longest_lead, longest_order

_KEPT_LAGS = 64
_REPLAY_SAMPLES = 1 << 18
_LEAST_REPLAY_RATIO = 1.01


class Fitted(NamedTuple):
    model: Model
    usable: Array
    """(n_samples,): those that the covariance rests on."""
    held: Energies


def _short_recipe(layout: Layout, wishes: Wishes, present: Array, channels: int, is_separate: bool) -> Recipe:
    """A whitening filter too short to fit an event away."""
    samples = int(np.count_nonzero(present))
    least_taps, most_taps = round(16 / layout.band_share), min(samples // 8, typical_run(present) // 3)
    if is_separate:
        order = max(2, min(least_taps // 2, samples // 64, (wishes.taps or most_taps) // 2))
        taps = max(wishes.taps or min(2 * least_taps, most_taps), 2 * order)
        lead = min((taps - order - 1) // 2, longest_lead(layout, wishes.flat_run_samples, wishes.max_delay_s))
        return Recipe("predicted", order, taps, lead, 0, causal=True, separate=True)
    order = max(2, min(least_taps, longest_order(samples, channels) // 2))
    taps = max(4, min(max(2 * order, least_taps), most_taps))
    return Recipe("predicted", order, taps, taps // 4, 0, causal=True)


def _design(
    folds: Folds, recipe: Recipe, max_lag: int, signatures: tuple[Signature, ...] = ()
) -> tuple[PolyMatrix, Canceller, Callable[[], PolyMatrix]]:
    """The covariance of all that is usable, its filter, and a way to get Q_perp(z)."""
    layout, active = folds.layout, list(folds.active)
    covariance = (own_covariance if recipe.separate else estimate_covariance)(folds.x, folds.usable, max_lag)
    if recipe.separate and not signatures:
        basis = PolyMatrix(np.eye(folds.x.shape[1])[np.newaxis][:, :, active])
        return covariance, design_separate(covariance, recipe, layout, active), lambda: basis
    spectrum = Spectrum(covariance, recipe.estimator, recipe.order, layout, active)
    return (
        covariance,
        design_canceller(spectrum, recipe, layout, signatures),
        partial(design_basis, spectrum, recipe),
    )


def _held_out(folds: Folds, recipe: Recipe, present: Array) -> Energies:
    """The cells of every fold in order, or of the latter half where a design is costly."""
    count = max(FOLDS // 2, affordable_folds(recipe.order, len(folds.active)))
    layout, cell, parts = folds.layout, folds.layout.cell_samples, []
    for fold in reversed(range(count)):
        fir = design_filter(folds.spectrum(fold, recipe), recipe, layout)
        parts.append(measure(fir, layout, folds.x, present, folds.spans[fold]))
    starts = [(part.start_sample - parts[0].start_sample) // cell for part in parts]
    energy = np.zeros((layout.n_bands, starts[-1] + len(parts[-1].clean)), np.float32)
    clean = np.zeros(energy.shape[1], bool)
    levels = [_quiet_level(part, folds) for part in parts]
    pooled = np.mean([level for level in levels if level is not None] or [np.ones(1)], axis=0)
    for start, part, level in zip(starts, parts, levels, strict=True):
        if level is not None:
            # Each fold has its own filter, and a step between their levels is no part of the background.
            energy[:, start : start + len(part.clean)] = part.energy * (pooled / level)[:, np.newaxis]
            clean[start : start + len(part.clean)] = part.clean
    return Energies(energy, clean, parts[0].start_sample)


def _quiet_level(held: Energies, folds: Folds) -> Array | None:
    quiet = held.clean & folds.usable[held.start_sample :: folds.layout.cell_samples][: len(held.clean)]
    return held.energy[:, quiet].mean(axis=1, dtype=float) + 1e-30 if quiet.any() else None


def fit(
    samples: Array,
    screened: Screened,
    layout: Layout,
    wishes: Wishes,
    signatures: tuple[Signature, ...],
    progress: Callable[[float], None],
) -> Fitted:
    """The model has no names or notes yet, and a rate of one false alarm an hour."""
    x, present = screened.x, screened.present
    active = [channel for channel, state in enumerate(screened.states) if state == "ok"]
    count, needed = int(np.count_nonzero(present)), samples_to_cancel(len(active), layout.band_share)
    is_separate = count < needed

    def whiten(usable: Array, alone: bool) -> tuple[Energies, Suite]:
        rough = _short_recipe(layout, wishes, present, len(active), alone or is_separate)
        canceller = _design(Folds(x, usable, layout, active), rough, rough.order)[1]
        return measure(canceller.fir, layout, x, present, (0, len(x))), blind_suite(layout, canceller)

    least = max(
        count // 10, 12 * layout.shortest_samples, 3 * (wishes.taps or 0), 0 if is_separate else needed // 2
    )
    quiet = find_quiet(present, min(least, count), whiten)
    folds = Folds(x, quiet.usable, layout, active)
    progress(0.2)
    if is_separate:
        recipe, held = (
            _short_recipe(layout, wishes, present, len(active), True),
            whiten(folds.usable, True)[0],
        )
        max_lag = recipe.order
    else:
        sources = None if wishes.sources is None else min(wishes.sources, len(active) - 1)
        recipe = Tuner(folds, replace(wishes, sources=sources)).tune(progress)
        # Prediction may need fewer lags than the covariance has, but people who read it want those too.
        max_lag = max(recipe.order, min(recipe.taps, _KEPT_LAGS, count // 200))
        held = _held_out(folds, recipe, present)
    progress(0.7)
    if np.count_nonzero(held.clean) < 6 * layout.window_cells[0]:
        raise InputError(
            "too little of the training span is left between its gaps; choose a longer span, shorten the "
            "shortest window, or use fewer taps"
        )
    covariance, canceller, basis = _design(folds, recipe, max_lag, signatures)

    # The tuned filter hears events that the short one could not.
    ringing = recipe.lead_samples // layout.cell_samples
    events = find_bursts(blind_suite(layout, canceller), held.energy[:, held.clean], ringing).events
    flags = held.to_samples(events, layout.cell_samples, len(x))
    flags[: held.start_sample] &= held.start_sample < recipe.taps + layout.cell_samples
    fewer = folds.usable & ~flags
    lost = folds.samples - np.count_nonzero(fewer)
    pieces = len(runs(fewer)) - len(runs(folds.usable))
    if (
        not is_separate
        and lost > 0.001 * folds.samples
        and 2 * (lost + 4 * pieces * recipe.order) < folds.samples
    ):
        folds = Folds(x, fewer, layout, active)
        held = _held_out(folds, recipe, present)
        covariance, canceller, basis = _design(folds, recipe, max_lag, signatures)

    replay = measure(
        canceller.blind, layout, x, present, (held.start_sample, held.start_sample + _REPLAY_SAMPLES)
    )
    same = held._replace(energy=held.energy[:, : len(replay.clean)], clean=held.clean[: len(replay.clean)])
    replayed, unseen, level = (_quiet_level(each, folds) for each in (replay, same, held))
    # The final filter rests on more samples than a fold's did, so it overfits less.
    overfit = (
        np.ones(layout.n_bands) if replayed is None or unseen is None else np.maximum(1, unseen / replayed)
    )
    replay_ratio = overfit ** ((FOLDS - 1) / FOLDS)
    predicted = canceller.level[: layout.n_bands]
    fresh = predicted if level is None else level / overfit * replay_ratio
    short_time = ShortTime(
        covariance,
        layout,
        active,
        partial(Spectrum, covariance, recipe.estimator, recipe.order, layout, active),
    )
    local = find_local_bursts(short_time, x, folds.usable, layout)
    spread = calibrate(
        partial(blind_suite, layout, canceller),
        layout,
        canceller.variance[: layout.n_bands],
        held.energy,
        held.within(quiet.between & ~local, layout),
        ringing,
    )
    is_overfitted = spread.weights[0] @ replay_ratio > _LEAST_REPLAY_RATIO
    progress(0.85)
    model = Model(
        covariance=covariance,
        q_perp=basis(),
        canceller=canceller,
        calibration=Calibration(fresh / predicted, replay_ratio, spread),
        layout=layout,
        recipe=recipe,
        tracking=None,
        tracking_spread=None,
        flat_run_samples=wishes.flat_run_samples,
        has_zero_rows=False,
        fingerprints=take_fingerprints(samples, present, folds.usable, fade_samples(folds.usable, max_lag))
        if is_overfitted
        else NO_FINGERPRINTS,
        signatures=signatures,
        channel_states=screened.states,
        channel_names=None,
        false_alarms_per_hour=1.0,
        max_delay_s=wishes.max_delay_s,
        given_sources=wishes.sources,
        given_taps=wishes.taps,
        training_samples=max(count, layout.longest_samples),
        fitted_samples=folds.samples,
        notes=(),
    )
    return Fitted(
        with_tracking(model, x, present, quiet.between, held, local[present].mean()), folds.usable, held
    )
