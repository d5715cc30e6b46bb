"""A stream as operators see it: its state, whether it is blind, and its counts."""

import math
import time

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.streams.life import WITH_MODEL, Phase
from faintwatch.server.streams.stream import Stream
from faintwatch_client.wire import Message

STATES = ("training", "watching", "alarm", "degraded", "silent")

_LEAST_STALL_S = 5.0


def blind_cause(stream: Stream) -> str | None:
    """Why an event would go unnoticed now, if it would. A stream that has ended is not blind."""
    reception, detection = stream.reception, stream.detection
    if reception.has_ended and not stream.has_work:
        return None
    if reception.is_refused:
        return "refused"
    if reception.is_silent or stream.phase is Phase.RETIRED:
        return "silent"
    if stream.phase not in WITH_MODEL:
        return "training"
    if detection.stalled_s > _LEAST_STALL_S:
        return "stalled"
    if reception.is_empty and not reception.has_ended:
        return "empty"
    return detection.coverage.failing


def blind_since_ns(stream: Stream) -> int | None:
    return stream.detection.coverage.good_until_ns if blind_cause(stream) else None


def state(stream: Stream, publisher: Publisher) -> str:
    detection, cause = stream.detection, blind_cause(stream)
    if publisher.in_alarm(stream.name):
        return "alarm"
    if stream.reception.is_refused:
        return "degraded"
    if stream.reception.is_silent or stream.phase in (Phase.IDLE, Phase.RETIRED):
        return "silent"
    if detection.lost_lately or cause not in (None, "training"):
        return "degraded"
    if stream.training is not None or detection.condition.relearning:
        return "training"
    has_faults = publisher.problems or any(health != "ok" for health in detection.condition.channels)
    return "degraded" if has_faults or detection.coverage.failing else "watching"


def status(stream: Stream, publisher: Publisher) -> Message:
    """The fields of docs/protocol.md."""
    ledger, reception, training, kept = (
        stream.ledger,
        stream.reception,
        stream.training,
        stream.detection.kept,
    )
    condition, selection = stream.detection.condition, stream.detection.selection
    watched = selection.format if selection else training.selection.format if training else None
    channels = (kept and condition.channels) or ("ok",) * (watched.channels if watched else 0)
    positions = kept.model.positions_m if kept else None
    return {
        "state": state(stream, publisher),
        "time_ns": time.time_ns(),
        "blind_since_ns": blind_since_ns(stream),
        "blind_cause": blind_cause(stream),
        "progress": training and training.progress,
        "ended": reception.has_ended,
        "channels": channels,
        "channel_names": watched and watched.names,
        "rate_hz": stream.format and stream.format.rate_hz,
        "is_complex": stream.format and stream.format.is_complex,
        "frames": ledger.frames,
        "samples": ledger.taken,
        "samples_searched": ledger.searched,
        "samples_unsearched": {cause: count for cause, count in ledger.unsearched.items() if count},
        "samples_undecided": ledger.undecided,
        "samples_lost": min(ledger.lost, 2**63 - 1),
        "frames_rejected": ledger.rejected.total(),
        "refusal": reception.refusal,
        "events": ledger.events,
        "events_ignored": ledger.events_ignored,
        "next_sample": reception.ordering.next_sample,
        "queued_samples": ledger.queued,
        "level_db": condition.level_db if math.isfinite(condition.level_db or 0) else None,
        "tracking": condition.tracking,
        "load": ledger.load,
        "model": kept and kept.model.id,
        "windows_s": tuple(map(float, kept.model.windows_s)) if kept else (),
        "last_frame_ns": reception.last_frame_ns,
        "positions_m": None if positions is None else positions.tolist(),
        "signatures": [{"name": each.name, "ignore": each.ignore} for each in kept.model.signatures]
        if kept
        else [],
        "ignore_from": () if positions is None else stream.settings.ignore_from,
    } | sensitivity(stream)


def sensitivity(stream: Stream) -> Message:
    kept, settings = stream.detection.kept, stream.settings
    is_known = settings.model is None or "false_alarms_per_hour" in settings.model_fields_set
    return {
        "false_alarms_per_hour": (
            kept.model.false_alarms_per_hour if kept else settings.false_alarms_per_hour if is_known else None
        ),
        "min_excess": settings.min_excess,
        "adjusted": stream.adjusted,
    }
