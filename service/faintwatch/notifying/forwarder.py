"""Takes the servers' news to one receiver. Each has its own, so one that is down holds up no other."""

import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from faintwatch.errors import InputError
from faintwatch.notifying.checkpoints import Checkpoints
from faintwatch.notifying.outbox import Outbox
from faintwatch.notifying.receiver import Receiver
from faintwatch.notifying.wording import Alarm, Notification, digest, direction
from faintwatch_client import Control, ControlError, Subscriber

_BURST = 5
"""How many notifications may go at once after a quiet spell."""
_GATHER_S = 0.25
"""So that a backlog from the journal is in hand, and goes as a digest."""
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 20.0
_CLIP_WAIT_S, _FOLLOW_UP_S, _MOST_OWED_PICTURES = 4.0, 3600.0, 5
_MAX_WAITING = 5000
"""Further alarms stay in the journal until these have gone."""


@dataclass(frozen=True)
class ForwardingOptions:
    connection: dict[str, Any]
    """The arguments of a `Subscriber` that find the servers."""
    streams: list[str]
    after: str | None
    """Where to begin, in place of the saved checkpoints."""
    state: Path
    blind_after_s: float
    digest_every_s: float


class Forwarder:
    """Building one raises InputError or ValueError for bad options. `tell` takes lines for the log."""

    def __init__(
        self, receiver: Receiver, forwarding: ForwardingOptions, tell: Callable[[str], None]
    ) -> None:
        self._receiver = receiver
        self._forwarding = forwarding
        self._tell = tell
        self._checkpoints = Checkpoints(
            forwarding.state, receiver.identity, forwarding.connection["events"], forwarding.streams
        )
        self._outbox = Outbox(self._checkpoints.saved, forwarding.blind_after_s)
        self._subscriber = Subscriber(
            **forwarding.connection,
            streams=forwarding.streams or None,
            types=("event", "status", "notice", "heartbeat"),
            after=forwarding.after
            or {server: each.after for server, each in self._checkpoints.saved.items() if each.after},
        )
        self._controls: dict[str, str | None] = {}
        self._credit, self._credit_at = float(_BURST), time.monotonic()
        self._not_before = self._follow_up_at = self._save_at = 0.0
        self._retry_s = _FIRST_RETRY_S
        self._problem: str | None = None
        self._can_save = True

    def run(self, stopping: threading.Event) -> None:
        """Raises InputError if the only server refuses the keys from the start."""
        with self._subscriber:
            while not stopping.is_set():
                self._listen(stopping)
                now, every_s = time.monotonic(), self._forwarding.digest_every_s
                self._credit, self._credit_at = (
                    min(self._credit + (now - self._credit_at) / every_s, _BURST),
                    now,
                )
                if now >= self._save_at:
                    self._save()
                if now >= self._not_before and self._outbox.waiting:
                    self._send_waiting()
                elif now >= max(self._follow_up_at, self._not_before) and self._outbox.owed_pictures:
                    self._follow_up()
            self._save()

    def _listen(self, stopping: threading.Event) -> None:
        if len(self._outbox.waiting) >= _MAX_WAITING:
            stopping.wait(0.1)
            return
        deadline = time.monotonic() + 0.5
        while (message := self._subscriber.receive(0.05)) is not None:
            server = message["server"]
            if message["type"] == "heartbeat":
                if server not in self._controls:
                    self._save()  # Whoever reads the next line can count on this to outlast a crash.
                    self._log(f"forwarding from {server}")
                self._controls[server] = message["control"]
            elif message["type"] == "notice" and not message["stream"]:
                if (
                    message["kind"] == "server_refused"
                    and not self._controls
                    and len(self._checkpoints.saved) == 1
                ):
                    raise InputError(f"{server}: {message['message']}")
                self._log(f"{server}: {message['message']}")
            self._outbox.take(message)
            if time.monotonic() > deadline:
                return
        self._outbox.check_servers()

    def _send_waiting(self) -> None:
        waiting = self._outbox.waiting
        first, age_s = waiting[0], _age_s(waiting[0])
        if age_s < _GATHER_S:
            return
        if len(waiting) > max(self._credit - 1, 1):
            notification, count = digest(waiting, self._receiver.max_characters)
            # A digest that is full gains nothing by waiting.
            if self._credit >= 1 or count < len(waiting):
                self._deliver(notification, count)
            else:
                self._not_before = time.monotonic() + min(
                    (1 - self._credit) * self._forwarding.digest_every_s, 1.0
                )
        elif self._credit < 1:
            return
        elif not (isinstance(first, Alarm) and self._receiver.takes_pictures):
            self._deliver(first.notification(), 1)
        else:
            with tempfile.TemporaryDirectory(prefix="faintwatch-") as folder:
                picture = self._picture(first, Path(folder))
                if picture is None and age_s < _CLIP_WAIT_S and not first.event.get("interrupted"):
                    self._not_before = time.monotonic() + 0.2
                elif self._deliver(first.notification(), 1, picture) and picture is None:
                    self._outbox.owed_pictures = [*self._outbox.owed_pictures, first][-_MOST_OWED_PICTURES:]

    def _follow_up(self) -> None:
        """A picture is a courtesy: it is sent once, and never at the cost of the next alarm's credit."""
        self._follow_up_at = time.monotonic() + 2.0
        owed = self._outbox.owed_pictures = [
            a for a in self._outbox.owed_pictures if _age_s(a) < _FOLLOW_UP_S
        ]
        for alarm in owed if self._credit >= _BURST - 2 else ():
            with tempfile.TemporaryDirectory(prefix="faintwatch-") as folder:
                if picture := self._picture(alarm, Path(folder)):
                    owed.remove(alarm)
                    self._credit -= 1
                    self._receiver.send(alarm.notification(is_follow_up=True), picture)
                    return

    def _deliver(self, notification: Notification, count: int, picture: Path | None = None) -> bool:
        problem = self._receiver.send(notification, picture)
        if problem is not None and picture is not None:  # The picture may be what it will not take.
            problem = self._receiver.send(notification)
        if problem is not None:
            if problem != self._problem:
                self._log(f"not delivered, as {problem}; trying again every {_LONGEST_RETRY_S:g} s or sooner")
            self._problem, self._not_before = problem, time.monotonic() + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            return False
        self._problem, self._retry_s, self._credit = None, _FIRST_RETRY_S, max(self._credit - 1, 0.0)
        first = self._outbox.waiting[0]
        self._outbox.delivered(count)
        self._save()
        which = f" (event {first.event['id']})" if count == 1 and isinstance(first, Alarm) else ""
        self._log(f"delivered: {notification.title}{which}")
        return True

    def _picture(self, alarm: Alarm, folder: Path) -> Path | None:
        event, connection = alarm.event, self._forwarding.connection
        address = self._controls.get(event["server"])
        if address is None or event["stop_sample"] is None or event["server"] in self._subscriber.silent:
            return None
        try:
            control = Control(
                address, key=connection["key"], server_key=connection["server_key"], timeout_s=2.0
            )
            files = control.clip(event["id"])
        except (ControlError, OSError, ValueError):
            return None
        from faintwatch.notifying.picture import draw

        azimuth = direction(event)
        try:
            return draw(
                files,
                event,
                f"{alarm.where}, event {event['id']}{f', from {azimuth}' if azimuth else ''}",
                folder,
            )
        except Exception as error:  # No picture is worth an alarm.
            self._log(f"the clip of event {event['id']} cannot be drawn: {error!r}")
            alarm.heard_at -= _FOLLOW_UP_S  # It would fail again.
            return None

    def _save(self) -> None:
        self._save_at = time.monotonic() + 1.0
        try:
            for server, checkpoint in self._outbox.checkpoints(self._subscriber.cursor).items():
                self._checkpoints.save(server, checkpoint)
        except OSError as error:
            if self._can_save:
                self._log(f"the place cannot be saved ({error.strerror}), so a restart would repeat alarms")
            self._can_save = False
        else:
            self._can_save = True

    def _log(self, line: str) -> None:
        self._tell(f"{self._receiver.name}: {line}")


def _age_s(news: object) -> float:
    return time.monotonic() - news.heard_at if isinstance(news, Alarm) else _GATHER_S
