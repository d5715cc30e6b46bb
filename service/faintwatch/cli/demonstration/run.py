"""The demo's two ends: a show sent in real time, and the alarms that come back for it."""

import contextlib
import math
import threading
import time

from faintwatch.cli.demonstration.server import LocalServer
from faintwatch.cli.terminal import count, show
from faintwatch.errors import InputError
from faintwatch.settings import Settings
from faintwatch.simulation.array import Burst
from faintwatch.simulation.show import RATE_HZ, SOURCES_DEG, Referee, Show
from faintwatch_client import Sensor, Subscriber
from faintwatch_client.wire import Message

_FRAME_SAMPLES = RATE_HZ // 20
_LEAD_IN_SAMPLES = RATE_HZ // 2
_SERVER_PATIENCE_S = 60.0


class _Player:
    """Sends a show in real time, with its first `backlog` samples at once."""

    def __init__(self, array: Show, sensor: Sensor, backlog: int = 0) -> None:
        self.array, self._sensor = array, sensor
        self._began_s = time.monotonic() - backlog / RATE_HZ
        self._began_ns = time.time_ns() - backlog * 10**9 // RATE_HZ

    @property
    def wait_s(self) -> float:
        """Until the next frame is due."""
        due_s = self._began_s + (self.array.next_sample + _FRAME_SAMPLES) / RATE_HZ
        return max(0.0, due_s - time.monotonic())

    def send_frame(self) -> list[Burst]:
        time_ns = self._began_ns + self.array.next_sample * 10**9 // RATE_HZ
        samples, bursts = self.array.read(_FRAME_SAMPLES)
        self._sensor.send(samples, time_ns=time_ns)
        return bursts


def send(
    array: Show,
    address: str,
    stream: str,
    keys: Settings,
    quiet: int,
    length: int | None,
    stop: threading.Event,
) -> None:
    """Like a real array, it keeps time while the server is away, and drops what it cannot queue."""
    try:
        sensor = Sensor(
            stream, RATE_HZ, address, when_full="drop", timeout_s=2, key=keys.key, server_key=keys.server_key
        )
    except ValueError as error:
        raise InputError(str(error)) from None
    array.first_burst, array.last_burst = quiet + 2 * _LEAD_IN_SAMPLES, length
    with sensor:
        if not _connect(sensor, address, math.inf if length is None else length / RATE_HZ, stop):
            return
        show(f"Sending to {address} as {stream}, with no burst for {quiet / RATE_HZ:g} s.")
        player = _Player(array, sensor)
        while array.next_sample < (length or math.inf) and not stop.is_set():
            time.sleep(player.wait_s)
            for burst in player.send_frame():
                show(_describe(burst))


def _connect(sensor: Sensor, address: str, patience_s: float, stop: threading.Event) -> bool:
    """Wait for the server, so that the first samples are there for it to train on. False if told to stop."""
    deadline, told = time.monotonic() + patience_s, False
    while not stop.is_set():
        try:
            sensor.wait_connected(0.5)
        except TimeoutError:
            if time.monotonic() > deadline:
                raise
            if not told:
                show(f"Waiting for a server at {address}...")
                told = True
        else:
            return True
    return False


def demonstrate(
    array: Show,
    server: LocalServer,
    stream: str,
    port: int,
    quiet: int,
    until_s: float | None,
    stop: threading.Event,
) -> None:
    """Train `server` on `quiet` samples, then hide bursts and score its alarms, up to monotonic `until_s`."""
    from faintwatch_client.dashboard import Dashboard

    with contextlib.ExitStack() as stack:
        types = ("event", "notice", "status", "heartbeat")
        subscriber = stack.enter_context(Subscriber(server.events, server.control, types=types))
        if not _await(subscriber, server, stop, type="heartbeat"):
            return
        try:
            dashboard = stack.enter_context(
                Dashboard(server.events, server.control, listen=f"127.0.0.1:{port}", allow_changes=True)
            )
        except OSError as error:
            raise InputError(str(error)) from None
        show(f"Dashboard: {dashboard.url}")
        show(f"Metrics:   http://{server.http}/metrics")
        show(f"Training on {quiet / RATE_HZ:g} s of the background...")
        sensor = stack.enter_context(Sensor(stream, RATE_HZ, server.frames, timeout_s=10))
        referee = Referee()
        _watch(_Player(array, sensor, backlog=quiet), subscriber, server, referee, until_s, stop)
        if not stop.is_set():
            sensor.close()
            all_searched = {"ended": True, "samples": array.next_sample, "samples_undecided": 0}
            if _await(subscriber, server, stop, referee, **all_searched):
                _show_missed(referee.give_up())
        score = referee.score
        bursts, others = count(score.caught + score.missed, "burst"), count(score.other_alarms, "other alarm")
        show("")
        show(f"Caught {score.caught} of {bursts}, with {others}.")


