"""What one receiver has still to be told, from the servers' messages. No I/O.

The servers' journals are the queue. So the checkpoint is always before the oldest alarm that has
not been delivered: after a crash an alarm may be sent twice, and is never skipped.
"""

import time
from collections.abc import Mapping

from faintwatch.notifying.checkpoints import Checkpoint
from faintwatch.notifying.wording import Alarm, News, Outage
from faintwatch.recordings.utc import format_utc
from faintwatch.units import duration
from faintwatch_client.cursor import Cursor
from faintwatch_client.wire import Message, is_alarm

_FIRST_TRAINING_S = 1800.0
"""A stream is rightly blind while it trains for the first time."""
_CAUSES = {
    "silent": "no frames are coming",
    "refused": "its frames are refused",
    "empty": "its frames hold no samples",
    "stalled": "its samples are not being processed",
    "training": "it has no model yet",
    "gap": "its samples are missing, or hold one value",
    "fault": "its channels are faulty",
    "overload": "the server is dropping its samples",
}


class Outbox:
    """`checkpoints` has each server's. A stream or a server is news once blind for `blind_after_s`."""

    def __init__(self, checkpoints: Mapping[str, Checkpoint], blind_after_s: float) -> None:
        self.waiting: list[News] = []
        self.owed_pictures: list[Alarm] = []
        """Alarms that were sent before their clips were written."""
        self._blind_after_s = blind_after_s
        self._told = {server: set(checkpoint.blind) for server, checkpoint in checkpoints.items()}
        self._blind = {server: set(checkpoint.blind) for server, checkpoint in checkpoints.items()}
        """As the receiver will know it when all that waits has been delivered."""
        self._heard_at = dict.fromkeys(checkpoints, time.monotonic())
        self._open: dict[str, Alarm] = {}

    def take(self, message: Message) -> None:
        server = message["server"]
        if message["type"] == "event":
            self._take_event(message)
        elif message["type"] == "status":
            self._take_status(message)
        elif message["type"] == "heartbeat":
            self._heard_at[server] = time.monotonic()
            if "" in self._blind[server]:
                self._add(server, "", False, "The server is back", f"The server at {server} answers again.")
        elif message["kind"] == "missed":
            self._add(server, "", None, "Alarms may have been missed", f"{server}: {message['message']}.")

    def check_servers(self) -> None:
        """Call when all that has arrived has been taken."""
        for server, heard_at in self._heard_at.items():
            quiet_s = time.monotonic() - heard_at
            # Heartbeats come once a second.
            if quiet_s > max(self._blind_after_s, 3.0) and "" not in self._blind[server]:
                line = f"Nothing has come from the server at {server} for {duration(round(quiet_s))}."
                self._add(server, "", True, "The server is silent", f"{line} Its streams may be blind.")

    def delivered(self, count: int) -> None:
        """That many from the front of `waiting`."""
        for news in self.waiting[:count]:
            if isinstance(news, Outage):
                _follow(self._told[news.server], news)
        del self.waiting[:count]

    def checkpoints(self, cursors: Mapping[str, str]) -> dict[str, Checkpoint]:
        """`cursors` are the subscriber's, after all that has been taken."""
        after = dict(cursors)
        for news in reversed(self.waiting):
            if isinstance(news, Alarm):
                after[news.event["server"]] = str(Cursor(news.journal, news.seq - 1))
        return {
            server: Checkpoint(after=after.get(server), blind=frozenset(told))
            for server, told in self._told.items()
        }

    def _take_event(self, event: Message) -> None:
        if (alarm := self._open.pop(event["id"], None)) is not None:
            alarm.event = event
        elif is_alarm(event):
            alarm = Alarm(event, event.get("journal"), event["seq"], time.monotonic(), self._where(event))
            self.waiting.append(alarm)
            if event["state"] == "started":
                self._open[event["id"]] = alarm

    def _take_status(self, status: Message) -> None:
        server, stream, where = status["server"], status["stream"], self._where(status)
        since_ns, cause = status.get("blind_since_ns"), status.get("blind_cause")
        if since_ns is None:
            if stream in self._blind[server]:
                what = "has ended" if status.get("ended") else "is being watched again"
                self._add(
                    server,
                    stream,
                    False,
                    f"{where} {what}",
                    f"{where} {what}, at {_time(status['time_ns'])}.",
                )
            return
        patience_s = max(self._blind_after_s, _FIRST_TRAINING_S * (cause == "training"))
        if (status["time_ns"] - since_ns) / 1e9 >= patience_s and stream not in self._blind[server]:
            why = _CAUSES.get(str(cause), f"its samples go unsearched ({cause})")
            self._add(
                server,
                stream,
                True,
                f"{where} is blind",
                f"{where} has been blind since {_time(since_ns)}: {why}.",
            )

    def _add(self, server: str, stream: str, is_blind: bool | None, title: str, line: str) -> None:
        self.waiting.append(outage := Outage(server, stream, is_blind, title, line))
        _follow(self._blind[server], outage)

    def _where(self, message: Message) -> str:
        return f"{message['stream']} @ {message['server']}" if len(self._told) > 1 else str(message["stream"])


def _follow(blind: set[str], outage: Outage) -> None:
    if outage.is_blind is not None:
        (blind.add if outage.is_blind else blind.discard)(outage.stream)


def _time(time_ns: int) -> str:
    return format_utc(time_ns, "seconds")
