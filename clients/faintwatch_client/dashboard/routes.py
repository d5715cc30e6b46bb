"""The dashboard's HTTP side. A GET only reads, and the one POST passes a change on to a server."""

import asyncio
import re
import secrets
from collections.abc import AsyncIterator, Callable, Collection
from functools import partial
from pathlib import Path

from aiohttp import web

from faintwatch_client.control import ControlError
from faintwatch_client.dashboard import clips, guards
from faintwatch_client.dashboard.board import Board
from faintwatch_client.dashboard.views import event_view, plain
from faintwatch_client.wire import Message

Ask = Callable[[str, str, Message], Message]

_STATIC = Path(__file__).with_name("static")
_HISTORY_PAGE = 100
_MAX_PLOTTED_BYTES = 256 * 2**20
_FILTERS = ("stream", "since_ns", "until_ns", "signature", "verdict", "ignored", "min_excess")
_PARAMETERS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("stream", "signature", "verdict"), str),
    **dict.fromkeys(("since_ns", "until_ns", "before", "time_bins", "azimuth_bins"), int),
    **dict.fromkeys(("min_excess", "false_alarms_per_hour"), float),
    "ignored": {"true": True, "false": False}.__getitem__,
}
_CHANGES = {
    "mark": ("id", "verdict", "note"),
    "learn": ("id", "name", "ignore"),
    "unlearn": ("stream", "name"),
    "adjust": ("stream", "false_alarms_per_hour", "min_excess", "reset"),
}


def make_app(board: Board, ask: Ask, hosts: Collection[str], allow_changes: bool = False) -> web.Application:
    """`ask(address, op, fields)` makes a control request, and may block."""
    routes = _Routes(board, ask, secrets.token_urlsafe() if allow_changes else None)
    app = web.Application(
        middlewares=[guards.host_check({host.lower() for host in hosts}), guards.plain_errors]
    )
    app.on_response_prepare.append(guards.add_headers)
    app.router.add_get("/", routes.page)
    app.router.add_get("/api/state", routes.state)
    app.router.add_get(r"/api/{server:\d+}/trace", routes.trace)
    app.router.add_get(r"/api/{server:\d+}/history", routes.history)
    app.router.add_get(r"/api/{server:\d+}/counts", routes.counts)
    app.router.add_get(r"/api/{server:\d+}/preview", routes.preview)
    app.router.add_get(r"/api/{server:\d+}/positions", routes.positions)
    app.router.add_get(r"/api/{server:\d+}/excerpt", routes.excerpt)
    app.router.add_get(r"/api/{server:\d+}/clip", routes.outline)
    app.router.add_get(r"/api/{server:\d+}/download", routes.download, allow_head=False)
    app.router.add_post(r"/api/{server:\d+}/{op:" + "|".join(_CHANGES) + "}", routes.change)
    app.router.add_static("/static", _STATIC)
    return app


