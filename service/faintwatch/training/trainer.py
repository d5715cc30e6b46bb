"""Training, from end to end: check, screen, tune, calibrate."""

import typing
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.design.background import Spectrum, estimate_covariance, fade_samples, runs
from faintwatch.design.canceller import design_basis, design_canceller, design_filter
from faintwatch.design.recipe import Recipe, Signature, Subspace
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, whole_number
from faintwatch.statistic.layout import Layout, band_share, plan_layout
from faintwatch.statistic.timing import plan_timing
from faintwatch.threads import one_thread
from faintwatch.training import checks
from faintwatch.training.calibration import calibrate
from faintwatch.training.folds import FOLDS, Energies, Folds, measure, widen
from faintwatch.training.habits import dropouts, find_habits, flat_run_samples
from faintwatch.training.screening import find_events, level_change_db, whitened
from faintwatch.training.tuning import Tuner, Wishes, affordable_folds, longest_lead

# If more of the span than this stands out, it is the background that is restless.
_MOST_LEFT_OUT = 0.35
_KEPT_LAGS = 64
_REPLAY_SAMPLES = 1 << 18


def train(
    x: ArrayLike,
    rate_hz: float,
    windows_s: Sequence[float] | None = None,
    band_hz: tuple[float, float] | None = None,
    false_alarms_per_hour: float = 1.0,
    sources: int | None = None,
    taps: int | None = None,
    *,
    max_delay_s: float | None = None,
    channel_names: Sequence[str] | None = None,
    subspace: Subspace = "procrustes",
    progress: Callable[[float], None] | None = None,
) -> Model:
    """Learn an array's steady background from x, (n_samples, n_channels), real or complex.

    `windows_s` are the event durations to look for, by default a bank that suits the band and the span.
    `band_hz` is (low, high), and may be negative for complex input. `false_alarms_per_hour` counts events
    over all windows together. `sources` (L) and `taps` (the running filter's length) are chosen on
    held-out samples unless given. `max_delay_s` bounds `Model.delay_s`. `subspace` says how Q_perp(z) is
    found. `progress` is called with the fraction done.

    Raises InputError for samples or settings that cannot work. Lesser concerns go in `Model.notes`.
    """
    samples = checks.as_samples(x)
    names = None if channel_names is None else tuple(map(str, channel_names))
    checks.check_shape(samples, names)
    (n_samples, channels), is_complex = samples.shape, samples.dtype.kind == "c"
    rate_hz = checks.positive("rate_hz", rate_hz)
    false_alarms_per_hour = checks.positive("false_alarms_per_hour", false_alarms_per_hour)
    max_delay_s = None if max_delay_s is None else checks.positive("max_delay_s", max_delay_s)
    taps = None if taps is None else whole_number("taps", taps, 2)
    sources = None if sources is None else whole_number("sources", sources, 0)
    if sources is not None and sources >= channels:
        raise InputError(f"sources is {sources}, expected fewer than the {channels} channels")
    if subspace not in typing.get_args(Subspace):
        raise InputError(f"subspace is {subspace!r}, expected one of {', '.join(typing.get_args(Subspace))}")

    band = checks.choose_band(band_hz, rate_hz, is_complex)
    longest_s = checks.longest_default_window_s(n_samples, rate_hz, max_delay_s)
    windows = checks.choose_windows(windows_s, rate_hz, is_complex, band, longest_s)
    share = band_share(rate_hz, is_complex, band)
    needed, remedy = checks.samples_needed(
        channels, share, [window * rate_hz for window in windows], taps or 0
    )
    if n_samples < needed:
        raise InputError(
            f"the training span is too short: {n_samples} samples ({n_samples / rate_hz:.4g} s), where at "
            f"least {needed} ({needed / rate_hz:.4g} s) are needed; give a longer span, or {remedy}"
        )

    with one_thread():
        checks.check_alive(samples, names)
        wishes = Wishes(sources, taps, subspace, max_delay_s, flat_run_samples(samples))
        usable = ~dropouts(samples, wishes.flat_run_samples)
        if 2 * np.count_nonzero(usable) < n_samples or np.count_nonzero(usable) < 0.75 * needed:
            still = [c for c in range(channels) if dropouts(samples[:, [c]], wishes.flat_run_samples).any()]
            raise InputError(
                f"{checks.name_channels(still, names)}: flat (zero-filled or stuck) for much of the training "
                "span; choose another span, or leave the channel out"
            )
        folds = Folds(
            checks.centred(samples, usable, names),
            usable,
            plan_layout(rate_hz, is_complex, band, windows),
            range(channels),
        )
        longest_lead(folds.layout, wishes.flat_run_samples, max_delay_s)
        model = fit(samples, folds, wishes, false_alarms_per_hour, (), progress or (lambda _: None))
    return replace(model, channel_names=names)


