"""SigMF recordings and Collections."""

import hashlib
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import MAX_CHANNELS, Encoding, Rows, read_bytes, whole_rows
from faintwatch.recordings.names import distinguishing
from faintwatch.recordings.parts import Count, Part, Samples, Start, Survey
from faintwatch.recordings.scratch import Scratch
from faintwatch.recordings.utc import parse_utc

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?")
_MOST_HASHED_BYTES = 1 << 28
_MOST_DOCUMENT_BYTES = 1 << 28


@dataclass(frozen=True)
class Content:
    """Where the bytes of a file lie, be it on its own or in an archive."""

    file: Path | Scratch
    first_byte: int
    n_bytes: int


Find = Callable[[Path], Content | None]


def _on_disk(path: Path) -> Content | None:
    try:
        return Content(path, 0, path.stat().st_size) if path.is_file() else None
    except (OSError, ValueError):  # A name that no file can have.
        return None


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}")


class _Global(_Core):
    datatype: str
    sample_rate: float | None = Field(None, gt=1e-9, lt=1e15)
    num_channels: int = Field(1, gt=0, le=MAX_CHANNELS)
    dataset: str | None = None
    sha512: str | None = None
    offset: int = Field(0, ge=0, lt=2**63)
    trailing_bytes: int = Field(0, ge=0)


class _Capture(_Core):
    sample_start: int = Field(0, ge=0, lt=2**63)
    global_index: int | None = Field(None, gt=-(2**63), lt=2**63)
    header_bytes: int = Field(0, ge=0, lt=2**48)
    datetime: str | None = None
    frequency: float | None = None


class _Meta(BaseModel):
    whole: _Global = Field(alias="global")
    captures: list[_Capture] = []
    annotations: Any = None


class _Streams(_Core):
    streams: list[dict[str, Any] | list[str]] = Field(min_length=1)


class _Collection(BaseModel):
    collection: _Streams


_Document = TypeVar("_Document", bound=BaseModel)


def _load(kind: type[_Document], path: Path, find: Find) -> _Document:
    if (content := find(path)) is None:
        raise InputError(f"{path} is missing, and SigMF samples cannot be read without it")
    text = read_bytes(content.file, content.first_byte, min(content.n_bytes, _MOST_DOCUMENT_BYTES))
    try:
        return kind.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        fault = error.errors()[0]
        where = "".join(f"{step}: " for step in fault["loc"])
        raise InputError(f"{path} is not valid SigMF: {where}{fault['msg']}") from None


@dataclass(frozen=True)
class _Captures:
    """Reads across captures, each of which may have a header before it."""

    bounds: tuple[int, ...]
    rows: tuple[Rows, ...]

    def __call__(self, start: int, stop: int) -> Samples:
        captures = range(bisect_right(self.bounds, start) - 1, bisect_left(self.bounds, stop))
        return np.concatenate(
            [self.rows[i](max(self.bounds[i], start), min(self.bounds[i + 1], stop)) for i in captures]
        )


def meta_of(data: Path) -> Path:
    meta = data.with_suffix(META)
    if not meta.exists():
        raise InputError(f"{meta} is missing; without it, describe the samples, as in --raw complex64:4")
    return meta


def dataset_of(path: Path) -> Path | None:
    """The file of another format that a metadata file describes, if it does."""
    try:
        name = _load(_Meta, path, _on_disk).whole.dataset
    except InputError:  # The survey reports it.
        return None
    return path.parent / name if name and _on_disk(path.parent / name) else None


def members(path: Path, find: Find = _on_disk) -> list[Path]:
    """The metadata files of a Collection, in its order."""
    streams = _load(_Collection, path, find).collection.streams
    names = [
        stream.get("name") if isinstance(stream, dict) else next(iter(stream), None) for stream in streams
    ]
    if not all(isinstance(name, str) and name and name.isprintable() for name in names):
        raise InputError(f"{path} is not valid SigMF: each of core:streams needs a name")
    return [path.parent / (str(name).removesuffix(META) + META) for name in names]


def survey_collection(path: Path, found: Survey, find: Find = _on_disk) -> list[Part]:
    paths = members(path, find)
    parts = []
    for member, name in zip(paths, distinguishing([member.stem for member in paths]), strict=True):
        (part,) = survey(member, found, find)
        names = (name,) if part.channels == 1 else tuple(f"{name}.{i + 1}" for i in range(part.channels))
        parts.append(replace(part, names=names, sensor=name))
    return parts


