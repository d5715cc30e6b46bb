"""The choice of a recipe, on held-out data.

Real backgrounds have no clean gap between strong and weak eigenvalues, so L is not counted. Like the
filter's length and regularisation it is tried, one choice at a time, and the cheaper recipe wins a near tie.
How much is tried depends on sizes alone, never on the clock, so training gives the same model every time.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from faintwatch.design.background import Estimator, typical_run
from faintwatch.design.canceller import design_filter, direction_weights
from faintwatch.design.recipe import Recipe, Subspace
from faintwatch.errors import InputError
from faintwatch.statistic.layout import Layout, band_share
from faintwatch.statistic.timing import plan_timing
from faintwatch.training.folds import FOLDS, Folds
from faintwatch.training.merit import merit_db

_LONGEST_ORDER = 4096
_SAMPLES_PER_COEFFICIENT = 8
_HELD_OUT_SAMPLES = 1 << 16
_ENOUGH_WINDOWS = 512
_TIE_DB = 0.03
# A design's cost goes as its order times the channels cubed. These are the most for any design, for one
# that is repeated on every fold, and for one whose finer points are worth searching.
_MOST_COST, _EVERY_FOLD_COST, _SEARCH_COST = 1 << 26, 1 << 21, 1 << 20
# With few channels, most of the cost is that of handling each bin at all.
_BIN_COST = 2000


@dataclass(frozen=True)
class Wishes:
    """What the user fixed."""

    sources: int | None
    taps: int | None
    subspace: Subspace
    max_delay_s: float | None
    flat_run_samples: int


def affordable_folds(order: int, channels: int) -> int:
    return FOLDS if order * (channels**3 + _BIN_COST) <= _EVERY_FOLD_COST else 1


def longest_order(samples: int, channels: int) -> int:
    most = min(_LONGEST_ORDER, samples * (FOLDS - 1) / FOLDS / _SAMPLES_PER_COEFFICIENT / channels)
    return 1 << max(1, int(math.log2(max(1, min(most, _MOST_COST / channels**3)))))


def longest_lead(layout: Layout, flat_run_samples: int, max_delay_s: float | None) -> int:
    """The furthest that a filter may look ahead within the delay."""
    if max_delay_s is None:
        return 1 << 30
    budget = max_delay_s * layout.rate_hz
    lead = int(budget / 2)
    while (delay := plan_timing(layout, lead, flat_run_samples, max_delay_s).delay_samples) > budget:
        if lead == 0:
            raise InputError(
                f"a delay of at most {max_delay_s:g} s cannot be met: with these windows the least is about "
                f"{delay / layout.rate_hz:.3g} s; allow more, or shorten the shortest window"
            )
        lead = lead * 15 // 16
    return lead


class Tuner:
    def __init__(self, folds: Folds, wishes: Wishes) -> None:
        self._folds, self._wishes, self._layout = folds, wishes, folds.layout
        self._channels = len(folds.active)
        self._longest_lead = longest_lead(self._layout, wishes.flat_run_samples, wishes.max_delay_s)
        self._longest_order = longest_order(folds.samples, self._channels)
        # A filter must fit into the unbroken spans, with room to spare for judging it.
        typical = typical_run(folds.usable)
        fitting = max(4, typical // 8, min(round(16 / folds.layout.band_share), typical // 3))
        self._longest_taps = min(
            folds.samples // (2 * FOLDS),
            fitting if typical == folds.samples else 1 << (fitting.bit_length() - 1),
        )
        self._longest_order = min(self._longest_order, 1 << (self._longest_taps - 1).bit_length())
        if wishes.taps:
            self._longest_order = min(self._longest_order, 1 << wishes.taps.bit_length())
        share = band_share(self._layout.rate_hz, self._layout.is_complex, self._layout.band_hz)
        self._least_taps = min(1 << (math.ceil(16 / share) - 1).bit_length(), self._longest_taps)
        held_windows = min(folds.samples / FOLDS, _HELD_OUT_SAMPLES) / self._layout.shortest_samples
        wanted = math.ceil(_ENOUGH_WINDOWS / held_windows)
        self._used_folds = range(min(wanted, affordable_folds(self._longest_order, self._channels)))
        self._merits: dict[Recipe, float] = {}
        self._scales: np.ndarray | None = None

    def merit(self, recipe: Recipe) -> float:
        if recipe not in self._merits:
            trials = []
            for fold in self._used_folds:
                spectrum = self._folds.spectrum(fold, recipe)
                if self._scales is None:
                    self._scales = spectrum.for_input(1 / spectrum.gains)
                fir = design_filter(spectrum, recipe, self._layout)
                trials.append((fir, self._folds.held_out(fold, fir, _HELD_OUT_SAMPLES)))
            assert self._scales is not None
            self._merits[recipe] = merit_db(trials, self._layout, self._scales)
        return self._merits[recipe]

    def _best(self, cheapest_first: Iterable[Recipe]) -> Recipe:
        merits = {recipe: self.merit(recipe) for recipe in cheapest_first}
        return next(recipe for recipe, merit in merits.items() if merit >= max(merits.values()) - _TIE_DB)

    def _with_taps(self, recipe: Recipe, taps: int) -> Recipe:
        taps = self._wishes.taps or min(max(taps, self._least_taps), self._longest_taps)
        if recipe.causal:
            return replace(recipe, taps=taps, lead_samples=min(self._longest_lead, taps // 4))
        # A filter that may not look far enough ahead gains little from a long past.
        taps = self._wishes.taps or max(2, min(taps, 4 * self._longest_lead))
        return replace(recipe, taps=taps, lead_samples=min(self._longest_lead, (taps - 1) // 2))

    def _sources_keeping(self, recipe: Recipe, share: float) -> int:
        """The largest L that leaves `share` of the ideal statistic's variance."""
        if self._wishes.sources is not None:
            return self._wishes.sources
        spectrum = self._folds.spectrum(0, recipe)
        grid = spectrum.grid(recipe.taps)
        values = spectrum.eigen(grid)[0][self._layout.in_band(grid.cycles)]
        kept = np.cumsum(np.mean((direction_weights(values, 0.0) * values) ** 2, axis=0))
        return max(0, self._channels - 1 - int(np.searchsorted(kept, share)))

    def _first_guess(self, estimator: Estimator, order: int, causal: bool = False) -> Recipe:
        taps = 2 * order if estimator == "predicted" else order
        recipe = self._with_taps(Recipe(estimator, order, 0, 0, 0, causal=causal), taps)
        return recipe if causal else replace(recipe, sources=self._sources_keeping(recipe, 0.97))

    def _best_order(self, causal: bool) -> Recipe:
        """Every second power of two, then the best one's neighbours."""
        longest = self._longest_order
        orders = [longest >> shift for shift in range(longest.bit_length() - 1)][::-1]
        orders = [order for order in orders if 8 * order >= (self._wishes.taps or 0)] or [longest]
        guesses: dict[int, Recipe] = {}

        def best_of(chosen: Iterable[int]) -> Recipe:
            for order in chosen:
                if order not in guesses:
                    guesses[order] = self._first_guess("predicted", order, causal)
                    self.merit(guesses[order])
            return self._best(guesses[order] for order in sorted(guesses))

        rough = best_of(orders[::-2]).order
        return best_of(order for order in orders if rough // 2 <= order <= 2 * rough)

    def _best_sources(self, recipe: Recipe, shares: Iterable[float] = (0.6, 0.85, 0.97, 0.998)) -> Recipe:
        if recipe.causal:
            return recipe
        return self._best([replace(recipe, sources=self._sources_keeping(recipe, share)) for share in shares])

    def _best_taps(self, recipe: Recipe, thorough: bool) -> Recipe:
        tried = [recipe, self._with_taps(recipe, 2 * recipe.taps)] if thorough else [recipe]
        while (shorter := self._with_taps(recipe, tried[0].taps // 2)) != tried[0]:
            tried.insert(0, shorter)
            if self._best(tried) != shorter:
                break
        return self._best(tried)

    def tune(self, progress: Callable[[float], None]) -> Recipe:
        for fold in self._used_folds:
            self._folds.prepare(fold, self._longest_order)
        best = self._best_order(causal=False)
        progress(0.4)
        fixed = self._wishes.taps is not None and self._wishes.sources is not None
        thorough = best.order * self._channels**3 <= _SEARCH_COST and not fixed
        if thorough:
            orders = [
                best.order * factor for factor in (2, 4, 8) if best.order * factor <= 2 * self._longest_order
            ]
            best = self._best([best, *(self._first_guess("windowed", order) for order in orders)])
        best = self._best_sources(best) if thorough else self._best_sources(best, (0.85, 0.97))
        progress(0.6)
        if thorough:
            best = self._best(replace(best, loading=loading) for loading in (0.0, 2.0))
        best = self._best_taps(best, thorough)
        if self._longest_lead < self._longest_order and not self._wishes.sources:
            best = self._best([best, self._best_order(causal=True)])
        # The full decompositions are too slow to repeat for every candidate, and span the same subspace.
        return replace(best, subspace=self._wishes.subspace)
