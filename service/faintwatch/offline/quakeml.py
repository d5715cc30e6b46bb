"""Events as QuakeML 1.2: an event for each, holding the array's one pick."""

import math
import uuid
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from faintwatch.atomic import replacing
from faintwatch.offline.reports import Report

_NAMESPACES = {"xmlns:q": "http://quakeml.org/xmlns/quakeml/1.2", "xmlns": "http://quakeml.org/xmlns/bed/1.2"}
_PREFIX = "smi:local/faintwatch"
_METRES_PER_DEGREE = 6_371_000 * math.pi / 180
_CODES = ("networkCode", "stationCode", "locationCode", "channelCode")
_LONGEST_CODE = 8


def write_quakeml(path: Path, reports: Sequence[Report]) -> None:
    """A pick needs a time, so events with no UTC are left out."""
    reports = [each for each in reports if each["time"]]
    # The same scan gives the same identifiers, so that importing it twice makes no duplicates.
    keys = [uuid.uuid5(uuid.NAMESPACE_URL, f"{each['time']} {each['channel_names']}") for each in reports]
    root = Element("q:quakeml", _NAMESPACES)
    whole = uuid.uuid5(uuid.NAMESPACE_URL, str(keys))
    events = SubElement(root, "eventParameters", publicID=f"{_PREFIX}/scan/{whole}")
    for each, key in zip(reports, keys, strict=True):
        event = SubElement(events, "event", publicID=f"{_PREFIX}/event/{key}")
        level = "" if each["excess_db"] is None else f", {each['excess_db']:.1f} dB over the background"
        lasting = f"{each['signature'] or 'event'} of {each['stop_s'] - each['start_s']:.6g} s{level}"
        _add(event, "comment/text", lasting)
        _add_pick(SubElement(event, "pick", publicID=f"{_PREFIX}/pick/{key}"), each)
    ElementTree.indent(root)
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)


def _add_pick(pick: Element, event: Report) -> None:
    _add(pick, "time/value", event["time"])
    name = event["channel_names"][0] if event["channel_names"] else "ARRAY"
    codes = name.split(".") if name.count(".") == 3 else ["", name]
    SubElement(
        pick,
        "waveformID",
        {key: _legal(code)[:_LONGEST_CODE] for key, code in zip(_CODES, codes, strict=False)},
    )
    _add(pick, "methodID", f"{_PREFIX}/detector")
    if event.get("azimuth_deg") is not None:
        azimuth = _add(pick, "backazimuth/value", event["azimuth_deg"])
        if event.get("azimuth_error_deg") is not None:
            _add(azimuth, "uncertainty", event["azimuth_error_deg"])
            _add(azimuth, "confidenceLevel", 90)
    if event.get("speed_m_s"):
        _add(pick, "horizontalSlowness/value", _METRES_PER_DEGREE / event["speed_m_s"])
    _add(pick, "evaluationMode", "automatic")
    if event["ignored"]:
        _add(pick, "evaluationStatus", "rejected")


def _add(parent: Element, tags: str, value: object) -> Element:
    """Add nested elements, with the value in the innermost. Returns the outermost."""
    first, *others = tags.split("/")
    outer = inner = SubElement(parent, first)
    for tag in others:
        inner = SubElement(inner, tag)
    inner.text = _legal(str(value))
    return outer


def _legal(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(char if char.isprintable() else " " for char in text)
