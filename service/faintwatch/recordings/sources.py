"""Opening whatever a Python program gives as a recording, and `faintwatch.read`."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from faintwatch.errors import InputError
from faintwatch.keywords import as_keywords, speaking_of_keywords
from faintwatch.recordings.assembly import assemble
from faintwatch.recordings.memory import survey_memory
from faintwatch.recordings.opening import open_recording
from faintwatch.recordings.parts import Part, Samples
from faintwatch.recordings.recording import Stored
from faintwatch.recordings.request import Request
from faintwatch.recordings.utc import format_utc, to_ns
from faintwatch.units import parse_time

_MOST_BYTES = 8 * 2**30
"""What `read` may load, where the machine does not say how much memory it has."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Loaded(Stored):
    """A recording that is all in memory."""

    samples: Samples = field(compare=False)
    """(n_samples, n_channels), with NaN for what is missing."""

    def read(self, start: int, stop: int) -> Samples:
        return self.samples[start:stop].copy()

    def __repr__(self) -> str:
        began = "" if self.start_ns is None else f" from {format_utc(self.start_ns)}"
        duration_s = self.n_samples / self.rate_hz
        return f"<recording of {self.channels} channels at {self.rate_hz:.10g} Hz: {duration_s:g} s{began}>"


@dataclass(frozen=True, kw_only=True)
class _Picked(Stored):
    """Some channels of another recording, with its times, files and gaps."""

    picked: Stored

    def read(self, start: int, stop: int) -> Samples:
        return self.picked.read(start, stop)


def read(
    paths: object,
    channels: str | Sequence[str | int] | None = None,
    rate_hz: float | None = None,
    span: str | Sequence[object] | None = None,
    *,
    raw: str | None = None,
    allow_truncated: bool = False,
    skip_start: str | float | None = None,
    side_by_side: bool | None = None,
    iq: bool = False,
    timezone: str | None = None,
    dataset: str | None = None,
) -> Loaded:
    """Read into memory whatever `faintwatch scan` reads, or an ObsPy Stream, a DataFrame or an array.

    `channels` are names, or numbers from 1. `span` is `"A:B"`, or a pair of seconds or of UTC times.
    The result has `samples`, `rate_hz`, `channel_names`, `start_time` and `notes`.
    """
    with speaking_of_keywords():
        request = Request(
            rate_hz,
            channels_text(channels),
            raw,
            allow_truncated,
            skip_start=None if skip_start is None else parse_time(str(skip_start)),
            side_by_side=side_by_side,
            iq=iq,
            timezone=None if timezone is None else str(timezone),
            dataset=dataset,
        )
        recording = open_source(paths, request)
        start, stop = (0, recording.n_samples) if span is None else recording.span(span_text(span))
        if (stop - start) * recording.row_bytes > _memory_bytes() / 2:
            raise InputError(
                f"with its gaps the recording is {(stop - start) * recording.row_bytes / 2**30:.3g} GiB, too "
                "much to hold; give span=, or give the paths to faintwatch.analyse, which reads in blocks"
            )
        samples = np.require(recording.read(start, stop), requirements=("C", "W"))
    kept = replace(recording.cut(start, stop), notes=tuple(map(as_keywords, recording.notes)))
    return Loaded(**{each.name: getattr(kept, each.name) for each in fields(Stored)}, samples=samples)


def _memory_bytes() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 2 * _MOST_BYTES


def paths_in(source: object) -> list[Path] | None:
    """None if the source is samples, not the names of files."""
    if isinstance(source, str | os.PathLike):
        return [Path(source).expanduser()]
    if isinstance(source, list | tuple | set) or hasattr(source, "__next__"):
        assert isinstance(source, Iterable)
        # A set, or what Path.glob yields, is in no order.
        items = source if isinstance(source, list | tuple) else sorted(source, key=str)
        if all(isinstance(item, str | os.PathLike) for item in items):
            if not items:
                raise InputError("the list of files is empty")
            return [Path(item).expanduser() for item in items]
    return None


def open_source(source: object, request: Request, channel_names: Sequence[str] | None = None) -> Stored:
    """`channel_names` are for an array, which has none of its own."""
    paths = paths_in(source)
    if channel_names is not None and not isinstance(source, np.ndarray):
        raise InputError("channel_names is for an array; to pick channels of anything else, give --channels")
    if paths is not None:
        return open_recording(paths, request)
    found = request.survey()
    if not isinstance(source, Stored):
        parts = survey_memory(source, found)
        if channel_names is not None:
            if len(channel_names) != parts[0].channels:
                raise InputError(
                    f"there are {len(channel_names)} channel names for {parts[0].channels} channels"
                )
            parts = [replace(parts[0], names=tuple(map(str, channel_names)))]
        return assemble(parts, request, found)
    if request.skip_start or request.iq or request.raw or request.timezone or request.dataset:
        raise InputError("this recording has been read already; give such options to faintwatch.read")
    found.notes += source.notes
    # As one part, it can have its channels picked, or put in a model's order.
    whole = Part(Path("the recording"), source.n_samples, source.channels, source.dtype, source.read)
    whole = replace(whole, rate_hz=source.rate_hz, names=source.channel_names, sensor="all", in_file=False)
    picked = assemble([whole], request, found)
    view = {each.name: getattr(source, each.name) for each in fields(Stored)} | {
        name: getattr(picked, name) for name in ("rate_hz", "channels", "channel_names", "notes")
    }
    if source.coordinates and source.channel_names:
        located = dict(zip(source.channel_names, source.coordinates, strict=True))
        kept = tuple(located[name] for name in picked.channel_names or () if name in located)
        view["coordinates"] = kept if len(kept) == picked.channels else None
    elif request.channels:
        view["coordinates"] = None
    return _Picked(**view, picked=picked)


def channels_text(channels: str | Sequence[str | int] | None) -> str | None:
    """The value of --channels."""
    if channels is None or isinstance(channels, str):
        return channels
    return ",".join(map(str, channels)) if isinstance(channels, Iterable) else str(channels)


def span_text(span: str | Sequence[object]) -> str:
    """A span as it is typed. Each of a pair is seconds, text, a datetime, ObsPy's UTCDateTime or None."""
    if isinstance(span, str):
        return span
    if not isinstance(span, Iterable) or len(span) != 2:
        raise InputError(f"{span!r} is not a span; give (start, stop) in seconds or UTC times, or 'A:B'")
    ends = [
        format_utc(to_ns(end)) if isinstance(end, datetime) else "" if end is None else str(end)
        for end in span
    ]
    return "/".join(ends)
