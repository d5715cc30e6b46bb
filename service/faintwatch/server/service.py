"""The front process: builds the server's parts, turns its one loop, and stops it in good order."""

import gc
import logging
import math
import resource
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import zmq

from faintwatch.server.api.control import Control
from faintwatch.server.api.keys import Gatekeeper, load_keys
from faintwatch.server.api.metrics import Metrics
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.api.sockets import Sockets
from faintwatch.server.api.web import Web
from faintwatch.server.ingest.frames import FrameReader
from faintwatch.server.ingest.gnuradio import GnuRadioSource
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.journal import Journal
from faintwatch.server.storage.retention import Retention
from faintwatch.server.streams.planning import Planner
from faintwatch.server.streams.registry import Registry
from faintwatch.server.workers.messages import Note
from faintwatch.server.workers.supervisor import Supervisor, WorkerHandle
from faintwatch.settings import Settings

_log = logging.getLogger(__name__)

_TICKS_PER_S = 20
_STUCK_AFTER_S = 30.0
_POLLIN = int(zmq.POLLIN)


def check(settings: Settings) -> None:
    """Raise InputError for whatever would stop the server, short of its ports and its state folder."""
    load_keys(settings)
    Planner(settings)


def serve(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT. Call from the main thread."""
    stop: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: stop.append(received))
    with suppress(ValueError, OSError):  # Each sender and subscriber takes a file descriptor.
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    sys.setswitchinterval(0.0002)  # A scrape must not keep the interpreter from an alarm.
    with ExitStack() as parts:
        service = Service(settings, parts)
        gc.freeze()
        while not stop:
            service.turn()
        service.stop()


class Service:
    """Whatever must be closed goes on `parts`. Nothing stored is changed until all has been checked."""

    def __init__(self, settings: Settings, parts: ExitStack) -> None:
        keys = load_keys(settings)
        state = StateFolder(settings.state)
        parts.callback(state.close)
        # First, so that the workers' imports run alongside the checks.
        self._supervisor = Supervisor(settings, state.path if state.is_temporary else None)
        parts.callback(self._supervisor.close)
        planner = Planner(settings)
        planner.check_saved(state)
        journal = Journal(state.journal)
        parts.callback(journal.close)
        sockets = Sockets(settings, keys)
        parts.callback(sockets.close)
        web = Web(settings.http)
        parts.callback(web.close)

        state.remove_drafts()
        control_address = sockets.addresses["control"].split(",")[0]
        self._publisher = publisher = Publisher(sockets.events, journal, control_address)
        clips = ClipStore(state.clips, settings.keep_clips_for.value, settings.max_clips_bytes)
        self._retention = Retention(settings, publisher, clips)
        self._registry = registry = Registry(settings, state, planner, publisher, self._supervisor)
        self._reader = FrameReader(sockets.frames, registry)
        self._sources: list[GnuRadioSource] = []
        for name, table in settings.streams.items():
            if table.gnuradio is not None:
                self._sources.append(GnuRadioSource(sockets.context, name, table.gnuradio, registry))
                parts.callback(self._sources[-1].close)
        release = version("faintwatch")
        may_change = Gatekeeper.is_operator if keys else lambda _: True
        control = Control(sockets.control, registry, publisher, clips, release, may_change)
        self._always: dict[Any, Callable[[], object]] = {
            sockets.events: publisher.greet_subscribers,
            sockets.control: control.answer,
        }
        if sockets.gatekeeper is not None:
            self._always[sockets.gatekeeper.socket] = partial(self._authenticate, sockets.gatekeeper)
        self._tick_at = time.monotonic()
        self._ticks = 0
        self._stopping = False

        publisher.interrupt()
        metrics = Metrics(registry, self._reader, self._supervisor, publisher, clips, release)
        web.start(metrics, self._health, self._readiness)
        _log_places(sockets.addresses | {"http": f"http://{web.address}/metrics"}, state, has_keys=bool(keys))

    def turn(self, *, listen: bool = True) -> None:
        """Wait briefly for anything to do, and do it."""
        reader, supervisor = self._reader, self._supervisor
        handlers: dict[Any, Callable[[], object]] = {
            descriptor: partial(self._hear, worker) for descriptor, worker in supervisor.by_fd().items()
        }
        handlers |= self._always
        wait_s = self._tick_at - time.monotonic()
        if hold_s := reader.hold():
            wait_s = min(wait_s, hold_s)
        elif listen:
            handlers[reader.socket] = reader.read
        if listen and not reader.is_full:
            handlers |= {s.socket: partial(s.read, reader.now) for s in self._sources if not s.is_held}
        wait_ms = max(math.ceil(1000 * wait_s), 0)
        for ready, _ in zmq.zmq_poll([(each, _POLLIN) for each in handlers], wait_ms):
            handlers[ready]()
        if time.monotonic() >= self._tick_at:
            self._tick()
        self._registry.dispatch()

    def stop(self) -> None:
        """Finish what has arrived, as far as a few seconds allow, and account for the rest."""
        _log.info("stopping")
        self._stopping = True
        registry, deadline = self._registry, time.monotonic() + 0.25
        while time.monotonic() < deadline and registry.fill < 1 and self._reader.socket.poll(20):
            self._reader.read()
        for stream in registry.listed():
            with registry.changing(stream):
                stream.ordering.decide(self._reader.now)
        self._drain(2.0)
        for stream in registry.listed():
            if stream.plan is not None:
                with registry.changing(stream):
                    stream.shed(0, "the server stopped")
                    stream.backlog.add_step("stop")
        self._drain(0.75)
        self._supervisor.close(patience_s=1.5)
        for stream in registry.listed():
            if stream.in_flight and stream.condition.progress is not None:
                stream.lose_worker("training", "the server stopped during training")
            elif stream.in_flight:
                stream.lose_worker("overload", "the server stopped")
        self._publisher.interrupt()
        self._publisher.heartbeat()

    def _drain(self, patience_s: float) -> None:
        deadline = time.monotonic() + patience_s
        while not self._supervisor.idle and time.monotonic() < deadline:
            self.turn(listen=False)

    def _tick(self) -> None:
        """Each stream has its own tick of the second, so that no one tick takes long."""
        self._tick_at = max(self._tick_at + 1 / _TICKS_PER_S, time.monotonic())
        self._ticks += 1
        phase = self._ticks % _TICKS_PER_S
        streams = [s for s in self._registry.streams.values() if hash(s.name) % _TICKS_PER_S == phase]
        self._registry.tend(streams, self._reader.now)
        for stream in filter(self._registry.is_listed, streams):
            self._publisher.status(stream.name, stream.status())
        for source in self._sources:
            source.tend()
        if phase == 0:
            self._publisher.heartbeat()
        elif phase == _TICKS_PER_S // 2:
            self._supervisor.tend()
            self._retention.tend()

    def _hear(self, worker: WorkerHandle) -> None:
        for stored in self._supervisor.read(worker):
            self._retention.note(stored)

    def _authenticate(self, gatekeeper: Gatekeeper) -> None:
        if refusal := gatekeeper.answer():
            self._publisher.notice("", Note("rejected", refusal), "key")

    def _health(self) -> str | None:
        return "the main loop is stuck" if time.monotonic() - self._tick_at > _STUCK_AFTER_S else None

    def _readiness(self) -> str | None:
        if self._stopping:
            return "stopping"
        return self._health() if self._supervisor.ready else "the workers are starting"


def _log_places(addresses: dict[str, str], state: StateFolder, *, has_keys: bool) -> None:
    for name, address in addresses.items():
        _log.info("%-8s%s%s", name, address, " (CURVE)" if has_keys and name != "http" else "")
    lifetime = " (temporary: give --state to keep events and models)" if state.is_temporary else ""
    _log.info("%-8s%s%s", "state", state.path, lifetime)
    if "ipc://" in addresses["frames"]:
        _log.warning("over ipc://, a sender that exits while held back loses its last frames; prefer tcp://")
