"""The settings of every command: flags, then `FAINTWATCH_*` variables, then a TOML file.

A setting has one name everywhere: `train_for` in the file is `--train-for` and `FAINTWATCH_TRAIN_FOR`.
"""

import difflib
import os
import re
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
)

from faintwatch.errors import InputError
from faintwatch.recordings.utc import parse_zone
from faintwatch.settings_file import read_toml
from faintwatch.units import Time, parse_band, parse_sector, parse_speed, parse_time

_T = TypeVar("_T")


def _time(value: object) -> Time:
    return value if isinstance(value, Time) else parse_time(str(value))


def _above_zero(time: Time) -> Time:
    if time.value <= 0:
        raise ValueError("must be longer than zero")
    return time


def _on_the_clock(time: Time) -> Time:
    if time.in_samples:
        raise ValueError("cannot be given in samples; use a unit such as s, min, h or d")
    return time


def _with_colon(value: object) -> str:
    return ":".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _band(value: object) -> tuple[float, float]:
    return parse_band(_with_colon(value))


def _speed(value: object) -> tuple[float, float]:
    return parse_speed(_with_colon(value))


def _sector(value: object) -> tuple[float, float]:
    return parse_sector(_with_colon(value))


def _split(value: object) -> object:
    """A list may be one value, or text with commas, as it must be in a variable."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return value if isinstance(value, list | tuple) else [value]


def _join(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _path(value: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / os.path.expanduser(value)  # noqa: PTH111


def _is_host_and_port(text: str) -> bool:
    match = re.fullmatch(r"(?:[\w.*-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", text)
    return match is not None and int(match[1]) < 65536


def _socket_addresses(text: str) -> str:
    addresses = [part.strip() for part in text.split(",")]
    for address in addresses:
        scheme, _, rest = address.partition("://")
        if not ((scheme == "tcp" and _is_host_and_port(rest)) or (scheme == "ipc" and rest)):
            raise ValueError(f"{address!r} is not an address; write tcp://HOST:PORT or ipc://PATH")
    return ",".join(addresses)


def _http_address(text: str) -> str:
    if not _is_host_and_port(text):
        raise ValueError(f"{text!r} is not an address; write HOST:PORT, as in 127.0.0.1:9741")
    return text


def _seedlink_address(text: str) -> str:
    address = text if re.search(r":\d*$", text) else f"{text}:18000"
    if not _is_host_and_port(address) or "*" in address or address.endswith(":0"):
        raise ValueError(f"{text!r} is not an address; write HOST:PORT, or HOST alone for port 18000")
    return address


def _seed_names(names: tuple[str, ...]) -> tuple[str, ...]:
    for name in names:
        if not re.fullmatch(r"[A-Z0-9]{1,8}\.[A-Z0-9-]{1,8}\.(?:[A-Z0-9]{2})?\.[A-Z0-9]{3}", name):
            raise ValueError(
                f"{name!r} is not NET.STA.LOC.CHA, as in CN.YKR1..SHZ; list each, with no wildcards"
            )
    if len(set(names)) < max(len(names), 2):
        raise ValueError("list at least 2 channels, and each only once")
    return names


def _secret_urls(value: object) -> tuple[str, ...]:
    """A URL may hold commas, so only a separator before a scheme begins the next. No error quotes one."""
    urls = re.split(r"[\s,]+(?=\w+://)", value.strip()) if isinstance(value, str) else value
    if not (isinstance(urls, list | tuple) and all(isinstance(url, str) for url in urls)):
        raise ValueError("must be a list of URLs")
    return tuple(urls)


def _zone(value: object) -> str:
    text = f"{value:+}" if type(value) is int else str(value)
    parse_zone(text)
    return text


def is_pattern(name: str) -> bool:
    """Whether a `[streams.NAME]` table stands for many streams."""
    return "*" in name or "?" in name


def _stream_pattern(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9*?][A-Za-z0-9_.*?-]{0,63}", text):
        raise ValueError(
            "a stream's name is 1 to 64 of A-Z a-z 0-9 _ . - and begins with a letter or digit; "
            "* and ? make it a pattern"
        )
    return text


_Time = Annotated[Time, PlainValidator(_time)]
_Duration = Annotated[_Time, AfterValidator(_above_zero)]
_ClockTime = Annotated[_Duration, AfterValidator(_on_the_clock)]
_Path = Annotated[Path, AfterValidator(_path)]
_List = Annotated[tuple[_T, ...], BeforeValidator(_split)]
_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=1)]
_Bytes = Annotated[ByteSize, Field(ge=1024, le=2**60)]
_Addresses = Annotated[str, BeforeValidator(_join), AfterValidator(_socket_addresses)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class GnuRadioSettings(_Table):
    """A GNU Radio ZeroMQ sink to connect to. Its messages do not say what they hold, so this must."""

    address: Annotated[str, Field(pattern="^[^,]*$"), AfterValidator(_socket_addresses)]
    socket: Literal["push", "pub"] = "push"
    channels: Annotated[int, Field(ge=2)]
    rate: Annotated[float, Field(ge=1e-6, le=1e12)]
    dtype: Literal["int16", "int32", "float32", "float64", "cint16", "complex64", "complex128"] = "complex64"
    tags: bool = False
    key: str = ""


class SeedLinkSettings(_Table):
    """A SeedLink server, and the channels to take from it."""

    address: Annotated[str, AfterValidator(_seedlink_address)]
    channels: Annotated[_List[str], AfterValidator(_seed_names)]
    rate: Annotated[float, Field(ge=1e-6, le=1e6)]
    wait: _ClockTime = Time(60)
    """How long to wait for a late station."""


class StreamSettings(_Table):
    """How one array is trained and watched. None leaves the choice to the data."""

    model: _Path | None = None
    rate: _Positive | None = None
    channels: Annotated[str, BeforeValidator(_join)] | None = None

    band: Annotated[tuple[float, float], PlainValidator(_band)] | None = None
    window: _List[_Duration] = ()
    false_alarms_per_hour: _Positive = 1.0
    sources: Annotated[int, Field(ge=0)] | None = None
    taps: _Count | None = None
    max_delay: _Duration | None = None
    subspace: Literal["procrustes", "analytic", "smd"] = "procrustes"
    positions: _Path | None = None
    speed: Annotated[tuple[float, float], PlainValidator(_speed)] | None = None
    carrier: _Positive | None = None

    adapt: bool = True
    relearn_after: _Duration | None = None
    single_sensor_events: bool = False
    min_excess: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    ignore_from: _List[Annotated[tuple[float, float], PlainValidator(_sector)]] = ()

    train_for: _Duration | None = None
    silent_after: _Duration | None = None
    clips: bool = True
    clip_margin: _Time | None = None

    def training_options(self, rate_hz: float) -> dict[str, Any]:
        """Keyword arguments for `faintwatch.train`, apart from the samples, their rate and the geometry."""
        return {
            "windows_s": tuple(window.seconds(rate_hz) for window in self.window) or None,
            "band_hz": self.band,
            "false_alarms_per_hour": self.false_alarms_per_hour,
            "sources": self.sources,
            "taps": self.taps,
            "max_delay_s": self.max_delay and self.max_delay.seconds(rate_hz),
            "subspace": self.subspace,
        }

    def geometry_options(self) -> dict[str, Any]:
        """Those that directions need, as far as they are set. The file is read only when they are used."""
        # Imported here, so that commands which only ask a server do not wait for SciPy.
        from faintwatch.recordings.positions.matching import PositionsFile

        positions = self.positions and PositionsFile(self.positions, self.channels)
        options = {"positions_m": positions, "speed_m_s": self.speed, "carrier_hz": self.carrier}
        return {name: value for name, value in options.items() if value is not None}

    def detector_options(self, rate_hz: float) -> dict[str, Any]:
        """Keyword arguments for `faintwatch.Detector` and `faintwatch.scan`."""
        return {
            "adapt": self.adapt,
            "relearn_after_s": self.relearn_after and self.relearn_after.seconds(rate_hz),
            "single_sensor_events": self.single_sensor_events,
            "min_excess_db": self.min_excess,
            "ignore_from": self.ignore_from,
        }


class StreamTable(StreamSettings):
    """One `[streams.NAME]` table of the file."""

    gnuradio: GnuRadioSettings | None = None
    seedlink: SeedLinkSettings | None = None


class Settings(StreamSettings):
    """Everything that can be set. A socket's setting may hold several addresses, with commas between."""

    skip_start: _Time | None = None
    side_by_side: bool | None = None
    iq: bool = False
    timezone: Annotated[str, PlainValidator(_zone)] | None = None
    dataset: str | None = None

    frames: _Addresses = "tcp://127.0.0.1:7741"
    events: _Addresses = "tcp://127.0.0.1:7742"
    control: _Addresses = "tcp://127.0.0.1:7743"
    http: Annotated[str, AfterValidator(_http_address)] = "127.0.0.1:9741"
    dashboard: Annotated[str, AfterValidator(_http_address)] = "127.0.0.1:8741"
    allow_host: _List[str] = ()
    allow_changes: bool = False

    notify_urls: Annotated[tuple[str, ...], PlainValidator(_secret_urls), Field(repr=False)] = ()
    blind_after: _ClockTime = Time(30)
    digest_every: _ClockTime = Time(30)

    key: _Path | None = None
    """This program's own secret key file, be it the server or a client."""
    server_key: _Path | None = None
    """For a client: the server's public key file."""
    sensor_keys: _List[_Path] = ()
    viewer_keys: _List[_Path] = ()
    operator_keys: _List[_Path] = ()
    insecure: bool = False

    state: _Path | None = None
    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    keep_events_for: _ClockTime = Time(365 * 86400)
    keep_clips_for: _ClockTime = Time(30 * 86400)
    max_journal_messages: _Count = 1_000_000
    max_clips_bytes: _Bytes = ByteSize(2 * 2**30)
    max_frame_bytes: _Bytes = ByteSize(32 * 2**20)
    max_channels: Annotated[int, Field(ge=2, le=65536)] = 256
    max_streams: _Count = 1000
    max_queue_bytes: _Bytes = ByteSize(512 * 2**20)
    max_training_bytes: _Bytes = ByteSize(4 * 2**30)
    max_model_bytes: _Bytes = ByteSize(2**30)
    fit_timeout: _ClockTime = Time(1800)

    streams: dict[Annotated[str, AfterValidator(_stream_pattern)], StreamTable] = {}

    def for_stream(self, name: str) -> StreamSettings:
        """The general settings, under each table whose pattern fits, under the table of that very name."""
        patterns = sorted(self.streams, key=lambda pattern: pattern == name)
        layers = [self, *(self.streams[pattern] for pattern in patterns if fnmatchcase(name, pattern))]
        values = {
            field: getattr(layer, field)
            for layer in layers
            for field in layer.model_fields_set & StreamSettings.model_fields.keys()
        }
        if (
            values.get("silent_after") is None
            and name in self.streams
            and (source := self.streams[name].seedlink)
        ):
            # Its samples come in bursts, and pause for the whole of the wait when a station falls behind.
            values["silent_after"] = Time(2 * source.wait.value + 5)
        return StreamSettings.model_construct(**values)


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """Merge the flags, the variables and the file (`config`, or else `FAINTWATCH_CONFIG`).

    A flag that is None or an empty list was not given, nor was an empty variable. Paths in the file
    start from the file's folder. Raises InputError, naming the flag, variable or key at fault.
    """
    values = _in_file(config)
    given = {name: value for name, value in flags.items() if value not in (None, [], ())}
    variables = {
        name: text
        for name in Settings.model_fields.keys() - given.keys() - {"streams"}
        if (text := os.environ.get(_as_variable(name)))
    }
    for layer, spell in ((variables, _as_variable), (given, _as_flag)):
        checked = _validate(layer, spell)
        values |= {name: getattr(checked, name) for name in layer}
    return Settings().model_copy(update=values)


