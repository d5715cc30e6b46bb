"""Seeded damage to each parser of our own gives samples or a clear error, in bounded memory."""

import os
import tarfile
import tracemalloc
from itertools import islice

import numpy as np
import pytest
import soundfile

from faintwatch.errors import InputError
from faintwatch.recordings.opening import Request, open_recording
from tests.support import recordings as made

X = made.counts(300)


def audio(kind):
    def write(folder):
        soundfile.write(folder / "a", X, 100, format=kind)
        return folder / "a", 140

    return write


def wav_with(chunk):
    return lambda folder: (made.write_wav(folder / "a.wav", X, before=[chunk]), 60 + len(chunk[1]))


def soundtrap_log(folder):
    made.write_wav(folder / "1.240305100000.wav", X)
    log = folder / "1.240305100000.log.xml"
    log.write_text('<A SamplingStartTimeUTC="2024-03-05T10:00:00"/><A SamplingStartTimeSubS="250000 us"/>')
    return log, 90


def seed_volume(folder):
    path = made.write_mseed(folder / "a", [made.trace(X[:, 0], "A")])
    content = path.read_bytes()
    path.write_bytes(
        b"000001V 0100018 2.408".ljust(256) + content[:512] + b"000003".ljust(128) + content[512:]
    )
    return path, 1000


def sigmf_meta(folder):
    captures = [
        {"sample_start": 10, "global_index": 70},
        {"sample_start": 90, "datetime": "2024-03-05T10:00:00.5Z"},
    ]
    return made.write_sigmf(folder / "a", X.tobytes(), "ri16_le", captures, sample_rate=100, offset=10), 300


def sigmf_archive(folder):
    meta, _ = sigmf_meta(folder)
    with tarfile.open(folder / "a.sigmf", "w", format=tarfile.USTAR_FORMAT) as tar:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            os.utime(path, (0, 0))
            tar.add(path, f"a/{path.name}")
            path.unlink()
    return folder / "a.sigmf", 1200


SAMPLES = {
    **{kind: audio(kind) for kind in ("AIFF", "AU", "CAF", "W64")},
    "bext": wav_with(made.bext("2024-03-0510:00:00", 3_600_000)),
    "guano": wav_with(made.guano("2024-03-05T10:00:00+01:00")),
    "wamd": wav_with(made.wamd("2024-03-05 10:00:00-05:00")),
    "audiomoth": wav_with(made.audiomoth("10:00:00 05/03/2024 (UTC-3:30)")),
    "soundtrap": soundtrap_log,
    "seed": seed_volume,
    "sigmf": sigmf_meta,
    "archive": sigmf_archive,
    "lvm": lambda folder: (made.write_lvm(folder / "a", [(0, X[:4]), (1, X[4:8])]), 1100),
    "tdms": lambda folder: (made.write_tdms(folder / "a", {"run": X}), 28),
}


def damaged(content, reach, random):
    changed = bytearray(content)
    for at in random.integers(0, min(reach, len(content)), random.integers(1, 4)):
        changed[at] = random.choice([0, 255, random.integers(256), random.integers(48, 58)])
    return changed[: random.integers(reach)] if random.random() < 0.2 else changed


@pytest.mark.parametrize("kind", SAMPLES)
def test_damage(tmp_path, kind):
    path, reach = SAMPLES[kind](tmp_path)
    given = tmp_path if kind == "soundtrap" else path
    content, random, outcomes = path.read_bytes(), np.random.default_rng(0), set()
    open_recording([given])
    tracemalloc.start()
    try:
        for trial in range(60):
            path.write_bytes(damaged(content, reach, random))
            try:
                recording = open_recording([given], Request(allow_truncated=trial % 2 == 1, timezone="+1"))
                assert (
                    sum(len(block) for _, block in islice(recording.blocks(), 1000))
                    <= 2 * len(content) + X.size
                )
                outcomes.add((recording.n_samples, recording.start_time))
            except InputError as error:
                outcomes.add(str(error))
        assert tracemalloc.get_traced_memory()[1] < 64 * 2**20
    finally:
        tracemalloc.stop()
    assert len(outcomes) >= 2, "the damage never reached the parser"
    assert [each for each in outcomes if isinstance(each, str) and str(tmp_path) not in each] == []
