"""What happens to all channels at once, and is no event."""

import numpy as np
import pytest

import faintwatch
from tests.support.detection_scenes import fan
from tests.support.scenes import array, assert_onsets, ended, model, notices, recording, run

LATER = 7000


def later(is_complex=False):
    return recording(9000, [(LATER, -12)], is_complex)


@pytest.mark.parametrize("length", [1, 7, 400])
@pytest.mark.parametrize("marker", [-9999, 12345, -(2**31), 9.96921e36])
def test_a_missing_value_marker_is_a_gap(marker, length):
    x = later()
    x[3000 : 3000 + length] = marker
    for sizes in (None, [3, 50]):
        updates = run(model(False), x, sizes)
        assert_onsets(ended(updates), [LATER])
        assert {notice.kind for notice in notices(updates)} == {"gap"}


def test_masked_samples_are_a_gap_whatever_lies_under_the_mask():
    x = np.ma.masked_array(later())
    x[3000:3200] = 1e4 * np.random.default_rng(0).standard_normal((200, 6))
    x[3000:3200] = np.ma.masked
    detector = faintwatch.Detector(model(False))
    assert_onsets(ended(detector.process(x)), [LATER])
    assert detector.health.unsearched["gap"] >= 200


def test_a_click_that_puts_every_channel_on_one_rail_is_still_an_event():
    x = later()
    x[3000:3012] += 500 * np.sin(np.arange(12) * 0.8 + 0.3)[:, None]
    assert_onsets(faintwatch.scan(model(False), x.clip(-20, 20)), [3000, LATER])


@pytest.mark.parametrize("is_complex", [False, True])
def test_joins_where_buffers_were_dropped_are_no_events(is_complex):
    x = np.delete(
        recording(12_000, [(11_000, -12)], is_complex),
        np.add.outer(np.arange(2, 10) * 1000, np.arange(256)),
        axis=0,
    )
    updates = run(model(is_complex), x)
    assert_onsets(ended(updates), [11_000 - 8 * 256])
    assert "as if samples had been dropped" in notices(updates, "gap")[0].message


@pytest.mark.parametrize("length", [1, 3, 10])
def test_a_real_click_is_not_taken_for_a_join(length):
    onsets = range(1000, 9000, 500)
    assert_onsets(faintwatch.scan(model(), recording(9500, [(at, 12, length) for at in onsets])), onsets)


@pytest.mark.parametrize("bank", [False, True])
@pytest.mark.parametrize("length", [200, 2000])
@pytest.mark.parametrize("shape", [np.linspace, np.geomspace])
def test_a_fade_in_is_no_event(shape, length, bank):
    x = later(True)
    x[:length] *= shape(1e-3, 1, length)[:, None]
    assert_onsets(faintwatch.scan(model(bank=bank), x), [LATER])


@pytest.mark.parametrize(
    "order", [[2, 3, 4, 5, 0, 1], [0, 1, 4, 3, 2, 5], [5, 4, 3, 2, 1, 0], [3, 0, 5, 1, 2, 4]]
)
def test_channels_in_another_order_are_recognised(order):
    x = later()[:, order]
    x[5000:, 0] = 0
    detector = faintwatch.Detector(model(False))
    updates = detector.process(x)
    assert_onsets(ended(updates), [LATER])
    assert notices(updates)[0].message.endswith(",".join(map(str, np.argsort(order) + 1)))
    # Channels are still named as they come in.
    assert notices(updates, "sensor")[0].channels == (0,)
    assert detector.health.channels[0] == "stuck"


def test_a_declared_retune_is_no_event_and_is_learned_at_once():
    other, detector = array(1, seed=5), faintwatch.Detector(model())
    other.add_burst(1500, 40, 10)
    other.add_burst(9000, 40, -10)
    updates = detector.process(recording(3000)) + detector.retune() + detector.process(other.read(10_000))
    assert_onsets(ended(updates), [4500, 12_000])
    assert notices(updates, "trained")


@pytest.mark.parametrize("way", [[1, -1, -1, 1], [1, 0.1, 0.1, 0.1], [0.2, 1, 1, 0.2]])
def test_a_source_is_not_blamed_on_the_sensors_that_hear_it_best(way):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40_000, 2)) @ [[3, 0.3, 2, 0.2], [1, -0.2, -2, 0.4]] + 0.1 * rng.standard_normal(
        (40_000, 4)
    )
    trained, onsets = faintwatch.train(x[:20_000], 1000.0, [0.04], taps=16), range(21_000, 39_000, 1000)
    for at in onsets:
        x[at : at + 40] += 3 * rng.standard_normal((40, 1)) * way
    updates = run(trained, x[20_000:])
    assert_onsets(ended(updates), np.array(onsets) - 20_000)
    assert not notices(updates)


def test_gaps_that_add_up_past_64_bits_keep_the_numbering():
    detector, x = faintwatch.Detector(model(False), trace=True), recording(3000, [(2000, 0)], False)
    for _ in range(4):
        before = detector.next_sample
        assert notices(detector.skip(2**62), "gap")[-1].sample == before
        updates = detector.process(x[:500]) + detector.skip(100) + detector.process(x[600:])
        assert_onsets(ended(updates), [before + 2**62 + 2000])


def test_a_chance_dip_at_the_start_hides_no_later_click(data):
    scene = fan(data)
    x, places = scene.background.copy(), range(4000, 76_000, 5120)
    energy = 10**-2.5 * scene.window * np.mean(np.sum(x**2, axis=1))
    for at, click in zip(places, scene.events, strict=False):
        x[at : at + len(click)] += click * np.sqrt(energy / np.sum(click**2))
    starts = np.array([event.start_sample for event in faintwatch.scan(scene.train(), x)])
    assert np.abs(starts[:, None] - 160 - places).min(axis=0).max() < scene.window
