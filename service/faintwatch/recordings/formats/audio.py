"""FLAC, and the other audio formats that libsndfile decodes."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.containers import find_body
from faintwatch.recordings.formats.raw import Rows, spool
from faintwatch.recordings.parts import Part, Samples, Survey

MAGIC = (b"fLaC", b"FORM", b"caff", b"riff", b".snd", b"OggS", b"ID3")
_LOSSY = ("VORBIS", "OPUS", "MPEG", "ADPCM", "GSM")
_UNKNOWN_FRAMES = 2**63 - 1


@dataclass(frozen=True)
class _Decoder:
    path: Path
    dtype: str

    def __call__(self, start: int, stop: int) -> Samples:
        import soundfile

        try:
            with self.path.open("rb") as file:
                samples: Samples = soundfile.read(
                    file, stop - start, start, dtype=self.dtype, always_2d=True
                )[0]
        except soundfile.LibsndfileError as error:
            raise InputError(f"{self.path} is damaged after sample {start}: {error.error_string}") from None
        if len(samples) < stop - start:
            raise InputError(f"{self.path} is truncated or damaged at sample {start + len(samples)}")
        return samples

    def lacks(self, sample: int) -> bool:
        try:
            self(sample, sample + 1)
        except InputError:
            return True
        return False


def _decoded_in_order(path: Path, dtype: str, found: Survey) -> Iterator[Samples]:
    """A FLAC that was written to a pipe has no length, and libsndfile cannot seek in it."""
    import soundfile

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            return False

    with path.open("rb") as stored, Sequential(stored) as file:
        try:
            while len(block := file.read(4096, dtype, always_2d=True)):
                yield block
        except soundfile.LibsndfileError as error:
            found.truncated(path, f"it cannot be decoded to its end ({error.error_string})")


def survey(path: Path, found: Survey) -> list[Part]:
    import soundfile

    if body := find_body(path):
        promised, present = body.promised_bytes, body.present_bytes
        if promised is None and present:
            found.note(f"{path} has an unfinished header, so its samples are read to the end of the file")
        elif promised and promised > present:
            found.truncated(path, f"its header promises {promised} bytes of samples, and {present} are there")
        if encoding := body.encoding:
            n_samples = min(promised or present, present) // encoding.row_bytes
            rows = Rows(path, body.first_byte, encoding)
            return [Part(path, n_samples, encoding.channels, encoding.dtype, rows, float(body.rate_hz))]
    try:
        with path.open("rb") as file:
            info = soundfile.info(file)
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path} is truncated, damaged or of an unknown kind: {error.error_string}"
        ) from None
    if any(name in info.subtype for name in _LOSSY):
        found.note(f"{path} has lossy compression, which blurs what the channels share and costs sensitivity")
    decoder = _Decoder(path, "float64" if info.subtype in ("PCM_32", "DOUBLE") else "float32")
    if "lacks an end-of-stream bit" in info.extra_info:
        found.truncated(path, "its Ogg stream has no last page")
    n_samples, dtype = info.frames, np.dtype(decoder.dtype)
    if n_samples == _UNKNOWN_FRAMES:
        rows, n_samples = spool(_decoded_in_order(path, decoder.dtype, found), info.channels, dtype)
        return [Part(path, n_samples, info.channels, dtype, rows, float(info.samplerate))]
    if n_samples and decoder.lacks(n_samples - 1):
        n_samples = bisect_left(range(n_samples), True, key=decoder.lacks)
        found.truncated(path, f"its header promises more than the {n_samples} samples that can be read")
    return [Part(path, n_samples, info.channels, dtype, decoder, float(info.samplerate))]
