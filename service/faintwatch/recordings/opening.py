"""Opening files, or a pipe, as one recording."""

import io
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing, pick_channels
from faintwatch.recordings.finding import list_files, survey_file
from faintwatch.recordings.formats import wav
from faintwatch.recordings.formats.raw import Encoding, parse_encoding
from faintwatch.recordings.parts import Part, Samples, Survey
from faintwatch.recordings.pipe import Pipe
from faintwatch.recordings.recording import Lane, Recording, Stored
from faintwatch.recordings.scratch import Scratch
from faintwatch.recordings.timeline import lay_out, retunes
from faintwatch.recordings.tracks import Track, sort_into_tracks

_STDIN = Path("-")
_SAME_RATE = 1e-4
_ROUNDED_RATE = 0.01


@dataclass(frozen=True)
class Request:
    """How to read the input."""

    rate_hz: float | None = None
    channels: str | None = None
    raw: str | None = None
    allow_truncated: bool = False
    model_rate_hz: float | None = None
    """Used if nothing else gives the rate."""
    model_channels: tuple[str, ...] | None = None
    """Picked, in this order, if the input has them all and `channels` is not given."""


def open_recording(
    paths: Sequence[Path], request: Request | None = None, progress: Callable[[float], None] | None = None
) -> Stored:
    """Open files and folders. A pipe, or `-`, is first copied to a temporary file, so any format will do."""
    request = request or Request()
    found = Survey(request.rate_hz, request.allow_truncated)
    encoding = parse_encoding(request.raw) if request.raw else None
    if _is_pipe(paths):
        return _assemble(_survey_copy(paths[0], _open_pipe(paths[0]), encoding, found), request, found)
    files = list_files(paths, found, is_raw=encoding is not None)
    parts: list[Part] = []
    for done, file in enumerate(files, 1):
        parts += survey_file(file, encoding, found)
        if progress:
            progress(done / len(files))
    return _assemble(parts, request, found)


def open_live(
    paths: Sequence[Path], request: Request, progress: Callable[[float], None] | None = None
) -> Recording:
    """As `open_recording`, but WAV or raw samples in a pipe are read as they arrive."""
    if not _is_pipe(paths):
        return open_recording(paths, request, progress)
    found = Survey(request.rate_hz, request.allow_truncated)
    source = _open_pipe(paths[0])
    encoding = parse_encoding(request.raw) if request.raw else None
    rate_hz = limit_bytes = None
    if source.peek(4)[:4] in wav.MAGIC:
        if encoding:
            raise InputError("the input has a WAV header that describes its samples; leave out --raw")
        header = wav.read_header(source, "the input")
        encoding, rate_hz, limit_bytes = header.encoding, header.rate_hz, header.data_bytes
        limit_bytes = None if header.is_streamed or not limit_bytes else limit_bytes
        if encoding is None:
            raise InputError("the input is a compressed WAV, which cannot be read from a pipe; send PCM")
    if encoding is None:
        return _assemble(_survey_copy(paths[0], source, None, found), request, found)
    columns = _pick(encoding.channels, None, request, found)
    return Pipe(
        rate_hz=_settle_rate(rate_hz, "the input", request, found),
        channels=len(columns),
        dtype=encoding.dtype,
        n_samples=None,
        notes=tuple(found.notes),
        source=source,
        encoding=encoding,
        columns=columns,
        limit_bytes=limit_bytes,
    )


def _is_pipe(paths: Sequence[Path]) -> bool:
    pipes = [path for path in paths if path == _STDIN or path.is_fifo()]
    if pipes and len(paths) > 1:
        raise InputError(f"{pipes[0]} is a pipe, which must be the only input")
    return bool(pipes)


def _open_pipe(path: Path) -> io.BufferedReader:
    if path != _STDIN:
        return path.open("rb")
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- means standard input, but nothing is piped into it")
    return cast(io.BufferedReader, sys.stdin.buffer)


@dataclass(frozen=True)
class _FromCopy:
    """Keeps a temporary file alive for as long as it may be read."""

    copy: Scratch
    read: Callable[[int, int], Samples]

    def __call__(self, start: int, stop: int) -> Samples:
        return self.read(start, stop)


