"""Puts one server's event messages in order, from live messages, heartbeats and pages of its journal.

No I/O. Every `seq` up to `cursor` has been either delivered once or reported as missed, in rising order.
Numbers are only compared within one run of the server, which a heartbeat must announce first: another run
may have another journal, or an older copy of the same one.
"""

from collections.abc import Callable

from faintwatch_client.cursor import Cursor
from faintwatch_client.wire import Message

_MAX_HELD = 10_000


class Sequencer:
    """`after` is the last message that the reader has already, or None to begin with the next message."""

    def __init__(
        self, after: Cursor | None, deliver: Callable[[Message], None], notify: Callable[[str, str], None]
    ) -> None:
        self.cursor = 0 if after is None else after.seq
        self.head = self.cursor
        """The highest `seq` known to exist."""
        self.run: str | None = None
        self._journal = None if after is None else after.journal
        self._from_now = after is None
        self._pruned_up_to = 0
        """A reader of the whole journal has not missed what was pruned before it began."""
        self._held: dict[int, Message] = {}
        self._deliver = deliver
        self._notify = notify

    @property
    def behind(self) -> bool:
        """True if there are messages after `cursor` to fetch."""
        return self.run is not None and self.cursor < self.head

    @property
    def place(self) -> Cursor | None:
        """Where to resume, or None while that waits for the first heartbeat."""
        return None if self._from_now and self.run is None else Cursor(self._journal, self.cursor)

    def heartbeat(self, beat: Message, *, whole_run: bool = False) -> None:
        """`whole_run` says that this run of the server began after the reader did."""
        if self.run is None:
            if self._from_now:
                self._restart_at(beat["started_seq"] if whole_run else beat["seq"])
            elif self._journal not in (None, beat["journal"]):
                self._replaced(0, "is a new one")
            elif beat["seq"] < self.cursor:
                self._replaced(0, f"ends at {beat['seq']}, before {self.cursor}")
            elif self._journal is None and self.cursor == 0:
                self._pruned_up_to = beat["seq"]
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
        for event in reply["events"]:
            if event["seq"] > self.cursor:
                self._held[event["seq"]] = event
                self.head = max(self.head, event["seq"])
                self._skip_pruned(event["seq"])
        if not reply["more"]:
            self._skip_pruned(head_when_asked)

    def skip_to(self, seq: int, why: str | None) -> None:
        """Stop waiting for anything up to `seq`. Deliver what is held, and given a `why`, report the rest."""
        self._release()
        while self.cursor < seq:
            last = min(min(self._held, default=seq + 1) - 1, seq)
            if why is not None:
                self._notify("missed", f"event messages {self.cursor + 1} to {last} were missed: {why}")
            self.cursor = last
            self._release()

    def _skip_pruned(self, seq: int) -> None:
        self.skip_to(min(seq, self._pruned_up_to), None)
        self.skip_to(seq, "the journal no longer has them")

    def _release(self) -> None:
        while (event := self._held.pop(self.cursor + 1, None)) is not None:
            self.cursor += 1
            self._deliver(event)

    def _replaced(self, last_shared: int, how: str) -> None:
        """The journal now in use agrees with the one before only up to `last_shared`."""
        if self.cursor >= last_shared:
            self.skip_to(self.head, "the journal was replaced")
        self._notify("journal", f"the server's journal {how}, so seq goes on from {last_shared + 1}")
        self._restart_at(min(last_shared, self.cursor))

    def _restart_at(self, seq: int) -> None:
        self.cursor = self.head = seq
        self._pruned_up_to = 0
        self._held.clear()