def survey(path: Path, found: Survey, find: Find = _on_disk) -> list[Part]:
    meta = _load(_Meta, path, find)
    whole, captures = meta.whole, meta.captures or [_Capture()]
    data = path.parent / whole.dataset if whole.dataset else path.with_suffix(DATA)
    if (content := find(data)) is None:
        raise InputError(f"{data} is missing; it holds the samples that {path.name} describes")
    found.files += [path, data]
    datatype = _DATATYPE.fullmatch(whole.datatype)
    if not datatype:
        raise InputError(
            f"{path} is not valid SigMF: core:datatype is {whole.datatype!r}, not one like cf32_le"
        )
    order = ">" if datatype[3] == "_be" else "<"
    width = int(datatype[2][1:]) // 8
    encoding = Encoding(whole.num_channels, datatype[2][0], width, datatype[1] == "c", order, full_scale=True)

    # Writers differ on whether core:sample_start counts from core:offset.
    origin = whole.offset if captures[0].sample_start >= whole.offset else 0
    starts = [capture.sample_start - origin for capture in captures]
    if starts != sorted(starts):
        raise InputError(f"{path} is not valid SigMF: its captures are not in order of core:sample_start")
    headers = np.cumsum([capture.header_bytes for capture in captures]).tolist()
    n_bytes = max(0, content.n_bytes - headers[-1] - whole.trailing_bytes)
    n_samples = whole_rows(data, n_bytes, encoding, found)
    if starts[-1] > n_samples:
        found.truncated(data, f"a capture starts at sample {starts[-1]}, and {n_samples} are there")
    else:
        _check_whole(data, content, meta, whole.offset + n_samples, found)
    if len({capture.frequency for capture in captures} - {None}) > 1:
        found.note(f"{path} is retuned between captures, which changes the background")

    rate_hz = whole.sample_rate or found.rate_hz
    gaps = [
        (start, missing)
        for before, capture, start in zip(captures, captures[1:], starts[1:], strict=False)
        if (missing := _missing(path, before, capture, rate_hz)) and 0 < start < n_samples
    ]
    start = None
    for capture, at in zip(captures, starts, strict=True):  # The first that has a time dates them all.
        if (dated := _start(path, capture)) and (rate_hz or not at):
            at += sum(missing for after, missing in gaps if after <= at)
            start = replace(dated, time_ns=dated.time_ns - round(at * 1e9 / (rate_hz or 1)))
            break
    read = _Captures(
        (0, *(min(start, n_samples) for start in starts[1:]), n_samples),
        tuple(Rows(content.file, content.first_byte + skipped, encoding) for skipped in headers),
    )
    part = Part(path, n_samples, encoding.channels, encoding.dtype, read, whole.sample_rate)
    tunings = tuple(
        (at, capture.frequency)
        for at, capture in zip(starts, captures, strict=True)
        if capture.frequency is not None
    )
    index = captures[0].global_index
    is_stated = index is not None or "offset" in whole.model_fields_set
    count = Count(
        whole.offset if index is None else index - starts[0], outranks_dates=True, is_stated=is_stated
    )
    return [replace(part, start=start, gaps=tuple(gaps), tunings=tunings, count=count)]


def _check_whole(data: Path, content: Content, meta: _Meta, end: int, found: Survey) -> None:
    """SigMF does not give its length, so a file cut between two samples shows only in these ways."""
    annotations = meta.annotations if isinstance(meta.annotations, list) else []
    starts = [each.get("core:sample_start") for each in annotations if isinstance(each, dict)]
    if any(isinstance(start, int) and start > end for start in starts):
        found.note(f"{data} ends before the last of its annotations, so it may be truncated")
    elif meta.whole.sha512 and content.n_bytes <= _MOST_HASHED_BYTES:
        digest = hashlib.sha512()
        for done in range(0, content.n_bytes, 1 << 20):
            count = min(1 << 20, content.n_bytes - done)
            digest.update(read_bytes(content.file, content.first_byte + done, count))
        if digest.hexdigest() != meta.whole.sha512.lower():
            found.note(f"{data} does not match its core:sha512, so it is truncated or was changed")


def _start(path: Path, capture: _Capture) -> Start | None:
    if capture.datetime is None:
        return None
    try:
        time_ns = parse_utc(capture.datetime)
    except ValueError:
        raise InputError(f"{path} is not valid SigMF: core:datetime is {capture.datetime!r}") from None
    decimals = re.search(r"\.(\d+)", capture.datetime)
    tick_ns = 10 ** max(0, 9 - len(decimals[1])) if decimals else 10**9
    return Start(time_ns, exact=decimals is not None, slack_ns=tick_ns)


def _missing(path: Path, before: _Capture, capture: _Capture, rate_hz: float | None) -> int:
    """The samples lost between two captures, by the receiver's count or else by the clock."""
    stored = capture.sample_start - before.sample_start
    if capture.global_index is not None:
        earlier = before.sample_start if before.global_index is None else before.global_index
        missing = capture.global_index - earlier - stored
        if missing < 0:
            raise InputError(f"{path}: core:global_index goes back at sample {capture.sample_start}")
        return missing
    first, second = _start(path, before), _start(path, capture)
    if not (first and second and rate_hz):
        return 0
    late_ns = second.time_ns - first.time_ns - stored * 1e9 / rate_hz
    return round(late_ns * rate_hz / 1e9) if late_ns >= max(first.slack_ns, second.slack_ns) else 0
