"""Signatures name events whichever filter runs, and whichever search hears them."""

from functools import cache

import numpy as np
import pytest

import faintwatch
from tests.support import plane_waves
from tests.support.detection_scenes import wander
from tests.support.outdoors import background, trained, wave
from tests.support.scenes import WINDOW, ended, run

FIRST, SPACING, COUNT = 4000, 800, 40
KNOWN_DEG, OTHERS_DEG = 70, (100, 190, 310)


def add(x, at, level_db, azimuth_deg, length=WINDOW):
    burst = wave(np.random.default_rng([9, at]).standard_normal(length), azimuth_deg)
    x[at : at + len(burst)] += 10 ** (level_db / 20) * burst
    return x


@cache
def ignoring(kind):
    example = add(background("calm", 2000, 5), 1000, 10, KNOWN_DEG)
    return faintwatch.learn(trained(kind), example, [(1005, 1055)], "gate", ignore=True)


def alternating(kind, level_db):
    """Every second burst is of the known kind."""
    x = background(kind, FIRST + SPACING * (COUNT + 1), 1)
    for index in range(COUNT):
        add(x, FIRST + SPACING * index, level_db, OTHERS_DEG[index % 3] if index % 2 else KNOWN_DEG)
    return x


def by_source(events):
    """Those at the places of the known bursts, and those at the others'."""
    sources = [], []
    for event in events:
        index = round((event.start_sample - FIRST) / SPACING)
        if abs(event.start_sample - FIRST - SPACING * index) < 2 * WINDOW:
            sources[index % 2].append(event)
    return sources


@pytest.mark.parametrize(
    ("kind", "tracking", "level_db"),
    [("wind", "gusts", 5), ("wind", "gusts", 25), ("moving", "moving", -3), ("moving", "moving", 17)],
)
def test_a_kind_is_ignored_from_its_start_in_any_weather_and_others_are_not(kind, tracking, level_db):
    detector = faintwatch.Detector(ignoring(kind))
    updates = detector.process(alternating(kind, level_db))
    assert detector.health.tracking == (tracking,)
    for state in ("started", "ended"):
        known, others = by_source(each for each in updates if getattr(each, "state", None) == state)
        assert sum(event.ignored and event.signature == "gate" for event in known) >= 17
        assert len(others) >= 17
        assert not any(event.ignored or event.signature for event in others)


def test_a_long_event_in_wind_keeps_its_name_after_its_opening_has_been_forgotten():
    x = add(background("wind", 14_000, 1), FIRST, 20, KNOWN_DEG, length=5000)
    longest = max(faintwatch.scan(ignoring("wind"), x), key=lambda each: each.stop_sample - each.start_sample)
    assert longest.stop_sample - longest.start_sample > 4000
    assert longest.signature == "gate"


@pytest.mark.parametrize("kind", ["wind", "moving"])
def test_names_do_not_depend_on_the_blocks(kind):
    x = alternating(kind, 3)[:16_000]
    whole, pieces = (
        [(event.start_sample, event.signature) for event in ended(run(ignoring(kind), x, [block]))]
        for block in (len(x), 97)
    )
    assert whole == pieces
    assert {name for _, name in whole} == {"gate", None}


def test_a_known_kind_that_only_a_beam_hears_during_another_event_is_named():
    site = plane_waves.MICROPHONES
    example = site.recording(2000, (1000, 10, 80), seed=5)
    model = faintwatch.learn(plane_waves.trained(site), example, [(995, 1045)], "gate", ignore=True)
    x = site.recording(12_000, (6000, 0, 200, 3000), (7500, -4, 80, 200))
    long, short = faintwatch.scan(model, x)
    assert (long.signature, long.ignored) == (None, False)
    assert abs(short.start_sample - 7500) < WINDOW
    assert (short.signature, short.ignored) == ("gate", True)


def test_nor_do_the_names_that_a_beam_gives_depend_on_the_blocks():
    site = plane_waves.ANTENNAS

    def windy(n_samples, seed):
        x = site.background(n_samples, seed)
        gusts = 10 ** (6 * wander(np.random.default_rng(seed), x.shape, 500) / 20)
        return x + 0.5 * gusts * site.noise(np.random.default_rng(seed), *x.shape)

    example = site.recording(3000, (1500, 22, 80), seed=5)
    model, x = faintwatch.learn(site.train(windy(40_000, 0)), example, [(1495, 1545)], "a"), windy(24_000, 1)
    for at in range(3000, 23_000, 700):
        site.add(x, at, -7, 80, 120)
    whole, pieces = (
        [(each.start_sample, each.signature) for each in run(model, x, sizes) if hasattr(each, "state")]
        for sizes in (None, [97, 13])
    )
    assert whole == pieces
    assert "a" in dict(whole).values()
