"""A least excess only filters events. The preview of a sensitivity counts on that."""

import pytest

import faintwatch


@pytest.fixture(scope="module")
def infrasound(data):
    """It has positions and gusts, so both searches run, and either may hold an event back."""
    recording = faintwatch.read(data / "infrasound")
    result = faintwatch.analyse(recording, band_hz=(1, 5))
    return result.model, recording.samples, result.events


def measured(events):
    return [(event.start_sample, event.stop_sample, event.excess_db, event.azimuth_deg) for event in events]


@pytest.mark.parametrize("least_db", [5, 15])
def test_it_keeps_just_the_events_that_are_strong_enough(infrasound, least_db):
    model, x, events = infrasound
    strong = [event for event in events if event.excess_db >= least_db]
    assert 0 < len(strong) < len(events)
    assert measured(faintwatch.scan(model, x, min_excess_db=least_db)) == measured(strong)
