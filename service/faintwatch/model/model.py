"""The model: everything learned about one array's background. It never changes."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from faintwatch.design.background import Spectrum
from faintwatch.design.canceller import Canceller
from faintwatch.design.recipe import Recipe, Signature
from faintwatch.errors import InputError
from faintwatch.model import storage
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic.bank import Bank
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.thresholds import Calibration
from faintwatch.statistic.timing import Timing, plan_timing

# Clocks that are nominally equal differ by up to about 100 parts in a million.
_RATE_TOLERANCE = 2e-4


@dataclass(frozen=True)
class Habits:
    """What healthy input looked like, to tell it from a fault and from the training span played again."""

    flat_run_samples: int
    """This many equal samples in a row are a fault."""
    has_zero_rows: bool
    landmark: Array
    """(n, M): consecutive training samples in single precision; none if they would not be distinctive."""
    samples_after_landmark: int


class Spectra(NamedTuple):
    frequencies_hz: Array
    """(n_bins,), rising, within the band."""
    eigenvalues_db: Array
    """(n_bins, M), strongest first, against the strongest of all."""
    cancellation_db: Array
    """(n_bins,)."""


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
    habits: Habits
    signatures: tuple[Signature, ...]
    active: tuple[int, ...]
    """The channels that the covariance covers: all, unless one was faulty while the model adapted."""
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

    def __post_init__(self) -> None:
        for part in (self.canceller, self.calibration, self.habits):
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
        for array in (self.canceller.fir.coefficients, self.calibration.variance_ratio, self.windows_s):
            digest.update(np.asarray(array).tobytes())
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
    def timing(self) -> Timing:
        lead = -self.canceller.fir.first_lag
        return plan_timing(self.layout, lead, self.habits.flat_run_samples, self.max_delay_s)

    @property
    def delay_s(self) -> float:
        """The longest wait from the sample that makes an event detectable to its alarm."""
        return self.timing.delay_samples / self.rate_hz

    def spectrum(self, active: Sequence[int] | None = None) -> Spectrum:
        chosen = self.active if active is None else active
        return Spectrum(self.covariance, self.recipe.estimator, self.recipe.order, self.layout, chosen)

    def bank(self) -> Bank:
        return Bank(self.layout, self.calibration, self.canceller.variance, self.false_alarms_per_hour)

    @cached_property
    def _in_band(self) -> tuple[Array, Array, Array, Array]:
        """For each bin: its frequency, the eigenvalues, the background's output, and a white event's."""
        spectrum = self.spectrum()
        grid = spectrum.grid(self.taps)
        bins = np.flatnonzero(self.layout.in_band(grid.cycles))
        bins = bins[np.argsort(grid.cycles[bins])]
        values, vectors = (part[bins] for part in spectrum.eigen(grid))
        response = grid.to_bins(self.filter.coefficients[:, :, spectrum.active], 0)[bins] / spectrum.gains
        gains = np.sum(np.abs(response @ vectors) ** 2, axis=1) + np.finfo(float).tiny
        fresh = self.calibration.weights[0] @ self.calibration.level_ratio
        return (
            grid.cycles[bins] * self.rate_hz,
            values,
            fresh * np.sum(gains * values, axis=1),
            gains.sum(axis=1),
        )

    def spectra(self) -> Spectra:
        frequencies_hz, values, output, gain = self._in_band
        cancellation = values.mean(axis=1) * gain / output
        return Spectra(
            frequencies_hz, 10 * np.log10(values[:, ::-1] / values.max()), 10 * np.log10(cancellation)
        )

    @property
    def cancellation_db(self) -> float:
        """How far the background falls, against an event from anywhere that has the same spectrum."""
        _, values, output, gain = self._in_band
        return float(10 * np.log10(values.mean(axis=1) @ gain / output.sum()))

    @property
    def weakest_level_db(self) -> tuple[float, ...]:
        """For each window, the level against the background at which such an event is found half the time."""
        return tuple((10 * np.log10(self.bank().thresholds[:, 0]) - self.cancellation_db).tolist())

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


def _check_consistent(model: Model) -> None:
    """Raise ValueError for parts that cannot belong together, which would otherwise fail mid-stream."""
    layout, canceller, calibration, channels = (
        model.layout,
        model.canceller,
        model.calibration,
        model.channels,
    )
    columns, tests = layout.n_bands + len(model.signatures), (len(layout.windows_s), len(layout.groups))
    positive = [
        *(canceller.level, canceller.variance, calibration.level_ratio, calibration.replay_ratio),
        *(calibration.variance_ratio, calibration.skew_ratio, layout.windows_s, layout.rate_hz),
        *(layout.frame_samples, layout.cell_samples, model.false_alarms_per_hour, model.training_samples),
        *(model.habits.flat_run_samples, model.recipe.order, model.recipe.taps, np.diff(layout.bin_edges)),
    ]
    rules = {
        "values": all(np.all(np.asarray(value) > 0) for value in positive),
        "channels": model.covariance.shape[1] == canceller.fir.shape[1] == model.q_perp.shape[0] == channels
        and model.habits.landmark.shape[1:] == (channels,)
        and canceller.sensor_share.shape == (layout.n_bands, channels)
        and len(model.channel_names or range(channels)) == channels
        and bool(model.active)
        and set(model.active) <= set(range(channels)),
        "filter": canceller.fir.is_complex == layout.is_complex == model.covariance.is_complex
        and canceller.fir.first_lag <= 0 <= canceller.fir.last_lag
        and canceller.signatures == len(model.signatures) < canceller.fir.shape[0]
        and model.recipe.order <= model.covariance.last_lag,
        "bands": canceller.level.shape == canceller.variance.shape == (columns,)
        and calibration.level_ratio.shape == calibration.replay_ratio.shape == (layout.n_bands,)
        and calibration.weights.shape == (len(layout.groups), layout.n_bands)
        and all(0 <= low < high <= layout.n_bands for low, high in layout.groups)
        and layout.bin_edges[-1] <= layout.frame_samples <= layout.cell_samples
        and layout.cell_samples % layout.frame_samples == 0,
        "tests": calibration.variance_ratio.shape == calibration.skew_ratio.shape == tests
        and layout.longest_samples <= model.training_samples,
    }
    if broken := [name for name, holds in rules.items() if not holds]:
        raise ValueError(f"its {' and '.join(broken)} are inconsistent")
