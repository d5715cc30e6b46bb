"""A webhook, a mail server and a Mosquitto on loopback, each of which can be stopped and started again."""

import base64
import email
import email.policy
import getpass
import json
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from paho.mqtt import client as mqtt

from tests.support.server import PATIENCE_S, free_ports, wait_for

SECRET = "s3cr3t-hunter2"


class Received(NamedTuple):
    text: str
    pictures: tuple[bytes, ...] = ()


class _Receiver:
    def __init__(self):
        (self.port,) = free_ports(1)
        self.received = []
        self.is_up = False

    @property
    def text(self):
        return "\n".join(each.text for each in self.received)

    def start(self):
        self._start()
        self.is_up = True

    def stop(self):
        if self.is_up:
            self.is_up = False
            self._stop()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class WebReceiver(_Receiver):
    """It answers 413 to a request of over `max_bytes`."""

    max_bytes = 10**9

    @property
    def url(self):
        return f"json://user:{SECRET}@127.0.0.1:{self.port}/hook/{SECRET}"

    def _start(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                if fits := len(body) <= receiver.max_bytes:
                    posted = json.loads(body)
                    pictures = tuple(base64.b64decode(each["base64"]) for each in posted["attachments"])
                    receiver.received.append(Received(f"{posted['title']}\n{posted['message']}", pictures))
                self.send_response(200 if fits else 413)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def _stop(self):
        self._server.shutdown()
        self._server.server_close()


class MailReceiver(_Receiver):
    @property
    def url(self):
        addresses = "from=array@example.org&to=ana@example.org,bo@example.org"
        return f"mailto://user:{SECRET}@127.0.0.1:{self.port}?{addresses}&mode=insecure"

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        parts = [(part.get_content_type(), part) for part in mail.walk()]
        texts = [part.get_content() for kind, part in parts if kind.startswith("text/")]
        pictures = tuple(part.get_payload(decode=True) for kind, part in parts if kind == "image/png")
        self.received.append(Received("\n".join([mail["Subject"], *texts]), pictures))
        return "250 OK"

    def _start(self):
        self._server = Controller(
            self,
            "127.0.0.1",
            self.port,
            server_hostname="localhost",
            ready_timeout=PATIENCE_S,
            auth_require_tls=False,
            authenticator=lambda *given: AuthResult(
                success=given[-1].password == SECRET.encode(), handled=False
            ),
        )
        self._server.start()

    def _stop(self):
        self._server.stop()


class MqttReceiver(_Receiver):
    """The broker keeps the subscription across its restarts, so nothing that it has taken goes unseen."""

    def __init__(self, program, folder):
        super().__init__()
        self._command = [program, "-c", folder / "mosquitto.conf"]
        self._command[-1].write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
            f"persistence true\npersistence_location {folder}/\nlog_dest none\n"
        )

    @property
    def url(self):
        return f"mqtt://user:{SECRET}@127.0.0.1:{self.port}/alarms"

    def _start(self):
        self._broker = subprocess.Popen(self._command)
        wait_for(self._is_listening, "Mosquitto")
        subscribed = threading.Event()
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "listener", clean_session=False)
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.on_message = lambda *given: self.received.append(Received(given[-1].payload.decode()))
        self._client.connect("127.0.0.1", self.port)
        self._client.subscribe("alarms", qos=1)
        self._client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def _stop(self):
        self._client.disconnect()
        self._client.loop_stop()
        self._broker.terminate()
        self._broker.wait(PATIENCE_S)

    def _is_listening(self):
        assert self._broker.poll() is None, "Mosquitto exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
