import numpy as np
import pytest

from faintwatch_client.timestamps import Timestamps

RATE_HZ, BLOCK = 1000, 100
EPOCH_NS = 1_767_268_800 * 10**9


def errors_s(taken_s, sent_s, returned_s=None):
    """For blocks whose last sample is taken, handed over and queued at these times: each stamp's error."""
    timestamps, errors = Timestamps(RATE_HZ), []
    for index, (taken, sent) in enumerate(zip(taken_s, sent_s, strict=True)):
        stamp_ns = timestamps.stamp(index * BLOCK, BLOCK, EPOCH_NS + round(sent * 1e9))
        timestamps.returned(EPOCH_NS + round((sent if returned_s is None else returned_s[index]) * 1e9))
        errors.append((stamp_ns - EPOCH_NS) / 1e9 - (taken - BLOCK / RATE_HZ))
    return np.array(errors)


@pytest.mark.parametrize("drift", [0, 2e-4, -2e-4])
def test_jitter_is_smoothed_and_drift_does_not_add_up(drift):
    taken = np.arange(36_000) * 0.1 * (1 + drift)
    jitter = np.random.default_rng(0).uniform(0, 0.04, len(taken))
    # An hour's drift is 0.7 s. A window of 10 s lets 2 ms of it through, beside its promptest block's delay.
    assert np.abs(errors_s(taken, taken + jitter)[300:]).max() < 0.01


def test_waiting_for_the_server_misdates_nothing():
    taken = np.arange(600) * 0.1
    sent = np.where((taken > 10.05) & (taken < 40), 40, taken)
    returned = sent.copy()
    returned[100] = 40
    assert np.abs(errors_s(taken, sent, returned)).max() < 1e-6


def test_a_pause_that_the_sample_numbers_hide_is_followed():
    taken = np.arange(300) * 0.1 + 50 * (np.arange(300) // 100)
    assert np.abs(errors_s(taken, taken)).max() < 1e-6


def test_a_recording_keeps_to_its_sample_clock():
    taken = np.arange(300) * 0.1
    assert np.abs(errors_s(taken, taken / 100)).max() < 1e-6


def test_live_blocks_after_a_backlog_are_dated_rightly():
    taken = np.arange(300) * 0.1
    assert np.abs(errors_s(taken, np.maximum(taken, 20))[201:]).max() < 1e-6
