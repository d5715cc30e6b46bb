"""Six microphones in the open under two interferers, with bursts from a road, a gate and a shed."""

import functools

import numpy as np

import faintwatch
from faintwatch.simulation.plane_waves import PlaneWaveArray
from tests.support.traffic import BURST_SAMPLES, RATE_HZ, TRAINING

POSITIONS_M = [(0, 0), (0.09, 0.05), (0.03, 0.36), (0.34, 0.14), (0.25, -0.27), (-0.3, -0.12)]
ROAD_DEG, GATE_DEG, SHED_DEG = SOURCES_DEG = 355.0, 200.0, 60.0
ROAD_SECTOR = "340:20"


def yard(seconds, bursts=(), *, take=1):
    """`bursts` maps each one's start, in seconds, to its azimuth."""
    array = PlaneWaveArray(POSITIONS_M, 343 / RATE_HZ, (110, 280), SOURCES_DEG, take=take)
    for start_s, azimuth_deg in dict(bursts).items():
        array.add_burst(round(start_s * RATE_HZ), BURST_SAMPLES, -8, SOURCES_DEG.index(azimuth_deg))
    return (0.1 * array.read(round(seconds * RATE_HZ))).astype(np.float32)


@functools.cache
def _model(has_positions):
    positions_m = POSITIONS_M if has_positions else None
    return faintwatch.train(yard(4, take=0), RATE_HZ, **TRAINING, positions_m=positions_m)


def model_file(folder, *, has_positions=False):
    _model(has_positions).save(path := folder / f"yard{'-placed' * has_positions}.model")
    return path


def positions_file(folder, positions_m=POSITIONS_M, name="positions.csv"):
    rows = (f"{number},{east},{north}\n" for number, (east, north) in enumerate(positions_m, 1))
    (folder / name).write_text("".join(["name,x,y\n", *rows]))
    return folder / name
