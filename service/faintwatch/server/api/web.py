"""`/metrics`, `/healthz` and `/readyz`, on threads of their own."""

import socket
import socketserver
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.registry import Collector

from faintwatch.server.api.sockets import cannot_bind

_MAX_CLIENTS = 64
_TEXT = "text/plain; version=0.0.4; charset=utf-8"

Probe = Callable[[], str | None]
"""Returns what is wrong, or None."""


class Web(socketserver.ThreadingTCPServer):
    """Binds at once, and answers from `start` on."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        self.address_family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        try:
            super().__init__((host.strip("[]").replace("*", "0.0.0.0"), int(port)), _Handler)
        except OSError as error:
            raise cannot_bind("http", address, error.errno) from None
        self.address = f"{host}:{self.server_address[1]}"
        self._metrics: Collector | None = None
        self._probes: dict[str, Probe] = {}
        self._clients = threading.Semaphore(_MAX_CLIENTS)
        self._scraping = threading.Lock()

    def start(self, metrics: Collector, healthy: Probe, ready: Probe) -> None:
        self._metrics, self._probes = metrics, {"/healthz": healthy, "/readyz": ready}
        threading.Thread(target=self.serve_forever, args=(0.1,), name="http", daemon=True).start()

    def close(self) -> None:
        if self._metrics is not None:
            self.shutdown()
        self.server_close()

    def page(self, path: str) -> tuple[int, bytes]:
        if path == "/metrics" and self._metrics is not None:
            with self._scraping:  # Each thread that works here takes turns with the one that reads frames.
                return 200, generate_latest(self._metrics)
        if path in self._probes:
            fault = self._probes[path]()
            return (200, b"ok\n") if fault is None else (503, f"{fault}\n".encode())
        return 404, b"This is a Faintwatch server. It has /metrics, /healthz and /readyz.\n"

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._clients.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # The client has gone.
        finally:
            self._clients.release()


class _Handler(BaseHTTPRequestHandler):
    server: Web
    timeout = 5

    def do_GET(self) -> None:
        self.wfile.write(self.do_HEAD())

    def do_HEAD(self) -> bytes:
        status, body = self.server.page(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", _TEXT)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body

    def log_message(self, format: str, *args: Any) -> None:
        """Probes and scrapes would drown the log."""
