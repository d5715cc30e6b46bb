"""The server's streams, workers, fits and storage in one thread, on a clock that the test moves.

All is the real code but for the sockets and the processes. A child works only when it is given a turn.
"""

import pickle
import time
from collections import deque
from concurrent.futures import Future
from functools import partial

import msgpack
import zmq

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.fitting import process, queue
from faintwatch.server.storage import writer
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.journal import Journal
from faintwatch.server.storage.storage import Storage
from faintwatch.server.streams.planning import Planner
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.status import status
from faintwatch.server.workers import handle
from faintwatch.server.workers.process import clip_writer, main, runner
from faintwatch.server.workers.supervisor import Supervisor
from faintwatch.settings import Settings
from faintwatch_client import wire
from tests.support.traffic import RATE_HZ


class InlineExecutor:
    def __init__(self, *_):
        pass

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except OSError as error:
            future.set_exception(error)
        return future

    def shutdown(self):
        pass


class InlineChild:
    """It is its own link. Messages are pickled on their way, so that the two ends share nothing."""

    pid = 0

    def __init__(self, *_, **__):
        self.link = self
        self.inbox, self.outbox = deque(), deque()
        self.is_dead = self.is_frozen = False
        self._stalls = 0

    def send(self, message):
        self.inbox.append(pickle.loads(pickle.dumps(message)))

    def send_bytes(self, data):
        self.inbox.append(bytes(data))

    def exchange(self):
        if self.is_dead:
            raise EOFError
        return [pickle.loads(self.outbox.popleft())] if self.outbox else []

    def has_stalled(self, *, has_work):
        self._stalls += self.is_frozen and has_work
        return self._stalls >= 3

    def kill(self):
        self.is_dead = True
        return "signal 9"


class _Reverse:
    """The worker's end of an `InlineChild`."""

    def __init__(self, child):
        self.send = lambda message: child.outbox.append(pickle.dumps(message))


class _Published:
    def __init__(self):
        self.messages = []

    def send(self, part, flags):
        if not flags & zmq.SNDMORE and (message := msgpack.unpackb(part))["type"] != "trace":
            self.messages.append(message)


class InlineServer:
    def __init__(self, monkeypatch, folder, **settings):
        self.now, self.folder, self.socket = 1000.0, folder, _Published()
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(main.os, "pipe", lambda: (-1, -1))
        monkeypatch.setattr(main.os, "set_blocking", lambda *_: None)
        monkeypatch.setattr(main.WorkerLoop, "_wake", lambda _: None)
        for module in (handle, queue):
            monkeypatch.setattr(module, "Child", InlineChild)
        for module in (runner, clip_writer, writer):
            monkeypatch.setattr(module, "ThreadPoolExecutor", InlineExecutor)
        self.settings = settings
        self.start()

    def start(self):
        planner = self._planner()
        self.state = StateFolder(self.folder)
        self.journal = Journal(self.state.journal)
        self.publisher = Publisher(self.socket, self.journal, "")
        self.storage = Storage(planner.settings, self.state, self.publisher)
        self.supervisor, self.fits = Supervisor(planner.settings, None), queue.FitQueue(planner.settings, 2)
        self.registry = Registry(planner, self.storage, self.publisher, self.supervisor, self.fits)
        self.supervisor.on_clip, self.storage.on_rebuilt = self.storage.note_clip, self.registry.save_models
        self.publisher.interrupt()

    def stop(self):
        self.registry.take_waiting_runs()
        self.registry.stop(time.time_ns())
        for _ in range(5):
            self.turn()
        for worker in self.supervisor.workers:
            worker.ready = False
        self.supervisor.close()
        self.publisher.interrupt()
        for part in (self.fits, self.storage, self.journal, self.state):
            part.close()

    def reload(self, **changes):
        self.settings = {key: value for key, value in (self.settings | changes).items() if value is not None}
        self.registry.reconfigure(self._planner())

    def send(self, stream, sample, x, **header):
        frame = wire.decode_frame(wire.encode_frame(stream, sample, x, RATE_HZ, **header))
        self.registry.receive(frame, self.now)

    def turn(self, *, workers=True, fits=True):
        """Each child that is able does one piece of work, and is heard."""
        self.fits.dispatch()
        self.supervisor.dispatch()
        for worker in self.supervisor.workers:
            if workers and (child := worker.child):
                self._give_turn(child, partial(self._work, worker), partial(self.supervisor.read, worker))
        for fitter in list(self.fits.fitters):
            if fits:
                self._give_turn(fitter.child, self._fit, partial(self.fits.read, fitter))
        self.storage.writer.tend()

    def tick(self, seconds=1):
        for _ in range(seconds):
            self.now += 1
            self.registry.tend(list(self.registry.streams.values()), self.now)
            for part in (self.supervisor, self.fits, self.storage):
                part.tend()
            self.registry.remember()

    def settle(self, **turn):
        """Until no stream has work in hand."""
        for count in range(1, 2000):
            self.turn(**turn)
            streams = self.registry.streams.values()
            if self.supervisor.idle and not any(s.has_work or s.queued_bytes for s in streams) and count > 2:
                return
            self.tick(count % 10 == 0)
        raise AssertionError("the work is never done")

    def status(self, stream):
        return status(self.registry.streams[stream], self.publisher)

    def published(self, kind_of_message, **fields):
        wanted = (fields | {"type": kind_of_message}).items()
        return [message for message in self.socket.messages if wanted <= message.items()]

    def _planner(self):
        return Planner(Settings(**{"workers": 2, "clips": False} | self.settings))

    def _give_turn(self, child, work, hear):
        if not (child.is_dead or child.is_frozen):
            work(child)
        hear()
        while child.outbox and not child.is_dead:
            hear()

    def _work(self, worker, child):
        if not hasattr(child, "loop"):
            child.loop = main.WorkerLoop(_Reverse(child), worker._area)
            child.loop._reply()
        if child.inbox:
            child.loop._work(child.inbox.popleft())
        child.loop._sweep()

    def _fit(self, child):
        if child.inbox:
            _, task, *buffers = child.inbox
            child.inbox.clear()
            child.outbox.append(pickle.dumps(process.run(task, buffers)))
