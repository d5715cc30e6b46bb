"""A small simulated array, and clients for it that use nothing but pyzmq and msgpack."""

import contextlib
import functools
import threading
import time

import msgpack
import numpy as np
import zmq

import faintwatch
from faintwatch.simulation import SimulatedArray
from tests.support.server import PATIENCE_S

RATE_HZ = 8000
BURST_SAMPLES = 240
TRAINING = {"windows_s": [0.02], "sources": 2, "taps": 32, "false_alarms_per_hour": 0.001}
TRAINING_FLAGS = ("--window=0.02", "--sources=2", "--taps=32", "--false-alarms-per-hour=0.001")


def scene(
    seconds, bursts_s=(), *, take=1, burst_samples=BURST_SAMPLES, is_complex=False, level_db=-8, source=0
):
    """Four channels in single precision, with bursts that are hidden in them but easy to find."""
    array = SimulatedArray(4, 2, order=4, take=take, is_complex=is_complex)
    for start_s in bursts_s:
        array.add_burst(round(start_s * RATE_HZ), burst_samples, level_db, source)
    return (0.1 * array.read(round(seconds * RATE_HZ))).astype(np.complex64 if is_complex else np.float32)


@functools.cache
def scene_model(is_complex=False):
    return faintwatch.train(scene(6, take=0, is_complex=is_complex), RATE_HZ, **TRAINING)


def model_file(folder, is_complex=False):
    path = folder / f"scene-{'complex' if is_complex else 'real'}.model"
    scene_model(is_complex).save(path)
    return path


def spans(events, offset=0):
    """The start and stop of each ended event, from messages or from `Event`s."""
    fields = [each if isinstance(each, dict) else vars(each) for each in events]
    return [(e["start_sample"] - offset, e["stop_sample"] - offset) for e in fields if e["state"] == "ended"]


def onsets_s(messages, offset=0):
    return [(start / RATE_HZ) for start, _ in spans(messages, offset)]


def header(stream, sample, x, **changes):
    fields = {"v": 1, "stream": stream, "sample": sample, "channels": x.shape[1], "rate_hz": RATE_HZ}
    return fields | {"dtype": x.dtype.name} | changes


class _Client(contextlib.AbstractContextManager):
    def __init__(self, kind, address, options):
        self.socket = zmq.Context.instance().socket(kind)
        self.socket.reconnect_ivl = 20
        for name, value in options.items():
            setattr(self.socket, name, value)
        self.socket.connect(address)

    def __exit__(self, *_):
        self.socket.close(linger=0)


class Sender(_Client):
    def __init__(self, address, **options):
        super().__init__(zmq.PUSH, address, {"sndtimeo": 1000 * PATIENCE_S} | options)

    def frame(self, stream, sample, x, **changes):
        self.socket.send_multipart([msgpack.packb(header(stream, sample, x, **changes)), x.tobytes()])

    def send(self, stream, x, first=0, size=1000, end=False, **changes):
        for start in range(0, len(x), size):
            last = {"end": True} if end and start + size >= len(x) else {}
            self.frame(stream, first + start, x[start : start + size], **changes, **last)


class Listener(_Client):
    """Keeps all that it reads in `seen`. It is connected once it is built."""

    def __init__(self, address, topics=("",), **options):
        super().__init__(zmq.SUB, address, {"rcvhwm": 0} | options)
        self.seen = []
        for topic in (*topics, "heartbeat/"):
            self.socket.subscribe(topic)
        self.wait("heartbeat")

    def read(self, wait_s=0.0):
        while self.socket.poll(1000 * wait_s):
            topic, body = self.socket.recv_multipart()
            message = msgpack.unpackb(body)
            assert topic.decode() == f"{message['type']}/{message['stream']}/"
            self.seen.append(message)
            wait_s = 0

    def found(self, kind_of_message, **fields):
        self.read()
        wanted = (fields | {"type": kind_of_message}).items()
        return [message for message in self.seen if wanted <= message.items()]

    def wait(self, kind_of_message, count=1, **fields):
        deadline = time.monotonic() + PATIENCE_S
        while len(found := self.found(kind_of_message, **fields)) < count:
            assert time.monotonic() < deadline, f"{len(found)} of {count} {kind_of_message} with {fields}"
            self.read(0.1)
        return found

    def catch_up(self):
        """Until all that has been published so far has been read."""
        self.read()
        now_ns = time.time_ns()
        self.socket.subscribe("heartbeat/")  # The server answers each subscription with a heartbeat.
        while (beats := self.found("heartbeat"))[-1]["time_ns"] < now_ns:
            self.wait("heartbeat", len(beats) + 1)


@contextlib.contextmanager
def live_sender(address, streams, x, size=400, speed=1.0, **changes):
    """Loops over `x` in the background, at `speed` times real time. Gives a list with the count sent."""
    stop, sent = threading.Event(), [0]
    changes = {"run": time.time_ns()} | changes
    rate_hz = changes.get("rate_hz", RATE_HZ)

    def run():
        began = time.monotonic()
        while not stop.wait(began + (sent[0] + size) / (rate_hz * speed) - time.monotonic()):
            block = x.take(range(sent[0], sent[0] + size), axis=0, mode="wrap")
            for stream in streams:
                sender.frame(stream, sent[0], block, **changes)
            sent[0] += size

    sender, thread = Sender(address, sndhwm=0, linger=5000), threading.Thread(target=run)
    thread.start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()
        sender.socket.close()


def looped_scene(seconds, bursts_s=(), **options):
    return seamless(scene(seconds + 0.1, bursts_s, **options), round(0.1 * RATE_HZ))


def seamless(x, fade):
    """Fades the last `fade` samples into the first, so that the rest can be repeated without an event."""
    angle = np.linspace(0, np.pi / 2, fade, dtype=np.float32)[:, None]
    x[:fade] = x[:fade] * np.sin(angle) + x[-fade:] * np.cos(angle)
    return x[:-fade]
