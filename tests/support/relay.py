"""A TCP relay on loopback that stands for a network, and fails as one does."""

import contextlib
import ctypes
import select
import socket
import struct
import threading

_SO_ATTACH_FILTER = 26
_RETURN_NOTHING = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))


class Relay(contextlib.AbstractContextManager):
    """Clients connect to `address`. A failure hits the connections that are open, and no later one."""

    def __init__(self, target):
        self._target = "127.0.0.1", int(target.rpartition(":")[2])
        self._door = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._door.getsockname()[1]}"
        self._peers, self._clients, self._servers = {}, [], []
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def mute(self):
        """Pass nothing on, though the system still answers for the relay."""
        with self._lock:
            self._peers.clear()

    def vanish(self):
        """Let not even the system answer, as when a host loses power."""
        self.mute()
        program = struct.pack("HP", 1, ctypes.addressof(_RETURN_NOTHING))
        for client in self._clients:
            client.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        for each in (self._door, *self._clients, *self._servers):
            each.close()

    def _run(self):
        while not self._stopping.is_set():
            for ready in select.select([self._door, *self._peers.copy()], [], [], 0.02)[0]:
                with self._lock:
                    if ready is self._door:
                        self._join(self._door.accept()[0], socket.create_connection(self._target))
                    elif ready in self._peers and not self._forward(ready):
                        del self._peers[self._peers.pop(ready)]

    def _join(self, client, server):
        self._clients.append(client)
        self._servers.append(server)
        self._peers |= {client: server, server: client}
        server.settimeout(20)

    def _forward(self, source):
        with contextlib.suppress(OSError):
            self._peers[source].sendall(data := source.recv(1 << 16))
            return bool(data)
        return False
