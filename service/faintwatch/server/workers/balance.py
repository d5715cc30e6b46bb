"""Which worker a stream should be with, by the processor time that each has been measured to take."""

from collections import defaultdict
from collections.abc import Sequence

from faintwatch.server.streams.detection import Detection
from faintwatch.server.workers.handle import WorkerHandle

_MEMORY = 0.7
"""How much of a load is kept from one second to the next."""
_LEAST_LOAD_TO_MOVE = 0.1
_LEAST_IMBALANCE = 0.35
_SECONDS_TO_MOVE = 5
"""A move costs the stream a few windows of blindness, so a passing burst of work is no reason for one."""


class Balance:
    def __init__(self) -> None:
        self._loads: dict[int, float] = {}
        self._spent_s: defaultdict[int, float] = defaultdict(float)
        self._uneven_s = 0

    def count(self, key: int, seconds: float) -> None:
        self._spent_s[key] += seconds

    def update(self, workers: Sequence[WorkerHandle]) -> None:
        """Call once a second."""
        before, self._loads = self._loads, {}
        for worker in workers:
            memory = 1.0 if worker.is_stuck else _MEMORY
            for key in worker.streams:
                self._loads[key] = memory * before.get(key, 0.0) + (1 - memory) * self._spent_s[key]
        self._spent_s.clear()

    def load(self, worker: WorkerHandle) -> float:
        """In cores."""
        return sum(map(self._load_of, worker.streams.values()))

    def lightest(self, workers: Sequence[WorkerHandle]) -> WorkerHandle:
        return min(workers, key=lambda worker: (worker.is_stuck, self.load(worker), len(worker.streams)))

    def moves(self, workers: Sequence[WorkerHandle]) -> list[tuple[Detection, WorkerHandle]]:
        """Call once a second. Gives the streams that should leave the busiest worker, and where to."""
        loads = {worker: self.load(worker) for worker in workers}
        source, target = max(workers, key=loads.__getitem__), self.lightest(workers)
        excess = loads[source] - loads[target]
        is_uneven = loads[source] > _LEAST_LOAD_TO_MOVE and excess > _LEAST_IMBALANCE * loads[source]
        self._uneven_s = self._uneven_s + 1 if is_uneven and not (source.is_stuck or target.is_stuck) else 0
        if self._uneven_s < _SECONDS_TO_MOVE or not target.ready:
            return []
        self._uneven_s, moves = 0, []
        for detection in sorted(source.streams.values(), key=self._load_of, reverse=True):
            # Each move must clearly narrow the difference, or two streams could change places for ever.
            if detection.can_move and 0 < (load := self._load_of(detection)) < 0.7 * excess:
                moves.append((detection, target))
                excess -= 2 * load
        return moves

    def _load_of(self, detection: Detection) -> float:
        if not (detection.is_active or detection.has_work):
            return 0.0
        return max(self._loads.get(detection.key, 0.0), detection.least_load)
