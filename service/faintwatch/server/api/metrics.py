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
from faintwatch.server.ingest.frames import FrameReader
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.streams.counters import BUCKETS_S, Histogram
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.stream import STATES, Stream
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
        publisher: Publisher,
        clips: ClipStore,
        version: str,
    ) -> None:
        self._registry = registry
        self._reader = reader
        self._supervisor = supervisor
        self._publisher = publisher
        self._clips = clips
        self._version = version

    def collect(self) -> Iterator[Metric]:
        streams = self._registry.listed()
        for name, (text, value) in _BY_STREAM.items():
            values = ((stream, value(stream)) for stream in streams)
            yield _family(name, text, ["stream"], (((s.name,), v) for s, v in values if v is not None))
        for name, (text, label, pairs) in _BY_STREAM_AND_LABEL.items():
            rows = (((stream.name, key), v) for stream in streams for key, v in pairs(stream))
            yield _family(name, text, ["stream", label], rows)
        counts = {"": self._registry.unnamed} | {
            name: s.counters for name, s in self._registry.streams.copy().items()
        }
        refused = (
            ((name, why), n)
            for name, counters in counts.items()
            for why, n in counters.rejected.copy().items()
        )
        yield _family("frames_rejected_total", "Frames refused.", ["stream", "reason"], refused)
        batches: _Histograms = {(stream.name,): stream.counters.processing for stream in streams}
        yield _histogram("processing_seconds", "Time to process one batch of frames.", ["stream"], batches)
        yield from self._server_wide()

    def _server_wide(self) -> Iterator[Metric]:
        workers, publisher = list(self._supervisor.workers), self._publisher
        latency = "Time from the arrival of a frame to the publication of the alarm that it completes."
        yield _histogram("alarm_latency_seconds", latency, [], {(): publisher.alarm_latency})
        busy = (((str(worker.number),), worker.busy_s) for worker in workers)
        yield _family("worker_busy_seconds_total", "Time spent detecting.", ["worker"], busy)
        yield _family("build_info", "Always 1.", ["version"], [((self._version,), 1)])
        pids = [os.getpid(), *(child.pid for worker in workers if (child := worker.child))]
        for name, text, value in (
            ("workers", "Worker processes that are ready.", sum(worker.ready for worker in workers)),
            ("worker_restarts_total", "Worker processes that died or hung.", self._supervisor.restarts),
            ("degraded", "1 while the journal, clips or models cannot be written.", bool(publisher.problems)),
            ("queue_limit_bytes", "The limit on all queues together.", self._registry.max_queue_bytes),
            ("backpressure_seconds_total", "Time for which senders were made to wait.", self._reader.held_s),
            ("journal_seq", "The seq of the latest event message.", publisher.journal.last_seq),
            ("clips_bytes", "The size of the clips on disk.", self._clips.n_bytes),
            ("clips_skipped_total", "Clips that could not be written.", self._clips.skipped),
            ("resident_memory_bytes", "Memory of the server and its workers.", sum(map(_resident, pids))),
        ):
            yield _family(name, text, [], [((), value)])


def _queue_seconds(stream: Stream) -> float:
    plan = stream.plan
    return (stream.backlog.n_samples + stream.in_flight) / plan.format.rate_hz if plan else 0.0


def _by_window(gauge: str) -> Callable[[Stream], Iterable[tuple[str, float]]]:
    def pairs(stream: Stream) -> Iterable[tuple[str, float]]:
        condition = stream.condition
        labels = (f"{window_s:g}" for window_s in condition.windows_s)
        return dict(zip(labels, getattr(condition, gauge), strict=False)).items()

    return pairs


def _states(stream: Stream) -> Iterable[tuple[str, float]]:
    current = stream.state
    return ((state, state == current) for state in STATES)


_BY_STREAM: dict[str, tuple[str, Callable[[Stream], float | None]]] = {
    "frames_total": ("Frames accepted.", lambda s: s.counters.frames),
    "samples_total": ("Samples per channel, counted once processed.", lambda s: s.counters.samples),
    "samples_lost_total": (
        "Samples per channel that never came, or were dropped.",
        lambda s: s.counters.samples_lost,
    ),
    "events_total": ("Events, counted as they start.", lambda s: s.counters.events),
    "last_frame_timestamp_seconds": ("When the last frame came.", lambda s: (s.last_frame_ns or 0) / 1e9),
    "background_level_db": ("The statistic's background against training.", lambda s: s.condition.level_db),
    "model_age_seconds": (
        "Time since the model was trained or refreshed.",
        lambda s: time.time() - c.model_time_s if (c := s.condition).model else None,
    ),
    "training_progress_ratio": ("The share of the training span gathered.", lambda s: s.condition.progress),
    "queue_bytes": ("Memory held by frames that wait.", lambda s: s.queued_bytes),
    "queue_seconds": ("Data that has come and is not yet processed.", _queue_seconds),
    "realtime_load_ratio": ("Seconds of work per second of data.", lambda s: s.counters.load),
}
_BY_STREAM_AND_LABEL: dict[str, tuple[str, str, Callable[[Stream], Iterable[tuple[str, float]]]]] = {
    "stream_state": ("1 for the state that the stream is in.", "state", _states),
    "statistic": ("The latest score, in standard deviations.", "window", _by_window("statistic")),
    "statistic_peak": ("The highest score of the last minute.", "window", _by_window("peak")),
    "threshold": ("The score above which an event starts.", "window", _by_window("threshold")),
    "channel_healthy": (
        "1 for a channel in use, 0 for one left out.",
        "channel",
        lambda s: ((str(i), health == "ok") for i, health in enumerate(s.condition.channels, 1)),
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
