"""Opening files, or a pipe, as one recording."""

import io
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from faintwatch.errors import InputError
from faintwatch.recordings.assembly import assemble, pick
from faintwatch.recordings.finding import expand_wildcards, survey_files
from faintwatch.recordings.formats import wav
from faintwatch.recordings.formats.raw import Encoding, parse_encoding
from faintwatch.recordings.parts import Part, Samples, Survey
from faintwatch.recordings.pipe import Pipe
from faintwatch.recordings.recognising import survey_file
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.recordings.request import Request
from faintwatch.recordings.scratch import Scratch

__all__ = ["Request", "open_live", "open_recording"]

_STDIN = Path("-")


def open_recording(
    paths: Sequence[Path], request: Request | None = None, progress: Callable[[float], None] | None = None
) -> Stored:
    """Open files and folders. A pipe, or `-`, is first copied to a temporary file, so any format will do."""
    request = request or Request()
    found, paths = request.survey(), expand_wildcards(paths)
    encoding = parse_encoding(request.raw) if request.raw else None
    if _is_pipe(paths):
        return assemble(_survey_copy(paths[0], _open_pipe(paths[0]), encoding, found), request, found)
    return assemble(survey_files(paths, encoding, found, progress), request, found)


def open_live(
    paths: Sequence[Path], request: Request, progress: Callable[[float], None] | None = None
) -> Recording:
    """As `open_recording`, but WAV or raw samples in a pipe are read as they arrive."""
    if not _is_pipe(expand_wildcards(paths)):
        return open_recording(paths, request, progress)
    found = request.survey()
    source = _open_pipe(paths[0])
    encoding = parse_encoding(request.raw) if request.raw else None
    rate_hz = limit_bytes = placeholder_bytes = None
    if source.peek(4)[:4] in wav.MAGIC:
        if encoding:
            raise InputError("the input has a WAV header that describes its samples; leave out --raw")
        header = wav.read_header(source, "the input")
        encoding, rate_hz = header.fitted_to(source.peek(4096)), header.rate_hz
        if header.is_streamed:
            placeholder_bytes = header.data_bytes
        else:
            limit_bytes = header.data_bytes or None
        if encoding is None:
            raise InputError("the input is a compressed WAV, which cannot be read from a pipe; send PCM")
    if encoding is None:
        return assemble(_survey_copy(paths[0], source, None, found), request, found)
    if request.iq and not encoding.is_complex:
        if encoding.channels % 2:
            raise InputError(f"--iq takes channels in pairs, I then Q, and the input has {encoding.channels}")
        encoding = replace(encoding, channels=encoding.channels // 2, is_complex=True)
    columns = pick(encoding.channels, None, request, found)
    rate_hz = request.settle_rate(rate_hz, "the input", found)
    return Pipe(
        rate_hz=rate_hz,
        channels=len(columns),
        dtype=encoding.dtype,
        n_samples=None,
        notes=tuple(found.notes),
        source=source,
        encoding=encoding,
        columns=columns,
        limit_bytes=limit_bytes,
        placeholder_bytes=placeholder_bytes,
        skipped_samples=request.skip_start.samples(rate_hz) if request.skip_start else 0,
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
    if not any(part.n_samples for part in parts):
        raise InputError(f"there are no samples in {label}")
    found.notes = [note.replace(str(copy.path), label) for note in found.notes]
    return [
        replace(part, path=Path(label), read=_FromCopy(copy, part.read), in_file=False)
        for part in parts
        if part.n_samples
    ]
