"""What keeps other web sites away from the dashboard, and turns failures into plain sentences."""

import ipaddress
import re
import secrets
import struct
from collections.abc import Collection

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from faintwatch_client.control import ControlError

_TOKEN_HEADER = "X-Faintwatch-Token"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def check_change(request: web.Request, token: str | None) -> None:
    """Refuse a change unless the page itself asks. `token` is None on a read-only dashboard.

    Another site can make a browser send a request here, but cannot read an answer, and so cannot learn the
    token. Browsers also say where a request comes from.
    """
    if token is None:
        raise web.HTTPForbidden(text="this dashboard is read-only; start it with --allow-changes")
    given = request.headers.get(_TOKEN_HEADER, "").encode(errors="replace")
    is_foreign = request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"
    if is_foreign or not secrets.compare_digest(given, token.encode()):
        raise web.HTTPForbidden(text="only the dashboard's own page may change anything; reload it")


def host_check(names: Collection[str]) -> Middleware:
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
async def plain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ControlError as error:
        refusal = web.HTTPConflict if request.method == "POST" else web.HTTPNotFound
        raise refusal(text=str(error)) from None
    except (ConnectionError, TimeoutError) as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from None
    except LookupError as error:
        raise web.HTTPNotFound(text=f"not found: {error}") from None
    except (ValueError, ArithmeticError, struct.error) as error:
        raise web.HTTPBadRequest(text=str(error)) from None


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
