"""A SeedLink 3.1 server on loopback, which serves the miniSEED records that a test gives it."""

import io
import re
import socket
import threading
from contextlib import suppress
from fnmatch import fnmatchcase

RECORD_BYTES = 512


def records_of(trace):
    """(station, location and channel, bytes) for each record of the trace. A record holds 112 samples."""
    file = io.BytesIO()
    trace.write(file, format="MSEED", reclen=RECORD_BYTES, encoding="INT32")
    content, stats = file.getvalue(), trace.stats
    records = [content[at : at + RECORD_BYTES] for at in range(0, len(content), RECORD_BYTES)]
    key = f"{stats.network}_{stats.station}", f"{stats.location:2}{stats.channel}"
    return [(*key, record) for record in records]


class SeedLinkServer:
    """A client that gives no sequence number gets only what is published after it asked."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.transfers = 0
        self.is_up = True
        self._ring = []
        self._clients = []
        self._changed = threading.Condition()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.go_down()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def publish(self, records):
        with self._changed:
            self._ring += records
            self._changed.notify_all()

    def go_down(self):
        """Hang up on every client, and on new ones until `is_up` is set again."""
        with self._changed:
            self.is_up = False
            for client in self._clients:
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
            self._clients.clear()
            self._changed.notify_all()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError):
            with self._changed:
                if not self.is_up:
                    return
                self._clients.append(client)
            if wanted := self._negotiate(client):
                self._transfer(client, wanted)

    def _negotiate(self, client):
        """For each station, its selectors and the first sequence number to send."""
        wanted, station, pending = {}, None, b""
        while received := client.recv(1024):
            *lines, pending = re.split(rb"[\r\n]+", pending + received)
            for verb, *words in (line.decode().split() for line in lines if line.strip()):
                reply = b"OK\r\n"
                if verb == "HELLO":
                    reply = b"SeedLink v3.1 (2020.075)\r\nFaintwatch's tests\r\n"
                elif verb == "STATION":
                    station = wanted[f"{words[1]}_{words[0]}"] = {"selectors": []}
                elif verb == "SELECT":
                    station["selectors"].append(words[0].rjust(5, "?"))
                elif verb == "DATA":
                    station["first"] = int(words[0], 16) if words else len(self._ring)
                elif verb == "END":
                    return wanted
                else:
                    reply = b"ERROR\r\n"
                client.sendall(reply)
        return None

    def _transfer(self, client, wanted):
        self.transfers += 1
        sent = 0
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda sent=sent: len(self._ring) > sent or client not in self._clients
                )
                if client not in self._clients:
                    return
                new = self._ring[sent:]
            for number, (station, channel, content) in enumerate(new, sent):
                asked = wanted.get(station)
                if (
                    asked
                    and number >= asked["first"]
                    and any(fnmatchcase(channel, s) for s in asked["selectors"])
                ):
                    client.sendall(b"SL%06X" % number + content)
            sent += len(new)
