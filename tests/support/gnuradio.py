"""Messages as a GNU Radio ZeroMQ sink sends them with Pass Tags on."""

import struct


def tagged(first_item, items, rx_times_s=()):
    """`rx_times_s` maps the numbers of items to their times. Each tag comes twice, as for two channels."""
    tags = [
        struct.pack("<Q", item)
        + b"\x02\x00\x07rx_time"
        + struct.pack(">BIBQBd", 0x0C, 2, 0x0B, int(seconds), 0x04, round(seconds % 1, 6))
        + b"\x02\x00\x04usrp"
        for item, seconds in dict(rx_times_s).items()
    ]
    return struct.pack("<HBQQ", 0x5FF0, 1, first_item, 2 * len(tags)) + b"".join(2 * tags) + items.tobytes()
