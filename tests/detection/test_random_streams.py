"""Random mixtures of events, faults and gaps: the updates are well formed, whatever the block sizes."""

import numpy as np
import pytest

import faintwatch
from faintwatch.statistic import kernels
from tests.support.scenes import model, recording

LENGTH = 9000


def stream(rng, is_complex):
    def place():
        return int(rng.choice([rng.integers(LENGTH), rng.integers(LENGTH), rng.integers(40)]))

    def length():
        return int(rng.choice([1, 5, 60, 500, LENGTH]))

    x = recording(LENGTH, [(place(), rng.choice([-15, 0, 30]), length()) for _ in range(3)], is_complex)
    x += rng.choice([0, 1000])
    for _ in range(rng.integers(5)):
        start, channel = place(), rng.choice([slice(None), *range(6)])
        rows = slice(start, start + length())
        values = [np.nan, 0, x[start, channel], 3 * x[rows, channel], np.roll(x[:, channel], 1, axis=0)[rows]]
        x[rows, channel] = values[rng.integers(len(values))]
    gaps = {place(): int(rng.choice([1, 200, 2**33])) for _ in range(rng.integers(3))}
    return x, gaps


def drive(trained, x, gaps, edges, adapt):
    detector, updates = faintwatch.Detector(trained, adapt=adapt, relearn_after_s=2, trace=True), []
    edges = sorted({0, *edges, *gaps})
    for start, block in zip(edges, np.split(x, edges[1:]), strict=True):
        updates += detector.skip(gaps.get(start, 0)) + detector.process(block)
    return updates + detector.flush()


def outline(update):
    if isinstance(update, faintwatch.Notice):
        return update.kind, update.sample, update.channels
    return update.state, update.start_sample, update.stop_sample


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(24))
def test_updates_are_paired_ordered_and_independent_of_block_size(seed):
    rng, is_complex, adapt = np.random.default_rng(seed), bool(seed % 2), seed % 5 > 0
    trained, (x, gaps) = model(is_complex, bank=seed % 4 > 1), stream(rng, is_complex)
    whole = drive(trained, x, gaps, [], adapt)
    pieces = drive(trained, x, gaps, rng.integers(LENGTH, size=120).tolist(), adapt)
    assert list(map(outline, pieces)) == list(map(outline, whole))

    events = [update for update in whole if isinstance(update, faintwatch.Event)]
    open_ids, latest = set(), -1
    for event in events:
        if event.state == "started":
            assert event.start_sample > latest
            open_ids.add(event.id)
            latest = event.start_sample
        else:
            open_ids.remove(event.id)
            assert event.start_sample <= event.peak_sample < event.stop_sample
            assert np.isfinite(event.excess_db)
    assert not open_ids


@pytest.mark.parametrize("seed", range(24, 32))
def test_an_install_without_the_kernels_gives_the_same_updates(compiled, monkeypatch, seed):
    rng, is_complex = np.random.default_rng(seed), bool(seed % 2)
    trained, (x, gaps) = model(is_complex, bank=seed % 4 > 1), stream(rng, is_complex)
    with_kernels = drive(trained, x, gaps, [], True)
    monkeypatch.setattr(kernels, "compiled", None)
    assert list(map(outline, drive(trained, x, gaps, [], True))) == list(map(outline, with_kernels))
