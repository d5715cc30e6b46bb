"""`faintwatch push`."""

import os
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from faintwatch.cli import options, reading
from faintwatch.cli.push_receipt import Receipt
from faintwatch.cli.terminal import duration, note, progress_bar, tell
from faintwatch.errors import InputError
from faintwatch.recordings.finding import expand_wildcards
from faintwatch.recordings.recording import Recording
from faintwatch.settings import load_settings
from faintwatch_client import Sensor

_FRAME_S = 0.02
_FAST_CLOCK = 1.01
"""A pipe is allowed to run this much ahead, so that a sound card with a fast clock builds no backlog."""
_CONNECT_S = 5.0


@options.shared(options.INPUT)
def command(
    files: options.Files,
    stream: Annotated[
        str | None, Option("--stream", metavar="NAME", help="The stream's name. [default: from the file's]")
    ] = None,
    fast: Annotated[
        bool, Option("--fast", help="Send as fast as the server takes it, not in real time.")
    ] = False,
    frames: options.Frames = None,
    control: Annotated[
        str | None,
        Option(
            "--control",
            metavar="ADDRESS",
            help="Its control socket, which says if frames are refused. [default: port 7743, beside 7741]",
        ),
    ] = None,
    timeout: Annotated[
        float,
        Option(
            "--timeout",
            metavar="SECONDS",
            min=0.01,
            max=1e6,
            help="Fail if the server takes nothing for this long.",
        ),
    ] = 60,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    raw: options.Raw = None,
    allow_truncated: options.AllowTruncated = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Send a recording to the service, as an array would."""
    settings = load_settings(config, frames=frames, control=control, key=key, server_key=server_key, **flags)
    if "," in settings.frames:
        raise InputError(f"--frames must be one address, not {settings.frames}")
    files = expand_wildcards(files)
    recording = reading.open_input(files, settings, raw, allow_truncated, live=True)
    name = _stream_name(files) if stream is None else stream
    try:
        sensor = Sensor(
            name,
            recording.rate_hz,
            settings.frames,
            timeout_s=timeout,
            queue_frames=64,
            channel_names=recording.channel_names,
            key=settings.key,
            server_key=settings.server_key,
        )
        with sensor, Receipt(settings, name, sensor.run) as receipt:
            sensor.wait_connected(min(timeout, _CONNECT_S))
            tell(f"Sending {recording.channels} channels to {settings.frames} as the stream {name}.")
            with progress_bar("Sending") as progress:
                sent = _send(recording, sensor, receipt, fast, progress)
            sensor.close()
            doubt = receipt.wait() if sent else None
    except ValueError as error:
        raise InputError(str(error)) from None
    reading.tell_late_notes(recording)
    if not sent:
        raise InputError("the input ended before its first sample")
    tell(f"Sent {duration(sent / recording.rate_hz)} ({sent} samples).")
    if doubt:
        note(f"it is not known whether the server took them: {doubt}")


def _stream_name(files: Sequence[Path]) -> str:
    """What the files' names have in common, in the letters that a stream's name may have."""
    if files[0] == Path("-"):
        return "stdin"
    shared = os.path.commonprefix([file.resolve().stem for file in files])  # noqa: RUF071
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", shared).strip("_.-")[:64] or "recording"


def _send(
    recording: Recording, sensor: Sensor, receipt: Receipt, fast: bool, progress: Callable[[float], None]
) -> int:
    """Returns the samples sent. A gap moves the stream's clock, but is not waited out."""
    pace_hz = recording.rate_hz * (1 if recording.n_samples else _FAST_CLOCK)
    # The sensor's own stamps suit only a live input. Anything else with no time of its own starts now.
    if not recording.has_utc and (fast or recording.n_samples):
        recording = replace(recording, start_ns=time.time_ns())
    began, sent = time.monotonic(), 0
    for first, block in recording.blocks():
        step = len(block) if fast else max(1, round(_FRAME_S * recording.rate_hz))
        for offset in range(0, len(block), step):
            frame = block[offset : offset + step]
            if not fast:
                time.sleep(max(0.0, began + sent / pace_hz - time.monotonic()))
            sensor.send(frame, sample=first + offset, time_ns=recording.time_ns(first + offset))
            sent += len(frame)
            receipt.check()
            if recording.n_samples:
                progress(sensor.next_sample / recording.n_samples)
    return sent