class _Routes:
    def __init__(self, board: Board, ask: Ask, token: str | None) -> None:
        self._board = board
        self._ask = ask
        self._token = token
        self._one_clip_in_memory = asyncio.Lock()

    async def page(self, _: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def state(self, _: web.Request) -> web.StreamResponse:
        return web.json_response(self._board.snapshot() | {"token": self._token})

    async def trace(self, request: web.Request) -> web.StreamResponse:
        span_s = float(request.query["span_s"]) if "span_s" in request.query else None
        if span_s is not None and not span_s > 0:
            raise ValueError("span_s must be positive")
        return web.json_response(self._board.trace(_place(request), request.query["stream"], span_s))

    async def history(self, request: web.Request) -> web.StreamResponse:
        fields = _fields(request, "before", *_FILTERS) | {"newest": True, "limit": _HISTORY_PAGE}
        reply = await self._control(request, "events", fields)
        events = [event_view(_place(request), event) for event in reply["events"]]
        return web.json_response({"events": events, "more": reply["more"]})

    async def counts(self, request: web.Request) -> web.StreamResponse:
        fields = _fields(request, "time_bins", "azimuth_bins", *_FILTERS)
        return web.json_response(plain(await self._control(request, "history", fields)))

    async def preview(self, request: web.Request) -> web.StreamResponse:
        fields = _fields(request, "stream", "since_ns", "false_alarms_per_hour", "min_excess")
        return web.json_response(plain(await self._control(request, "preview", fields)))

    async def change(self, request: web.Request) -> web.StreamResponse:
        guards.check_change(request, self._token)
        op, given = request.match_info["op"], await request.json()
        if not isinstance(given, dict):
            raise ValueError("the request must be a JSON object")
        fields = {name: given[name] for name in _CHANGES[op] if name in given}
        return web.json_response(plain(await self._control(request, op, fields)))

    async def positions(self, request: web.Request) -> web.StreamResponse:
        return web.json_response(self._board.positions(_place(request), request.query["stream"]))

    async def excerpt(self, request: web.Request) -> web.StreamResponse:
        return await self._from_clip(request, partial(clips.excerpt, onset_s=float(request.query["onset_s"])))

    async def outline(self, request: web.Request) -> web.StreamResponse:
        channel = int(request.query["channel"]) if "channel" in request.query else None
        return await self._from_clip(request, partial(clips.outline, channel=channel))

    async def download(self, request: web.Request) -> web.StreamResponse:
        name = request.query["name"]
        size = (await self._clip_files(request))[name]
        saved_as = re.sub(r"[^\w.-]", "_", f"{request.query['id']}-{name}", flags=re.ASCII)
        response = web.StreamResponse(headers={"Content-Disposition": f'attachment; filename="{saved_as}"'})
        response.content_type, response.content_length = "application/octet-stream", size
        await response.prepare(request)
        try:
            async for piece in self._pieces(request, name, size):
                await response.write(piece)
        except (OSError, ControlError):
            response.force_close()  # Too late for an error page, but the browser sees that the file is short.
        return response

    async def _from_clip(
        self, request: web.Request, describe: Callable[[dict[str, bytes]], Message]
    ) -> web.StreamResponse:
        sizes = await self._clip_files(request)
        answer: Message = {"files": [{"name": name, "bytes": size} for name, size in sizes.items()]}
        if sum(sizes.values()) <= _MAX_PLOTTED_BYTES:
            async with self._one_clip_in_memory:
                files = {
                    name: b"".join([piece async for piece in self._pieces(request, name, size)])
                    for name, size in sizes.items()
                }
                answer |= await asyncio.to_thread(describe, files)
        return web.json_response(answer)

    async def _clip_files(self, request: web.Request) -> dict[str, int]:
        reply = await self._control(request, "clip", {"id": request.query["id"]})
        return {file["name"]: file["bytes"] for file in reply["files"]}

    async def _pieces(self, request: web.Request, name: str, size: int) -> AsyncIterator[bytes]:
        offset = 0
        while offset < size:
            fields = {"id": request.query["id"], "name": name, "offset": offset}
            piece = (await self._control(request, "clip", fields))["data"]
            if not piece:
                raise ControlError(f"{name} ends early")
            offset += len(piece)
            yield piece

    async def _control(self, request: web.Request, op: str, fields: Message) -> Message:
        return await asyncio.to_thread(self._ask, self._board.control_address(_place(request)), op, fields)


def _place(request: web.Request) -> int:
    return int(request.match_info["server"])


def _fields(request: web.Request, *names: str) -> Message:
    """Those of a query's parameters that are given, as the control socket takes them."""
    fields = {}
    for name in filter(request.query.__contains__, names):
        try:
            fields[name] = _PARAMETERS[name](request.query[name])
        except (ValueError, KeyError):
            raise ValueError(f"{name} cannot be {request.query[name]!r}") from None
    return fields
