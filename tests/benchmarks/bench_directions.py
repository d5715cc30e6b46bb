"""Directions beside pyroomacoustics and ObsPy, and what positions gain. See docs/directions.md."""

import argparse
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import obspy
from obspy.signal.array_analysis import array_processing
from scipy import signal
from threadpoolctl import threadpool_limits

import faintwatch
from faintwatch.recordings.positions.matching import PositionsFile
from tests.support import detection_plots
from tests.support import detection_scenes as scenes
from tests.support.plane_waves import ANTENNAS, MICROPHONES, SOUND_M_S, apart_deg, ring, trained
from tests.support.scenes import RATE_HZ, WINDOW
from tests.support.sensitivity import Scene, faintwatch_curve

PARTS = ("errors", "intervals", "gain")
ROOM_DEG, EPICENTRE_DEG = (60, 180, 300), 305.6
SITES = {
    "8 microphones": MICROPHONES,
    "7 antennas": ANTENNAS,
    "24 microphones": replace(MICROPHONES, positions_m=ring(24, 0.7)),
}


def from_pyroomacoustics(algorithm, positions_m, x, rate_hz):
    import pyroomacoustics

    frames = signal.stft(x.T, nperseg=512)[2]
    locator = pyroomacoustics.doa.algorithms[algorithm](positions_m.T, rate_hz, 512, c=SOUND_M_S, num_src=1)
    locator.locate_sources(frames, freq_range=[300, 7000])
    return 90 - np.degrees(locator.azimuth_recon[0])


def from_obspy(positions_m, x, rate_hz):
    stream = obspy.Stream([obspy.Trace(np.array(each, float), {"sampling_rate": rate_hz}) for each in x.T])
    for trace, (east_km, north_km, _) in zip(stream, positions_m / 1000, strict=True):
        trace.stats.coordinates = {"x": east_km, "y": north_km, "elevation": 0}
    first, last = stream[0].stats.starttime, stream[0].stats.endtime
    grid = {"sll_x": -0.3, "slm_x": 0.3, "sll_y": -0.3, "slm_y": 0.3, "sl_s": 0.003}
    keep_all = {"semb_thres": -1e9, "vel_thres": -1e9}
    span = {"stime": first, "etime": last, "win_len": last - first, "win_frac": 1}
    band = {"frqlow": 0.8, "frqhigh": 3.0, "prewhiten": 0}
    return array_processing(stream, **grid, **keep_all, **span, **band, coordsys="xy")[0, 3]


def errors_by_level(scene, model, truth_deg, others, levels_db):
    """The others are handed each event's samples. Faintwatch must find them, and has no figure unless it
    gives half of them a direction."""
    errors = {name: {} for name in ("Faintwatch", *others)}
    for level_db in levels_db:
        found = [each.azimuth_deg for each in scene.alarms_at(model, level_db) if each]
        found = [each for each in found if each is not None]
        if 2 * len(found) >= len(scene.events):
            errors["Faintwatch"][level_db] = np.median(apart_deg(found, truth_deg))
        length, gain = len(scene.events[0]), 10 ** (level_db / 20)
        spans = [
            scene.background[at : at + length] + gain * layer[at : at + length]
            for layer, places in zip(scene.layers, scene.places, strict=True)
            for at in places
        ]
        for name, locate in others.items():
            errors[name][level_db] = np.median(
                apart_deg([locate(x, scene.rate_hz) for x in spans], truth_deg)
            )
        row = ", ".join(f"{name} {each.get(level_db, np.nan):.1f}" for name, each in errors.items())
        print(f"  {level_db:+} dB, {len(found)} of {len(scene.events)} with a direction: {row}", flush=True)
    return errors


def errors(data):
    results, positions_m = {}, PositionsFile(data / "positions/room.csv")(7, None)
    others = {
        name: partial(from_pyroomacoustics, algorithm, positions_m)
        for name, algorithm in (("SRP-PHAT", "SRP"), ("MUSIC", "NormMUSIC"))
    }
    rooms = scenes.room(data, 0, ROOM_DEG, count=12)
    model = rooms[0].train(positions_m=positions_m, speed_m_s=SOUND_M_S)
    for scene, truth_deg in zip(rooms, ROOM_DEG, strict=True):
        print(title := f"Room, source at {truth_deg} degrees")
        results[title] = errors_by_level(scene, model, truth_deg, others, range(-40, 11, 10))

    names = [trace.id for trace in obspy.read(data / "yellowknife/*.mseed", headonly=True)]
    positions_m = PositionsFile(data / "positions/array_yellowknife.xml")(len(names), names)
    scene = replace(scene := scenes.seismic(data), events=scene.events[:24])
    model = scene.train(band_hz=scene.band_hz, positions_m=positions_m, speed_m_s=(2500, 40_000))
    print(title := "Yellowknife")
    others = {"ObsPy array_processing": partial(from_obspy, positions_m)}
    return results | {title: errors_by_level(scene, model, EPICENTRE_DEG, others, range(-18, 7, 3))}


def intervals():
    truths_deg, starts = np.random.default_rng(1).uniform(0, 360, 300), 3000 + 800 * np.arange(300)
    for name, site in list(SITES.items())[:2]:
        for level_db in (-20, -10, 0, 20):
            bursts = [(start, level_db, truth) for start, truth in zip(starts, truths_deg, strict=True)]
            events = faintwatch.scan(trained(site), site.recording(starts[-1] + 1000, *bursts, seed=2))
            events = [event for event in events if event.azimuth_deg is not None]
            nearest = [np.abs(starts - event.start_sample).argmin() for event in events]
            off = apart_deg([event.azimuth_deg for event in events], truths_deg[nearest])
            held = np.mean(off <= [event.azimuth_error_deg for event in events])
            print(f"{name}, {level_db:+} dB: {held:.0%} of {len(events)} held; median {np.median(off):.2f}")


def gain():
    rng = np.random.default_rng(0)
    for name, site in SITES.items():
        events = [site.wave(np.pad(site.noise(rng, WINDOW), 8), 75) for _ in range(60)]
        scene = Scene(name, RATE_HZ, site.background(60_000, 0), site.background(50_000), events, WINDOW, 800)
        turns = rng.uniform(0, 2 * np.pi, len(site.positions_m))
        wavelength_m = site.speed_m_s / (site.carrier_hz or RATE_HZ / 2)
        rough_m = site.positions_m + wavelength_m / 20 * np.c_[np.cos(turns), np.sin(turns)]
        told = {"speed_m_s": site.speed_m_s, "carrier_hz": site.carrier_hz}
        choices = {
            "none": {},
            "exact": {"positions_m": site.positions_m, **told},
            "rough": {"positions_m": rough_m, **told},
        }
        limits = {
            label: faintwatch_curve(scene, scene.train(false_alarms_per_hour=10, **options)).limit_db
            for label, options in choices.items()
        }
        print(
            f"{name}, half found by positions:",
            ", ".join(f"{key} {each:.1f} dB" for key, each in limits.items()),
        )


def main(parts=PARTS, plots=None):
    with threadpool_limits(1):
        if "errors" in parts and "FAINTWATCH_DATA" not in os.environ:
            print("The room and Yellowknife are skipped: FAINTWATCH_DATA is not set")
        elif "errors" in parts:
            results = errors(Path(os.environ["FAINTWATCH_DATA"]))
            if plots:
                detection_plots.plot_direction_errors(results, plots / "direction-errors.png")
        if "intervals" in parts:
            intervals()
        if "gain" in parts:
            gain()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="write the plot to this folder")
    options = parser.parse_args()
    main(options.only or PARTS, options.plots)
