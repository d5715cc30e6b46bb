"""The Prometheus metrics (docs/metrics.md), read from the server's own counts at each scrape."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import TypeAlias

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.fitting.queue import FitQueue
from faintwatch.server.ingest.frames import FrameReader
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.streams import status
from faintwatch.server.streams.ledger import BUCKETS_S, Histogram
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.stream import Stream
from faintwatch.server.workers.supervisor import Supervisor

_Histograms: TypeAlias = dict[tuple[str, ...], Histogram]
_Rows: TypeAlias = Iterable[tuple[tuple[str, ...], float]]


class Metrics(Collector):
    """Runs on the HTTP thread, so it copies each collection before it walks through it."""

    def __init__(
        self,
        registry: Registry,
        reader: FrameReader,
        supervisor: Supervisor,
        fits: FitQueue,
        publisher: Publisher,
        clips: ClipStore,
        version: str,
    ) -> None:
        self._registry = registry
        self._reader = reader
        self._supervisor = supervisor
        self._fits = fits
        self._publisher = publisher
        self._clips = clips
        self._version = version
        self.reload_failed = False

    def collect(self) -> Iterator[Metric]:
        streams = list(self._registry.streams.copy().values())
        for name, (text, value) in _BY_STREAM.items():
            values = ((stream, value(stream)) for stream in streams)
            yield _family(name, text, ["stream"], (((s.name,), v) for s, v in values if v is not None))
        for name, (text, label, pairs) in _BY_STREAM_AND_LABEL.items():
            rows = (((stream.name, key), v) for stream in streams for key, v in pairs(stream))
            yield _family(name, text, ["stream", label], rows)
        current = {stream.name: status.state(stream, self._publisher) for stream in streams}
        states = (((name, each), each == state) for name, state in current.items() for each in status.STATES)
        yield _family("stream_state", "1 for the state that the stream is in.", ["stream", "state"], states)
        ledgers = {"": self._registry.unnamed} | {stream.name: stream.ledger for stream in streams}
        refused = (
            ((name, why), n) for name, ledger in ledgers.items() for why, n in dict(ledger.rejected).items()
        )
        yield _family("frames_rejected_total", "Frames refused.", ["stream", "reason"], refused)
        batches: _Histograms = {(stream.name,): stream.ledger.processing for stream in streams}
        yield _histogram("processing_seconds", "Time to process one batch of frames.", ["stream"], batches)
        yield from self._server_wide()

    def _server_wide(self) -> Iterator[Metric]:
        workers, publisher = list(self._supervisor.workers), self._publisher
        latency = "Time from the arrival of a frame to the publication of the alarm that it completes."
        yield _histogram("alarm_latency_seconds", latency, [], {(): publisher.alarm_latency})
        busy = (((str(worker.number),), worker.busy_s) for worker in workers)
        yield _family("worker_busy_seconds_total", "Time spent detecting.", ["worker"], busy)
        yield _family("build_info", "Always 1.", ["version"], [((self._version,), 1)])
        outcomes = (((outcome,), count) for outcome, count in dict(self._fits.outcomes).items())
        yield _family("fits_total", "Attempts to fit a model, by how they ended.", ["outcome"], outcomes)
        pids = [os.getpid(), *(child.pid for worker in workers if (child := worker.child))]
        for name, text, value in (
            ("workers", "Worker processes that are ready.", sum(worker.ready for worker in workers)),
            ("worker_restarts_total", "Worker processes that died or hung.", self._supervisor.restarts),
            ("fits_queued", "Fits that wait or are running.", len(self._fits.waiting + self._fits.running)),
            ("reload_failed", "1 if the last reload of the settings was refused.", self.reload_failed),
            ("degraded", "1 while the journal, clips or models cannot be written.", bool(publisher.problems)),
            ("queue_limit_bytes", "The limit on all queues together.", self._registry.queues.max_bytes),
            ("backpressure_seconds_total", "Time for which senders were made to wait.", self._reader.held_s),
            ("journal_seq", "The seq of the latest event message.", publisher.journal.last_seq),
            ("clips_bytes", "The size of the clips on disk.", self._clips.n_bytes),
            ("clips_skipped_total", "Clips that could not be written.", self._clips.skipped),
            ("resident_memory_bytes", "Memory of the server and its workers.", sum(map(_resident, pids))),
        ):
            yield _family(name, text, [], [((), value)])


def _queue_seconds(stream: Stream) -> float:
    return stream.ledger.queued / stream.format.rate_hz if stream.format else 0.0


def _blind_seconds(stream: Stream) -> float:
    since_ns = status.blind_since_ns(stream)
    return 0.0 if since_ns is None else max(time.time_ns() - since_ns, 1) / 1e9


def _by_window(gauge: str) -> Callable[[Stream], Iterable[tuple[str, float]]]:
    def pairs(stream: Stream) -> Iterable[tuple[str, float]]:
        condition = stream.detection.condition
        labels = (f"{window_s:g}" for window_s in condition.windows_s)
        return dict(zip(labels, getattr(condition, gauge), strict=False)).items()

    return pairs


_BY_STREAM: dict[str, tuple[str, Callable[[Stream], float | None]]] = {
    "frames_total": ("Frames accepted.", lambda s: s.ledger.frames),
    "samples_total": ("Samples per channel, counted once processed.", lambda s: s.ledger.taken),
    "samples_lost_total": (
        "Samples per channel that never came, or were dropped.",
        lambda s: s.ledger.lost,
    ),
    "blind_seconds": ("For how long an event would have gone unnoticed; 0 while watching.", _blind_seconds),
    "stream_ended": ("1 if the sender has said that it is finished.", lambda s: s.reception.has_ended),
    "events_total": ("Events that raised an alarm.", lambda s: s.ledger.events),
    "events_ignored_total": (
        "Events that ended without an alarm, as ignored.",
        lambda s: s.ledger.events_ignored,
    ),
    "last_frame_timestamp_seconds": (
        "When the last frame came.",
        lambda s: (s.reception.last_frame_ns or 0) / 1e9,
    ),
    "background_level_db": (
        "The statistic's background against training.",
        lambda s: s.detection.condition.level_db,
    ),
    "model_age_seconds": (
        "Time since the model was trained or refreshed.",
        lambda s: time.time() - kept.made_s if (kept := s.detection.kept) else None,
    ),
    "training_progress_ratio": (
        "The share of the training span gathered.",
        lambda s: training.progress if (training := s.training) else None,
    ),
    "queue_bytes": ("Memory held by frames that wait.", lambda s: s.queued_bytes),
    "queue_seconds": ("Data that has come and is not yet processed.", _queue_seconds),
    "realtime_load_ratio": ("Seconds of work per second of data.", lambda s: s.ledger.load),
}
_BY_STREAM_AND_LABEL: dict[str, tuple[str, str, Callable[[Stream], Iterable[tuple[str, float]]]]] = {
    "samples_unsearched_total": (
        "Samples per channel that arrived and were not searched.",
        "cause",
        lambda s: dict(s.ledger.unsearched).items(),
    ),
    "statistic": ("The latest score, in standard deviations.", "window", _by_window("statistic")),
    "statistic_peak": ("The highest score of the last minute.", "window", _by_window("peak")),
    "threshold": ("The score above which an event starts.", "window", _by_window("threshold")),
    "channel_healthy": (
        "1 for a channel in use, 0 for one left out.",
        "channel",
        lambda s: ((str(i), health == "ok") for i, health in enumerate(s.detection.condition.channels, 1)),
    ),
}


def _family(name: str, text: str, labels: list[str], rows: _Rows) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"faintwatch_{name}", text, labels=labels)
    for values, number in rows:
        family.add_metric(values, number)
    return family


def _histogram(name: str, text: str, labels: list[str], rows: _Histograms) -> Metric:
    family = HistogramMetricFamily(f"faintwatch_{name}", text, labels=labels)
    bounds = [*map(str, BUCKETS_S), "+Inf"]
    for values, histogram in rows.items():
        family.add_metric(
            values, list(zip(bounds, accumulate(histogram.counts), strict=True)), histogram.total_s
        )
    return family


def _resident(pid: int) -> float:
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0
