"""The memory that all streams' waiting frames share, and who yields when it is full.

All senders share one socket, so to stop reading it holds up every one of them. A sender that runs ahead of
real time loses nothing by waiting, while a live one does. Samples are therefore dropped only when the queues
are full and waiting would harm a live stream that is keeping up.
"""

from faintwatch.server.streams.stream import Stream

_AHEAD_BYTES = 16 * 2**20


class Queues:
    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.n_bytes = 0
        self._counted: dict[Stream, int] = {}
        self._far_ahead: set[Stream] = set()

    @property
    def fill(self) -> float:
        return self.n_bytes / self.max_bytes

    @property
    def has_far_ahead(self) -> bool:
        return bool(self._far_ahead)

    def count(self, stream: Stream) -> None:
        """Call whenever a stream's queues may have changed."""
        n_bytes = stream.queued_bytes
        self.n_bytes += n_bytes - self._counted.get(stream, 0)
        self._counted[stream] = n_bytes
        if self.is_far_ahead(stream):
            self._far_ahead.add(stream)
        else:
            self._far_ahead.discard(stream)

    def remove(self, stream: Stream) -> None:
        self.n_bytes -= self._counted.pop(stream, 0)
        self._far_ahead.discard(stream)

    def is_far_ahead(self, stream: Stream) -> bool:
        """True for a stream that runs ahead of real time, and has enough queued to keep its worker busy."""
        reception = stream.reception
        return (
            stream.queued_bytes if reception.pace.is_ahead else reception.ordering.waiting_bytes
        ) > self._share()

    def make_room(self, now: float) -> bool:
        """With the queues full: drop samples if waiting would do more harm. False means wait."""
        largest = max(self._counted, key=self._counted.__getitem__)
        ordering, backlog = largest.reception.ordering, max(largest.backlogs, key=lambda each: each.n_bytes)
        if ordering.waiting_bytes > backlog.n_bytes:
            ordering.decide()  # No worker will ever make this room.
        elif self._anyone_live(largest, now):
            # One large gap blinds the detector for less time than many small ones would.
            largest.detection.shed(
                backlog, backlog.n_bytes // 2, "the server is behind, and its queues are full"
            )
        largest.changed()
        return self.fill < 1

    def _anyone_live(self, apart_from: Stream, now: float) -> bool:
        return any(
            stream is not apart_from
            and stream.reception.pace.is_live
            and not stream.reception.ordering.is_quiet(now)
            and n_bytes <= self._share()
            for stream, n_bytes in self._counted.items()
        )

    def _share(self) -> int:
        return min(_AHEAD_BYTES, self.max_bytes // (4 * max(len(self._counted), 1)))
