"""`scan` on real recordings, which are in FAINTWATCH_DATA, beside ObsPy's coincidence trigger.

A known event counts as found only if an alarm of its own starts in its span. See docs/detection.md.
"""

import os
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import obspy
from obspy.signal.trigger import coincidence_trigger

from faintwatch.recordings.opening import Request, open_recording
from tests.support.commands import run


class Case(NamedTuple):
    pattern: str
    known_s: list | None
    """For each known event, the earliest and the latest start that is its own."""
    band_hz: tuple[float, float]
    """For the trigger. Faintwatch gets only its `flags`."""
    sta_s: float
    flags: tuple = ()


def around(times_s, margin_s):
    return [(time_s - margin_s, time_s + margin_s) for time_s in times_s]


CASES = {
    "valve": Case("factory/valve_normal.wav", around((2.586, 3.674, 4.766, 5.858), 0.03), (300, 6000), 0.01),
    "hydrophones": Case("hydrophones/*.wav", None, (50, 1000), 0.02, ("--band", "0:1000")),
    "infrasound": Case(
        "infrasound/*.SAC", [(415, 430), (560, 692), (803, 820)], (1, 5), 4, ("--band", "1:5")
    ),
    "yellowknife": Case(
        "yellowknife/*.mseed", around((188, 1283, 2271), 5), (0.8, 3), 2, ("--band", "0.8:3")
    ),
    "icequakes": Case("icequakes/*.m", [(67.8, 68.7), (68.8, 69.7), (69.8, 70.5)], (10, 120), 0.1),
    "station-day": Case("station-day/*", [(815, 845)], (0.5, 9), 2),
    "fibre": Case("fibre/*.npy", [(7.5, 9.5), (26.5, 29)], (1, 40), 0.5, ("--rate", 100)),
}


def known_spans(data, name):
    if name != "hydrophones":
        return CASES[name].known_s
    published = np.loadtxt(
        data / "hydrophones/published_detections.csv", delimiter=",", skiprows=1, usecols=(0, 1)
    )
    return published - [0.05, 0]


def tally(starts_s, known_s):
    """How many known events have a start of their own, and how many starts are left over."""
    free = sorted(starts_s)
    for earliest, latest in known_s:
        if (own := next((start for start in free if earliest <= start <= latest), None)) is not None:
            free.remove(own)
    return len(starts_s) - len(free), len(free)


def scan(data, name):
    case = CASES[name]
    events = run("scan", *sorted(data.glob(case.pattern)), *case.flags, "--json").events
    return tally([event["start_s"] for event in events], known_spans(data, name))


def trigger(data, name):
    """The best of six settings, with hindsight: most found, and then fewest others."""
    case = CASES[name]
    recording = open_recording(sorted(data.glob(case.pattern)), Request(100 if name == "fibre" else None))
    x = np.nan_to_num(recording.read(0, recording.n_samples)).astype(float)
    stream = obspy.Stream(
        [
            obspy.Trace(row, {"sampling_rate": recording.rate_hz, "station": str(n)})
            for n, row in enumerate(x.T.copy())
        ]
    )
    stream.detrend().filter("bandpass", freqmin=case.band_hz[0], freqmax=case.band_hz[1])
    stream.trigger("recstalta", sta=case.sta_s, lta=10 * case.sta_s)
    results = []
    for threshold, share in product((2.5, 3.5, 5), (1 / 3, 2 / 3)):
        found = coincidence_trigger(None, threshold, 1, stream.copy(), max(2, round(share * len(stream))))
        results.append(tally([each["time"].timestamp for each in found], known_spans(data, name)))
    return max(results, key=lambda result: (result[0], -result[1]))


def main():
    if "FAINTWATCH_DATA" not in os.environ:
        print("skipped: FAINTWATCH_DATA is not set")
        return
    data = Path(os.environ["FAINTWATCH_DATA"])
    for name in CASES:
        (ours, our_others), (theirs, their_others) = scan(data, name), trigger(data, name)
        print(
            f"{name}: {ours} of {len(known_spans(data, name))} have their own onset, with {our_others} "
            f"others; baseline, coincidence trigger: {theirs}, with {their_others} others",
            flush=True,
        )


if __name__ == "__main__":
    main()
