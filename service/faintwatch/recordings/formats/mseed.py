"""miniSEED 2 and 3. One pass over the record headers builds an index; samples are decoded on demand."""

import re
from array import array
from bisect import bisect_left, bisect_right
from pathlib import Path

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import read_bytes
from faintwatch.recordings.parts import Part, Samples, Start, Survey

MAGIC = re.compile(rb"MS\x03|[0-9 \0]{6}[DRQM][ \0]")
_BATCH_BYTES = 1 << 16
_TEXT = 0
_VERSION_2_TICK_NS = 100_000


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
        return on_time and abs(rate_hz / self.rate_hz - 1) < 1e-4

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
            samples = np.concatenate([record.np_datasamples.astype(np.float64) for record in records])
        except pymseed.PymseedError as error:
            raise InputError(f"{self.path} has a damaged record of {self.source}: {error}") from None
        first = self._first_samples[batches[0]]
        if len(samples) < stop - first:
            raise InputError(f"{self.path} has a record of {self.source} with fewer samples than it promises")
        return samples[start - first : stop - first, None]

    def part(self) -> Part:
        name = _channel_name(self.source)
        start = Start(self.start_ns, slack_ns=self.slack_ns)
        return Part(
            self.path, self.n_samples, 1, np.dtype(np.float64), self, self.rate_hz, (name,), name, start
        )


def _channel_name(source: str) -> str:
    """NETWORK.STATION.LOCATION.CHANNEL."""
    import pymseed

    try:
        return ".".join(code or "" for code in pymseed.sourceid2nslc(source))
    except ValueError:
        return source


def survey(path: Path, found: Survey) -> list[Part]:
    import pymseed

    segments: list[_Segment] = []
    latest: dict[str, _Segment] = {}
    offset = 0
    with path.open("rb") as file:  # By descriptor, since libmseed gives some file names a meaning.
        try:
            for record in pymseed.MS3Record.from_file(file.fileno()):
                source, rate_hz, size = record.sourceid, record.samprate, record.reclen
                if rate_hz > 0 and record.samplecnt > 0 and record.encoding != _TEXT:
                    segment, start_ns = latest.get(source), record.starttime
                    if segment is None or not segment.continues(start_ns, rate_hz):
                        slack_ns = _VERSION_2_TICK_NS if record.formatversion == 2 else 0
                        segment = latest[source] = _Segment(path, source, start_ns, rate_hz, slack_ns)
                        segments.append(segment)
                    segment.add(offset, size, record.samplecnt)
                offset += size
        except pymseed.MiniSEEDError as error:
            if error.status_code != pymseed.clib.clibmseed.MS_ENDOFFILE:
                raise InputError(f"{path} is damaged at byte {offset}: {error}") from None
        except UnicodeDecodeError:
            raise InputError(f"{path} is damaged at byte {offset}: a channel's name is not text") from None
    if offset < path.stat().st_size:
        found.truncated(path, f"it ends inside the record at byte {offset}")
    return [segment.part() for segment in segments]
