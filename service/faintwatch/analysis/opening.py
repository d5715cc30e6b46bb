"""Opening the input as the settings say, and checking it against a model."""

from collections.abc import Mapping

from faintwatch.analysis.observer import Observer
from faintwatch.errors import InputError
from faintwatch.model import Model
from faintwatch.recordings.recording import Recording
from faintwatch.recordings.request import Request
from faintwatch.settings import Settings

_FIXED_BY_TRAINING = ("band", "window", "sources", "taps", "max_delay", "subspace")


def request_for(settings: Settings, raw: str | None, allow_truncated: bool, model: Model | None) -> Request:
    return Request(
        settings.rate,
        settings.channels,
        raw,
        allow_truncated,
        model.rate_hz if model else None,
        model.channel_names if model else None,
        settings.skip_start,
        settings.side_by_side,
        settings.iq,
        settings.timezone,
        settings.dataset,
    )


def choose_model(
    given: Model | None, train: str | None, settings: Settings, flags: Mapping[str, object]
) -> Model | None:
    """The model to scan with, or None to train one. `flags` are the settings given for this very scan."""
    if train is not None:
        if given or flags.get("model"):
            raise InputError("give either --model or --train, not both")
        return None
    model = given or (Model.load(settings.model) if settings.model else None)
    if model is None:
        return None
    if unused := [name for name in _FIXED_BY_TRAINING if flags.get(name) not in (None, [], ())]:
        flag = "--" + unused[0].replace("_", "-")
        raise InputError(f"{flag} is fixed when a model is trained; train again with it, or use --train A:B")
    if "false_alarms_per_hour" in settings.model_fields_set:
        return model.with_false_alarms(settings.false_alarms_per_hour)
    return model


def check_recording(
    recording: Recording, name: object, settings: Settings, model: Model | None, observer: Observer
) -> None:
    """Pass on how it was read, and raise InputError unless it is an array that fits the model."""
    for message in recording.notes:
        observer.note(message)
    if recording.channels < 2:
        cause = "--channels picks" if settings.channels else f"{name} holds"
        raise InputError(
            f"{cause} a single channel, and an array needs at least 2; give all of its files together"
        )
    if model is None:
        return
    try:
        model.check_input(
            recording.channels, recording.rate_hz, recording.is_complex, recording.channel_names
        )
    except InputError as error:
        raise InputError(f"{error}{_remedy(recording, model)}") from None


def _remedy(recording: Recording, model: Model) -> str:
    if model.is_complex and not recording.is_complex:
        return "; if its channels are pairs of I and Q, give --iq"
    if recording.channels > model.channels:
        return "; pick the model's with --channels"
    if recording.channels < model.channels:
        return "; if its files were recorded at the same time, give them all, with --side-by-side"
    return " (--channels picks by name)" if recording.channel_names not in (None, model.channel_names) else ""
