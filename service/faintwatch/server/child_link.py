"""Messages to and from a child process, without ever waiting for it.

A child that is busy or frozen must not hold up the front process, however large the message. The framing is
that of `multiprocessing.connection`, which the child uses.
"""

import pickle
import socket
import struct
from collections import deque

_SHORT, _LONG = struct.Struct("!i"), struct.Struct("!iQ")
_READ_BYTES = 2**18
_JOINED_BYTES = 2**16


class ChildLink:
    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._socket = end
        self._outgoing: deque[memoryview] = deque()
        self._incoming = bytearray()
        self._buffer = memoryview(bytearray(_READ_BYTES))

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def has_unsent(self) -> bool:
        return bool(self._outgoing)

    def send(self, message: object) -> None:
        self.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def send_bytes(self, data: bytes | memoryview) -> None:
        """`data` is not copied, and must not change until it is sent."""
        size = _SHORT.pack(len(data)) if len(data) < 2**31 else _LONG.pack(-1, len(data))
        self._outgoing += map(memoryview, [size + data] if len(data) < _JOINED_BYTES else [size, data])
        self._write()

    def exchange(self) -> list[object]:
        """Call when the socket is ready. Returns what has come. Raises EOFError if the child has gone."""
        self._write()
        try:
            n_bytes = self._socket.recv_into(self._buffer)
        except BlockingIOError:
            return []
        except OSError:
            n_bytes = 0
        if not n_bytes:
            raise EOFError
        self._incoming += self._buffer[:n_bytes]
        messages = []
        while span := self._whole_message():
            with memoryview(self._incoming) as view:
                messages.append(pickle.loads(view[span]))
            del self._incoming[: span.stop]
        return messages

    def close(self) -> None:
        self._outgoing.clear()
        self._socket.close()

    def _write(self) -> None:
        try:
            while self._outgoing:
                sent = self._socket.send(self._outgoing[0])
                if sent < len(self._outgoing[0]):
                    self._outgoing[0] = self._outgoing[0][sent:]
                    return
                self._outgoing.popleft()
        except BlockingIOError:
            pass
        except OSError:  # The child has died, which reading will show.
            self._outgoing.clear()

    def _whole_message(self) -> slice | None:
        for header in (_SHORT, _LONG):
            if len(self._incoming) >= header.size and (size := header.unpack_from(self._incoming)[-1]) >= 0:
                stop = header.size + size
                return slice(header.size, stop) if len(self._incoming) >= stop else None
        return None
