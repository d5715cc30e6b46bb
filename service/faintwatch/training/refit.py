"""A newer model from an older one and fresh samples, for a detector that adapts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faintwatch.design.background import Spectrum, estimate_covariance
from faintwatch.design.canceller import Canceller, design_basis, design_canceller
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic.layout import band_share
from faintwatch.threads import one_thread
from faintwatch.training.checks import samples_needed
from faintwatch.training.folds import Folds, measure
from faintwatch.training.merit import merit_db
from faintwatch.training.trainer import fit
from faintwatch.training.tuning import Wishes

# The old covariance's weight in the second candidate, for a background that has moved far.
_FADED_WEIGHT = 0.05


def least_samples(model: Model) -> int:
    """The fewest samples from which a model of this size can usefully be made again."""
    windows = [window * model.rate_hz for window in model.windows_s]
    share = band_share(model.rate_hz, model.is_complex, model.band_hz)
    needed, _ = samples_needed(model.channels, share, windows, model.taps)
    return max(needed, min(6 * model.recipe.order * model.channels, model.training_samples))


def rough_power(covariance: PolyMatrix, channels: Sequence[int]) -> float:
    """The mean power of the difference between consecutive samples, which slow wander does not touch."""
    now, before = covariance.truncate(0, 1).coefficients[:, channels, channels].real
    return float(2 * np.mean(now - before))


def refresh(
    model: Model, running: Canceller, x: Array, usable: Array, active: Sequence[int]
) -> tuple[Model, Array] | None:
    """Blend quiet samples into the covariance, and redesign the filter with the same recipe.

    The last quarter of x is held out. Returns None unless the new filter beats `running` there; otherwise
    the model, and each column's level over that of `running` on those same samples.
    """
    layout, recipe, signatures = model.layout, model.recipe, len(model.signatures)
    split = 3 * len(x) // 4
    fresh_samples = int(np.count_nonzero(usable[:split]))
    before = measure(running.fir, layout, x, usable, (split, len(x)), signatures)
    if 2 * fresh_samples < split or np.count_nonzero(before.clean) < 4 * layout.window_cells[0]:
        return None
    with one_thread():
        fresh = estimate_covariance(x[:split], usable[:split], model.covariance.last_lag)
        old = model.covariance * (rough_power(fresh, active) / rough_power(model.covariance, active))
        remembered = min(model.fitted_samples, model.training_samples)
        scales = None
        candidates = []
        for weight in (remembered / (remembered + fresh_samples), _FADED_WEIGHT):
            covariance = old * weight + fresh * (1 - weight)
            spectrum = Spectrum(covariance, recipe.estimator, recipe.order, layout, active)
            scales = spectrum.for_input(1 / spectrum.gains) if scales is None else scales
            canceller = design_canceller(spectrum, recipe, layout, model.signatures)
            after = measure(canceller.fir, layout, x, usable, (split, len(x)), signatures)
            fitted = round(1 / (weight**2 / remembered + (1 - weight) ** 2 / fresh_samples))
            merit = merit_db([(canceller.blind, after)], layout, scales)
            candidates.append((merit, covariance, spectrum, canceller, after, fitted))
        merit, covariance, spectrum, canceller, after, fitted = max(candidates, key=lambda each: each[0])
        assert scales is not None
        if merit <= merit_db([(running.blind, before)], layout, scales):
            return None
        q_perp = design_basis(spectrum, recipe)
    level, level_before = (held.energy[:, held.clean].mean(axis=1, dtype=float) for held in (after, before))
    calibration = replace(model.calibration, level_ratio=(level / canceller.level)[: layout.n_bands])
    newer = replace(
        model,
        covariance=covariance,
        q_perp=q_perp,
        canceller=canceller,
        calibration=calibration,
        active=tuple(active),
        fitted_samples=fitted,
    )
    return newer, level / level_before


def retrain(model: Model, x: Array, usable: Array, active: Sequence[int]) -> Model:
    """Train afresh on x with `model`'s settings and signatures. Raises InputError if x will not do."""
    if 2 * np.count_nonzero(usable) < len(x):
        raise InputError("more than half of the samples were missing or inside events")
    recipe, habits = model.recipe, model.habits
    sources = None if model.given_sources is None else min(model.given_sources, len(active) - 1)
    wishes = Wishes(sources, model.given_taps, recipe.subspace, model.max_delay_s, habits.flat_run_samples)
    x = x - x[usable].mean(axis=0, dtype=np.result_type(x, np.float64)).astype(x.dtype)
    with one_thread():
        folds = Folds(x, usable, model.layout, active)
        newer = fit(x, folds, wishes, model.false_alarms_per_hour, model.signatures, lambda _: None)
    return replace(
        newer,
        habits=replace(habits, landmark=habits.landmark[:0]),
        channel_names=model.channel_names,
        training_samples=model.training_samples,
    )
