"""A newer model from an older one and fresh samples, for a detector that adapts.

A refit holds all that it needs and changes nothing, so it may run in any process. Its result is taken only if
it beats the running filter on samples that it did not fit.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from faintwatch.design.background import Spectrum, estimate_covariance
from faintwatch.design.canceller import design_basis, design_canceller
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.model.parts import NO_FINGERPRINTS
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.threads import one_thread
from faintwatch.training.channels import screen_channels
from faintwatch.training.checks import samples_needed, samples_to_cancel
from faintwatch.training.fitting import fit
from faintwatch.training.folds import measure
from faintwatch.training.merit import merit_db
from faintwatch.training.trainer import GAP_MARGIN_WINDOWS
from faintwatch.training.tuning import Wishes

Purpose = Literal["refresh", "change", "return"]

# The old covariance's weight in the second candidate, for a background that has moved far.
_FADED_WEIGHT = 0.05
# A new model must be clearly better. But one from fewer samples is a little worse at first, which is worth
# bearing to have a channel back.
_WORTH_DB = {"change": 1.0, "return": -0.5}


def least_samples(model: Model) -> int:
    """The fewest samples from which a model of this size can usefully be made again."""
    needed, _ = samples_needed([window * model.rate_hz for window in model.windows_s], model.taps)
    if model.recipe.separate:
        return needed
    plenty = min(6 * model.recipe.order * model.channels, model.training_samples)
    return max(needed, plenty, samples_to_cancel(len(model.active), model.layout.band_share))


def rough_power(covariance: PolyMatrix, channels: list[int]) -> Array:
    """Each channel's power in the difference between consecutive samples, which slow wander does not
    touch."""
    now, before = covariance.truncate(0, 1).coefficients[:, channels, channels].real
    return np.asarray(2 * (now - before))


class Outcome(NamedTuple):
    model: Model | None
    """None if the running one stays."""
    problem: str | None = None


@dataclass(frozen=True)
class Refit:
    """ "refresh" blends the samples into the covariance. "change" and "return" train afresh on them."""

    purpose: Purpose
    model: Model
    running: PolyMatrix
    """The blind rows of the fixed filter in use."""
    samples: Array
    """With NaN for what is missing or belongs to an event."""
    states: tuple[str, ...]
    """For each channel, "ok" if it is to be used."""

    def run(self) -> Outcome:
        """It takes about as long as training."""
        try:
            with one_thread():
                return Outcome(self._refresh() if self.purpose == "refresh" else self._retrain())
        except (InputError, np.linalg.LinAlgError) as error:
            return Outcome(None, str(error))

    @property
    def _active(self) -> list[int]:
        return [channel for channel, state in enumerate(self.states) if state == "ok"]

    def _merit_db(self, fir: PolyMatrix, x: Array, usable: Array, start: int, scales: Array) -> float:
        layout = self.model.layout
        return merit_db([(fir, measure(fir, layout, x, usable, (start, len(x))))], layout, scales)

    def _refresh(self) -> Model | None:
        model, active = self.model, self._active
        layout, recipe = model.layout, model.recipe
        usable = np.asarray(np.isfinite(self.samples[:, active]).all(axis=1))
        x, split = np.nan_to_num(self.samples), int(np.searchsorted(np.cumsum(usable), 0.75 * usable.sum()))
        fresh_samples = int(np.count_nonzero(usable[:split]))
        if recipe.separate or fresh_samples < 8 * model.taps // 3:
            return None
        fresh = estimate_covariance(x[:split], usable[:split], model.covariance.last_lag)
        old = model.covariance * (
            rough_power(fresh, active).sum() / rough_power(model.covariance, active).sum()
        )
        remembered = min(model.fitted_samples, model.training_samples)
        before = model.spectrum(active)
        scales = before.for_input(1 / before.gains)
        best_db, best = self._merit_db(self.running, x, usable, split, scales), None
        for weight in (remembered / (remembered + fresh_samples), _FADED_WEIGHT):
            covariance = old * weight + fresh * (1 - weight)
            spectrum = Spectrum(covariance, recipe.estimator, recipe.order, layout, active)
            canceller = design_canceller(spectrum, recipe, layout, model.signatures)
            if (candidate_db := self._merit_db(canceller.blind, x, usable, split, scales)) > best_db:
                best_db, best = candidate_db, (weight, covariance, spectrum, canceller)
        if best is None:
            return None
        weight, covariance, spectrum, canceller = best
        held = measure(canceller.blind, layout, x, usable, (split, len(x)))
        level = held.energy[:, held.clean].mean(axis=1, dtype=float)
        return replace(
            model,
            covariance=covariance,
            q_perp=design_basis(spectrum, recipe),
            canceller=canceller,
            calibration=replace(model.calibration, level_ratio=level / canceller.level[: layout.n_bands]),
            fingerprints=NO_FINGERPRINTS,
            channel_states=self.states,
            fitted_samples=round(1 / (weight**2 / remembered + (1 - weight) ** 2 / fresh_samples)),
        )

    def _retrain(self) -> Model | None:
        model, layout = self.model, self.model.layout
        missing = ~np.isfinite(self.samples) | (np.array(self.states) != "ok")
        margin = GAP_MARGIN_WINDOWS * layout.shortest_samples
        screened = screen_channels(self.samples, missing, margin, model.channel_names)
        states = tuple(
            old if old != "ok" else new for old, new in zip(self.states, screened.states, strict=True)
        )
        if 2 * np.count_nonzero(screened.present) < least_samples(model):
            raise InputError("too many of the samples were missing or inside events")
        wishes = Wishes(
            model.given_sources,
            model.given_taps,
            model.recipe.subspace,
            model.max_delay_s,
            model.flat_run_samples,
        )
        newer, usable, _ = fit(
            self.samples, screened._replace(states=states), layout, wishes, model.signatures, lambda _: None
        )

        x, scales = np.nan_to_num(self.samples), np.zeros(model.channels)
        scales[list(newer.active)] = 1 / newer.short_time(newer.active).gains
        overfit_db = 10 * math.log10(newer.calibration.spread.weights[0] @ newer.calibration.replay_ratio)
        old_db, new_db = (self._merit_db(fir, x, usable, 0, scales) for fir in (self.running, newer.filter))
        if not new_db - overfit_db > old_db + _WORTH_DB[self.purpose]:
            return None
        # These few samples cannot show how restless the site is over longer times, which was measured before.
        old, new = model.calibration.spread, newer.calibration.spread
        known = np.arange(len(layout.windows_s))[:, np.newaxis] > 0
        spread = replace(
            new,
            variance_ratio=np.maximum(new.variance_ratio, old.variance_ratio * known),
            tail=np.maximum(new.tail, old.tail),
            is_impulsive=old.is_impulsive or new.is_impulsive,
        )
        return replace(
            newer,
            calibration=replace(newer.calibration, spread=spread),
            has_zero_rows=model.has_zero_rows,
            fingerprints=NO_FINGERPRINTS,
            channel_names=model.channel_names,
            false_alarms_per_hour=model.false_alarms_per_hour,
            training_samples=model.training_samples,
            geometry=model.geometry,
        )
