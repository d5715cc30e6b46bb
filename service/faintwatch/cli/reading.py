"""What the commands that read recordings share: opening them, and training on them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import faintwatch
from faintwatch import Model
from faintwatch.cli.terminal import duration, note, progress_bar, tell
from faintwatch.errors import InputError
from faintwatch.offline.background import (
    Span,
    read_excerpts,
    single_row_bytes,
    spans_with_samples,
    spread_spans,
)
from faintwatch.recordings.opening import Request, open_live, open_recording
from faintwatch.recordings.pipe import Pipe
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.settings import Settings
from faintwatch.units import parse_span

_WORTH_MORE = 10
"""A span this many times as long is worth asking for."""
_TRAINING_MEMORY = 12
"""Training's peak memory, against the size of its samples."""


def open_input(
    files: Sequence[Path],
    settings: Settings,
    raw: str | None,
    allow_truncated: bool,
    *,
    live: bool,
    model: Model | None = None,
) -> Recording:
    """Open the files, tell the user how they were read, and check them against the model if there is one.

    Unless `live`, the result is `Stored`.
    """
    request = Request(settings.rate, settings.channels, raw, allow_truncated)
    if model:
        request = replace(request, model_rate_hz=model.rate_hz, model_channels=model.channel_names)
    with progress_bar("Reading") as progress:
        recording = (open_live if live else open_recording)(files, request, progress)
    for message in recording.notes:
        note(message)
    if recording.channels < 2:
        cause = "--channels picks" if settings.channels else f"{files[0]} holds"
        raise InputError(
            f"{cause} a single channel, and an array needs at least 2; give all of its files together"
        )
    if model:
        model.check_input(
            channels=recording.channels,
            rate_hz=recording.rate_hz,
            is_complex=recording.is_complex,
            channel_names=recording.channel_names,
        )
    return recording


def span_text(recording: Recording, start: int, stop: int) -> str:
    """A span as it would be typed, with enough digits to mean the same samples."""
    digits = len(str(stop)) + 2
    return ":".join(f"{sample / recording.rate_hz:.{digits}g}" for sample in (start, stop))


def training_spans(recording: Recording, span: str | None, most_bytes: int) -> list[Span]:
    """What the user named, or else as much of the whole recording as `most_bytes` allows."""
    if span is None:
        assert isinstance(recording, Stored)
        return spread_spans(recording, most_bytes)
    start, stop = recording.span(span)
    if not (spans := spans_with_samples(recording, start, stop)):
        raise InputError(
            f"the input has no samples in the span {span_text(recording, start, stop)} s; choose another"
        )
    return spans


def has_end(span: str | None) -> bool:
    """Whether training on this span can go ahead before a pipe has ended."""
    return span is not None and parse_span(span)[1] is not None


def tell_late_notes(recording: Recording) -> None:
    for message in recording.late_notes if isinstance(recording, Pipe) else ():
        note(message)


def check_memory(recording: Recording, spans: Sequence[Span], settings: Settings) -> None:
    samples = sum(stop - start for start, stop in spans)
    needed_bytes = _TRAINING_MEMORY * samples * single_row_bytes(recording)
    if needed_bytes > settings.max_training_bytes:
        fits_s = samples / recording.rate_hz * settings.max_training_bytes / needed_bytes
        raise InputError(
            f"training on {span_text(recording, spans[0][0], spans[-1][1])} s would need about "
            f"{needed_bytes / 2**30:.3g} GiB; choose a span under {duration(fits_s)}, or raise the setting "
            "max_training_bytes"
        )


def train_on(recording: Recording, spans: list[Span], settings: Settings) -> Model:
    check_memory(recording, spans, settings)
    excerpts = read_excerpts(recording, spans)
    with progress_bar("Training") as progress:
        model = faintwatch.train(
            excerpts.samples,
            recording.rate_hz,
            **settings.training_options(recording.rate_hz),
            channel_names=recording.channel_names,
            progress=progress,
            sample_numbers=excerpts.sample_numbers,
        )
    pieces = f" in {len(spans)} pieces" if len(spans) > 1 else ""
    tell(
        f"Trained on {duration(model.training_samples / recording.rate_hz)}{pieces} of {len(model.active)} "
        f"channels at {model.rate_hz:.10g} Hz: {model.cancellation_db:.1f} dB of cancellation, "
        f"and alarms within {duration(model.delay_s)}."
    )
    for message in model.notes:
        note(message)
    return model


def advise_longer_span(recording: Recording, model: Model, settings: Settings, flag: str) -> None:
    """Say that the thresholds are extrapolated, but only if more of this recording would measure them
    better."""
    most = settings.max_training_bytes // (_TRAINING_MEMORY * single_row_bytes(recording))
    available = min(recording.n_samples or 0, most)
    if model.is_extrapolated and available >= _WORTH_MORE * model.training_samples:
        note(
            f"The background is not steady noise, and {duration(model.training_samples / model.rate_hz)} "
            f"of it cannot show what happens {model.false_alarms_per_hour:g} times an hour, so that rate is "
            f"an extrapolation. Give {flag} a longer span, which may hold events, to measure more of it."
        )