def _held_out(folds: Folds, recipe: Recipe) -> Energies:
    """The held-out cells in order: of every fold, or of the latter half where a design is costly."""
    count = max(FOLDS // 2, affordable_folds(recipe.order, len(folds.active)))
    parts = [
        folds.held_out(fold, design_filter(folds.spectrum(fold, recipe), recipe, folds.layout))
        for fold in reversed(range(count))
    ]
    cell = folds.layout.cell_samples
    starts = [(part.start_sample - parts[0].start_sample) // cell for part in parts]
    energy = np.zeros((folds.layout.n_bands, starts[-1] + len(parts[-1].clean)), np.float32)
    clean = np.zeros(energy.shape[1], bool)
    pooled = np.concatenate([part.energy[:, part.clean] for part in parts], axis=1)
    for start, part in zip(starts, parts, strict=True):
        if part.clean.any():
            # Each fold has its own filter, and a step between their levels is no part of the background.
            step = pooled.mean(axis=1, dtype=float) / part.energy[:, part.clean].mean(axis=1, dtype=float)
            energy[:, start : start + len(part.clean)] = part.energy * step[:, np.newaxis]
            clean[start : start + len(part.clean)] = part.clean
    return Energies(energy, clean, parts[0].start_sample)


def _without(folds: Folds, events: Array, left_out: Array) -> Folds:
    """The folds less `events`, which are added to `left_out`, unless there are none or too many."""
    if not (events & folds.usable).any() or np.mean(events | left_out) > _MOST_LEFT_OUT:
        return folds
    left_out |= events
    return Folds(folds.x, folds.usable & ~events, folds.layout, folds.active)


def _list_spans(flags: Array, layout: Layout) -> str:
    spans = runs(widen(flags, layout.shortest_samples))
    times = ", ".join(
        f"{start / layout.rate_hz:.4g} to {stop / layout.rate_hz:.4g} s" for start, stop in spans[:6]
    )
    return f"{times}{' and more' if len(spans) > 6 else ''} from its start"


def fit(
    samples: Array,
    folds: Folds,
    wishes: Wishes,
    false_alarms_per_hour: float,
    signatures: tuple[Signature, ...],
    progress: Callable[[float], None],
) -> Model:
    """A model of `samples`, which `folds` holds centred."""
    layout, n_samples, notes = folds.layout, len(samples), []
    if not folds.usable.all():
        notes.append(f"Flat or missing training samples were left out: {_list_spans(~folds.usable, layout)}.")
    left_out = np.zeros(n_samples, bool)
    for _ in range(3):
        rough = whitened(folds)
        folds, before = _without(folds, find_events(rough, layout, n_samples), left_out), folds
        if folds is before:
            break
    progress(0.1)
    recipe = Tuner(folds, wishes).tune(progress)
    progress(0.7)
    held = _held_out(folds, recipe)
    # The tuned filter hears events that the rough one could not.
    fewer = _without(folds, find_events(held, layout, n_samples), left_out)
    if fewer is not folds:
        again = _held_out(fewer, recipe)
        if 2 * np.count_nonzero(again.clean) >= np.count_nonzero(held.clean):
            folds, held = fewer, again
        else:
            left_out &= ~folds.usable

    # Prediction may need fewer lags than the covariance has, but people who read it want those too.
    max_lag = max(recipe.order, min(recipe.taps, _KEPT_LAGS, n_samples // 200))
    covariance = estimate_covariance(folds.x, folds.usable, max_lag)
    spectrum = Spectrum(covariance, recipe.estimator, recipe.order, layout, folds.active)
    canceller = design_canceller(spectrum, recipe, layout, signatures)
    replay = measure(
        canceller.blind,
        layout,
        folds.x,
        folds.usable,
        (held.start_sample, held.start_sample + _REPLAY_SAMPLES),
    )
    if min(np.count_nonzero(held.clean), np.count_nonzero(replay.clean)) < 4 * layout.window_cells[0]:
        raise InputError(
            "too little of the training span is left between its events and dropouts; choose a quieter or "
            "longer span, or use fewer taps"
        )
    timing = plan_timing(layout, -canceller.fir.first_lag, wishes.flat_run_samples, wishes.max_delay_s)
    replayed = replay.energy[:, replay.clean].mean(axis=1, dtype=float)
    calibration = calibrate(held.energy, held.clean, replayed, canceller, layout, timing.wait_cells)

    if left_out.any():
        notes.append(f"Events in the training span were found and left out: {_list_spans(left_out, layout)}.")
    if change_db := level_change_db(rough, folds.x, folds.usable):
        notes.append(
            f"The training span is not stationary; its level moves by {change_db:.1f} dB. "
            "A steadier span gives lower thresholds."
        )
    calibrated_s = calibration.samples / layout.rate_hz
    if calibrated_s * false_alarms_per_hour < 3600:
        notes.append(
            f"The false-alarm rate of {false_alarms_per_hour:g} per hour is an extrapolation: it means one "
            f"in {3600 / false_alarms_per_hour:,.0f} s, and the thresholds rest on {calibrated_s:,.1f} s."
        )
    progress(1.0)
    return Model(
        covariance=covariance,
        q_perp=design_basis(spectrum, recipe),
        canceller=canceller,
        calibration=calibration,
        layout=layout,
        recipe=recipe,
        habits=find_habits(
            samples, folds.usable, wishes.flat_run_samples, fade_samples(n_samples, recipe.order)
        ),
        signatures=signatures,
        active=tuple(folds.active),
        channel_names=None,
        false_alarms_per_hour=false_alarms_per_hour,
        max_delay_s=wishes.max_delay_s,
        given_sources=wishes.sources,
        given_taps=wishes.taps,
        training_samples=n_samples,
        fitted_samples=folds.samples,
        notes=tuple(notes),
    )
