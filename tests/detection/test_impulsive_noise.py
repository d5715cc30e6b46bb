"""Sensor noise with heavy tails is noise, however far its clicks stand out."""

import pytest

import faintwatch
from tests.support.detection_scenes import stream


@pytest.mark.parametrize("seed", [1, 3])
def test_a_low_rate_of_false_alarms_holds_in_every_band(seed):
    read = stream(seed, "impulsive")
    model = faintwatch.train(read(100_000), 250, false_alarms_per_hour=1)
    assert model.thresholds.spread.is_impulsive
    assert len(faintwatch.scan(model, read(900_000))) <= 6
