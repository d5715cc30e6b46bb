"""What Faintwatch finds and how often it is wrong, beside ObsPy's STA/LTA. See docs/detection.md."""

import argparse
import os
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import faintwatch
from tests.support import detection_plots, sta_lta
from tests.support import detection_scenes as scenes
from tests.support.sensitivity import faintwatch_curve

PARTS = ("sensitivity", "false-alarms", "hard-cases", "recovery")

STREAM_RATE_HZ, STREAM_ARRAYS = 250, 4
# For each rate asked for, the hours that it runs on each array.
HOURS = {1: 8, 10: 3, 100: 1}
BACKGROUNDS = {
    "real": "Gaussian, real",
    "complex": "Gaussian, complex",
    "impulsive": "Heavy tails: impulsive noise",
    "restless": "Heavy tails: restless level",
}


def describe(curve):
    return f"{curve.limit_db:.1f} dB ({curve.false_alarms} false)"


def compare(scene, model):
    ours = faintwatch_curve(scene, model)
    theirs, setting = sta_lta.best_curve(scene, max(1, ours.false_alarms))
    print(
        f"{scene.name}: half found at {describe(ours)}; baseline, STA/LTA: {describe(theirs)} with {setting}"
    )
    return {"Faintwatch": ours, "STA/LTA": theirs}


def with_signatures(first, second):
    """The curves for the first of two sources that share a background."""
    blind = first.train()
    curves = compare(first, blind)
    knows_one = first.learn(blind, "first")
    learned = faintwatch_curve(first, knows_one, curves["Faintwatch"].limit_db - 3)
    gain_db = curves["Faintwatch"].limit_db - learned.limit_db
    print(f"  with a signature: {describe(learned)}, a gain of {gain_db:.1f} dB")

    knows_both, right = second.learn(knows_one, "second"), []
    for name, scene in (("first", first), ("second", second)):
        level_db = faintwatch_curve(scene, knows_both, learned.limit_db).limit_db + 6
        right += [bool(alarm) and alarm.signature == name for alarm in scene.alarms_at(knows_both, level_db)]
    print(f"  two sources 6 dB over their limits: {sum(right)} of {len(right)} named rightly")
    return curves | {"Faintwatch, learned signature": learned}


def sensitivity(seed):
    results = {"Simulated array": with_signatures(*scenes.paper(seed))}
    # Far enough apart that the longest default window never holds two events.
    sparse = scenes.paper(seed, spacing=60 * scenes.WINDOW)[0]
    bank, told = (faintwatch_curve(sparse, sparse.train(**given)) for given in ({"windows_s": None}, {}))
    print(
        f"  the default window bank costs {bank.limit_db - told.limit_db:.1f} dB against one fitting window"
    )
    if "FAINTWATCH_DATA" not in os.environ:
        print("Room, fan and seismic scenes skipped: FAINTWATCH_DATA is not set")
        return results
    data = Path(os.environ["FAINTWATCH_DATA"])
    results["Room"] = with_signatures(*scenes.room(data, seed))
    fan, seismic = scenes.fan(data), scenes.seismic(data)
    results |= {scene.name: compare(scene, scene.train()) for scene in (fan, seismic)}
    banded = faintwatch_curve(seismic, seismic.train(band_hz=seismic.band_hz))
    print(f"  with band_hz={seismic.band_hz}: {describe(banded)}")
    results[seismic.name]["Faintwatch, band given"] = banded
    return results


def count_alarms(read):
    """Train on 400 s from `read`, and count each detector's alarms at each rate on what follows."""
    training, counts = read(400 * STREAM_RATE_HZ), Counter()
    model = faintwatch.train(training, STREAM_RATE_HZ)
    detectors = {rate: faintwatch.Detector(model.with_false_alarms(rate)) for rate in HOURS}
    triggers = sta_lta.Triggers(training, STREAM_RATE_HZ)
    for tenth in range(10 * max(HOURS.values())):
        x = read(360 * STREAM_RATE_HZ)
        heights = triggers.process(x)
        for rate in (rate for rate, hours in HOURS.items() if tenth < 10 * hours):
            updates = detectors[rate].process(x)
            counts["Faintwatch", rate] += sum(getattr(u, "state", None) == "started" for u in updates)
            counts["STA/LTA", rate] += int(np.sum(heights > triggers.threshold(rate)))
    return counts


