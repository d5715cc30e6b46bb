"""A stand-in for `serve` that loses, prunes and forgets on command, as the real one cannot be made to."""

import threading
import time
import uuid

import zmq
from zmq.auth.thread import ThreadAuthenticator

from faintwatch_client import keys, wire


def bind(socket, address="tcp://127.0.0.1:*"):
    """Bind, waiting for a socket that was just closed to let go of its port."""
    deadline = time.monotonic() + 5
    while True:
        try:
            socket.bind(address)
            return socket.last_endpoint.decode()
        except zmq.ZMQError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)


class Curve:
    """Key files, and a context whose sockets admit only the key named "listed"."""

    def __init__(self, folder):
        self.server_public, self._server_secret = keys.create_key_pair(folder / "server")
        self.listed = keys.create_key_pair(folder / "allowed" / "listed")[1]
        self.unlisted = keys.create_key_pair(folder / "unlisted")[1]
        self.context = zmq.Context()
        self._authenticator = ThreadAuthenticator(self.context)
        self._authenticator.start()
        self._authenticator.configure_curve(location=folder / "allowed")

    def socket(self, kind):
        socket = self.context.socket(kind)
        socket.curve_secretkey = keys.load_key_pair(self._server_secret).secret
        socket.curve_server = True
        return socket

    def close(self):
        self._authenticator.stop()
        self.context.destroy(linger=0)


class MockServer:
    """Publishes and answers on free loopback ports. `journal` is the list of stored event messages."""

    def __init__(self, curve=None, page=1000):
        self.events = self.control = "tcp://127.0.0.1:*"
        self.journal, self.journal_id, self.seq = [], uuid.uuid4().hex, 0
        self.clips = {}  # event id -> file name -> bytes
        self.problems = []
        self.requests = []
        self.replies = {}  # op -> the fields of its answer
        self.answers = True
        self._make_socket = curve.socket if curve else zmq.Context.instance().socket
        self._page = page
        self._lock = threading.RLock()
        self._thread = None
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._pub, self._router = self._make_socket(zmq.XPUB), self._make_socket(zmq.ROUTER)
        self._pub.xpub_verbose = True
        self.events, self.control = bind(self._pub, self.events), bind(self._router, self.control)
        self.run, self._started_seq, self._began = uuid.uuid4().hex, self.seq, time.monotonic()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def stop(self):
        if self._thread:
            self._stopping.set()
            self._thread.join()
            self._pub.close(linger=0)
            self._router.close(linger=0)
            self._thread = None

    def event(self, stream="a", *, publish=True, **fields):
        with self._lock:
            self.seq += 1
            event = {
                "v": 1,
                "type": "event",
                "stream": stream,
                "id": uuid.uuid4().hex,
                "seq": self.seq,
                "state": "ended",
                "start_sample": 800,
                "stop_sample": 1600,
                "peak_sample": 1000,
                "time_ns": time.time_ns(),
                "excess_db": 6.5,
                "window_s": 0.05,
                "model": "m1",
                "rate_hz": 8000.0,
                "journal": self.journal_id,
                "run": self.run,
                **fields,
            }
            self.journal.append(event)
            if publish:
                self.publish("event", stream, **{k: v for k, v in event.items() if k != "stream"})
            return event

    def heartbeat(self):
        with self._lock:
            beat = {"journal": self.journal_id, "run": self.run, "control": self.control}
            beat |= {"seq": self.seq, "started_seq": self._started_seq, "problems": self.problems}
            self.publish("heartbeat", "", **beat, uptime_s=time.monotonic() - self._began)

    def publish(self, message_type, stream, **fields):
        self.send(wire.encode_published(message_type, stream, fields))

    def send(self, parts):
        with self._lock:
            self._pub.send_multipart(parts)

    def _serve(self):
        next_beat = 0
        while not self._stopping.is_set():
            if self._router.poll(5):
                *route, body = self._router.recv_multipart()
                if self.answers:
                    with self._lock:
                        self._router.send_multipart([*route, self._answer(wire.decode_request(body))])
            with self._lock:
                joined = self._pub.poll(0) and self._pub.recv() == b"\x01heartbeat/"
                if joined or time.monotonic() > next_beat:
                    next_beat = time.monotonic() + 0.05
                    self.heartbeat()

    def _answer(self, request):
        self.requests.append(request)
        if request["op"] in self.replies:
            return wire.encode_reply(**self.replies[request["op"]])
        if request["op"] == "events":
            found = [
                event
                for event in self.journal
                if request.get("after", 0) < event["seq"] < request.get("before", self.seq + 1)
                and all(request.get(key, event[key]) == event[key] for key in ("stream", "id"))
            ]
            limit = min(request["limit"], self._page)
            page = found[::-1][:limit] if request.get("newest") else found[:limit]
            return wire.encode_reply(events=page, more=len(found) > limit, run=self.run)
        if request["op"] == "clip" and request["id"] in self.clips:
            files = self.clips[request["id"]]
            if "name" in request:
                return wire.encode_reply(data=files[request["name"]][request["offset"] :][:10_000])
            return wire.encode_reply(
                files=[{"name": name, "bytes": len(data)} for name, data in files.items()]
            )
        return wire.encode_refusal(f"nothing for {request['op']}")
