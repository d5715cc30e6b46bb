"""A worker's handling of one stream, in this process, where faults can be planted."""

import threading

import pytest

import faintwatch
from faintwatch.server.ingest.matching import StreamFormat
from faintwatch.server.workers.messages import SLOT_BYTES, FrameFormat, Plan, Samples
from faintwatch.server.workers.process.runner import Shared, StreamRunner
from faintwatch.settings import StreamSettings
from tests.support.server import PATIENCE_S
from tests.support.traffic import RATE_HZ, onsets_s, scene, scene_model

X = scene(3, [0.5, 2.5])


class Bench:
    def __init__(self, folder):
        self.woken = threading.Semaphore(0)
        self.area = memoryview(bytearray(SLOT_BYTES))
        self.shared = Shared(self.area, self.woken.release)
        plan = Plan(
            0, "a", StreamFormat(4, RATE_HZ, False), StreamSettings(clips=False), scene_model(), "", folder
        )
        self.runner, self.reports = StreamRunner(0, self.shared), []
        self.runner.run([plan])

    def give(self, second):
        """As a round does. The shared area is overwritten as soon as the runner has had its turn."""
        first, content = second * RATE_HZ, X[second * RATE_HZ :][:RATE_HZ].tobytes()
        self.area[: len(content)] = content
        self.runner.run(
            [
                Samples(
                    first, RATE_HZ, FrameFormat("float32", None, 4, None), 0, len(content), [(first, 0)], 0.0
                )
            ]
        )
        self.reports.append(self.runner.take_report(0.0, 1.0))
        self.area[: len(content)] = bytes(len(content))

    def finish(self):
        while self.reports[-1].busy:
            assert self.runner.can_go_on or self.woken.acquire(timeout=PATIENCE_S)
            self.runner.run()
            self.reports.append(self.runner.take_report(0.0, 1.0))

    def total(self, field, start=0):
        return sum((getattr(report, field) for report in self.reports), start)


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    bench.shared.threads.shutdown()
    bench.shared.clips.finish()


def test_a_long_call_runs_elsewhere_and_what_follows_waits_for_it(bench, monkeypatch):
    bench.give(0)
    bench.finish()
    process, release = faintwatch.Detector.process, threading.Event()

    def slow(detector, block):
        assert release.wait(PATIENCE_S)
        return process(detector, block)

    monkeypatch.setattr(
        faintwatch.Detector, "long_call_due", lambda detector, n: detector.next_sample == RATE_HZ
    )
    monkeypatch.setattr(faintwatch.Detector, "process", slow)
    bench.give(1)
    bench.give(2)
    assert (bench.reports[-1].busy, bench.total("samples")) == (True, RATE_HZ)
    release.set()
    bench.finish()
    assert onsets_s(bench.total("events", [])) == pytest.approx([0.5, 2.5], abs=0.02)
    assert bench.total("samples") == len(X)


def test_a_detector_that_fails_costs_one_batch(bench, monkeypatch):
    bench.give(0)
    bench.finish()
    with monkeypatch.context() as patch:
        patch.setattr(faintwatch.Detector, "process", lambda *_: 1 / 0)
        bench.give(1)
    assert bench.reports[-1].failed
    assert "ZeroDivisionError" in bench.reports[-1].notes[0].message
    bench.give(2)
    bench.finish()
    assert (bench.total("samples"), bench.total("lost")) == (2 * RATE_HZ, RATE_HZ)
    assert onsets_s(bench.total("events", [])) == pytest.approx([0.5, 2.5], abs=0.02)
