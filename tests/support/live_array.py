"""A simulated array that sends in real time from a thread, and hides a burst on request."""

import threading
import time

from faintwatch.simulation import SimulatedArray
from faintwatch_client import Sensor

RATE_HZ = 8000
QUICK_TRAINING = ("--train-for=2", "--sources=5", "--taps=64", "--false-alarms-per-hour=0.001", "--workers=1")
_FRAME = 400


class LiveArray:
    """Its first 2 s go at once, so that a server with QUICK_TRAINING is soon watching."""

    def __init__(self, stream, address, seed=0, **keys):
        self._array = SimulatedArray(seed=seed)
        self._sensor = Sensor(stream, RATE_HZ, address, when_full="drop", timeout_s=0.2, **keys)
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)

    def burst(self, level_db=-12):
        """100 ms long, and half a second from now."""
        with self._lock:
            return self._array.add_burst(self._sensor.next_sample + RATE_HZ // 2, RATE_HZ // 10, level_db)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._sensor.close()

    def _send(self):
        began = time.monotonic() - 2
        while not self._stopping.wait(began + self._sensor.next_sample / RATE_HZ - time.monotonic()):
            with self._lock:
                self._sensor.send(self._array.read(_FRAME))
