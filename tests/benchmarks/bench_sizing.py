"""What one array costs a real `serve` in CPU time and memory, and so what 10,000 cost. Linux only.

Arrays send int16 in real time over CURVE, with every default on, to two workers. The server's whole cost,
its fixed part included, is divided by the number of arrays.
"""

import contextlib
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import faintwatch
from faintwatch.simulation import SimulatedArray
from faintwatch_client import Sensor
from faintwatch_client.keys import create_key_pair
from tests.support.load import cpu_s
from tests.support.repeats import medians
from tests.support.server import Server

# Channels, rate, samples in a frame, samples of training, and arrays.
CASES = [(8, 16000, 1024, 320_000, 100), (16, 100, 100, 60_000, 250)]
WARM_UP_S, MEASURED_S = 40, 8
FLEET, POD_CORES, POD_LOAD = 10_000, 2, 0.5


def play(array, sensors, rate_hz, frame, seconds):
    """The sensors take turns through each frame period, as independent ones would."""
    began = time.monotonic()
    for tick in range(round(seconds * rate_hz / frame)):
        block = (array.read(frame) * 3000).astype(np.int16)
        for turn, sensor in enumerate(sensors):
            if (wait_s := began + (tick + turn / len(sensors)) * frame / rate_hz - time.monotonic()) > 0:
                time.sleep(wait_s)
            sensor.send(block)


def measure(folder, channels, rate_hz, frame, training, count):
    array = SimulatedArray(channels, channels // 2)
    x = array.read(training) * 3000 / 32768
    before = time.process_time()
    faintwatch.train(x, rate_hz).save(folder / "array.model")
    training_s = time.process_time() - before
    public, secret = {}, {}
    for role in ("server", "sensor", "viewer"):
        public[role], secret[role] = create_key_pair(folder / role)
    keys, viewer = ({"key": secret[role], "server_key": public["server"]} for role in ("sensor", "viewer"))
    flags = ["--model", folder / "array.model", "--workers=2", "--key", secret["server"]]
    flags += ["--sensor-keys", public["sensor"], "--viewer-keys", public["viewer"]]
    with Server(*flags, state=folder / "state", keys=viewer) as server, contextlib.ExitStack() as stack:
        sensors = [stack.enter_context(Sensor(f"a{n}", rate_hz, server.frames, **keys)) for n in range(count)]
        play(array, sensors, rate_hz, frame, WARM_UP_S)

        def used_cores():
            before, began = cpu_s(server), time.monotonic()
            play(array, sensors, rate_hz, frame, MEASURED_S)
            return sum(cpu_s(server) - before) / (time.monotonic() - began)

        cores = medians(used_cores)
        streams = server.request("status")["streams"].values()
        memory = server.metric("resident_memory_bytes")
        series = sum(not line.startswith("#") for line in server.get("/metrics")[1].splitlines())
    behind_s = max(sensors[0].next_sample - stream["samples"] for stream in streams) / rate_hz
    per_pod = min(1000, math.floor(POD_CORES * POD_LOAD * count / cores))
    print(f"{count} arrays of {channels} channels at {rate_hz} Hz, {frame} samples a frame")
    print(f"  {cores:.3f} cores, {memory / 1e6:.0f} MB, {series} series; {training_s:.1f} CPU s to train one")
    print(
        f"  {sum(stream['samples_lost'] for stream in streams)} samples lost, at most {behind_s:.1f} s behind"
    )
    if behind_s > 2:
        print("  the server did not keep up, so this is no measure of its cost; is the machine busy?")
        return
    print(f"  each: {1000 * cores / count:.2f} millicores, {memory / count / 1e6:.1f} MB")
    print(f"  {FLEET} arrays: {FLEET * cores / count:.0f} busy cores, {FLEET * memory / count / 1e9:.0f} GB")
    print(f"  {math.ceil(FLEET / per_pod)} pods of {per_pod}, at {POD_LOAD:.0%} of {POD_CORES} cores")


def main():
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            measure(Path(folder), *case)


if __name__ == "__main__":
    main()
