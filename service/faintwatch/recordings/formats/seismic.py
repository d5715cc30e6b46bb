"""ObsPy's traces: from a `Stream`, or from a file in any format that ObsPy knows, if it is installed."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.libraries import blaming, import_extra
from faintwatch.recordings.formats.mseed import with_markers_missing
from faintwatch.recordings.formats.raw import spool
from faintwatch.recordings.formats.sac import coordinates_of
from faintwatch.recordings.parts import Count, Part, Samples, Start, Survey

_MARKS = {
    "GSE2": rb"(?:^|\n)WID2 \d{4}/",
    "GSE1": rb"^(?:XW01|WID1 )",
    "SLIST": rb"^TIMESERIES [^\n]* SLIST",
    "TSPAIR": rb"^TIMESERIES [^\n]* TSPAIR",
    "SH_ASC": rb"^DELTA: ",
    "KNET": rb"^Origin Time {2}",
    "SACXY": rb"^(?:[ \d.eE+-]{75}\r?\n){14}[ \d-]{50}\r?\n",
    "SEG2": rb"^(?:\x55\x3a\x01\x00|\x3a\x55\x00\x01)",
}
_SUFFIXES = (
    ".sgy",
    ".segy",
    ".su",
    ".seg2",
    ".sg2",
    ".gcf",
    ".gse",
    ".evt",
    ".ah",
    ".qhd",
    ".wfdisc",
    ".rt130",
)
# A pickle runs code when it is read, and the others are read here without ObsPy.
_NEVER = ("PICKLE", "MSEED", "SAC", "WAV")
_HIGHEST_LAND_KM = 9


def is_likely(path: Path, head: bytes) -> bool:
    """By a mark or a suffix alone. Several of these formats are text, and must not pass for tables."""
    return path.suffix.lower() in _SUFFIXES or any(re.search(mark, head) for mark in _MARKS.values())


def format_of(path: Path) -> str | None:
    """The name of ObsPy's reader for this file. None if it has none, or is not installed."""
    try:
        import_extra("obspy", "obspy", str(path))
    except InputError:
        return None
    plugins = entry_points()
    preferred = [*_MARKS, "SEGY", "SU"]
    names = sorted(plugins.select(group="obspy.plugin.waveform").names - {*_NEVER})
    for name in sorted(names, key=lambda name: name not in preferred):
        try:
            with blaming(path, name):
                if plugins.select(group=f"obspy.plugin.waveform.{name}")["isFormat"].load()(str(path)):
                    return name
        except InputError:
            continue
    return None


def survey(path: Path, found: Survey) -> list[Part]:
    import_extra("obspy", "obspy", f"{path}, a seismic file,")
    if (name := format_of(path)) is None:
        raise InputError(f"{path} looks like a seismic file, but ObsPy cannot read it; is it truncated?")
    with blaming(path, f"a {name} file"):
        # The plugin is called itself, since `obspy.read` takes a name as a pattern or an address.
        traces = entry_points(group=f"obspy.plugin.waveform.{name}")["readFormat"].load()(str(path))
    for trace in traces:
        if trace.stats.npts > len(trace.data):
            found.truncated(
                path, f"its header promises {trace.stats.npts} samples, and {len(trace.data)} are there"
            )
    return [
        replace(part, read=spool([part.read(0, part.n_samples)], 1, part.dtype)[0])
        for part in parts_of(traces, path, found)
    ]


@dataclass(frozen=True)
class _Samples:
    values: Samples

    def __call__(self, start: int, stop: int) -> Samples:
        return with_markers_missing(self.values[start:stop])[:, None]


def parts_of(traces: Iterable[Any], path: Path, found: Survey) -> list[Part]:
    """A part for each stretch that is not masked. Traces with no codes are channels in their order."""
    traces = [trace for trace in traces if len(trace.data) and trace.data.dtype.kind in "iuf"]
    # ObsPy starts a trace that has no time in 1970.
    is_undated = any(trace.stats.starttime.ns == 0 for trace in traces)
    seen: Counter[int] = Counter()
    parts = []
    for trace, coordinates in zip(traces, _coordinates(traces, path, found), strict=True):
        stats, name = trace.stats, trace.id
        if not 1e-9 < stats.sampling_rate < 1e12:
            raise InputError(f"{path}: {name} has a sample rate of {stats.sampling_rate:g} Hz")
        start_ns = stats.starttime.ns
        if not name.strip("."):
            seen[start_ns] += 1
            name = f"ch{seen[start_ns]}"
        values = np.ma.asanyarray(trace.data)
        for stretch in np.ma.clump_unmasked(values):  # type: ignore[no-untyped-call]
            time_ns = start_ns + round(stretch.start * 1e9 / stats.sampling_rate)
            read, n_samples = _Samples(values.data[stretch]), int(stretch.stop - stretch.start)
            part = Part(path, n_samples, 1, np.dtype(np.float64), read, stats.sampling_rate, (name,), name)
            part = replace(part, coordinates=coordinates)
            if is_undated:
                parts.append(replace(part, count=Count(time_ns * stats.sampling_rate / 1e9)))
            else:
                parts.append(replace(part, start=Start(time_ns)))
    return parts


def _coordinates(traces: list[Any], path: Path, found: Survey) -> list[tuple[float, float, float] | None]:
    """Each trace's latitude, longitude and elevation: from `stats.coordinates`, or else its SAC headers."""
    places, doubtful_heights = [], set()
    for trace in traces:
        given, sac = (trace.stats.get(key) or {} for key in ("coordinates", "sac"))
        place = _place(given, "latitude", "longitude", "elevation")
        if place is None and given:
            found.note(
                f"{path} has stats.coordinates with no valid latitude and longitude, which are not used; "
                "for x and y, give positions_m"
            )
        # An Inventory's coordinates have a depth too, and are known to be in metres.
        if place is not None and "local_depth" not in given:
            doubtful_heights.add(place[2])
        places.append(place or _place(sac, "stla", "stlo", "stel"))
    # ObsPy's array_processing wants kilometres. To take those for metres only flattens the array, whereas
    # the opposite mistake would stand it on end.
    if len(doubtful_heights) > 1 and max(map(abs, doubtful_heights)) < _HIGHEST_LAND_KM:
        found.note(
            "the elevations in stats.coordinates are taken as metres; if they are km, multiply by 1000"
        )
    return places


def _place(header: Any, *keys: str) -> tuple[float, float, float] | None:
    try:
        return coordinates_of(*(math.nan if header.get(key) is None else float(header[key]) for key in keys))
    except (AttributeError, TypeError, ValueError):
        return None
