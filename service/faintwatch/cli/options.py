"""Options that several commands share.

Every default is None, meaning "not given", so that `load_settings` can fall back on `FAINTWATCH_*`
variables and then on the TOML file. Values stay text here; the settings model parses them.
"""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Config = Annotated[Path | None, Option("--config", metavar="FILE", help="A TOML file of settings.")]

# Input
Files = Annotated[
    list[Path],
    Argument(
        metavar="FILE",
        show_default=False,
        help="The recording: audio, miniSEED, SAC, SigMF, HDF5, MATLAB, TDMS, LVM, .npy, CSV or raw files, "
        "or a folder of them. `-` is standard input.",
    ),
]
Rate = Annotated[
    float | None, Option("--rate", metavar="HZ", help="The sample rate, where the input does not give it.")
]
Channels = Annotated[
    str | None,
    Option(
        "--channels",
        metavar="LIST",
        help="The channels to use, by number from 1 or by name: 1-4,7 or 'CN.YKR*'. [default: all]",
    ),
]
Raw = Annotated[
    str | None,
    Option(
        "--raw",
        metavar="TYPE:CHANNELS",
        help="Read the input as interleaved samples with no header, as in int16:8 or complex64:5.",
    ),
]
AllowTruncated = Annotated[
    bool, Option("--allow-truncated", help="Read what is there of a file that is cut short.")
]
SkipStart = Annotated[
    str | None,
    Option("--skip-start", metavar="T", help="Leave out the start of each file, such as a calibration tone."),
]
SideBySide = Annotated[
    bool | None,
    Option(
        "--side-by-side/--consecutive",
        show_default=False,
        help="Whether the files were recorded together, or one after another. [default: mono files together]",
    ),
]
Iq = Annotated[
    bool | None,
    Option("--iq/--no-iq", show_default=False, help="Whether each file's channels are pairs of I and Q."),
]
Timezone = Annotated[
    str | None,
    Option("--timezone", metavar="ZONE", help="The zone of the files' local times: UTC, +10 or Europe/Oslo."),
]
Dataset = Annotated[
    str | None,
    Option("--dataset", metavar="NAME", help="The array or group to read from an HDF5, MATLAB or TDMS file."),
]

# Training
Band = Annotated[
    str | None, Option("--band", metavar="LO:HI", help="The band to watch, in hertz. [default: everything]")
]
Windows = Annotated[
    list[str] | None,
    Option(
        "--window",
        metavar="T",
        help="An event duration to look for, as in 20ms. Repeat it for several. [default: up to five]",
    ),
]
FalseAlarms = Annotated[
    float | None,
    Option(
        "--false-alarms-per-hour",
        metavar="N",
        help="How many events the background alone may cause in an hour. [default: 1]",
    ),
]
Sources = Annotated[
    int | None,
    Option("--sources", metavar="N", help="How many background sources to cancel. [default: from the data]"),
]
Taps = Annotated[
    int | None, Option("--taps", metavar="N", help="The filter's length. [default: from the data]")
]
MaxDelay = Annotated[
    str | None,
    Option("--max-delay", metavar="T", help="The longest that an alarm may lag its event, as in 50ms."),
]
Subspace = Annotated[
    str | None,
    Option(
        "--subspace",
        metavar="METHOD",
        help="How the cancelling filter is found: procrustes, analytic or smd. [default: procrustes]",
    ),
]

Positions = Annotated[
    Path | None,
    Option(
        "--positions",
        metavar="FILE",
        help="Where the sensors stand, for directions: a table, or StationXML. [default: from SAC headers]",
    ),
]
Speed = Annotated[
    str | None,
    Option(
        "--speed",
        metavar="V|LO:HI",
        help="The speed of waves across the array, in m/s. [default: from the kind of data, if it is plain]",
    ),
]
Carrier = Annotated[
    float | None,
    Option(
        "--carrier", metavar="HZ", help="The frequency that a radio array is tuned to. [default: SigMF's]"
    ),
]

# Detection
Adapt = Annotated[
    bool | None,
    Option(
        "--adapt/--no-adapt",
        show_default=False,
        help="Whether to follow a background that changes. [default: adapt]",
    ),
]
RelearnAfter = Annotated[
    str | None,
    Option(
        "--relearn-after",
        metavar="T",
        help="An event that lasts this long is taken as the new background, and learned.",
    ),
]
MinExcess = Annotated[
    float | None,
    Option("--min-excess", metavar="DB", help="Drop events that rise by less than this. [default: 0]"),
]
IgnoreFrom = Annotated[
    list[str] | None,
    Option(
        "--ignore-from",
        metavar="A:B",
        help="Raise no alarm for events from these azimuths, clockwise from A to B. Repeat it for several.",
    ),
]
SingleSensorEvents = Annotated[
    bool | None,
    Option(
        "--single-sensor-events/--no-single-sensor-events",
        show_default=False,
        help="Whether a burst on one sensor alone is an event. [default: it is a notice]",
    ),
]

# The service
Stream = Annotated[str, Argument(metavar="STREAM", help="The stream's name.", show_default=False)]
Frames = Annotated[
    str | None,
    Option("--frames", metavar="ADDRESS", help="The server's frames socket. [default: tcp://127.0.0.1:7741]"),
]
Key = Annotated[
    Path | None, Option("--key", metavar="FILE", help="This program's own secret key file (NAME.key_secret).")
]
ServerKey = Annotated[
    Path | None, Option("--server-key", metavar="FILE", help="The server's public key file (NAME.key).")
]

# The groups of docs/commands.md, by the names of their settings.
INPUT = {
    "rate": Rate,
    "channels": Channels,
    "skip_start": SkipStart,
    "side_by_side": SideBySide,
    "iq": Iq,
    "timezone": Timezone,
    "dataset": Dataset,
}
TRAINING = {
    "band": Band,
    "window": Windows,
    "false_alarms_per_hour": FalseAlarms,
    "sources": Sources,
    "taps": Taps,
    "max_delay": MaxDelay,
    "subspace": Subspace,
    "positions": Positions,
    "speed": Speed,
    "carrier": Carrier,
}
DETECTION = {
    "adapt": Adapt,
    "relearn_after": RelearnAfter,
    "single_sensor_events": SingleSensorEvents,
    "min_excess": MinExcess,
    "ignore_from": IgnoreFrom,
}
KEYS = {"key": Key, "server_key": ServerKey}

Command = Callable[..., None]


def shared(*groups: Mapping[str, object]) -> Callable[[Command], Command]:
    """Give a command these groups of options, which it receives in its `**flags`."""

    def add_to(command: Command) -> Command:
        own = [
            each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD
        ]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
            for group in groups
            for name, option in group.items()
        ]
        vars(command)["__signature__"] = inspect.Signature([*own, *added])
        return command

    return add_to
