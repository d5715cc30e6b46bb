"""National Instruments' TDMS, through npTDMS, with its scaling applied. A group's channels are the array."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.columns import is_named_as_time
from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.formats.arrays import float_type
from faintwatch.recordings.formats.libraries import blaming, import_extra
from faintwatch.recordings.formats.raw import spool
from faintwatch.recordings.formats.timed import with_elapsed_times
from faintwatch.recordings.parts import Part, Samples, Start, Survey

MAGIC = b"TDSm"
_LEAD_IN_BYTES = 28
_UNFINISHED = 2**64 - 1
_BIG_ENDIAN = 1 << 6


def survey(path: Path, found: Survey) -> list[Part]:
    nptdms = import_extra("nptdms", "tdms", f"{path}, a TDMS file,")
    # Its warnings are about truncation, which is reported here.
    nptdms.log.log_manager.set_level(logging.ERROR)
    _check_segments(path, found)
    with blaming(path, "a TDMS file"), path.open("rb") as stored, nptdms.TdmsFile.open(stored) as file:
        channels = _pick_group(path, file, found)
        clocks = [each for each in channels if each.dtype.kind == "M" or is_named_as_time(each.name)]
        sensors = [each for each in channels if each not in clocks]
        if not sensors:
            raise InputError(f"{path}: the group {channels[0].group_name} holds only times")
        if len({(_rate_hz(each), _start(each)) for each in sensors}) > 1:
            # As separate sensors they can be aligned by time, and picked by --channels if their rates differ.
            return [_part(path, [each], each.name) for each in sensors]
        if len({len(each) for each in sensors}) > 1:
            found.note(f"the channels of {path} differ in length, and are cut to the shortest")
        part = _part(path, sensors, None)
        for clock in (each for each in clocks if len(each) >= part.n_samples):
            return [_with_times(part, clock, found)]
        return [part]


def _check_segments(path: Path, found: Survey) -> None:
    """Each segment says where the next begins, unless its writer was stopped before it could."""
    size, at = path.stat().st_size, 0
    with path.open("rb") as file:
        while at < size:
            file.seek(at)
            lead = file.read(_LEAD_IN_BYTES)
            if len(lead) == _LEAD_IN_BYTES and not lead.startswith(MAGIC):
                raise InputError(f"{path} is damaged: no TDMS segment begins at byte {at}")
            is_big = int.from_bytes(lead[4:8], "little") & _BIG_ENDIAN
            length = int.from_bytes(lead[12:20], "big" if is_big else "little")
            if length == _UNFINISHED:
                found.note(f"{path} has an unfinished last segment, which is read to the end of the file")
                return
            at += _LEAD_IN_BYTES + length
    if at > size:
        found.truncated(path, f"its last segment lacks {at - size} bytes")


def _pick_group(path: Path, file: Any, found: Survey) -> list[Any]:
    groups = {
        group.name: channels
        for group in file.groups()
        if (channels := [each for each in group.channels() if len(each) > 1 and each.dtype.kind in "iufcM"])
    }
    if not groups:
        raise InputError(f"there are no samples in {path}")
    if found.dataset is None and len(groups) > 1:
        raise InputError(
            f"{path} holds several groups; pick one with --dataset NAME, from {listing([*groups], 12)}"
        )
    name = next(iter(groups)) if found.dataset is None else found.dataset
    if name not in groups:
        raise InputError(
            f"--dataset asks for {name!r}, but the groups in {path} are {listing([*groups], 12)}"
        )
    return groups[name]


def _blocks(channels: Sequence[Any]) -> Iterator[Samples]:
    n_samples, step = min(map(len, channels)), max(1, (1 << 22) // len(channels))
    for at in range(0, n_samples, step):
        yield np.column_stack([each.read_data(at, min(step, n_samples - at)) for each in channels])


def _part(path: Path, channels: Sequence[Any], sensor: str | None) -> Part:
    dtype = np.result_type(*(float_type(each.dtype) for each in channels))
    rows, n_samples = spool(_blocks(channels), len(channels), dtype)
    names = tuple(each.name for each in channels)
    return Part(
        path, n_samples, len(names), dtype, rows, _rate_hz(channels[0]), names, sensor, _start(channels[0])
    )


def _rate_hz(channel: Any) -> float | None:
    """LabVIEW writes a step of exactly 1 for an array that has no timing."""
    step_s = channel.properties.get("wf_increment")
    if not (isinstance(step_s, float) and 1e-12 < step_s < 1e9) or (step_s == 1 and not _start(channel)):
        return None
    return float(f"{1 / step_s:.12g}")


def _start(channel: Any) -> Start | None:
    """A start in 1904 is LabVIEW's zero, which means that there is none."""
    moment = channel.properties.get("wf_start_time")
    if not (isinstance(moment, np.datetime64) and np.datetime64("1980") < moment < np.datetime64("2200")):
        return None
    offset_s = float(channel.properties.get("wf_start_offset", 0.0))
    return Start(int(moment.astype("M8[ns]").astype(np.int64)) + round(offset_s * 1e9), slack_ns=1000)


def _with_times(part: Part, clock: Any, found: Survey) -> Part:
    def read(start: int, stop: int) -> Samples:
        times: Samples = clock.read_data(start, stop - start)[:, None]
        return times.astype("M8[ns]").astype(np.int64) if times.dtype.kind == "M" else times

    return with_elapsed_times(part, "time (ns)" if clock.dtype.kind == "M" else clock.name, read, found)
