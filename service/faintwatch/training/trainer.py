"""Training, from end to end: check the request, screen the channels, fit, and say what was found."""

import typing
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.columns import is_dataframe, sort_columns
from faintwatch.design.recipe import Subspace
from faintwatch.errors import InputError
from faintwatch.geometry.array import Input, Positions, make_geometry
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import whole_number
from faintwatch.statistic.layout import plan_layout
from faintwatch.threads import one_thread
from faintwatch.training import checks
from faintwatch.training.channels import screen_channels
from faintwatch.training.fitting import fit
from faintwatch.training.missing import find_missing, flat_run_samples
from faintwatch.training.notes import write_notes
from faintwatch.training.tuning import Wishes, longest_lead
from faintwatch.training.wiring import with_geometry

# A gap spoils this many shortest windows on each side, as far as the choice of channels is concerned.
GAP_MARGIN_WINDOWS = 2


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
    sample_numbers: ArrayLike | None = None,
    positions_m: Positions | None = None,
    speed_m_s: float | tuple[float, float] | None = None,
    carrier_hz: float | None = None,
) -> Model:
    """Learn an array's background from x, (n_samples, n_channels), real or complex.

    x may hold events, and gaps as NaN or masked values. A channel that cannot be used is left out.

    `windows_s` are the event durations to look for, by default a bank that suits the band and the span.
    `band_hz` is (low, high), and may be negative for complex input. `false_alarms_per_hour` counts events
    over all windows together. `sources` (L) and `taps` (the running filter's length) are chosen on
    held-out samples unless given. `max_delay_s` bounds `Model.delay_s`. `subspace` says how Q_perp(z) is
    found. `progress` is called with the fraction done. `sample_numbers`, (n_samples,), says where each row
    lies in its recording, for the times in the notes.

    With `positions_m`, (n_channels, 2 or 3) in metres east, north and up, events get a direction. `speed_m_s`
    is the speed of the waves, or their lowest and highest apparent speed. Complex samples also need
    `carrier_hz`.

    Raises InputError for samples or settings that cannot work. Lesser concerns go in `Model.notes`.
    """
    names = None if channel_names is None else tuple(map(str, channel_names))
    if names is None and is_dataframe(x):
        names = sort_columns(x).names
    samples = checks.as_samples(x, names=names)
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

    numbers = np.arange(n_samples) if sample_numbers is None else np.asarray(sample_numbers)
    if numbers.shape != (n_samples,):
        raise InputError(f"sample_numbers has shape {numbers.shape}, expected ({n_samples},)")

    band = checks.choose_band(band_hz, rate_hz, is_complex)

    data = Input(channels, rate_hz, band, is_complex, names)
    geometry, assumed = make_geometry(positions_m, speed_m_s, carrier_hz, data)

    def windows_for(count: int, which: str) -> tuple[float, ...]:
        longest_s = checks.longest_default_window_s(count, rate_hz, max_delay_s)
        windows = checks.choose_windows(windows_s, rate_hz, is_complex, band, longest_s)
        needed, remedy = checks.samples_needed([window * rate_hz for window in windows], taps or 0)
        if count < needed:
            raise InputError(
                f"the training span is too short: {count} samples ({count / rate_hz:.4g} s){which}, where at "
                f"least {needed} ({needed / rate_hz:.4g} s) are needed; give a longer span, or {remedy}"
            )
        return windows

    margin = round(GAP_MARGIN_WINDOWS * windows_for(n_samples, "")[0] * rate_hz)
    with one_thread():
        wishes = Wishes(sources, taps, subspace, max_delay_s, flat_run_samples(samples))
        missing, has_zero_rows = find_missing(samples, wishes.flat_run_samples)
        screened = screen_channels(samples, missing, margin, names)
        windows = windows_for(int(np.count_nonzero(screened.present)), " that no channel lacks")
        layout = plan_layout(rate_hz, is_complex, band, windows)
        longest_lead(layout, wishes.flat_run_samples, max_delay_s)
        fitted = fit(samples, screened, layout, wishes, (), progress or (lambda _: None))
        notes = write_notes(fitted, screened, numbers, names)
    if progress:
        progress(1.0)
    model = replace(
        fitted.model,
        has_zero_rows=has_zero_rows,
        channel_names=names,
        false_alarms_per_hour=false_alarms_per_hour,
        notes=(*notes, *assumed),
    )
    return with_geometry(model, geometry) if geometry else model