def _watch(
    player: _Player,
    subscriber: Subscriber,
    server: LocalServer,
    referee: Referee,
    until_s: float | None,
    stop: threading.Event,
) -> None:
    array, end = player.array, math.inf
    deadline = time.monotonic() + _SERVER_PATIENCE_S
    while array.next_sample < end and not stop.is_set():
        server.check()
        if player.wait_s == 0:
            referee.waiting += player.send_frame()
        message = subscriber.receive(player.wait_s) or {}
        if array.first_burst is not None:
            _report(message, referee)
        elif message.get("kind") == "trained":
            show(f"Now hiding bursts in the interference{'' if until_s else '; Ctrl-C stops'}.")
            show("")
            array.first_burst = array.next_sample + _LEAD_IN_SAMPLES
            if until_s is not None:
                # However slow the start was, there is room for one burst.
                left = max(round((until_s - time.monotonic()) * RATE_HZ), 3 * _LEAD_IN_SAMPLES)
                array.last_burst = array.next_sample + left - _LEAD_IN_SAMPLES
                end = array.next_sample + left
        elif message.get("kind") in ("training", "failure"):
            raise ChildProcessError(f"the server did not train: {message['message']}")
        elif time.monotonic() > deadline:
            raise TimeoutError(f"the server did not train in {_SERVER_PATIENCE_S:g} s")


def _await(
    subscriber: Subscriber,
    server: LocalServer,
    stop: threading.Event,
    referee: Referee | None = None,
    **wanted: object,
) -> bool:
    """Read until a message has the `wanted` fields. False if told to stop first."""
    deadline = time.monotonic() + _SERVER_PATIENCE_S
    while not stop.is_set():
        server.check()
        if time.monotonic() > deadline:
            raise TimeoutError(f"the server did not answer in {_SERVER_PATIENCE_S:g} s")
        message = subscriber.receive(0.1) or {}
        if referee is not None:
            _report(message, referee)
        if wanted.items() <= message.items():
            return True
    return False


def _report(message: Message, referee: Referee) -> None:
    if message.get("type") == "event" and message["state"] == "started":
        onset = message["start_sample"]
        if burst := referee.alarm(onset):
            error_ms = (onset - burst.start_sample) / RATE_HZ * 1e3
            outcome = "IGNORED" if message["ignored"] else "CAUGHT"
            show(f"{_describe(burst)}  {outcome}, onset off by {error_ms:+.1f} ms{_direction(message)}")
        else:
            show(f"{onset / RATE_HZ:7.2f} s  OTHER ALARM, which matches no burst")
    elif message.get("type") == "status":
        _show_missed(referee.give_up(message["samples"] - message["samples_undecided"]))
    elif message.get("type") == "notice":
        show(f"note: {message['message']}")


def _direction(event: Message) -> str:
    if event["azimuth_deg"] is None:
        return f", no direction ({event['direction_note']})" if event["direction_note"] else ""
    return f", from {event['azimuth_deg']:.0f}° ± {max(event['azimuth_error_deg'], 1):.0f}°"


def _show_missed(bursts: list[Burst]) -> None:
    for burst in bursts:
        show(f"{_describe(burst)}  MISSED")


def _describe(burst: Burst) -> str:
    length_ms = (burst.stop_sample - burst.start_sample) / RATE_HZ * 1e3
    level = f"{-burst.level_db:g} dB under the interference"
    side = f"from {SOURCES_DEG[burst.source]:3.0f}°"
    return f"{burst.start_sample / RATE_HZ:7.2f} s  {side}  {length_ms:.0f} ms burst, {level}"
