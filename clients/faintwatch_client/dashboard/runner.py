"""Runs the dashboard's two threads: one reads the servers, and the other answers browsers."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Iterable
from typing import Self

from aiohttp import web

from faintwatch_client import wire
from faintwatch_client.control import Control
from faintwatch_client.dashboard.board import Board
from faintwatch_client.dashboard.routes import make_app
from faintwatch_client.keys import KeyPath
from faintwatch_client.subscriber import TYPES, Subscriber


class Dashboard:
    """Serves the page at `url` from when it is built until it is closed.

    `listen` is HOST:PORT, where port 0 takes a free one. `allowed_hosts` are the names, apart from HOST and
    localhost, by which browsers may ask for the page. With `allow_changes`, whoever can open the page can
    judge events, learn signatures and set the sensitivity. The other arguments are those of `Subscriber`.
    """

    def __init__(
        self,
        events: str | Iterable[str] = wire.DEFAULT_EVENTS,
        control: str | Iterable[str] | None = None,
        *,
        listen: str = "127.0.0.1:8741",
        allowed_hosts: Iterable[str] = (),
        allow_changes: bool = False,
        silent_after_s: float = 5.0,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
    ) -> None:
        host, _, port = listen.rpartition(":")
        host = "0.0.0.0" if host == "*" else host.strip("[]")
        with contextlib.ExitStack() as undo:
            listener = undo.enter_context(_listen(host, int(port)))
            self._subscriber = Subscriber(
                events, control, types=TYPES, silent_after_s=silent_after_s, key=key, server_key=server_key
            )
            undo.pop_all()
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{listener.getsockname()[1]}/"
        self._board = Board(self._subscriber.servers)

        def ask(address: str, op: str, fields: wire.Message) -> wire.Message:
            return Control(address, key=key, server_key=server_key).request(op, **fields)

        app = make_app(self._board, ask, {host, "localhost", *allowed_hosts}, allow_changes)
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=self._read, name="dashboard-reader", daemon=True),
            threading.Thread(target=asyncio.run, args=[self._serve(app, listener)], daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    @property
    def running(self) -> bool:
        return all(thread.is_alive() for thread in self._threads)

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self) -> None:
        try:
            while not self._stopping.is_set():
                if (message := self._subscriber.receive(0.1)) is not None:
                    self._board.take(message)
        finally:
            self._stopping.set()  # A page that went on without its reader would show old news as current.
            self._subscriber.close()

    async def _serve(self, app: web.Application, listener: socket.socket) -> None:
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            while not self._stopping.is_set():
                await asyncio.sleep(0.1)
        finally:
            await runner.cleanup()


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise OSError(f"cannot serve the dashboard on {host}:{port}: {cause}") from None
