"""`faintwatch listen`."""

import signal
from contextlib import closing, suppress
from typing import Annotated

from typer import Option

from faintwatch.cli import options
from faintwatch.cli.terminal import duration, note, show, tell
from faintwatch.errors import InputError
from faintwatch.recordings.soundcard import Card, SoundCard, input_devices
from faintwatch.settings import load_settings
from faintwatch.units import Time
from faintwatch_client import Sensor

_FADE_IN = Time(0.5)
"""Many drivers fade a capture in."""
_QUEUE_FRAMES = 3000
"""A minute, for which the server may be away with nothing lost."""


def command(
    device: Annotated[
        str | None,
        Option("--device", metavar="NAME", help="The sound card: its name, a part of that, or its number."),
    ] = None,
    stream: Annotated[str | None, Option("--stream", metavar="NAME", help="The stream's name.")] = None,
    list_devices: Annotated[
        bool, Option("--list", help="List the devices that have inputs, and stop.")
    ] = False,
    rate: Annotated[
        float | None, Option("--rate", metavar="HZ", help="The sample rate. [default: the device's]")
    ] = None,
    channels: Annotated[
        str | None,
        Option(
            "--channels", metavar="LIST", help="The inputs to send, by number from 1: 1-4,7. [default: all]"
        ),
    ] = None,
    skip_start: Annotated[
        str | None,
        Option(
            "--skip-start", metavar="T", help="Leave this out each time the device opens. [default: 0.5s]"
        ),
    ] = None,
    frames: options.Frames = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.Config = None,
) -> None:
    """Send a sound card's input to the service, until stopped."""
    if list_devices:
        _list()
        return
    if device is None or stream is None:
        raise InputError("give --device NAME and --stream NAME; --list shows the devices")
    settings = load_settings(
        config,
        frames=frames,
        key=key,
        server_key=server_key,
        rate=rate,
        channels=channels,
        skip_start=skip_start,
    )
    if "," in settings.frames:
        raise InputError(f"--frames must be one address, not {settings.frames}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with closing(SoundCard(Card(device, settings.rate, settings.channels), note)) as card:
        try:
            sensor = Sensor(
                stream,
                card.rate_hz,
                settings.frames,
                when_full="drop",
                timeout_s=2,
                queue_frames=_QUEUE_FRAMES,
                key=settings.key,
                server_key=settings.server_key,
            )
        except ValueError as error:
            raise InputError(str(error)) from None
        with sensor, suppress(KeyboardInterrupt):
            tell(
                f"Sending {len(card.card.columns)} channels of {card.card.device} at {card.rate_hz:.10g} Hz "
                f"to {settings.frames} as the stream {stream}. Ctrl-C stops."
            )
            _send(card, sensor, (settings.skip_start or _FADE_IN).samples(card.rate_hz))
    tell(f"Stopped after {duration(sensor.next_sample / card.rate_hz)}.")


def _list() -> None:
    if not (devices := input_devices()):
        raise InputError("there is no device with inputs")
    for each in devices:
        offer = f"{each['max_input_channels']} channels, {each['default_samplerate']:.10g} Hz"
        show(f"{each['index']:>3}  {each['name']}  ({offer})")


def _send(card: SoundCard, sensor: Sensor, skipped_samples: int) -> None:
    try:
        sensor.wait_connected(0.2)
    except TimeoutError:
        note("no server has answered yet; a minute of samples is kept for it")
    was_dropping = False
    for first, block in card.blocks(skipped_samples):
        dropped = sensor.dropped_samples
        sensor.send(block, sample=first)
        if (is_dropping := sensor.dropped_samples > dropped) != was_dropping:
            note("the server takes no frames, so there is a gap" if is_dropping else "the server is back")
        was_dropping = is_dropping
