"""miniSEED 2 and 3. One pass over the record headers builds an index; samples are decoded on demand."""

import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import read_bytes
from faintwatch.recordings.parts import Part, Samples, Start, Survey

_RECORD = re.compile(rb"MS\x03|[0-9 \0]{6}[DRQM][ \0]")
_NOISE = re.compile(rb"[0-9 \0]{6}[DRQM \0][ \0]{57}")
"""A blank record, with which a digitiser fills time, or padding."""
_CONTROL = re.compile(rb"[0-9]{6}[VAST][ *]")
"""The records of text with which a full SEED volume opens."""
MAGIC = re.compile(_RECORD.pattern + rb"|[0-9]{6}(?:V 0(?:05|08|10)| {122})")
_SMALLEST_RECORD = 64
_MISSING = -(2**31)
"""What digitisers and wave servers put in place of a sample that they lack."""
_BATCH_BYTES = 1 << 16
_TEXT = 0
_VERSION_2_TICK_NS = 100_000


def with_markers_missing(counts: Samples) -> Samples:
    values = counts.astype(np.float64)
    values[counts == _MISSING] = np.nan
    return values


class _Segment:
    """Records of one channel that follow one another in time, in batches that are adjacent in the file."""

    def __init__(self, path: Path, source: str, start_ns: int, rate_hz: float, slack_ns: int) -> None:
        self.path, self.source = path, source
        self.start_ns, self.rate_hz, self.slack_ns = start_ns, rate_hz, slack_ns
        self.n_samples = 0
        self._first_samples, self._offsets, self._sizes = array("q"), array("q"), array("i")

    def continues(self, start_ns: int, rate_hz: float) -> bool:
        # Measured from the segment's start, so that small steps cannot add up to a misalignment.
        late_ns = start_ns - self.start_ns - self.n_samples * 1e9 / self.rate_hz
        on_time = abs(late_ns) <= max(0.5e9 / self.rate_hz, self.slack_ns)
        return on_time and abs(rate_hz / self.rate_hz - 1) < 1e-3

    def add(self, offset: int, size: int, n_samples: int) -> None:
        if self._sizes and self._offsets[-1] + self._sizes[-1] == offset and self._sizes[-1] < _BATCH_BYTES:
            self._sizes[-1] += size
        else:
            self._first_samples.append(self.n_samples)
            self._offsets.append(offset)
            self._sizes.append(size)
        self.n_samples += n_samples

    def __call__(self, start: int, stop: int) -> Samples:
        import pymseed

        batches = range(bisect_right(self._first_samples, start) - 1, bisect_left(self._first_samples, stop))
        content = b"".join(read_bytes(self.path, self._offsets[i], self._sizes[i]) for i in batches)
        try:
            records = pymseed.MS3Record.from_buffer(content, unpack_data=True)
            samples = np.concatenate([with_markers_missing(record.np_datasamples) for record in records])
        except pymseed.PymseedError as error:
            raise InputError(f"{self.path} has a damaged record of {self.source}: {error}") from None
        first = self._first_samples[batches[0]]
        if len(samples) < stop - first:
            raise InputError(f"{self.path} has a record of {self.source} with fewer samples than it promises")
        return samples[start - first : stop - first, None]

    def part(self) -> Part:
        name = channel_name(self.source)
        start = Start(self.start_ns, slack_ns=self.slack_ns)
        return Part(
            self.path, self.n_samples, 1, np.dtype(np.float64), self, self.rate_hz, (name,), name, start
        )


def channel_name(source: str) -> str:
    """NETWORK.STATION.LOCATION.CHANNEL."""
    import pymseed

    try:
        return ".".join(code or "" for code in pymseed.sourceid2nslc(source))
    except ValueError:
        return source


def has_samples(record: Any) -> bool:
    """False for a log, or a record that holds only blockettes."""
    return bool(record.samprate > 0 and record.samplecnt > 0 and record.encoding != _TEXT)


def _next_record(file: IO[bytes], offset: int) -> int:
    """Where the blank and control records that begin at `offset` end."""
    in_control = False
    file.seek(offset)
    while len(head := file.read(_SMALLEST_RECORD)) == _SMALLEST_RECORD:
        if not _NOISE.match(head):
            in_control = (in_control or bool(_CONTROL.match(head))) and not _is_data(head)
            if not in_control:
                break
        offset += _SMALLEST_RECORD
    return offset


def _is_data(head: bytes) -> bool:
    """Text could open as a record does, but its hour would be a printable character."""
    return _RECORD.match(head) is not None and head[24] < 24


def _records(path: Path, found: Survey) -> Iterator[tuple[int, Any]]:
    """Each record's offset and header. A header is valid only until the next is taken."""
    import pymseed

    size = path.stat().st_size
    with path.open("rb") as peeked:
        offset = _next_record(peeked, 0)
        while offset < size:
            fault = None
            with path.open("rb", buffering=0) as file:  # By descriptor: libmseed gives some names a meaning.
                file.seek(offset)
                try:
                    for record in pymseed.MS3Record.from_file(file.fileno()):
                        yield offset, record
                        offset += record.reclen
                except pymseed.MiniSEEDError as error:
                    fault = None if error.status_code == pymseed.clib.clibmseed.MS_ENDOFFILE else error
            stopped_at, offset = offset, _next_record(peeked, offset)
            if offset == stopped_at < size:
                if fault and size - offset >= _SMALLEST_RECORD:
                    raise InputError(f"{path} is damaged at byte {offset}: {fault}")
                found.truncated(path, f"it ends inside the record at byte {offset}")
                return


def survey(path: Path, found: Survey) -> list[Part]:
    segments: list[_Segment] = []
    latest: dict[str, _Segment] = {}
    for offset, record in _records(path, found):
        if not has_samples(record):
            continue
        try:
            source, rate_hz, start_ns = record.sourceid, record.samprate, record.starttime
        except UnicodeDecodeError:
            raise InputError(f"{path} is damaged at byte {offset}: a channel's name is not text") from None
        segment = latest.get(source)
        if segment is None or not segment.continues(start_ns, rate_hz):
            slack_ns = _VERSION_2_TICK_NS if record.formatversion == 2 else 0
            segment = latest[source] = _Segment(path, source, start_ns, rate_hz, slack_ns)
            segments.append(segment)
        segment.add(offset, record.reclen, record.samplecnt)
    return [segment.part() for segment in segments]
