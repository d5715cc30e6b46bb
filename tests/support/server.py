"""A real `faintwatch serve` on free loopback ports.

with Server("--train-for", "2", state=tmp_path / "state") as server:
    ...send to server.frames, subscribe to server.events...
    server.wait_processed("hall", n_samples)
    server.kill()
    server.start()  # Same ports, same state.
"""

import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from faintwatch_client import control

PATIENCE_S = 90


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)
    return value


def free_ports(count):
    """From below the range of outgoing connections, none of which can then take one during a restart."""
    ports = set()
    while len(ports) < count:
        port = random.SystemRandom().randrange(12000, 32000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.add(port)
    return list(ports)


def clean_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("FAINTWATCH_")}


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def descendants(pid):
    try:
        files = list(Path(f"/proc/{pid}/task").glob("*/children"))
        children = [int(word) for file in files for word in file.read_text().split()]
    except OSError:
        return []
    return [each for child in children for each in (child, *descendants(child))]


def _running(server, module):
    def command(pid):
        with contextlib.suppress(OSError):
            return Path(f"/proc/{pid}/cmdline").read_text()
        return ""

    return [pid for pid in descendants(server.process.pid) if module in command(pid)]


def fitting_processes(server):
    return _running(server, "server.fitting.process")


def worker_processes(server):
    return _running(server, "server.workers.process")


class Server:
    """`flags` go to `serve`. `settings` is the text of a TOML file, and `keys` are for `request`."""

    def __init__(self, *flags, state=None, settings=None, keys=None):
        *ports, http_port = free_ports(4)
        self.frames, self.events, self.control = (f"tcp://127.0.0.1:{port}" for port in ports)
        self.http = f"127.0.0.1:{http_port}"
        self.state = state and Path(state)
        self.keys = keys or {}
        self.process = None
        self._folder = tempfile.TemporaryDirectory(prefix="faintwatch-test-")
        self._log = Path(self._folder.name, "log")
        self.flags = [*map(str, flags), *(["--state", str(state)] if state else [])]
        if settings is not None:
            self.config = Path(self._folder.name, "faintwatch.toml")
            self.config.write_text(settings)
            self.flags += ["--config", str(self.config)]

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, error_type, *_):
        log = self.log
        self.close()
        if error_type is not None:
            print(f"The server's log:\n{log[-8000:]}", file=sys.stderr)
        else:
            assert "Traceback" not in log, log

    @property
    def arguments(self):
        addresses = [f"--{name}={getattr(self, name)}" for name in ("frames", "events", "control", "http")]
        return ["serve", *addresses, *self.flags]

    @property
    def log(self):
        return self._log.read_text() if self._log.exists() else ""

    def start(self, wait=True):
        with self._log.open("a") as log:
            command = [sys.executable, "-m", "faintwatch", *self.arguments]
            # One worker starts faster than two. A --workers flag beats this.
            environment = clean_environment() | {"FAINTWATCH_WORKERS": "1"}
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        if wait:
            self.wait(lambda: self.get("/readyz")[0] == 200, "the server to be ready")
        return self

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(PATIENCE_S)

    def reload(self, settings=None):
        """SIGHUP, with new text in the settings file. Returns what the server then logs."""
        if settings is not None:
            self.config.write_text(settings)
        mark = len(self.log)
        self.process.send_signal(signal.SIGHUP)
        self.wait(lambda: "reloaded" in self.log[mark:], "the reload")
        return self.log[mark:]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        if self.process is not None:
            self.kill()
        self._folder.cleanup()

    def wait(self, condition, what="the condition", timeout_s=PATIENCE_S):
        """As `wait_for`, but it fails at once if the server exits."""

        def check():
            assert self.process.poll() is None, f"the server exited:\n{self.log}"
            return condition()

        return wait_for(check, what, timeout_s)

    def request(self, op, **fields):
        return control.request(self.control, op, fields, timeout_s=PATIENCE_S, **self.keys)

    def status(self, stream):
        """An empty map for a stream that the server does not know."""
        return self.request("status")["streams"].get(stream, {})

    def wait_processed(self, stream, n_samples):
        """Until that many are processed or counted as lost, and none is queued. Returns the status."""

        def done():
            status = self.status(stream)
            enough = status and status["samples"] + status["samples_lost"] >= n_samples
            return status if enough and not status["queued_samples"] else None

        return self.wait(done, f"{n_samples} samples of {stream}")

    def journal(self, **query):
        messages = []
        while True:
            reply = self.request("events", after=messages[-1]["seq"] if messages else 0, **query)
            messages += reply["events"]
            if not reply["more"]:
                return messages

    def get(self, path):
        """The HTTP status and the text, or (None, "") if nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.http}{path}", timeout=PATIENCE_S) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name, **labels):
        """The sum over the series of `faintwatch_NAME` that have these labels."""
        lines = [
            line for line in self.get("/metrics")[1].splitlines() if line.startswith(f"faintwatch_{name}")
        ]
        return sum(
            sample.value
            for family in text_string_to_metric_families("\n".join(lines))
            for sample in family.samples
            if sample.name == f"faintwatch_{name}" and labels.items() <= sample.labels.items()
        )
