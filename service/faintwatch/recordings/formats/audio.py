"""FLAC, and the other audio formats that libsndfile decodes."""

from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.parts import Part, Samples, Survey

MAGIC = (b"fLaC", b"FORM", b"caff", b"riff", b".snd", b"OggS", b"ID3")
_LOSSY = ("VORBIS", "OPUS", "MPEG", "ADPCM", "GSM")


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


def survey(path: Path, found: Survey) -> list[Part]:
    import soundfile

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
    n_samples = info.frames
    if n_samples and decoder.lacks(n_samples - 1):
        n_samples = bisect_left(range(n_samples), True, key=decoder.lacks)
        found.truncated(path, f"its header promises more than the {n_samples} samples that can be read")
    return [Part(path, n_samples, info.channels, np.dtype(decoder.dtype), decoder, float(info.samplerate))]
