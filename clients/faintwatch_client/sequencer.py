"""Puts one server's event messages in order, from live messages, heartbeats and pages of its journal.

No I/O. Every `seq` up to `cursor` has been either delivered once or reported as missed, in rising order.
Numbers are only compared within one run of the server, which a heartbeat must announce first: another run
may have another journal, or an older copy of the same one.
"""

from collections.abc import Callable

from faintwatch_client.wire import Message

_MAX_HELD = 10_000


class Sequencer:
    """`after` is the last `seq` that the reader has already, or None to begin with the next message."""

    def __init__(
        self, after: int | None, deliver: Callable[[Message], None], notify: Callable[[str, str], None]
    ) -> None:
        self.cursor = after or 0
        self.head = self.cursor
        """The highest `seq` known to exist."""
        self.run: str | None = None
        self._journal: str | None = None
        self._from_now = after is None
        self._from_oldest = after == 0
        self._held: dict[int, Message] = {}
        self._deliver = deliver
        self._notify = notify

    @property
    def behind(self) -> bool:
        """True if there are messages after `cursor` to fetch."""
        return self.run is not None and self.cursor < self.head

    def heartbeat(self, beat: Message, *, whole_run: bool = False) -> None:
        """`whole_run` says that this run of the server began after the reader did."""
        if self.run is None:
            if self._from_now:
                self._restart_at(beat["started_seq"] if whole_run else beat["seq"])
            elif beat["seq"] < self.cursor:
                self._replaced(0, f"ends at {beat['seq']}, before {self.cursor}")
            self._from_oldest &= beat["seq"] > 0
        elif beat["journal"] != self._journal:
            self._replaced(0, "is a new one")
        elif beat["run"] != self.run and beat["started_seq"] < self.head:
            self._replaced(beat["started_seq"], f"went back from {self.head} to {beat['started_seq']}")
        self.run, self._journal = beat["run"], beat["journal"]
        self.head = max(self.head, beat["seq"])

    def live(self, event: Message) -> None:
        """A message from a run not yet announced is left for the fetch that its heartbeat will cause."""
        seq = event["seq"]
        if event.get("run") == self.run and self.run is not None and seq > self.cursor:
            self.head = max(self.head, seq)
            if len(self._held) < _MAX_HELD or seq == self.cursor + 1:
                self._held[seq] = event
            self._release()

    def page(self, reply: Message, head_when_asked: int) -> None:
        """Take the answer to a request for the messages after `cursor`."""
        why = "the journal no longer has them"
        for event in reply["events"]:
            if event["seq"] > self.cursor:
                self._held[event["seq"]] = event
                self.head = max(self.head, event["seq"])
                self.skip_to(event["seq"], None if self._from_oldest else why)
        if not reply["more"]:
            self.skip_to(head_when_asked, None if self._from_oldest else why)

    def skip_to(self, seq: int, why: str | None) -> None:
        """Stop waiting for anything up to `seq`. Deliver what is held, and given a `why`, report the rest."""
        self._release()
        while self.cursor < seq:
            last = min(min(self._held, default=seq + 1) - 1, seq)
            if why is not None:
                self._notify("missed", f"event messages {self.cursor + 1} to {last} were missed: {why}")
            self.cursor = last
            self._from_oldest = False
            self._release()

    def _release(self) -> None:
        while (event := self._held.pop(self.cursor + 1, None)) is not None:
            self.cursor += 1
            self._from_oldest = False
            self._deliver(event)

    def _replaced(self, last_shared: int, how: str) -> None:
        """The journal now in use agrees with the one before only up to `last_shared`."""
        if self.cursor >= last_shared:
            self.skip_to(self.head, "the journal was replaced")
        self._notify("journal", f"the server's journal {how}, so seq goes on from {last_shared + 1}")
        self._restart_at(min(last_shared, self.cursor))

    def _restart_at(self, seq: int) -> None:
        self.cursor = self.head = seq
        self._held.clear()
