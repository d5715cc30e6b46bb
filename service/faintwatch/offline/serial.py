"""Feeding a recording to one detector."""

from collections.abc import Generator
from dataclasses import dataclass

from faintwatch import Detector
from faintwatch.detection.updates import Event, Notice
from faintwatch.offline.overview import Overview
from faintwatch.offline.tally import Tally
from faintwatch.recordings.recording import Recording


@dataclass(frozen=True)
class Step:
    """What a scan found on its way to a sample."""

    reached: int
    updates: list[Event | Notice]
    tally: Tally
    """So far."""


def scan_from(
    recording: Recording, detector: Detector, overview: Overview | None = None, stop: int | None = None
) -> Generator[Step, None, None]:
    """Scan from the detector's next sample to the end, or pause at `stop`. An overview needs its trace."""

    def step(updates: list[Event | Notice]) -> Step:
        while overview and (trace := detector.take_trace()):
            overview.add(trace)
        return Step(detector.next_sample, updates, Tally.of(detector.health))

    for first, block in recording.blocks(detector.next_sample):
        if first > detector.next_sample:
            yield step(detector.skip(first - detector.next_sample))
        block = block if stop is None else block[: max(0, stop - first)]
        for retune in (sample for sample in recording.retunes if first <= sample < first + len(block)):
            yield step(
                detector.process(block[detector.next_sample - first : retune - first]) + detector.retune()
            )
        yield step(detector.process(block[detector.next_sample - first :]))
        if stop is not None and detector.next_sample >= stop:
            return
    yield step(detector.flush())
