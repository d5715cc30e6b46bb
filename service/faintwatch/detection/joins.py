"""Finding the place where a buffer was dropped, and the samples on either side were simply joined up.

To the filter that is a click, since the interferers before the join no longer cancel those after it. But what
follows a join is ordinary background that has forgotten its past, and an event is not. The two are compared
by their likelihoods under a short predictor of the background.
"""

import numpy as np
from scipy import linalg

from faintwatch.design.prediction import whitening_filter
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.convolver import Convolver

_CALM_BEFORE = 2.0
_MOST_ORDER, _MOST_VALUES = 24, 384
# The logarithm of how much likelier than plain background, and than any burst, a join must be.
_LEAST_EVIDENCE, _MARGIN = 30.0, 3.0


class JoinTest:
    def __init__(self, model: Model, active: list[int]) -> None:
        self._active, self._is_complex = active, model.is_complex
        self.order = min(_MOST_ORDER, model.covariance.last_lag, _MOST_VALUES // len(active))
        if self.order < 2:
            return
        lags = model.covariance.truncate(-self.order, self.order)[active, active].coefficients
        self._scales = 1 / np.sqrt(np.diagonal(lags[self.order]).real)
        lags = lags * np.outer(self._scales, self._scales)
        lags[self.order] += 1e-9 * np.eye(len(active))
        whitener = whitening_filter(lags[self.order :])
        self._whitener = Convolver(whitener)
        apart = np.subtract.outer(np.arange(self.order), np.arange(self.order))
        marginal = lags[self.order + apart].swapaxes(1, 2).reshape(self.order * len(active), -1)
        self._root = root = np.linalg.cholesky(marginal)
        # How much the past tells of the samples after it, which a join gives up.
        self._information = 2 * float(
            np.log(np.diagonal(root).real).sum() + self.order * np.linalg.slogdet(whitener[0])[1]
        )

    def find(self, samples: Array, first: int) -> int | None:
        """The row of `samples`, from `first` on, that follows a join. Earlier rows give the level."""
        order, channels = self.order, len(self._active)
        if order < 2 or first < 3 * order or len(samples) <= first + order:
            return None
        x = samples[:, self._active] * self._scales
        x -= x[:first].mean(axis=0)
        errors = self._whitener.process(x.astype(samples.dtype))
        power = np.concatenate([np.zeros(order), np.square(np.abs(errors), dtype=float).sum(axis=0)])
        level = power[order:first].mean() / channels + 1e-300
        power /= level
        half = 1.0 if self._is_complex else 0.5
        loudest = first + int(power[first : len(x) - order].argmax())
        if power[loudest - 3 : loudest + order].sum() < order * channels + self._information / 2:
            return None
        rows = range(max(order, loudest - 3), loudest + 1)
        after = np.stack([x[row : row + order].ravel() for row in rows], axis=1)
        white = linalg.solve_triangular(self._root, after, lower=True, check_finite=False)
        for row, alone in zip(rows, np.sum(np.abs(white) ** 2, axis=0) / level, strict=True):
            joined = half * (power[row : row + order].sum() - alone - self._information)
            sums = np.cumsum(power[row:][: 8 * order])
            values = channels * np.arange(1, len(sums) + 1)
            burst = half * np.max(sums - values - values * np.log(np.maximum(sums / values, 1)))
            is_ordinary = alone < order * channels * (1.5 + 4 / np.sqrt(half * order * channels))
            # A click that has just ended also leaves ordinary samples that their past does not predict.
            is_ordinary &= power[row - order : row].mean() < _CALM_BEFORE * channels
            if is_ordinary and joined > max(_LEAST_EVIDENCE, burst + _MARGIN):
                return row
        return None
