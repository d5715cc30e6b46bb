"""The model: everything learned about one array's background. It never changes."""

import hashlib
import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from faintwatch.design.background import Spectrum
from faintwatch.design.canceller import Canceller, design_canceller
from faintwatch.design.recipe import Recipe, Signature
from faintwatch.design.separate import design_separate
from faintwatch.design.short_time import ShortTime
from faintwatch.design.tracking import FILTERS, Tracking, TrackingFilter
from faintwatch.errors import InputError
from faintwatch.geometry.array import Geometry
from faintwatch.model import storage
from faintwatch.model.parts import FINGERPRINT_SAMPLES, Calibration, Fingerprints
from faintwatch.model.spectra import Response, Spectra, filter_response, separate_response
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic.budget import STEERED_SHARE
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.spread import Spread
from faintwatch.statistic.suite import fixed_suite
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.statistic.timing import Framing, Timing, plan_framing, plan_timing

# Clocks that are nominally equal differ by up to about 100 parts in a million.
_RATE_TOLERANCE = 2e-4


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `train`, `learn` or `Model.load`. docs/python.md lists the attributes that are supported."""

    covariance: PolyMatrix
    """R[tau], M x M, in the input's units."""
    q_perp: PolyMatrix
    """Q_perp(z), M x (M - L)."""
    canceller: Canceller
    calibration: Calibration
    layout: Layout
    recipe: Recipe
    tracking: Tracking | None
    """The tracking filter that did better than the fixed one in training, if either did."""
    tracking_spread: Spread | None
    flat_run_samples: int
    """This many equal samples in a row are a fault."""
    has_zero_rows: bool
    """Whether healthy input is at times zero on all channels at once."""
    fingerprints: Fingerprints
    signatures: tuple[Signature, ...]
    channel_states: tuple[str, ...]
    """For each channel, "ok" or why the covariance does not cover it."""
    channel_names: tuple[str, ...] | None
    false_alarms_per_hour: float
    max_delay_s: float | None
    given_sources: int | None
    given_taps: int | None
    """What the user fixed, which retraining keeps to."""
    training_samples: int
    """The length of the span that the user chose."""
    fitted_samples: int
    """How many samples the covariance rests on now."""
    notes: tuple[str, ...]
    """What training wants the user to know."""
    geometry: Geometry | None = None

    def __post_init__(self) -> None:
        parts = (
            self.canceller,
            self.calibration,
            self.calibration.spread,
            self.tracking_spread,
            self.fingerprints,
            self.geometry,
        )
        for part in filter(None, parts):
            for value in vars(part).values():
                if isinstance(value, np.ndarray):
                    value.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        return (
            f"<Model {self.id}: {self.channels} channels at {self.rate_hz:g} Hz, "
            f"{self.sources} sources, {self.taps} taps>"
        )

    @cached_property
    def id(self) -> str:
        """The same for two models only if they have the same filter and thresholds."""
        digest = hashlib.sha256(repr((self.false_alarms_per_hour, self.signature_names)).encode())
        variance_ratio = self.calibration.spread.variance_ratio[0]
        for array in (self.canceller.fir.coefficients, variance_ratio, self.windows_s):
            digest.update(np.asarray(array).tobytes())
        if self.ignored_names:
            digest.update(repr(self.ignored_names).encode())
        if geometry := self.geometry:
            digest.update(
                repr((geometry.positions_m.tolist(), geometry.speed_m_s, geometry.carrier_hz)).encode()
            )
        return digest.hexdigest()[:12]

    @property
    def rate_hz(self) -> float:
        return self.layout.rate_hz

    @property
    def is_complex(self) -> bool:
        return self.layout.is_complex

    @property
    def band_hz(self) -> tuple[float, float]:
        return self.layout.band_hz

    @property
    def windows_s(self) -> tuple[float, ...]:
        return self.layout.windows_s

    @property
    def channels(self) -> int:
        return self.covariance.shape[0]

    @cached_property
    def active(self) -> tuple[int, ...]:
        """The channels that the covariance covers."""
        return tuple(channel for channel, state in enumerate(self.channel_states) if state == "ok")

    @property
    def sources(self) -> int:
        return self.recipe.sources

    @property
    def taps(self) -> int:
        return self.canceller.fir.n_lags

    @property
    def filter(self) -> PolyMatrix:
        """The running filter, (M - L) x M."""
        return self.canceller.blind

    @property
    def signature_names(self) -> tuple[str, ...]:
        return tuple(signature.name for signature in self.signatures)

    @property
    def ignored_names(self) -> tuple[str, ...]:
        """The signatures whose events raise no alarm."""
        return tuple(signature.name for signature in self.signatures if signature.ignore)

    @property
    def positions_m(self) -> Array | None:
        """(n_channels, 3): east, north and up."""
        return self.geometry.positions_m if self.geometry else None

    @cached_property
    def timing(self) -> Timing:
        """Of the fixed filter."""
        return plan_timing(
            self.layout, -self.canceller.fir.first_lag, self.flat_run_samples, self.max_delay_s
        )

    def framing(self, tracking: Tracking) -> Framing | None:
        """None if that tracking filter would be too slow or too late."""
        if self.recipe.separate:
            return None
        limits = self.flat_run_samples, self.max_delay_s, self.timing.step_cells
        return plan_framing(self.layout, len(self.active), tracking == "gusts", *limits)

    @property
    def delay_s(self) -> float:
        """The longest wait from the sample that makes an event detectable to its alarm."""
        timing = self.timing
        if self.tracking and (framing := self.framing(self.tracking)):
            timing = framing.timing(self.layout, self.flat_run_samples, self.max_delay_s, timing.step_cells)
        return timing.delay_samples / self.rate_hz

    def spectrum(self, active: Sequence[int] | None = None) -> Spectrum:
        chosen = self.active if active is None else active
        return Spectrum(self.covariance, self.recipe.estimator, self.recipe.order, self.layout, chosen)

    def design(self, active: Sequence[int]) -> Canceller:
        """The fixed filter for some of the active channels, or with other signatures."""
        if self.recipe.separate and not self.signatures:
            return design_separate(self.covariance, self.recipe, self.layout, active)
        return design_canceller(self.spectrum(active), self.recipe, self.layout, self.signatures)

    def short_time(self, active: Sequence[int], hop: int | None = None) -> ShortTime:
        return ShortTime(self.covariance, self.layout, active, lambda: self.spectrum(active), hop)

    def tracking_filter(
        self, tracking: Tracking, short_time: ShortTime, power: float = 1.0
    ) -> TrackingFilter:
        framing = self.framing(tracking)
        assert framing is not None
        return FILTERS[tracking](short_time, framing, self.layout, power)

    @property
    def blind_share(self) -> float:
        """The share of the false alarms that is left beside the steered tests."""
        return 1 - STEERED_SHARE if self.geometry else 1.0

    @cached_property
    def thresholds(self) -> Thresholds:
        """Of the fixed filter."""
        spread = self.calibration.spread
        suite = fixed_suite(self.layout, spread.weights, self.canceller.variance)
        return Thresholds(suite, spread, self.false_alarms_per_hour, self.blind_share)

    @property
    def is_extrapolated(self) -> bool:
        """Whether the rate of false alarms rests on a guess: training was too short to show it, and too
        unlike Gaussian noise for theory to stand in."""
        spread = self.tracking_spread or self.calibration.spread
        is_short = spread.samples / self.rate_hz * self.false_alarms_per_hour < 3600
        return is_short and bool(spread.tail[:, :, 0].max() > 0 or spread.variance_ratio[:, :, 0].max() > 2)

    def with_false_alarms(self, per_hour: float) -> "Model":
        """The same model with its thresholds set for another rate of false alarms. It needs no samples."""
        if not (isinstance(per_hour, numbers.Real) and 0 < float(per_hour) < math.inf):
            raise InputError(f"false_alarms_per_hour is {per_hour!r}, expected a number above zero")
        return replace(self, false_alarms_per_hour=float(per_hour))

    @cached_property
    def _response(self) -> Response:
        if self.recipe.separate:
            return separate_response(self.covariance, self.taps, list(self.active), self.layout)
        level_ratio = self.calibration.spread.weights[0] @ self.calibration.level_ratio
        return filter_response(self.filter, self.spectrum(), self.layout, level_ratio)

    def spectra(self) -> Spectra:
        return self._response.spectra()

    @property
    def cancellation_db(self) -> float:
        """How far the background falls, against an event from anywhere that has the same spectrum."""
        return self._response.cancellation_db

    @property
    def weakest_level_db(self) -> tuple[float, ...]:
        """For each window, the level against the background at which the fixed filter finds such an event."""
        rise = self.thresholds.rise[:, :, 0].min(axis=0)
        return tuple((10 * np.log10(rise) - self.cancellation_db).tolist())

    def check_input(
        self, channels: int, rate_hz: float, is_complex: bool, channel_names: Sequence[str] | None = None
    ) -> None:
        """Raise InputError unless input like this is what the model was trained on."""
        if channels != self.channels:
            raise InputError(
                f"the input has {channels} channels, but the model was trained on {self.channels}"
            )
        if not math.isclose(rate_hz, self.rate_hz, rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f"the input's rate is {rate_hz:.10g} Hz, but the model was trained at {self.rate_hz:.10g} Hz"
            )
        if is_complex != self.is_complex:
            given, trained = ("complex", "real") if is_complex else ("real", "complex")
            raise InputError(f"the input is {given}, but the model was trained on {trained} samples")
        if channel_names is not None and self.channel_names not in (None, tuple(channel_names)):
            raise InputError(
                f"the input's channels are {', '.join(channel_names)}, but the model was trained on "
                f"{', '.join(self.channel_names or ())}; pick those, in that order, or train again"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model. The file is replaced whole or not at all."""
        storage.write(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], max_bytes: int = storage.MAX_BYTES) -> "Model":
        """Read a model. Raises InputError if it is damaged, newer, or over `max_bytes` when unpacked."""
        return storage.read(cls, path, max_bytes, _check_consistent)


def _spread_fits(spread: Spread, layout: Layout, copies: int) -> bool:
    tests = 2, len(layout.windows_s), copies * len(layout.groups)
    return (
        spread.variance_ratio.shape == spread.tail.shape == tests
        and spread.weights.shape == (len(layout.groups), layout.n_bands)
        and bool(np.all(spread.variance_ratio > 0) and np.all(spread.tail >= 0))
    )


def _check_consistent(model: Model) -> None:
    """Raise ValueError for parts that cannot belong together, which would otherwise fail mid-stream."""
    layout, canceller, calibration = model.layout, model.canceller, model.calibration
    channels, columns = model.channels, layout.n_bands + len(model.signatures)
    keys, places, geometry = model.fingerprints.keys, model.fingerprints.places, model.geometry
    positive = [
        *(canceller.level, canceller.variance, calibration.level_ratio, calibration.replay_ratio),
        *(layout.windows_s, layout.rate_hz, layout.low_frames, np.diff(layout.low_frames), places[:, 1:]),
        *(layout.frame_samples, layout.cell_samples, model.false_alarms_per_hour, model.training_samples),
        *(model.flat_run_samples, model.recipe.order, model.recipe.taps, np.diff(layout.bin_edges)),
    ]
    if not all(np.all(np.asarray(value) > 0) for value in positive):
        raise ValueError("its values are inconsistent")
    rules = {
        "channels": model.covariance.shape[1] == canceller.fir.shape[1] == model.q_perp.shape[0] == channels
        and canceller.sensor_share.shape == (layout.n_bands, channels)
        and len(model.channel_names or range(channels)) == len(model.channel_states) == channels
        and bool(model.active),
        "filter": canceller.fir.is_complex == layout.is_complex == model.covariance.is_complex
        and canceller.fir.first_lag <= 0 <= canceller.fir.last_lag
        and canceller.signatures == len(model.signatures) < canceller.fir.shape[0]
        and model.recipe.order <= model.covariance.last_lag,
        "bands": canceller.level.shape == canceller.variance.shape == (columns,)
        and calibration.level_ratio.shape == calibration.replay_ratio.shape == (layout.n_bands,)
        and all(0 <= low < high <= layout.n_bands for low, high in layout.groups)
        and layout.bin_edges[-1] <= layout.frame_samples <= layout.cell_samples
        and layout.cell_samples % layout.frame_samples == 0,
        "tests": _spread_fits(calibration.spread, layout, 1)
        and (model.tracking is None) == (model.tracking_spread is None)
        and (model.tracking_spread is None or _spread_fits(model.tracking_spread, layout, 2))
        and (model.tracking is None or model.framing(model.tracking) is not None)
        and layout.longest_samples <= model.training_samples,
        "positions": geometry is None
        or (
            geometry.positions_m.shape == (channels, 3)
            and len(geometry.wiring) == channels
            and 0 < geometry.speed_m_s[0] <= geometry.speed_m_s[1]
        ),
        "fingerprints": keys.shape[1:] == (FINGERPRINT_SAMPLES,) and places.shape == (len(keys), 3),
    }
    if broken := [name for name, holds in rules.items() if not holds]:
        raise ValueError(f"its {' and '.join(broken)} are inconsistent")
