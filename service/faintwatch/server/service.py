"""The front process: builds the server's parts, turns its one loop, and stops it in good order."""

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

from faintwatch.errors import InputError
from faintwatch.server.api.control import ControlSocket
from faintwatch.server.api.keys import Gatekeeper, load_keys
from faintwatch.server.api.metrics import Metrics
from faintwatch.server.api.operations import Operations
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.api.sockets import Sockets
from faintwatch.server.api.web import Web
from faintwatch.server.fitting.queue import FitQueue
from faintwatch.server.garbage import settle_garbage_collector
from faintwatch.server.ingest.frames import FrameReader
from faintwatch.server.ingest.sources import Sources
from faintwatch.server.reloading import SettingsSource, prepare_reload
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.journal import Journal
from faintwatch.server.storage.storage import Storage
from faintwatch.server.streams.planning import Planner
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.status import status
from faintwatch.server.workers.messages import Note
from faintwatch.server.workers.supervisor import Supervisor
from faintwatch.settings import Settings

_log = logging.getLogger(__name__)

_TICKS_PER_S = 20
_STUCK_AFTER_S = 30.0
_POLLIN, _POLLOUT = int(zmq.POLLIN), int(zmq.POLLOUT)


def check(settings: Settings) -> list[str]:
    """Raise InputError for any fault, short of the ports and the state folder. Returns the warnings."""
    load_keys(settings)
    planner = Planner(settings)
    for problem in planner.unreadable.values():
        raise InputError(problem)
    return planner.warnings()


