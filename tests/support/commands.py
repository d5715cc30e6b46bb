"""Running commands in this process, on a small simulated recording."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache

import numpy as np
import soundfile

import faintwatch
from faintwatch.cli import main
from faintwatch.simulation import SimulatedArray

RATE_HZ = 2000
ONSETS_S = (12.0, 15.5, 19.0)
QUICK = ("--taps", 32, "--sources", 2, "--window", "50ms", "--false-alarms-per-hour", 0.01)
"""Training options that leave nothing to tune."""


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def events(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def spans(self):
        return [(event["start_sample"], event["stop_sample"]) for event in self.events]

    def finds(self, onsets_s=ONSETS_S):
        np.testing.assert_allclose([event["start_s"] for event in self.events], onsets_s, atol=0.05)

    def refuses(self, cause):
        assert (self.status, self.out) == (2, "")
        assert cause in self.err.splitlines()[-1]


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def simulate(seconds, bursts, *, is_complex=False):
    """Four channels under two interferers. `bursts` are (start_s, length_s, source), 8 dB under them."""
    array = SimulatedArray(4, 2, order=4, snr_db=25, is_complex=is_complex)
    for start_s, length_s, source in bursts:
        array.add_burst(round(start_s * RATE_HZ), round(length_s * RATE_HZ), -8, source)
    return 0.1 * array.read(round(seconds * RATE_HZ))


@cache
def scene():
    """22 s as int16, with a burst at each of ONSETS_S."""
    return np.round(32768 * simulate(22, [(start_s, 0.1, 0) for start_s in ONSETS_S])).astype(np.int16)


@cache
def scene_model():
    x = scene()[: 10 * RATE_HZ] / 32768
    return faintwatch.train(x, RATE_HZ, windows_s=[0.05], false_alarms_per_hour=0.01, sources=2, taps=32)


def write_scene(folder):
    """The paths of the scene as WAV, and of a model of it."""
    soundfile.write(folder / "scene.wav", scene(), RATE_HZ)
    scene_model().save(folder / "scene.model")
    return folder / "scene.wav", folder / "scene.model"
