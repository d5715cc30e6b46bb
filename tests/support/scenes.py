"""Simulated scenes for tests of training and detection. Each is made once per process."""

from functools import cache

import numpy as np

import faintwatch
from faintwatch.simulation import SimulatedArray

RATE_HZ = 1000.0
WINDOW = 40


def array(take=0, is_complex=True, **options):
    """Six channels, three interferers 20 dB over the noise."""
    return SimulatedArray(6, 3, **{"order": 8, "is_complex": is_complex, "take": take, **options})


@cache
def model(is_complex=True, bank=False, false_alarms_per_hour=0.05):
    windows_s = None if bank else [WINDOW / RATE_HZ]
    x = array(0, is_complex).read(40_000)
    return faintwatch.train(x, RATE_HZ, windows_s, None, false_alarms_per_hour, sources=3, taps=32)


def recording(n_samples, bursts=(), is_complex=True, take=1):
    """Fresh background with bursts, each (start, level_db) or (start, level_db, n_samples)."""
    scene = array(take, is_complex)
    for start, level_db, *length in bursts:
        scene.add_burst(start, length[0] if length else WINDOW, level_db)
    return scene.read(n_samples)


def run(model, x, sizes=None, **options):
    """Every update for x, fed in blocks of `sizes` over and over."""
    detector = faintwatch.Detector(model, **options)
    edges = np.cumsum(np.resize(sizes or [len(x)], len(x)))
    blocks = np.split(x, edges[edges < len(x)])
    return [update for block in blocks for update in detector.process(block)] + detector.flush()


def ended(updates):
    return [update for update in updates if getattr(update, "state", None) == "ended"]


def notices(updates, kind=None):
    return [
        update for update in updates if isinstance(update, faintwatch.Notice) and kind in (None, update.kind)
    ]


def assert_onsets(events, expected, within=WINDOW):
    onsets = [event.start_sample for event in events]
    assert len(onsets) == len(expected), onsets
    assert np.all(np.abs(np.subtract(onsets, expected)) <= within), onsets


def limit_db(model, background, burst, gap=12 * WINDOW, first=2000):
    """The gain on `burst(index)` at which half of its copies in `background` are found."""
    places = range(first, len(background) - gap, gap)
    added = np.zeros_like(background)
    for index, place in enumerate(places):
        samples = burst(index)
        added[place : place + len(samples)] = samples
    low, high = -48.0, 0.0
    while high - low > 0.1:
        level = (low + high) / 2
        onsets = np.array(
            [e.start_sample for e in faintwatch.scan(model, background + added * 10 ** (level / 20))]
        )
        found = sum(np.any(np.abs(onsets - place) < gap / 4) for place in places)
        low, high = (low, level) if 2 * found >= len(places) else (level, high)
    return high


def bursts_from(path, n_samples=WINDOW):
    """A function from an index to a burst of its own through `path`, M x 1."""

    def burst(index):
        parts = np.random.default_rng([7, index]).standard_normal((2, n_samples))
        source = (parts[0] + 1j * parts[1]) / np.sqrt(2) if path.is_complex else parts[0]
        return np.stack([np.convolve(source, taps) for taps in path.coefficients[:, :, 0].T], axis=1)

    return burst


def source(n_samples, which=2):
    """A steady sound from one further place, as loud as the background."""
    scene, silent = array(9), array(9)
    scene.add_burst(0, n_samples, 0, source=which)
    return scene.read(n_samples) - silent.read(n_samples)
