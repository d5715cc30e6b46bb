"""The header that a GNU Radio ZeroMQ sink puts before its items when Pass Tags is on.

It gives the number of the first item, and the tags. It does not give their length, so each must be walked
through. Only `rx_time` is kept.
"""

import struct
from dataclasses import dataclass

from faintwatch_client.wire import MAX_SAMPLE

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1
_MAX_PMTS = 100_000

# Serialised PMTs open with a type byte, and are big-endian.
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_RX_TIME = b"\x02\x00\x07rx_time\x0c\x00\x00\x00\x02"
"""The key, and the opening of a tuple of two: whole seconds, and their fraction."""
_INTEGERS = {0x03: ">iBd", 0x0B: ">QBd", 0x0D: ">qBd"}
_DOUBLE = 0x04


@dataclass(frozen=True)
class Tagged:
    first_item: int
    times_ns: dict[int, int]
    """Each `rx_time`, by the number of its item."""
    items: memoryview


def read_tags(message: memoryview) -> Tagged | None:
    """None if the message has no valid header."""
    try:
        magic, version, first_item, n_tags = _HEADER.unpack_from(message)
        if (magic, version) != (_MAGIC, _VERSION) or first_item >= MAX_SAMPLE or n_tags >= _MAX_PMTS:
            return None
        at = _HEADER.size
        times_ns: dict[int, int] = {}
        for _ in range(n_tags):
            (item,) = struct.unpack_from("<Q", message, at)
            if (time_ns := _rx_time_ns(message, at + 8)) is not None:
                times_ns.setdefault(item, time_ns)  # Streams to Vector passes on each channel's copy.
            at = _skip_pmts(message, at + 8, 3)  # After the tag's offset: key, value and source.
    except (struct.error, IndexError, ValueError):
        return None
    return Tagged(first_item, times_ns, message[at:]) if at <= len(message) else None


def _rx_time_ns(data: memoryview, at: int) -> int | None:
    value = at + len(_RX_TIME)
    if data[at:value] != _RX_TIME or data[value] not in _INTEGERS:
        return None
    seconds, kind, fraction = struct.unpack_from(_INTEGERS[data[value]], data, value + 1)
    is_time = kind == _DOUBLE and 0 <= seconds < 2**32 and 0 <= fraction < 2**16
    return int(seconds) * 10**9 + round(float(fraction) * 1e9) if is_time else None


def _skip_pmts(data: memoryview, at: int, count: int) -> int:
    """Where `count` PMTs that begin at `at` end."""
    while count:
        kind, at, count = data[at], at + 1, count - 1
        if kind in _FIXED_BYTES:
            at += _FIXED_BYTES[kind]
        elif kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", data, at)[0]
        elif kind in (_PAIR, _DICT):
            count += 2
        elif kind in (_VECTOR, _TUPLE):
            at, count = at + 4, count + struct.unpack_from(">I", data, at)[0]
        elif kind == _UNIFORM_VECTOR:
            element, length, padding = struct.unpack_from(">BIB", data, at)
            at += 6 + padding + length * _ELEMENT_BYTES[element & 0x7F]
        else:
            raise ValueError(kind)
        if count > _MAX_PMTS:
            raise ValueError(count)
    return at
