"""Samples that are taken from a pipe as they arrive."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import Encoding
from faintwatch.recordings.parts import Samples
from faintwatch.recordings.recording import Recording

_READ_BYTES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Pipe(Recording):
    """`read` keeps everything up to its end in memory, for `blocks`, which can be used once."""

    source: io.BufferedIOBase
    encoding: Encoding
    columns: Sequence[int]
    limit_bytes: int | None
    """Where a WAV header says that the samples end."""
    placeholder_bytes: int | None = None
    """The length in a WAV header whose writer could not know it. Some writers stop there all the same."""
    skipped_samples: int = 0
    held: bytearray = field(default_factory=bytearray)
    late_notes: list[str] = field(default_factory=list)
    """What could be known only at the end of the input."""

    def _take(self, taken_bytes: int) -> bool:
        """Wait for more input, and hold it. False at the end."""
        left = _READ_BYTES if self.limit_bytes is None else self.limit_bytes - taken_bytes
        try:
            content = self.source.read1(min(left, _READ_BYTES)) if left else b""
        except KeyboardInterrupt:  # Ctrl-C is how a live input ends.
            return False
        self.held.extend(content)
        return bool(content)

    def read(self, start: int, stop: int) -> Samples:
        size = self.encoding.row_bytes
        while len(self.held) < stop * size and self._take(len(self.held)):
            pass
        stop = min(stop, len(self.held) // size)
        samples = self.encoding.decode(self.held[start * size : stop * size])[:, self.columns]
        samples[: max(0, self.skipped_samples - start)] = np.nan
        return samples

    def blocks(self, start: int = 0) -> Iterator[tuple[int, Samples]]:
        size = self.encoding.row_bytes
        sample, start = 0, max(start, self.skipped_samples)
        while len(self.held) >= size or self._take(sample * size + len(self.held)):
            count = min(len(self.held), max(size, _READ_BYTES)) // size
            block = self.encoding.decode(self.held[: count * size])[:, self.columns]
            del self.held[: count * size]
            if count and sample + count > start:
                yield max(sample, start), block[max(0, start - sample) :]
            sample += count
        if self.placeholder_bytes and abs(sample * size - self.placeholder_bytes) < _READ_BYTES:
            raise InputError(
                f"the input stopped after {sample / self.rate_hz / 3600:.1f} h, the most that its "
                "WAV header allows; use `faintwatch listen`, or send raw samples (arecord -t raw) with --raw"
            )
        if self.held:
            self.late_notes.append(
                f"the input is truncated: it ends {len(self.held)} bytes into a row of {size} "
                "(or else the type or the number of channels is wrong)"
            )
        elif self.limit_bytes is not None and sample * size < self.limit_bytes:
            self.late_notes.append(
                f"the input is truncated: its header promises {self.limit_bytes // size} samples, "
                f"and {sample} came"
            )

    def complete_spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        start, stop = max(start, self.skipped_samples), start + len(self.read(start, stop))
        return [(start, stop)] if stop > start else []


def late_notes(recording: Recording) -> list[str]:
    return recording.late_notes if isinstance(recording, Pipe) else []
