"""What a process that runs hundreds of detectors relies on."""

import gc
import weakref

import faintwatch
from faintwatch.detection.adaptation import Adaptation
from tests.support.scenes import RATE_HZ, model, recording


def test_a_dropped_detector_gives_its_samples_back_without_a_collection():
    detector = faintwatch.Detector(model())
    detector.process(recording(5000, [(3000, 0)]))
    samples = weakref.ref(detector._pipeline.front.screening.samples)
    gc.disable()
    try:
        del detector
        assert samples() is None
    finally:
        gc.enable()


def test_staggered_reviews_come_at_other_times_and_as_often(monkeypatch):
    x, review, times_s = recording(round(32 * RATE_HZ)), Adaptation._review, {}

    def noted(adaptation, search):
        times_s.setdefault(phase, []).append(round(search.cell * model().layout.cell_samples / RATE_HZ))
        review(adaptation, search)

    monkeypatch.setattr(Adaptation, "_review", noted)
    for phase in (0, 0.3, 0.7):
        detector = faintwatch.Detector(model())
        detector.stagger_reviews(phase)
        assert not detector.process(x)
    assert times_s == {0: [10, 20, 30], 0.3: [13, 23], 0.7: [7, 17, 27]}
