"""Training on a recording."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from faintwatch.analysis.observer import Observer
from faintwatch.analysis.placing import geometry_options
from faintwatch.errors import InputError
from faintwatch.model import Model
from faintwatch.offline.background import (
    Span,
    read_excerpts,
    single_row_bytes,
    spans_with_samples,
    spread_spans,
)
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.settings import Settings
from faintwatch.training import train
from faintwatch.training.wiring import with_positions
from faintwatch.units import duration

_WORTH_MORE = 10
"""A span this many times as long is worth asking for."""
_TRAINING_MEMORY = 12
"""Training's peak memory, against the size of its samples."""
_FLAGS = {
    r"(?:a longer|another) span": "--train",
    r"shorten the \w+ window|^the window": "--window",
    r"fewer taps|^taps": "--taps",
    r"allow more": "--max-delay",
    r"^the band": "--band",
    r"^sources": "--sources",
    r"leave it out(?! with)": "--channels",
    r"give a speed": "--speed",
    r"give the carrier": "--carrier",
    r"give the positions": "--positions",
}
"""Training words its remedies for any caller. These are the options that carry them out."""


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


def train_on(recording: Recording, spans: list[Span], settings: Settings, observer: Observer) -> Model:
    check_memory(recording, spans, settings)
    excerpts = read_excerpts(recording, spans)
    with observer.progress("Training") as progress, _naming_flags():
        options = settings.training_options(recording.rate_hz) | geometry_options(
            recording, settings, observer
        )
        model = train(
            excerpts.samples,
            recording.rate_hz,
            **options,
            channel_names=recording.channel_names,
            progress=progress,
            sample_numbers=excerpts.sample_numbers,
        )
    pieces = f" in {len(spans)} pieces" if len(spans) > 1 else ""
    observer.tell(
        f"Trained on {duration(model.training_samples / recording.rate_hz)}{pieces} of {len(model.active)} "
        f"channels at {model.rate_hz:.10g} Hz: {model.cancellation_db:.1f} dB of cancellation, "
        f"and alarms within {duration(model.delay_s)}."
    )
    for message in model.notes:
        observer.note(message)
    return model


def placed(model: Model, recording: Recording, settings: Settings, observer: Observer) -> Model:
    """A given model, with the positions, speed or carrier that the settings have."""
    if not settings.geometry_options() and recording.positions_m is None:
        return model
    with _naming_flags():
        # The model's own positions were chosen by the user, so they beat those in the files' headers.
        source = replace(recording, coordinates=None) if model.geometry else recording
        options = geometry_options(source, settings, observer)
        newer = with_positions(model, options.pop("positions_m", model.positions_m), **options)
    for message in newer.notes[len(model.notes) :]:
        observer.note(message)
    return newer


def advise_longer_span(
    recording: Recording, model: Model, settings: Settings, flag: str, observer: Observer
) -> None:
    """Say that the thresholds are extrapolated, but only if more of this recording would measure them
    better."""
    most = settings.max_training_bytes // (_TRAINING_MEMORY * single_row_bytes(recording))
    available = min(recording.n_samples or 0, most)
    if model.is_extrapolated and available >= _WORTH_MORE * model.training_samples:
        observer.note(
            f"The background is not steady noise, and {duration(model.training_samples / model.rate_hz)} "
            f"of it cannot show what happens {model.false_alarms_per_hour:g} times an hour, so that rate is "
            f"an extrapolation. Give {flag} a longer span, which may hold events, to measure more of it."
        )


@contextmanager
def _naming_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = str(error)
        for remedy, flag in _FLAGS.items():
            message = re.sub(remedy, rf"\g<0> ({flag})", message, count=1)
        raise InputError(message) from None
