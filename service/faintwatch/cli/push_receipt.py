"""Whether the server takes what `push` sends. The frames socket gives no answer, so it must be asked."""

import time
from typing import Self

from faintwatch.cli import asking
from faintwatch.cli.terminal import printable
from faintwatch.errors import InputError
from faintwatch.settings import Settings
from faintwatch_client import wire
from faintwatch_client.control import Call, ControlError
from faintwatch_client.keys import load_client_keys

_ASK_EVERY_S = 0.5
_ANSWER_S = 3.0
_LAST_FRAME_S = 10.0


class Receipt:
    """`check` and `wait` raise InputError, with the server's reason, if a frame of this `run` was refused."""

    def __init__(self, settings: Settings, stream: str, run: str) -> None:
        self._address = _control_address(settings)
        self._keys = load_client_keys(settings.key, settings.server_key)
        self._request = wire.encode_request("receipt", stream=stream, run=run)
        self._call: Call | None = None
        self._ask_at = 0.0
        self._has_ended = False
        self._obstacle = None if self._address else "give --control to find out"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._hang_up()

    def check(self, wait_ms: int = 0) -> None:
        """Call often. It waits no longer than `wait_ms`."""
        if self._obstacle or self._address is None or time.monotonic() < self._ask_at:
            return
        self._call = self._call or Call(self._address, self._keys, self._request, _ANSWER_S)
        try:
            if (reply := self._call.reply(wait_ms)) is None:
                return
        except (ControlError, ConnectionRefusedError, wire.WireError) as error:
            reply, self._obstacle = {}, str(error)
        except TimeoutError as error:  # While frames are still going, the server may only be restarting.
            reply, self._obstacle = {}, str(error) if wait_ms else None
        self._hang_up()
        self._ask_at, self._has_ended = time.monotonic() + _ASK_EVERY_S, bool(reply.get("ended"))
        if reply.get("refusal"):
            raise InputError(printable(f"the server refused the stream: {reply['refusal']}"))

    def wait(self) -> str | None:
        """Call after the last frame. Returns None if all were taken, and otherwise why that is not known."""
        deadline = time.monotonic() + _LAST_FRAME_S
        while not (self._obstacle or self._has_ended) and time.monotonic() < deadline:
            self._ask_at = 0.0
            self.check(wait_ms=100)
            time.sleep(0.02)
        return (
            None if self._has_ended else self._obstacle or f"{self._address} has not seen the last frame yet"
        )

    def _hang_up(self) -> None:
        if self._call is not None:
            self._call.link.close()
            self._call = None


def _control_address(settings: Settings) -> str | None:
    """The one that is set, or else the usual port beside the usual one for frames, if there are no keys."""
    if "control" in settings.model_fields_set:
        return asking.reachable(settings.control.split(",")[0])
    host, _, port = settings.frames.rpartition(":")
    if settings.key is None and wire.DEFAULT_FRAMES.endswith(f":{port}"):
        return f"{host}:{wire.DEFAULT_CONTROL.rpartition(':')[2]}"
    return None