def serve(settings: Settings, source: SettingsSource) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads from `source`. Call from the main thread."""
    received: set[int] = set()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: received.add(number))
    with suppress(ValueError, OSError):  # Each sender and subscriber takes a file descriptor.
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    sys.setswitchinterval(0.0002)  # A scrape must not keep the interpreter from an alarm.
    with ExitStack() as parts:
        service = Service(settings, parts)
        settle_garbage_collector()
        while received.isdisjoint((signal.SIGTERM, signal.SIGINT)):
            if signal.SIGHUP in received:
                received.discard(signal.SIGHUP)
                service.reload(source)
            service.turn()
        service.stop()


class Service:
    """Whatever must be closed goes on `parts`. Nothing stored is changed until all has been checked."""

    def __init__(self, settings: Settings, parts: ExitStack) -> None:
        keys = load_keys(settings)
        state = StateFolder(settings.state)
        parts.callback(state.close)
        # First, so that the workers' imports run alongside the checks.
        self._supervisor = supervisor = Supervisor(settings, state.path if state.is_temporary else None)
        parts.callback(supervisor.close)
        self._planner = Planner(settings)
        journal = Journal(state.journal)
        parts.callback(journal.close)
        self._sockets = sockets = Sockets(settings, keys)
        parts.callback(sockets.close)
        web = Web(settings.http)
        parts.callback(web.close)

        state.remove_drafts()
        self._publisher = publisher = Publisher(
            sockets.events, journal, sockets.addresses["control"].split(",")[0]
        )
        self._storage = storage = Storage(settings, state, publisher)
        parts.callback(storage.close)
        # With two at least, one long fit cannot keep every other stream from training.
        self._fits = FitQueue(settings, max(supervisor.size, 2))
        parts.callback(self._fits.close)
        self._registry = registry = Registry(self._planner, storage, publisher, supervisor, self._fits)
        supervisor.on_clip, storage.on_rebuilt = storage.note_clip, registry.save_models
        self._reader = FrameReader(sockets.frames, registry, sockets.gatekeeper)
        self._sources = Sources(sockets.context, registry)
        parts.callback(self._sources.close)
        self._sources.follow(settings)
        release = version("faintwatch")
        operations = Operations(registry, publisher, storage.clips, release)
        self._control = control = ControlSocket(sockets.control, operations, sockets.gatekeeper)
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
        self._metrics = Metrics(
            registry, self._reader, supervisor, self._fits, publisher, storage.clips, release
        )
        web.start(self._metrics, self._health, self._readiness)
        _log_places(sockets.addresses | {"http": f"http://{web.address}/metrics"}, state, has_keys=bool(keys))
        self._warn([*self._planner.unreadable.values(), *self._planner.warnings()])
        storage.models.check()

    def turn(self) -> None:
        """Wait briefly for anything to do, and do it."""
        reader, supervisor, fits = self._reader, self._supervisor, self._fits
        children = [(w.child.link, partial(supervisor.read, w)) for w in supervisor.workers if w.child]
        children += [(fitter.child.link, partial(fits.read, fitter)) for fitter in fits.fitters]
        handlers: dict[Any, Callable[[], object]] = {channel.fileno(): read for channel, read in children}
        writing = {channel.fileno() for channel, _ in children if channel.has_unsent}
        handlers |= self._always
        wait_s = self._tick_at - time.monotonic()
        if hold_s := reader.hold() or (reader.gathering_s if supervisor.is_saturated else 0.0):
            wait_s = min(wait_s, hold_s)
        elif not self._stopping:
            handlers[reader.socket] = reader.read
        if not (self._stopping or reader.is_full):
            handlers |= {
                source.socket: partial(source.read, reader.now) for source in self._sources.readable()
            }
        wanted = [(each, _POLLIN | _POLLOUT if each in writing else _POLLIN) for each in handlers]
        for ready, _ in zmq.zmq_poll(wanted, max(math.ceil(1000 * wait_s), 0)):
            handlers[ready]()
        if time.monotonic() >= self._tick_at:
            self._tick()
        fits.dispatch()
        supervisor.dispatch()
        self._storage.writer.tend()
        self._control.send_late_replies()

    def reload(self, source: SettingsSource) -> None:
        """Take up new settings and keys: all of them, or if there is any fault, none."""
        try:
            planner, keys, warnings = prepare_reload(source, self._planner)
            self._sources.follow(planner.settings)
        except (InputError, OSError) as error:
            self._metrics.reload_failed = True
            self._warn([f"the settings were not reloaded, and the old ones stay: {error}"])
            return
        self._planner, self._fits.settings, self._metrics.reload_failed = planner, planner.settings, False
        self._storage.reconfigure(planner.settings)
        self._registry.reconfigure(planner)
        self._warn(warnings)
        if keys is not None:
            self._sockets.replace_keys(keys)
        self._publisher.notice(
            "", Note("reloaded", "the settings and keys were read again"), is_limited=False
        )

    def stop(self) -> None:
        """Finish what has arrived, as far as a few seconds allow, and account for the rest."""
        _log.info("stopping")
        self._stopping, stopped_ns, registry = True, time.time_ns(), self._registry
        self._read_until_quiet(0.25)
        # From here on senders queue their frames. The next server counts any that were on their way.
        self._sockets.hang_up("frames")
        self._read_until_quiet(1.0)
        registry.take_waiting_runs()
        self._drain(2.0)
        registry.stop(stopped_ns)
        self._control.send_late_replies()
        self._drain(0.75)
        self._supervisor.close(patience_s=1.5)
        self._publisher.interrupt()
        for name, stream in registry.streams.items():  # The final counts, which no scrape will see.
            self._publisher.status(name, status(stream, self._publisher))
        self._publisher.heartbeat()

    def _read_until_quiet(self, patience_s: float) -> None:
        deadline = time.monotonic() + patience_s
        while time.monotonic() < deadline and self._reader.socket.poll(20):
            self._reader.read()

    def _drain(self, patience_s: float) -> None:
        deadline, streams = time.monotonic() + patience_s, self._registry.streams.values()
        while time.monotonic() < deadline and (not self._supervisor.idle or any(s.has_work for s in streams)):
            self.turn()

    def _tick(self) -> None:
        """Each stream has its own tick of the second, so that no one tick takes long."""
        self._tick_at = max(self._tick_at + 1 / _TICKS_PER_S, time.monotonic())
        self._ticks += 1
        tick, registry = self._ticks % _TICKS_PER_S, self._registry
        if tick == 0:
            self._publisher.heartbeat()
        if self._stopping:
            return
        streams = [stream for name, stream in registry.streams.items() if hash(name) % _TICKS_PER_S == tick]
        registry.tend(streams, self._reader.now)
        for stream in streams:
            if stream.name in registry.streams and self._publisher.is_wanted("status", stream.name):
                self._publisher.status(stream.name, status(stream, self._publisher))
        self._sources.tend(self._reader.now)
        if tick == _TICKS_PER_S // 2:
            self._supervisor.tend()
            self._fits.tend()
            registry.remember()
            self._storage.tend()
            self._sockets.listen_again()
            deaf = ", ".join(address for _, address in self._sockets.unbound)
            self._publisher.set_problem(
                "sockets", f"cannot listen on {deaf} since the keys changed" if deaf else None
            )

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            self._publisher.notice("", Note("settings", warning), is_limited=False)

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
