"""The cancelled version of an event, against the event that was planted."""

import numpy as np
import pytest
from scipy import signal

import faintwatch
from faintwatch.detection import cancel
from tests.support.scenes import RATE_HZ, array, model, recording

START, STOP = SPAN = 2000, 2400
_TIME = np.arange(STOP - START)
SOURCES = {
    "noise": np.random.default_rng(1).standard_normal(len(_TIME)),
    "bell": np.sin(0.7 * _TIME) * np.exp(-_TIME / 130),
    "chirp": signal.chirp(_TIME, 0.1, len(_TIME), 0.2),
}


def power_db(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2))


def planted(source, level_db, is_complex=False):
    """The background, and an event so far over it."""
    background = recording(4000, (), is_complex)
    path = array(0, is_complex).burst_path().coefficients[:, :, 0]
    event = np.zeros_like(background)
    heard = signal.fftconvolve(SOURCES[source][:, np.newaxis], path, axes=0)
    event[START : START + len(heard)] = heard
    return background, event * 10 ** ((level_db + power_db(background) - power_db(event[START:STOP])) / 20)


def fidelity_db(estimate, event):
    """The event's power over the error's, with no gain fitted."""
    return power_db(event[START:STOP]) - power_db((estimate - event)[START:STOP])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("level_db", "least_db"), [(-10, 5), (0, 10), (20, 17)])
def test_it_is_the_event_as_the_sensors_heard_it(is_complex, source, level_db, least_db):
    background, event = planted(source, level_db, is_complex)
    x = background + event + 50
    fidelity = fidelity_db(cancel(model(is_complex), x, SPAN), event)
    # The notch at DC, a 65th of the band, costs a loud white event most of its error.
    assert fidelity > least_db
    # A projection loses the half of the event that shares the interferers' directions.
    assert fidelity > fidelity_db(cancel(model(is_complex), x), event) + 2


def test_a_bell_far_under_the_interference_sounds_like_a_bell():
    background, event = planted("bell", -20)

    def share_at_its_pitch(x):
        cycles, power = signal.periodogram(x[START:STOP], axis=0)
        return power[np.abs(cycles - 0.7 / (2 * np.pi)) < 0.015].sum() / power.sum()

    assert share_at_its_pitch(cancel(model(False), background + event, SPAN)) > 0.85
    assert share_at_its_pitch(cancel(model(False), background + event)) < 0.65


def test_it_makes_little_of_an_event_that_is_not_there():
    x = recording(20_000, (), False)
    rises_db = []
    for start in range(1000, 19_000, 1000):
        left = cancel(model(False), x, (start, start + 400))
        rises_db.append(power_db(left[start : start + 400]) - power_db(left[100:-100]))
    # The filter is fitted to the span, so chance raises it a little.
    assert np.mean(rises_db) < 2


@pytest.mark.parametrize("fault", [np.nan, 3.0])
def test_a_dead_channel_is_left_out_and_a_gap_is_silent(fault):
    background, event = planted("chirp", -5)
    x = background + event
    x[:, 2], x[500:600] = fault, np.nan
    estimate = cancel(model(False), x, SPAN)
    assert not estimate[:, 2].any()
    assert not estimate[500:600].any()
    assert fidelity_db(np.delete(estimate, 2, 1), np.delete(event, 2, 1)) > 10


@pytest.mark.parametrize("span", [(0, 1), (100, 103), (-50, 9000), (3990, 9000), (5000, 6000)])
def test_any_span_gives_finite_samples(span):
    estimate = cancel(model(False), recording(4000, (), False), span)
    assert estimate.shape == (4000, 6)
    assert np.isfinite(estimate).all()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_channels_that_are_whitened_alone_each_get_a_filter_of_their_own(unit):
    noise = np.random.default_rng(0).standard_normal((5000, 300))
    wide = faintwatch.train(unit * noise[:1000], RATE_HZ, [0.04])
    assert wide.recipe.separate
    event = np.zeros((4000, 300))
    event[START:STOP] = 4 * SOURCES["bell"][:, np.newaxis]
    x = noise[1000:] + event
    assert fidelity_db(cancel(wide, unit * x, SPAN) / unit, event) > fidelity_db(x, event) + 5
