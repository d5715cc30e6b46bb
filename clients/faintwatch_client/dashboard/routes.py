"""The dashboard's HTTP side. Every route is a GET, and only reads."""

import asyncio
import ipaddress
import re
import struct
from collections.abc import AsyncIterator, Callable, Collection
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from faintwatch_client.control import ControlError
from faintwatch_client.dashboard import clips
from faintwatch_client.dashboard.board import Board, event_view
from faintwatch_client.wire import Message

Ask = Callable[[str, str, Message], Message]

_STATIC = Path(__file__).with_name("static")
_HISTORY_PAGE = 100
_MAX_PLOTTED_BYTES = 256 * 2**20
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def make_app(board: Board, ask: Ask, hosts: Collection[str]) -> web.Application:
    """`ask(address, op, fields)` makes a control request, and may block."""
    routes = _Routes(board, ask)
    app = web.Application(middlewares=[_host_check({host.lower() for host in hosts}), _plain_errors])
    app.on_response_prepare.append(_add_headers)
    app.router.add_get("/", routes.page)
    app.router.add_get("/api/state", routes.state)
    app.router.add_get(r"/api/{server:\d+}/trace", routes.trace)
    app.router.add_get(r"/api/{server:\d+}/history", routes.history)
    app.router.add_get(r"/api/{server:\d+}/clip", routes.clip)
    app.router.add_get(r"/api/{server:\d+}/download", routes.download, allow_head=False)
    app.router.add_static("/static", _STATIC)
    return app


class _Routes:
    def __init__(self, board: Board, ask: Ask) -> None:
        self._board = board
        self._ask = ask
        self._one_clip_in_memory = asyncio.Lock()

    async def page(self, _: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def state(self, _: web.Request) -> web.StreamResponse:
        return web.json_response(self._board.snapshot())

    async def trace(self, request: web.Request) -> web.StreamResponse:
        span_s = float(request.query["span_s"]) if "span_s" in request.query else None
        if span_s is not None and not span_s > 0:
            raise ValueError("span_s must be positive")
        return web.json_response(self._board.trace(_place(request), request.query["stream"], span_s))

    async def history(self, request: web.Request) -> web.StreamResponse:
        fields: Message = {"newest": True, "limit": _HISTORY_PAGE}
        if "stream" in request.query:
            fields["stream"] = request.query["stream"]
        if "before" in request.query:
            fields["before"] = int(request.query["before"])
        reply = await self._control(request, "events", fields)
        events = [event_view(_place(request), event) for event in reply["events"]]
        return web.json_response({"events": events, "more": reply["more"]})

    async def clip(self, request: web.Request) -> web.StreamResponse:
        channel = int(request.query["channel"]) if "channel" in request.query else None
        sizes = await self._clip_files(request)
        answer: Message = {"files": [{"name": name, "bytes": size} for name, size in sizes.items()]}
        if sum(sizes.values()) <= _MAX_PLOTTED_BYTES:
            async with self._one_clip_in_memory:
                files = {
                    name: b"".join([piece async for piece in self._pieces(request, name, size)])
                    for name, size in sizes.items()
                }
                answer |= await asyncio.to_thread(clips.outline, files, channel)
        return web.json_response(answer)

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


def _host_check(names: Collection[str]) -> Middleware:
    """Another site could point a name of its own here, and so read the page. It cannot do so with an IP."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = re.sub(r":\d+$", "", request.headers.get("Host", "")).strip("[]").lower()
        if host not in names and not _is_ip_address(host):
            raise web.HTTPForbidden(text="The dashboard does not go by that name. Add it with --allow-host.")
        return await handler(request)

    return check


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


@web.middleware
async def _plain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ControlError as error:
        raise web.HTTPNotFound(text=str(error)) from None
    except (ConnectionError, TimeoutError) as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from None
    except LookupError as error:
        raise web.HTTPNotFound(text=f"not found: {error}") from None
    except (ValueError, ArithmeticError, struct.error) as error:
        raise web.HTTPBadRequest(text=str(error)) from None


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
