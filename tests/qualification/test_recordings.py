"""`scan` on real arrays, with no tuning. The onsets were model-labelled from envelopes, unless published."""

import numpy as np
import pytest

from tests.benchmarks.bench_published import compare
from tests.support.commands import run


@pytest.mark.parametrize(
    ("name", "span", "clicks_s"),
    [
        ("valve_normal", "0:2.4", (2.586, 3.674, 4.766, 5.858)),
        ("valve_abnormal", "0:2.1", (2.250, 3.338, 4.434, 5.524)),
        ("fan_normal", "0:5", ()),
    ],
)
def test_valve_clicks_in_a_factory(data, name, span, clicks_s):
    events = run("scan", data / f"factory/{name}.wav", "--train", span, "--json").events
    starts_s = np.array([event["start_s"] for event in events])
    for click_s in clicks_s:
        assert np.any(np.abs(starts_s - click_s) <= 0.030), starts_s
    assert len(events) <= len(clicks_s) + 1, starts_s


def test_arrivals_at_a_seismic_array(data):
    events = run("scan", data / "yellowknife", "--train", "600:1250", "--band", "0.8:3", "--json").events
    starts_s = np.array([event["start_s"] for event in events])
    for arrival_s, minute in [(188, "02:33"), (1283, "02:51"), (2271, "03:07")]:
        nearest = events[np.abs(starts_s - arrival_s).argmin()]
        assert nearest["start_s"] == pytest.approx(arrival_s, abs=5), starts_s
        assert nearest["time"].startswith(f"2012-08-14T{minute}")
    assert np.sum((starts_s > 1320) & (starts_s < 2250)) <= 2, starts_s


@pytest.mark.parametrize("name", ["hydrophones", "infrasound"])
def test_most_published_detections_are_found(data, name):
    published, found, _, others = compare(data, name)
    assert 3 * found >= 2 * published
    assert others <= 10
