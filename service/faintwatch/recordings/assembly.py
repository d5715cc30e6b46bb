"""From the parts of all the inputs to one recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing, pick_channels
from faintwatch.recordings.dating import date_parts
from faintwatch.recordings.drift import follow_record_times, is_seismic
from faintwatch.recordings.parts import Part, Samples, Survey
from faintwatch.recordings.recording import PlacedTrack, Stored
from faintwatch.recordings.request import Request
from faintwatch.recordings.segments import retunes, without_file_starts
from faintwatch.recordings.timeline import lay_out
from faintwatch.recordings.tracks import Track, sort_into_tracks

_SAME_RATE = 1e-4
_DRIFTING_RATE = 2e-3
"""Stations whose rates are this close have one nominal rate, and clocks that run fast or slow."""


def assemble(parts: Sequence[Part], request: Request, found: Survey) -> Stored:
    parts = date_parts(parts, found)
    if request.iq:
        parts = [_as_complex(part) for part in parts]
    tracks = sort_into_tracks(parts, request.side_by_side, found)
    sources = [(index, column) for index, track in enumerate(tracks) for column in range(track.channels)]
    names = [name for track in tracks for name in track.names or ()] or None
    picked = pick(len(sources), names, request, found)
    picked_names = tuple(names[source] for source in picked) if names else None
    places = _places_in_model(picked_names, tracks, request, found)
    if places:
        picked_names = request.model_channels

    # The picks come first, so that channels which are not wanted cannot clash in rate or time.
    picks: dict[int, list[tuple[int, int]]] = {}
    for channel, source in zip(places or range(len(picked)), picked, strict=True):
        if channel is not None:
            picks.setdefault(sources[source][0], []).append((sources[source][1], channel))
    tracks = [tracks[index] for index in picks]
    parts = [part for track in tracks for part in track.parts]
    if len({part.dtype.kind for part in parts}) > 1:
        raise InputError("some of the files hold real samples and some complex ones")
    stated_hz = _common_rate(tracks)
    rate_hz = request.settle_rate(stated_hz, parts[0].path, found)
    segments, anchors = lay_out(follow_record_times(tracks, stated_hz or rate_hz, found), rate_hz, found)
    n_samples = max(each[-1].stop for each in segments if each)
    if request.skip_start:
        segments = [without_file_starts(each, request.skip_start.samples(rate_hz)) for each in segments]
        if not any(segments):
            raise InputError(f"--skip-start {request.skip_start} leaves nothing of any file; give less")
    placed = [
        PlacedTrack(each, [column for column, _ in pairs], [channel for _, channel in pairs])
        for each, pairs in zip(segments, picks.values(), strict=True)
    ]
    channels = len(picked_names or picked)
    if absent := sorted(set(range(channels)) - {channel for each in placed for channel in each.channels}):
        placed.append(PlacedTrack([], range(len(absent)), absent))
    located = {
        channel: track.parts[0].coordinates
        for track, pairs in zip(tracks, picks.values(), strict=True)
        for _, channel in pairs
    }
    coordinates = tuple(filter(None, map(located.get, range(channels))))
    if 0 < len(coordinates) < len(located):
        lacking = [channel for channel, place in sorted(located.items()) if place is None]
        labels = [picked_names[channel] if picked_names else channel + 1 for channel in lacking]
        found.note(f"the input's own positions are not used, as there is none for {listing(labels)}")
    return Stored(
        rate_hz=rate_hz,
        channels=channels,
        dtype=np.result_type(*{part.dtype for part in parts}),
        n_samples=n_samples,
        channel_names=picked_names,
        start_ns=anchors[0][1],
        later_times=tuple(anchors[1:]),
        notes=tuple(found.notes),
        files=tuple(found.files),
        retunes=retunes(segments),
        carrier_hz=next((part.tunings[0][1] for part in parts if part.tunings), None),
        coordinates=coordinates if len(coordinates) == channels else None,
        tracks=placed,
    )


def pick(n_channels: int, names: Sequence[str] | None, request: Request, found: Survey) -> list[int]:
    if request.channels is None:
        return list(range(n_channels))
    return pick_channels(request.channels, n_channels, names, found.note)


def _places_in_model(
    names: Sequence[str] | None, tracks: Sequence[Track], request: Request, found: Survey
) -> list[int | None] | None:
    """Which of the model's channels each one is. None if they are in order, or are not the model's."""
    wanted = request.model_channels
    if not names or not wanted or tuple(names) == wanted:
        return None
    absent = [name for name in wanted if name not in names]
    has_others = len(names) > len(wanted) - len(absent)
    if has_others and request.channels is not None:
        return None
    # Beside a name that the model lacks, an absent one may just have been renamed. Stations never are.
    if absent and has_others and not all(track.parts[0].sensor for track in tracks):
        return None
    if len(wanted) - len(absent) < 2:
        return None
    if absent:
        found.note(f"the input has nothing from {listing(absent)}, so the model goes on without")
    else:
        found.note(f"using the model's channels, in its order: {listing(wanted)}")
    return [wanted.index(name) if name in wanted else None for name in names]


def _common_rate(tracks: Sequence[Track]) -> float | None:
    rates = [(part.rate_hz, part, track) for track in tracks for part in track.parts if part.rate_hz]
    if not rates:
        return None
    drifts = all(is_seismic(part) for track in tracks for part in track.parts)
    first_hz, first, first_track = rates[0]
    for rate_hz, part, track in rates:
        if abs(rate_hz / first_hz - 1) > (_DRIFTING_RATE if drifts else _SAME_RATE):
            in_one_file = f"in {part.path}, {first_track.label}", track.label
            one, other = (first.path, part.path) if first.path != part.path else in_one_file
            raise InputError(
                f"mixed sample rates: {one} is at {first_hz:.10g} Hz and {other} at {rate_hz:.10g} Hz; "
                "resample them, or pick channels of one rate with --channels"
            )
    middle_hz = sorted(rate_hz for rate_hz, _, _ in rates)[len(rates) // 2]
    # The roundest is the nominal one.
    return min({rate[0] for rate in rates}, key=lambda hz: (len(f"{hz:.9g}"), abs(hz - middle_hz)))


@dataclass(frozen=True)
class _Pairs:
    read: Callable[[int, int], Samples]

    def __call__(self, start: int, stop: int) -> Samples:
        values = np.ascontiguousarray(self.read(start, stop))
        return values.view(np.result_type(values.dtype, np.complex64))


def _as_complex(part: Part) -> Part:
    """Each pair of channels as I and Q."""
    if part.dtype.kind == "c":
        return part
    if part.channels % 2:
        raise InputError(
            f"--iq takes channels in pairs, I then Q, and {part.path} has {part.channels}; "
            "give files of 2, 4 or more channels"
        )
    dtype, names = np.result_type(part.dtype, np.complex64), part.names and part.names[::2]
    return replace(part, channels=part.channels // 2, dtype=dtype, read=_Pairs(part.read), names=names)
