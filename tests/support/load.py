"""Heavy traffic for the benchmarks of `serve`, from a sender that itself costs little."""

import contextlib
import os
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

import faintwatch
from faintwatch.simulation import SimulatedArray
from faintwatch_client.control import ControlError
from tests.support.server import Server, descendants
from tests.support.traffic import Sender, header, seamless


class Load:
    """A simulated array's model, and a loop of its frames with `bursts` hidden in each turn."""

    def __init__(
        self, channels, sources, rate_hz, frame_samples, *, is_complex, loop_frames=128, bursts=0, **training
    ):
        self.rate_hz, self.frame_samples = rate_hz, frame_samples
        self.frame_s = frame_samples / rate_hz
        array = SimulatedArray(channels, sources, is_complex=is_complex)

        def read(n_samples):
            return (0.1 * array.read(n_samples)).astype(np.complex64 if is_complex else np.float32)

        self.model = faintwatch.train(read(200_000), rate_hz, sources=sources, taps=64, **training)
        length = loop_frames * frame_samples
        for burst in range(bursts):
            array.add_burst(array.next_sample + round((burst + 0.5) * length / bursts), 480, level_db=-12)
        self.x = seamless(read(length + 2000), 2000)
        if not is_complex:
            self.x = (self.x * 2**15).astype(np.int16)
        self.frames = np.split(self.x, loop_frames)

    def frame(self, stream, index):
        """Each stream begins at its own place in the loop."""
        return self.frames[(index + 37 * stream) % len(self.frames)]

    @contextlib.contextmanager
    def served(self, settings=None):
        """A server with the model, its journal on disk, and all else as it is by default."""
        with tempfile.TemporaryDirectory(prefix="faintwatch-bench-") as folder:
            self.model.save(model := Path(folder, "model"))
            workers = f"--workers={len(os.sched_getaffinity(0))}"
            with Server("--model", model, workers, state=Path(folder, "state"), settings=settings) as server:
                with Sender(server.frames, sndhwm=1000) as self._sender:
                    yield server
                server.stop()

    def send(self, streams, indices, *, paced, sent_at=None, between=None, late_s=0.0):
        """Send these frames of each stream. Paced, the streams are spread evenly over a frame's time.

        They may go up to `late_s` late, which spares the sender a wake for each of thousands a second.
        Returns how far the sender ever fell behind its timetable.
        """
        socket, began, worst_s = self._sender.socket, time.monotonic(), 0.0
        headers = [header(f"array-{stream}", 0, self.x, rate_hz=self.rate_hz) for stream in range(streams)]
        more = int(zmq.SNDMORE)
        for turn, index in enumerate(indices):
            for stream, fields in enumerate(headers):
                if paced:
                    early_s = began + (turn + stream / streams) * self.frame_s - time.monotonic()
                    worst_s = max(worst_s, -early_s)
                    if early_s > 0:
                        time.sleep(early_s + late_s)
                if sent_at is not None:
                    sent_at[stream, index] = time.monotonic()
                fields["sample"] = index * self.frame_samples
                socket.send(msgpack.packb(fields), more)
                socket.send(self.frame(stream, index), copy=False)
            if between:
                between(turn)
        return worst_s

    def wait(self, server, streams, n_frames):
        """Until all is processed or lost. Returns the samples lost."""
        names = [f"array-{stream}" for stream in range(streams)]

        def done():
            with contextlib.suppress(ControlError):
                status = server.request("status", stream=names[-1])["streams"][names[-1]]
                if status["samples"] + status["samples_lost"] >= n_frames * self.frame_samples:
                    names.pop()
                    return not names or done()
            return False

        server.wait(done)
        return sum(status["samples_lost"] for status in server.request("status")["streams"].values())


def cpu_s(server):
    """The processor time used so far by the front process, and by its workers together."""

    def used(pid):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    return np.array([used(server.process.pid), sum(map(used, descendants(server.process.pid)))])


def memory_mb(server):
    return server.metric("resident_memory_bytes") / 1e6


def memory_by_role_mb(server):
    """Of the workers together, and of the front process."""
    pages = int(Path(f"/proc/{server.process.pid}/statm").read_text().split()[1])
    front = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
    return memory_mb(server) - front, front


def microphones(**options):
    """8 channels of int16 at 16 kHz, in frames of 1024 samples."""
    return Load(8, 5, 16000, 1024, is_complex=False, **options)
