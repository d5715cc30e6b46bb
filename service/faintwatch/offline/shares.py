"""Cutting a scan into shares that run apart, and joining their results.

Each share's detector starts early enough to be warm at its seam. It runs past the next seam to a moment
when no event is open, however far that is, and hands over there to the share that holds that moment.
So every event is seen whole by one detector, and reported by that one alone.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from faintwatch import Detector, Model
from faintwatch.detection.updates import Event, Notice
from faintwatch.offline.overview import Overview
from faintwatch.offline.serial import Step, scan_from
from faintwatch.offline.tally import Tally
from faintwatch.recordings.recording import Stored

_SHARE_VALUES = 1 << 26
"""A few seconds of work: little is lost with a worker, and the scheduler's cost does not show."""
_SHARES_PER_THREAD = 4
_LEAST_LEAD_INS = 4


@dataclass(frozen=True)
class Job:
    recording: Stored
    model: Model
    options: Mapping[str, Any]
    with_overview: bool

    def detector(self, first_sample: int) -> Detector:
        return Detector(self.model, first_sample=first_sample, trace=self.with_overview, **self.options)


@dataclass(frozen=True)
class Share:
    updates: list[Event | Notice]
    """Notices and ended events, from the lead-in on."""
    stop_sample: int
    overview: Overview | None
    tally: Tally
    """Between its own two seams."""

    def is_in_event(self, sample: int) -> bool:
        return _idle_from(sample, self.updates) != sample


def seams(job: Job, threads: int) -> list[int]:
    """The first sample of each share, and the end."""
    recording = job.recording
    spans = recording.spans(0, recording.n_samples, least_tracks=1)
    present = sum(stop - start for start, stop in spans)
    length = min(_SHARE_VALUES // recording.channels, present // (_SHARES_PER_THREAD * threads))
    length = max(length, _LEAST_LEAD_INS * 2 * job.detector(0).memory_samples)
    cuts: list[int] = []
    counted = 0
    for start, stop in spans:  # Gaps take no work, so they do not count towards a share's length.
        cuts += range(start + -counted % length, stop, length)
        counted += stop - start
    return [0, *cuts[1:], recording.n_samples]


def _warm_up(job: Job, seam: int) -> tuple[Detector, list[Step]]:
    """A detector that has run up to the seam, and is able to detect there."""
    probe = job.detector(0)
    lead_in = 2 * probe.memory_samples
    while True:
        detector = job.detector(max(0, seam - lead_in) // probe.grid_samples * probe.grid_samples)
        steps = list(scan_from(job.recording, detector, stop=seam)) if seam else []
        # Where the background is no longer the model's, it must have time to learn the new one.
        if not detector.health.relearning or lead_in >= seam:
            return detector, steps
        lead_in *= 4


def scan_share(job: Job, start: int, stop: int) -> Share:
    """Scan `start` to `stop`, and on for as long as an event is open there."""
    overview = Overview(job.recording.n_samples) if job.with_overview else None
    detector, lead_in = _warm_up(job, start)
    memory = detector.memory_samples
    latest: dict[object, Event | Notice] = {}
    stop_sample = job.recording.n_samples
    before, own = (
        Tally.of(detector.health),
        list(scan_from(job.recording, detector, overview, stop)) if stop < stop_sample else [],
    )
    tally = Tally.of(detector.health)
    for step in chain(lead_in, own, scan_from(job.recording, detector, overview)):
        tally = tally if own else step.tally
        for update in step.updates:
            key = update.id if isinstance(update, Event) else len(latest)
            latest.pop(key, None)
            latest[key] = update
        # An event is announced within `memory` of its start, so what lies before that is settled.
        idle = _idle_from(stop, list(latest.values())) if step.reached > stop + memory else None
        if idle is not None and idle + memory < step.reached:
            stop_sample = idle
            break
    return Share(list(latest.values()), stop_sample, overview, Tally(tally - before))


def _idle_from(sample: int, updates: Sequence[Event | Notice]) -> int | None:
    """The first sample from this one on that is in no event. None while that event is open."""
    for event in updates:
        if isinstance(event, Event) and event.start_sample < sample:
            if event.stop_sample is None:
                return None
            sample = max(sample, event.stop_sample)
    return sample


def join(
    cuts: Sequence[int], fetch: Callable[[int, int], Share], overview: Overview | None
) -> Iterator[Step]:
    """The steps of one scan. `fetch(i, j)` gives the share from seam i to seam j."""
    reached = first = 0
    share, tally = fetch(0, 1), Tally()
    while True:
        following = bisect_right(cuts, share.stop_sample) - 1
        successor = fetch(following, following + 1) if share.stop_sample < cuts[-1] else None
        if successor and successor.is_in_event(share.stop_sample):
            # The two disagree about the seam. The one that has seen more carries on across it.
            share = fetch(first, following + 1)
            continue
        if overview and share.overview:
            overview.merge(share.overview, reached, share.stop_sample)
        stop = share.stop_sample if successor else None
        tally = Tally(tally + share.tally)
        yield Step(
            share.stop_sample,
            [update for update in share.updates if _is_within(update, reached, stop)],
            tally,
        )
        if successor is None:
            return
        reached, first, share = share.stop_sample, following, successor


def _is_within(update: Event | Notice, start: int, stop: int | None) -> bool:
    sample = update.sample if isinstance(update, Notice) else update.start_sample
    return start <= sample and (stop is None or sample < stop)
