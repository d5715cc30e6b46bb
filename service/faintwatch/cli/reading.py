"""What the commands that read recordings share: opening them, and training on them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import faintwatch
from faintwatch import Model
from faintwatch.cli.terminal import duration, note, progress_bar, tell
from faintwatch.errors import InputError
from faintwatch.offline.background import longest_complete, quiet_span, single_row_bytes
from faintwatch.recordings.opening import Request, open_live, open_recording
from faintwatch.recordings.pipe import Pipe
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.settings import Settings
from faintwatch.units import parse_span

_WHOLE_BYTES = 64 * 2**20
"""`train` with no span takes all of a recording up to this size."""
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


def choose_span(recording: Recording, settings: Settings, flag: str, *, whole: bool) -> tuple[int, int]:
    """The span to train on when the user names none: a quiet one, or with `whole` all that memory allows."""
    assert isinstance(recording, Stored)
    if whole and recording.n_samples * single_row_bytes(recording) <= _WHOLE_BYTES:
        return 0, recording.n_samples
    start, stop = quiet_span(recording, settings.band)
    tell(f"Picked the quiet span {span_text(recording, start, stop)} s to train on; {flag} picks another.")
    return start, stop


def has_end(span: str | None) -> bool:
    """Whether training on this span can go ahead before a pipe has ended."""
    return span is not None and parse_span(span)[1] is not None


def tell_late_notes(recording: Recording) -> None:
    for message in recording.late_notes if isinstance(recording, Pipe) else ():
        note(message)


def check_memory(recording: Recording, span: tuple[int, int], settings: Settings) -> None:
    needed_bytes = _TRAINING_MEMORY * (span[1] - span[0]) * single_row_bytes(recording)
    if needed_bytes > settings.max_training_bytes:
        fits_s = (span[1] - span[0]) / recording.rate_hz * settings.max_training_bytes / needed_bytes
        raise InputError(
            f"training on {span_text(recording, *span)} s would need about {needed_bytes / 2**30:.3g} GiB; "
            f"choose a span under {duration(fits_s)}, or raise the setting max_training_bytes"
        )


def train_on(
    recording: Recording, span: tuple[int, int], settings: Settings
) -> tuple[Model, tuple[int, int]]:
    """A model, and the part of the span that it was trained on."""
    check_memory(recording, span, settings)
    start, stop = longest_complete(recording, *span)
    if (start, stop) != span:
        note(
            f"samples are missing from the span, so training uses {span_text(recording, start, stop)} s of it"
        )
    with progress_bar("Training") as progress:
        model = faintwatch.train(
            recording.read(start, stop),
            recording.rate_hz,
            **settings.training_options(recording.rate_hz),
            channel_names=recording.channel_names,
            progress=progress,
        )
    tell(
        f"Trained on {duration((stop - start) / recording.rate_hz)} of {model.channels} channels at "
        f"{model.rate_hz:.10g} Hz: {model.cancellation_db:.1f} dB of cancellation, "
        f"and alarms within {duration(model.delay_s)}."
    )
    for message in model.notes:
        note(message)
    return model, (start, stop)