def _survey_copy(
    name: Path, source: io.BufferedReader, encoding: Encoding | None, found: Survey
) -> list[Part]:
    copy = Scratch()
    with copy.path.open("wb") as file:
        shutil.copyfileobj(source, file)
    label = "standard input" if name == _STDIN else str(name)
    try:
        parts = survey_file(copy.path, encoding, found)
    except InputError as error:
        raise InputError(str(error).replace(str(copy.path), label)) from None
    found.notes = [note.replace(str(copy.path), label) for note in found.notes]
    return [replace(part, path=Path(label), read=_FromCopy(copy, part.read)) for part in parts]


def _assemble(parts: Sequence[Part], request: Request, found: Survey) -> Stored:
    empty = [str(part.path) for part in parts if not part.n_samples]
    if not parts or empty:
        raise InputError(f"there are no samples in {listing(empty or found.files or ['the input'])}")
    tracks = sort_into_tracks(parts, found)
    sources = [(index, column) for index, track in enumerate(tracks) for column in range(track.channels)]
    names = [name for track in tracks for name in track.names or ()] or None
    picked = _pick(len(sources), names, request, found)

    # The picks come first, so that channels which are not wanted cannot clash in rate or time.
    picks: dict[int, list[tuple[int, int]]] = {}
    for channel, (index, column) in enumerate(sources[source] for source in picked):
        picks.setdefault(index, []).append((column, channel))
    tracks = [tracks[index] for index in picks]
    parts = [part for track in tracks for part in track.parts]
    if len({part.dtype.kind for part in parts}) > 1:
        raise InputError("some of the files hold real samples and some complex ones")
    rate_hz = _settle_rate(_common_rate(tracks), parts[0].path, request, found)
    runs, start_ns = lay_out(tracks, rate_hz, found)
    lanes = [
        Lane(lane, [column for column, _ in pairs], [channel for _, channel in pairs])
        for lane, pairs in zip(runs, picks.values(), strict=True)
    ]
    return Stored(
        rate_hz=rate_hz,
        channels=len(picked),
        dtype=np.result_type(*{part.dtype for part in parts}),
        n_samples=max(lane[-1].stop for lane in runs if lane),
        channel_names=tuple(names[source] for source in picked) if names else None,
        start_ns=start_ns,
        notes=tuple(found.notes),
        files=tuple(found.files),
        retunes=retunes(runs),
        lanes=lanes,
    )


def _pick(n_channels: int, names: Sequence[str] | None, request: Request, found: Survey) -> list[int]:
    if request.channels is not None:
        return pick_channels(request.channels, n_channels, names)
    wanted = request.model_channels
    if names and wanted and tuple(names) != wanted and set(wanted) <= set(names):
        found.note(f"using the model's channels, in its order: {listing(wanted)}")
        return [names.index(name) for name in wanted]
    return list(range(n_channels))


def _common_rate(tracks: Sequence[Track]) -> float | None:
    rates = [(part.rate_hz, part, track) for track in tracks for part in track.parts if part.rate_hz]
    for rate_hz, part, track in rates:
        first_hz, first, first_track = rates[0]
        if abs(rate_hz / first_hz - 1) > _SAME_RATE:
            one, other = (
                (first.path, part.path) if first.path != part.path else (first_track.label, track.label)
            )
            raise InputError(
                f"mixed sample rates: {one} is at {first_hz:.10g} Hz and {other} at {rate_hz:.10g} Hz; "
                "resample them, or pick channels of one rate with --channels"
            )
    return sorted(rate_hz for rate_hz, _, _ in rates)[len(rates) // 2] if rates else None


def _settle_rate(stated_hz: float | None, name: object, request: Request, found: Survey) -> float:
    """--rate may refine a stated rate, since a WAV header holds only whole numbers, but not contradict it."""
    given_hz = request.rate_hz
    if given_hz and stated_hz:
        refines = abs(given_hz / stated_hz - 1) <= _ROUNDED_RATE or stated_hz == max(1, round(given_hz))
        if not refines:
            raise InputError(
                f"{name} has a sample rate of {stated_hz:.10g} Hz, but --rate is {given_hz:.10g}"
            )
    if rate_hz := given_hz or stated_hz:
        return rate_hz
    if request.model_rate_hz is None:
        raise InputError(f"{name} does not give its sample rate; give it with --rate HZ")
    found.note(
        f"{name} does not give its sample rate, so the model's is used: {request.model_rate_hz:.10g} Hz"
    )
    return request.model_rate_hz
