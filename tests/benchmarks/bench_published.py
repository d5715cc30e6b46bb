"""`scan` against the detections published with two real arrays, which are in FAINTWATCH_DATA."""

import os
from pathlib import Path

import numpy as np

from tests.support.commands import run

FLAGS = {
    "hydrophones": ("--train", "0:1.25", "--band", "0:1000"),
    "infrasound": ("--train", "120:340", "--band", "1:5"),
}


def published_spans(data, name):
    if name == "infrasound":
        # These times are round numbers, so each gets 5 s either way.
        return np.array([(425, 425), (670, 670), (760, 760), (780, 900)]) + np.array([-5, 5])
    return np.loadtxt(
        data / "hydrophones/published_detections.csv", delimiter=",", skiprows=1, usecols=(0, 1)
    )


def compare(data, name):
    """Counts: detections published, those that an event overlaps, events that overlap one, and the others."""
    published = published_spans(data, name)
    events = run("scan", data / name, *FLAGS[name], "--json").events
    starts, stops = (np.array([[event[key]] for event in events]) for key in ("start_s", "stop_s"))
    overlaps = (starts <= published[:, 1]) & (stops >= published[:, 0])
    matching = int(overlaps.any(axis=1).sum())
    return len(published), int(overlaps.any(axis=0).sum()), matching, len(events) - matching


def main():
    if "FAINTWATCH_DATA" not in os.environ:
        print("skipped: FAINTWATCH_DATA is not set")
        return
    for name in FLAGS:
        published, found, matching, others = compare(Path(os.environ["FAINTWATCH_DATA"]), name)
        print(f"{name}: {matching} events cover {found} of {published} published detections; {others} others")


if __name__ == "__main__":
    main()
