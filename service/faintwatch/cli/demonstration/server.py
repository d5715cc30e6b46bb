"""A throwaway `faintwatch serve` on free loopback ports, which does not outlive the demo."""

import contextlib
import ctypes
import functools
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

_STOP_S = 10.0
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class LocalServer:
    frames: str
    events: str
    control: str
    http: str
    process: "subprocess.Popen[bytes]"
    log: Path

    def check(self) -> None:
        """Raise, with the server's last words, if it has stopped."""
        if self.process.poll() is not None:
            last_words = "".join(self.log.read_text(errors="replace").splitlines(keepends=True)[-10:])
            raise ChildProcessError(
                f"the server stopped with status {self.process.returncode}:\n{last_words}"
            )


@contextlib.contextmanager
def local_server(*arguments: str, positions_m: Sequence[tuple[float, float]] = ()) -> Iterator[LocalServer]:
    """Start the server, with positions east and north. On leaving, stop it and delete its state."""
    *sockets, http = _free_addresses(4)
    frames, events, control = (f"tcp://{address}" for address in sockets)
    # The user's own settings are for their own array, and could put this server on the network.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("FAINTWATCH_")}
    with tempfile.TemporaryDirectory(prefix="faintwatch-demo-") as folder:
        log = Path(folder, "server.log")
        places = {
            "frames": frames,
            "events": events,
            "control": control,
            "http": http,
            "state": f"{folder}/state",
        }
        if positions_m:
            rows = [f"{number},{east},{north}\n" for number, (east, north) in enumerate(positions_m, 1)]
            places["positions"] = f"{folder}/positions.csv"
            Path(places["positions"]).write_text("".join(["name,x,y\n", *rows]), encoding="utf-8")
        flags = [f"--{name}={value}" for name, value in places.items()]
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "faintwatch", "serve", *flags, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                process_group=0,  # Ctrl-C is for the demo, which still needs the server to finish.
                preexec_fn=_stop_with_parent(),
            )
        try:
            yield LocalServer(frames, events, control, http, process, log)
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()
            process.wait()


def _free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in held]


def _stop_with_parent() -> Callable[[], object] | None:
    """Linux can stop the server even when the demo is killed outright."""
    if sys.platform != "linux":
        return None
    return functools.partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGTERM))