def overruled(config: Path | None, settings: Settings) -> list[str]:
    """The keys of the file to which a flag or a variable gave another value in `settings`."""
    return sorted(name for name, value in _in_file(config).items() if value != getattr(settings, name))


def _in_file(config: Path | None) -> dict[str, object]:
    if config is None and os.environ.get("FAINTWATCH_CONFIG"):
        config = Path(os.environ["FAINTWATCH_CONFIG"])
    if config is None:
        return {}
    in_file = _validate(read_toml(config), lambda key: f"{config}: {key}", folder=config.parent)
    return {name: getattr(in_file, name) for name in in_file.model_fields_set}


def _as_variable(name: str) -> str:
    return f"FAINTWATCH_{name.upper()}"


def _as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _validate(values: Mapping[str, object], spell: Callable[[str], str], folder: Path = Path()) -> Settings:
    """Check one layer. `spell` gives a setting's name as the user wrote it there."""
    try:
        return Settings.model_validate(values, context={"folder": folder})
    except ValidationError as errors:
        error = errors.errors()[0]
    keys = [part for part in error["loc"] if isinstance(part, str) and "[" not in part]
    if error["type"] == "extra_forbidden":
        source = SeedLinkSettings if keys[2:3] == ["seedlink"] else GnuRadioSettings
        tables: dict[int, type[BaseModel]] = {1: Settings, 3: StreamTable, 4: source}
        near = difflib.get_close_matches(keys[-1], tables[len(keys)].model_fields, n=1)
        reason = "there is no such setting here" + (f"; did you mean {near[0]}?" if near else "")
    elif error["type"] == "missing":
        reason = "this setting is required"
    elif error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
    else:
        reason = f"{error['msg'][0].lower()}{error['msg'][1:]}, not {error['input']!r}"
    raise InputError(f"{spell('.'.join(keys))}: {reason}")
