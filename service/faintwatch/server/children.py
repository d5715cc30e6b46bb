"""Child processes that cannot outlive their parent.

A child's standard input is a pipe to which the parent never writes. However the parent dies, the pipe
closes, and a thread in the child that waits on it ends the child.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from faintwatch.server.child_link import ChildLink
from faintwatch.threads import ONE_THREAD_ENVIRONMENT

STALLED_AFTER_S = 30


class Child:
    """Runs `python -m MODULE ARGUMENTS`. The module calls `attach` for its end of `channel`."""

    def __init__(self, module: str, *arguments: str, shared_fd: int | None = None) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = subprocess.Popen(
                # -P keeps the current folder, and whatever modules lie in it, off the path.
                [sys.executable, "-P", "-m", module, str(theirs.fileno()), *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *([] if shared_fd is None else [shared_fd])],
                env=os.environ | ONE_THREAD_ENVIRONMENT,
                process_group=0,  # Ctrl-C is for the parent, which then stops its children in good order.
            )
            self.link = ChildLink(socket.socket(fileno=ours.detach()))
        self.pid = self._process.pid
        self._used_ticks: int | None = None
        self._idle_checks = 0

    def has_stalled(self, *, has_work: bool) -> bool:
        """Call once a second. True for a child that has work and has long used no processor time.

        That tells a process that is frozen or deadlocked from one that is only slow. Linux only.
        """
        try:
            fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            return False
        before, self._used_ticks = self._used_ticks, int(fields[11]) + int(fields[12])
        self._idle_checks = self._idle_checks + 1 if has_work and before == self._used_ticks else 0
        return self._idle_checks >= STALLED_AFTER_S

    def kill(self) -> str:
        """End the child if it still runs, and say how it ended."""
        self._process.kill()
        status = self._process.wait()
        self.link.close()
        if self._process.stdin is not None:
            self._process.stdin.close()
        return f"signal {-status}" if status < 0 else f"exit status {status}"


def attach(on_orphaned: Callable[[], None] = lambda: None) -> "Connection[Any, Any]":
    """In the child: connect to the parent, and from now on die with it."""

    def die_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        try:
            on_orphaned()
        finally:
            os._exit(1)

    # A service manager sends SIGTERM to every process at once, while the parent still has work for this one.
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGTTOU):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=die_with_parent, daemon=True).start()
    return Connection(int(sys.argv[1]))
