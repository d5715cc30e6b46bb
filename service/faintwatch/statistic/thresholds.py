"""The ratio over each reference at which a test raises an alarm, and how rare a given ratio is."""

import math
from bisect import bisect_right
from functools import cached_property

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.budget import threshold_deviations
from faintwatch.statistic.spread import TAIL_START, Spread
from faintwatch.statistic.suite import LONG, SHORT, Suite

# The ceiling lies as far above the threshold for the noise between bursts as that lies above the reference,
# but 3 dB at most. It is at least 2 dB, and at most 8 dB above the threshold for Gaussian noise. These three
# were chosen on recordings of a city, a glacier, a reef and a factory.
_MOST_HEADROOM, _LEAST_CEILING, _MOST_OVER_GAUSSIAN = (math.log(10 ** (db / 10)) for db in (3, 2, 8))
# A span vouches for the rates at which it would hold this many alarms.
_SUPPORTED_ALARMS = 0.3
# Shares of a test's false alarms, for the more and the less sensitive reference. The second fires
# mostly on noise that the first has fired on too.
_BETTER_SHARE, _WORSE_SHARE = 0.8, 0.12
# The long reference is trusted while the short one is no more than this many standard deviations above it.
_AGREEMENT = 2.0
# A band that is steadier than the whole gains up to this factor on the whole band's share.
_MOST_SHARE_GAIN = 20.0
# A tracking filter follows the background over about this many of the shortest windows.
_TRACKED_WINDOWS = 10
_RATES_PER_HOUR = 10.0 ** np.arange(-12, 8)


def ceiling(core: Array, gaussian: Array) -> Array:
    """The logarithm of a rise that is well clear of noise whose threshold is `core`.

    Frequent is not false: such a burst is an event however often they come, so no tail is followed beyond it.
    """
    highest = np.minimum(core + np.minimum(core, _MOST_HEADROOM), gaussian + _MOST_OVER_GAUSSIAN)
    return np.asarray(np.maximum(np.maximum(core, highest), _LEAST_CEILING))


def _shares_by_steadiness(suite: Suite, spread: Spread) -> Array:
    """(n_windows, n_tests): a restless band hears little whatever its share, so steadier ones get some."""
    scatter = np.maximum(1, spread.scatter.min(axis=0))
    shares, groups = suite.shares.copy(), len(suite.layout.groups)
    for first in {0, suite.plain}:
        own, each = shares[:, first : first + groups], scatter[:, first : first + groups]
        weighted = own * np.clip((each[:, :1] / each) ** 2, 1, _MOST_SHARE_GAIN)
        own[:] = weighted * (own.sum(axis=1) / weighted.sum(axis=1))[:, np.newaxis]
    return shares


class Thresholds:
    """Arrays of shape (2, n_windows, n_tests) hold the LONG and the SHORT reference."""

    def __init__(
        self, suite: Suite, spread: Spread, false_alarms_per_hour: float, share: float = 1.0
    ) -> None:
        """These tests may use `share` of the false alarms."""
        self.suite, self.spread = suite, spread.for_suite(suite)
        self.false_alarms_per_hour = false_alarms_per_hour
        self._scale = np.sqrt(self.spread.variance_ratio)
        self.deviation = self._scale * suite.deviation
        """The standard deviation of a window's logarithm against its reference."""
        is_better = self.deviation == self.deviation.min(axis=0)
        self._shares = (
            share
            * _shares_by_steadiness(suite, self.spread)
            * np.where(is_better, _BETTER_SHARE, _WORSE_SHARE)
        )
        layout, hours = suite.layout, max(spread.samples, 1) / suite.layout.rate_hz / 3600
        self._supported = threshold_deviations(layout, self._shares, _SUPPORTED_ALARMS / hours)
        self._heaviest = self.spread.heavy_tail
        self.rise = self.rise_at(false_alarms_per_hour)
        """A window passes if it exceeds its reference by this share. Infinite for tests that are not run."""
        self.agreement = np.exp(_AGREEMENT * self._scale[LONG] / np.sqrt(suite.freedom[1][SHORT]))
        """(n_windows, n_tests): the most that the short reference may be of the long one."""
        self.factors = np.concatenate([1 / self.rise, self.agreement[np.newaxis]]).swapaxes(1, 2)
        self.factors = np.ascontiguousarray(self.factors, np.float32)
        """(3, n_tests, n_windows): the inverses of `rise`, and `agreement`, as scoring wants them."""

    def rise_at(self, false_alarms_per_hour: Array | float) -> Array:
        """`rise` for another rate, or for each of several in the shape (n, 1, 1, 1)."""
        suite = self.suite
        deviations = threshold_deviations(suite.layout, self._shares, false_alarms_per_hour)
        gaussian = suite.to_log_ratio(deviations)
        core = self._scale * gaussian
        heavy = core + self.deviation * self.spread.tail * (deviations**2 - TAIL_START**2)
        # Beyond what its span could show, no band is trusted to have a lighter tail than the heaviest.
        unseen = np.maximum(0, deviations**2 - self._supported**2)
        heavy += self.deviation * (self._heaviest - self.spread.tail).clip(0) * unseen
        if not self.spread.is_impulsive:
            # The low bands are where wind lies, and the first band hears whatever is clear in them.
            heavy = np.where(suite.is_low, heavy, np.minimum(heavy, ceiling(core, gaussian)))
        if suite.plain:
            # Tracking takes up whatever fills a longer window, and leaves only its own small errors to test.
            last = bisect_right(suite.layout.windows_s, _TRACKED_WINDOWS * suite.layout.windows_s[0]) - 1
            tracked = heavy[..., last:, : suite.plain]
            tracked[:] = np.maximum(tracked, tracked[..., :1, :])
        return np.where(suite.shares > 0, np.expm1(np.minimum(heavy, 60)), np.inf)

    @property
    def is_swelling(self) -> bool:
        """Whether the level moves so much that the recent past is the better reference."""
        return bool(self.deviation[SHORT, 0, 0] < self.deviation[LONG, 0, 0])

    @cached_property
    def in_deviations(self) -> Array:
        """(n_windows,): the whole band's lower threshold, in standard deviations of the background."""
        return np.asarray((self.rise / self.deviation)[:, :, 0].min(axis=0))

    @cached_property
    def _by_rate(self) -> tuple[Array, Array]:
        rates = np.array(sorted({*_RATES_PER_HOUR.tolist(), self.false_alarms_per_hour}))
        return np.log(rates), np.log1p(self.rise_at(rates.reshape(-1, 1, 1, 1)))

    def chance_per_hour(self, rise: Array) -> float:
        """The lowest rate of false alarms at which any of `rise`, (2, n_windows, n_tests), would pass."""
        log_rates, table = self._by_rate
        margins = np.log1p(np.maximum(rise, 0)) - table
        best = margins.reshape(len(table), -1).max(axis=1)
        return math.exp(np.interp(0, np.maximum.accumulate(best), log_rates))
