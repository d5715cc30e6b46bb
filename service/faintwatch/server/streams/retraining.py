"""When a stream that has a model should make a new one."""

import time

from faintwatch.server.streams.detection import Detection
from faintwatch.server.streams.planning import Planner
from faintwatch.settings import StreamSettings

_FAILURES_TO_RETRAIN = 3
_FIRST_WAIT_S, _LONGEST_WAIT_S = 10.0, 3600.0


class RetrainSchedule:
    def __init__(self) -> None:
        self.is_asked = False
        """By an operator, who is still owed a new model or word of its failure."""
        self._not_before = 0.0
        self._wait_s = _FIRST_WAIT_S
        self._up_to_date: tuple[object, ...] = ()
        """The origin, planner and settings that last agreed. Comparing them every second would be slow."""

    @property
    def may_try(self) -> bool:
        return time.monotonic() >= self._not_before

    def reason(self, detection: Detection, planner: Planner, settings: StreamSettings) -> str | None:
        assert detection.kept is not None
        if self.is_asked:
            return "it was asked for"
        if (present := (detection.kept.origin, planner, settings)) != self._up_to_date:
            if changes := detection.kept.origin.changes_to(planner.origin(settings)):
                return f"the model was made with another {', '.join(changes)}"
            self._up_to_date = present
        return "the detector keeps failing" if detection.failures >= _FAILURES_TO_RETRAIN else None

    def put_off(self) -> float:
        """After a failure. Returns for how many seconds."""
        wait_s, self._wait_s = self._wait_s, min(2 * self._wait_s, _LONGEST_WAIT_S)
        self._not_before = time.monotonic() + wait_s
        return wait_s

    def start_over(self) -> None:
        """With a new model or new settings, past failures say nothing."""
        self._not_before, self._wait_s = 0.0, _FIRST_WAIT_S
