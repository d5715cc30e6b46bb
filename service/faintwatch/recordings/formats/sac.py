"""Binary SAC, in either byte order: one channel to a file."""

import math
import struct
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import Encoding, Rows, read_bytes
from faintwatch.recordings.parts import Count, Part, Start, Survey
from faintwatch.recordings.utc import to_ns

_HEADER_BYTES, _STATION_OFFSET = 632, 124
_UNDEFINED = -12345
_TIME_SERIES = 1
_NAME_OFFSETS = (608, 440, 464, 600)
"""Network, station, location and channel."""


def byte_order(head: bytes) -> str | None:
    """SAC has no magic number, so it is known by its header version. None if this is not SAC."""
    if len(head) < 308:
        return None
    return next((order for order in "<>" if struct.unpack_from(f"{order}i", head, 304)[0] in (6, 7)), None)


def survey(path: Path, found: Survey) -> list[Part]:
    present = (path.stat().st_size - _HEADER_BYTES) // 4
    if present < 0:
        raise InputError(f"{path} is truncated: it ends inside its SAC header")
    head = read_bytes(path, 0, _HEADER_BYTES)
    order = byte_order(head) or "<"
    period_s, *_, begin_s = struct.unpack_from(f"{order}6f", head)
    *reference, version, _, _, n_samples = struct.unpack_from(f"{order}10i", head, 280)
    (kind,) = struct.unpack_from(f"{order}i", head, 340)
    (even,) = struct.unpack_from(f"{order}i", head, 420)
    if kind not in (_TIME_SERIES, _UNDEFINED) or even == 0:
        raise InputError(f"{path} is a SAC file, but not an evenly sampled time series")
    if not (0 < period_s < math.inf and abs(begin_s) < 1e10 and n_samples >= 0):
        raise InputError(f"{path} has a damaged SAC header: DELTA {period_s}, B {begin_s}, NPTS {n_samples}")
    if n_samples > present:
        found.truncated(path, f"its header promises {n_samples} samples, and {present} are there")
        n_samples = present
    elif version == 7 and present >= n_samples + 4:  # A footer repeats DELTA and B in double precision.
        (begin_s,) = struct.unpack(f"{order}d", read_bytes(path, _HEADER_BYTES + 4 * n_samples + 8, 8))

    codes = [head[at : at + 8].split(b"\0")[0].decode("latin-1").strip() for at in _NAME_OFFSETS]
    codes = ["" if code == str(_UNDEFINED) else code for code in codes]
    name = ".".join(codes) if codes[1] else None
    encoding = Encoding(1, "f", 4, byte_order=order)
    rows = Rows(path, _HEADER_BYTES, encoding)
    begin_s = 0.0 if begin_s == _UNDEFINED else begin_s
    start, rate_hz = _start(reference, begin_s), _rate_hz(period_s)
    count = None if start else Count(begin_s * rate_hz)
    names = (name,) if name else None
    part = Part(path, n_samples, 1, encoding.dtype, rows, rate_hz, names, name, start, count=count)
    return [
        replace(part, coordinates=coordinates_of(*struct.unpack_from(f"{order}3f", head, _STATION_OFFSET)))
    ]


def coordinates_of(latitude: float, longitude: float, elevation: float) -> tuple[float, float, float] | None:
    """From the headers STLA, STLO and STEL. None if they are not set."""
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return None
    return latitude, longitude, elevation if abs(elevation) < abs(_UNDEFINED) else 0.0


def _rate_hz(period_s: float) -> float:
    """The roundest rate that gives this single-precision period: 100 Hz, not 100.000002."""
    for digits in range(1, 8):
        for rate_hz in (float(f"{1 / period_s:.{digits}g}"), 1 / float(f"{period_s:.{digits}g}")):
            if math.isclose(rate_hz * period_s, 1, rel_tol=float(np.finfo(np.float32).eps)):
                return rate_hz
    return 1 / period_s


def _start(reference: list[int], begin_s: float) -> Start | None:
    year, day, hour, minute, second, millisecond = reference
    begin_ns = round(begin_s * 1e6) * 1000
    if _UNDEFINED in reference or not 1800 < year < 2200 or max(map(abs, reference)) > 10000:
        return None
    since_new_year = timedelta(day - 1, second, milliseconds=millisecond, minutes=minute, hours=hour)
    return Start(to_ns(datetime(year, 1, 1) + since_new_year) + begin_ns)
