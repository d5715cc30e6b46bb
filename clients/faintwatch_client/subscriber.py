"""The receiving end: every event message of one or more servers, once and in order."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import zmq

from faintwatch_client import wire
from faintwatch_client.cursor import Cursor, parse_cursor
from faintwatch_client.feed import Feed
from faintwatch_client.keys import KeyPath, load_client_keys
from faintwatch_client.wire import Message

TYPES = ("event", "notice", "status", "trace", "verdict", "heartbeat")
_FIRST_CONTACT_S = 1.0
_TICK_S = 0.1

_log = logging.getLogger("faintwatch_client")


class Subscriber:
    """Yields published messages as dicts, each with `server` added. Use it from one thread.

    Event messages that the socket loses, to a stall or a restart, are fetched from the server's journal, so
    each comes once and in the order of its `seq`. The other `types` ("notice", "status", "trace",
    "verdict", "heartbeat") come as they arrive. The subscriber's own news (a silent server, messages lost for
    good) comes as notices whose `stream` is empty; if `types` has no "notice", it is logged as warnings.

    `events` is one address or several. `control`, with one address for each, is needed only where the port
    that the server binds is not the one to connect to. `streams` keeps only the streams named. `after` is
    an earlier subscriber's `cursor`, or the last message dealt with as "JOURNAL:SEQ" or a bare `seq`, or a
    mapping from server to one of those: 0 reads the whole journal, and None starts from now.
    `key` is this client's secret key file and `server_key` the servers' public one.
    """

    def __init__(
        self,
        events: str | Iterable[str] = wire.DEFAULT_EVENTS,
        control: str | Iterable[str] | None = None,
        *,
        streams: str | Iterable[str] | None = None,
        types: str | Iterable[str] = ("event",),
        after: int | str | Mapping[str, int | str] | None = None,
        silent_after_s: float = 5.0,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
    ) -> None:
        addresses = _as_list(events)
        controls = [None] * len(addresses) if control is None else _as_list(control)
        starts = dict(after) if isinstance(after, Mapping) else dict.fromkeys(addresses, after)
        self._streams = None if streams is None else {wire.check_stream(name) for name in _as_list(streams)}
        self._types = set(_as_list(types))
        if not addresses or len(set(addresses)) != len(addresses):
            raise ValueError(f"the events addresses are {addresses}; give at least one, and each only once")
        if len(controls) != len(addresses):
            raise ValueError(
                f"{len(addresses)} events addresses need as many for control, not {len(controls)}"
            )
        if unknown := self._types.difference(TYPES):
            raise ValueError(f"there is no message type {min(unknown)!r}; choose from {', '.join(TYPES)}")
        if unknown := set(starts).difference(addresses):
            raise ValueError(f"after names {min(unknown)!r}, which is not one of the events addresses")
        places = {address: parse_cursor(start) for address, start in starts.items() if start is not None}
        if not silent_after_s > 0:
            raise ValueError(f"silent_after_s is {silent_after_s}; it must be positive")

        keys = load_client_keys(key, server_key)
        self._ready: deque[Message] = deque()
        self._before: deque[Cursor | None] = deque()
        """For each message in `_ready`, its server's place before it."""
        self._closed = False
        self._feeds = [
            Feed(
                address, its_control, keys, self._topics(), places.get(address), silent_after_s, self._accept
            )
            for address, its_control in zip(addresses, controls, strict=True)
        ]
        # Wait for the subscriptions to arrive, so that "from now" means from the return of this call.
        self._wait_for_servers(_FIRST_CONTACT_S)
        for feed in self._feeds:
            feed.late = not feed.heard

    @property
    def servers(self) -> tuple[str, ...]:
        """The events addresses, as given."""
        return tuple(feed.address for feed in self._feeds)

    @property
    def silent(self) -> tuple[str, ...]:
        """The servers that were quiet for `silent_after_s`, or refused the keys, at the last `receive`."""
        return tuple(feed.address for feed in self._feeds if feed.silent)

    @property
    def cursor(self) -> dict[str, str]:
        """For each server, the place after the messages received so far. Store it, and give it as `after`.

        It carries the journal's id, so a journal that is replaced meanwhile is read from its start.
        """
        places = {feed.address: feed.place for feed in self._feeds}
        for message, before in zip(reversed(self._ready), reversed(self._before), strict=True):
            if before is not None:
                places[message["server"]] = before
        return {address: str(place) for address, place in places.items() if place is not None}

    def wait_ready(self, timeout_s: float = 5.0) -> None:
        """Wait until every server is heard. Raises TimeoutError, or ConnectionRefusedError for keys."""
        self._wait_for_servers(timeout_s)
        for feed in self._feeds:
            if not feed.heard and feed.link.problem:
                raise ConnectionRefusedError(f"{feed.address}: {feed.link.problem}")
            if not feed.heard:
                waited = f"nothing from {feed.address} in {timeout_s:g} s"
                raise TimeoutError(f"{waited}; is `faintwatch serve` running there?")

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message, or None if `timeout_s` passes first."""
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while self._closed or not self._ready:
            self._step()
            if not self._ready and not self._wait(deadline):
                return None
        self._before.popleft()
        return self._ready.popleft()

    def __iter__(self) -> Iterator[Message]:
        while not self._closed and (message := self.receive()) is not None:
            yield message

    def close(self) -> None:
        self._closed = True
        for feed in self._feeds:
            feed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _topics(self) -> list[bytes]:
        # All streams share one `seq`, so only a reader of them all can tell a hole from another's event.
        topics = [wire.topic("event")] if "event" in self._types else []
        names = [None] if self._streams is None else [*self._streams, ""]
        return topics + [
            wire.topic(kind, name) for kind in self._types - {"event", "heartbeat"} for name in names
        ]

    def _accept(self, message: Message) -> None:
        stream = message["stream"]
        if message.get("type") in self._types:
            if not stream or self._streams is None or stream in self._streams:
                self._ready.append(message)
                self._before.append(self._place_before(message) if message["type"] == "event" else None)
        elif message.get("type") == "notice":
            _log.warning("%s: %s", message["server"], message.get("message"))

    def _place_before(self, event: Message) -> Cursor | None:
        place = next(feed.place for feed in self._feeds if feed.address == event["server"])
        return place and place._replace(seq=event["seq"] - 1)

    def _wait_for_servers(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        self._step()
        while not all(feed.heard or feed.link.refused for feed in self._feeds) and self._wait(deadline):
            self._step()

    def _step(self) -> None:
        if self._closed:
            raise ValueError("the subscriber is closed")
        fetch = not self._ready
        for feed in self._feeds:
            feed.step(fetch=fetch)

    def _wait(self, deadline: float) -> bool:
        """Sleep until there is input or a timer may be due. False if the deadline has passed."""
        left_s = deadline - time.monotonic()
        if left_s > 0:
            sockets = [socket for feed in self._feeds for socket in feed.sockets()]
            zmq.select(sockets, [], [], min(left_s, _TICK_S))
        return left_s > 0


def _as_list(values: str | Iterable[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(values)
