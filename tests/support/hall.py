"""A stream of a real server that has an event on request."""

from faintwatch_client import Control, ControlError
from tests.support.server import PATIENCE_S
from tests.support.traffic import Sender, scene


class Hall:
    """A stream that is sent a second at a time, each as a run of its own."""

    def __init__(self, server):
        self.server, self.control = server, Control(server.control, timeout_s=PATIENCE_S)
        self.takes = 0

    def burst(self, source=0, level_db=0):
        """Returns the event's two messages, once its clip is written."""
        self.takes += 1
        seq, x = (
            self.control.status()["seq"],
            scene(1, [0.5], take=self.takes, source=source, level_db=level_db),
        )
        with Sender(self.server.frames) as sender:
            sender.send("hall", x, end=True, run=self.takes)
            self.server.wait(lambda: self.control.status()["seq"] >= seq + 2, "an event")
        started, ended = self.control.events(after=seq)["events"]
        self.server.wait(lambda: self._has_clip(ended["id"]), "the clip")
        return started, ended

    def _has_clip(self, event_id):
        try:
            return self.control.clip(event_id, ["raw.json"])
        except ControlError:
            return False