def false_alarms(seed):
    results = {}
    for kind, title in BACKGROUNDS.items():
        seeds = range(seed * STREAM_ARRAYS, (seed + 1) * STREAM_ARRAYS)
        each = [count_alarms(scenes.stream(one, kind)) for one in seeds]
        counts = sum(each, Counter())
        for rate, hours in HOURS.items():
            print(
                f"{title}, {rate} per hour: {counts['Faintwatch', rate]} alarms "
                f"({' + '.join(str(one['Faintwatch', rate]) for one in each)}); "
                f"baseline, STA/LTA: {counts['STA/LTA', rate]}; asked for: {rate * hours * STREAM_ARRAYS}"
            )
        results[title] = {
            detector: [(counts[detector, rate], hours * STREAM_ARRAYS) for rate, hours in HOURS.items()]
            for detector in ("Faintwatch", "STA/LTA")
        }
    return results


def hard_cases(seed):
    for scene in scenes.hard_cases(seed):
        compare(scene, scene.train())
    if "FAINTWATCH_DATA" in os.environ:
        wind = scenes.recorded_wind(Path(os.environ["FAINTWATCH_DATA"]))
        compare(wind, wind.train(band_hz=wind.band_hz))
        print(f"  with no band: {describe(faintwatch_curve(wind, wind.train()))}")


def recovery(seed):
    """An eighth interferer, as loud as each of the paper's seven, starts 10 s into a stream and stays."""
    second = round(scenes.RATE_HZ)

    def louder(take, start):
        array = scenes.paper_array(seed, take)
        array.add_burst(start, 3600 * second, -10 * np.log10(array.interferers), source=2)
        return array

    changed = louder(1, 0)
    scene = scenes.simulated("", changed, changed.read(200 * second), np.random.default_rng([seed, 6]))
    fresh = scene.train()
    reference = faintwatch_curve(scene, fresh)
    print(f"New interferer; baseline, a model trained on the new background: {describe(reference)}")

    detector = faintwatch.Detector(
        replace(scene, training=scenes.paper_array(seed).read(100 * second)).train()
    )
    live, updates = louder(2, 10 * second), []
    for after_s in (40, 300):
        updates += detector.process(live.read((10 + after_s) * second - live.next_sample))
        curve = faintwatch_curve(scene, detector.model)
        print(
            f"  the detector's model {after_s} s after it starts: {describe(curve)}, "
            f"{curve.limit_db - reference.limit_db:+.1f} dB from the baseline"
        )
    for notice in (update for update in updates if isinstance(update, faintwatch.Notice)):
        print(f"  {notice.kind} notice after {notice.sample / second - 10:.0f} s")


def main(parts=PARTS, plots=None, seed=0):
    start = time.process_time()
    with threadpool_limits(1):
        if "sensitivity" in parts:
            curves = sensitivity(seed)
            if plots:
                detection_plots.plot_probability(curves, plots / "detection-probability.png")
        if "false-alarms" in parts:
            counts = false_alarms(seed)
            if plots:
                detection_plots.plot_false_alarms(counts, list(HOURS), plots / "detection-false-alarms.png")
        if "hard-cases" in parts:
            hard_cases(seed)
        if "recovery" in parts:
            recovery(seed)
    print(f"{time.process_time() - start:.0f} s of CPU")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="write the plots to this folder")
    parser.add_argument("--seed", type=int, default=0, help="draw other arrays, noise and bursts")
    options = parser.parse_args()
    if options.plots:
        options.plots.mkdir(parents=True, exist_ok=True)
    main(options.only or PARTS, options.plots, options.seed)
