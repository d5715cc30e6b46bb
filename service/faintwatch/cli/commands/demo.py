"""`faintwatch demo`."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from faintwatch.cli import options
from faintwatch.cli.demonstration.run import demonstrate, send
from faintwatch.cli.demonstration.server import local_server
from faintwatch.cli.terminal import show
from faintwatch.errors import InputError
from faintwatch.settings import load_settings
from faintwatch.simulation.show import CHANNELS, INTERFERERS, POSITIONS_M, RATE_HZ, SPEED_M_S, Show
from faintwatch.units import parse_time
from faintwatch_client.wire import check_stream

_LONGEST_QUIET_S = 600


def command(
    seconds: Annotated[
        str | None, Option(metavar="N", help="Stop after about this long. [default: at Ctrl-C]")
    ] = None,
    down_db: Annotated[
        float | None,
        Option(metavar="DB", help="How far under the interference each burst is. [default: 12 to 24]"),
    ] = None,
    dashboard_port: Annotated[
        int,
        Option(
            metavar="PORT",
            min=0,
            max=65535,
            show_default=False,
            help="The page's port. [default: a free one]",
        ),
    ] = 0,
    send_to: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Start no server: only send the array to this frames socket."),
    ] = None,
    stream: Annotated[str, Option(metavar="NAME", help="The simulated array's name.")] = "demo",
    quiet_for: Annotated[
        str, Option(metavar="T", help="How long the array holds no burst, for the server to train on.")
    ] = "4s",
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.Config = None,
) -> None:
    """Watch a simulated array through the real server, and see hidden bursts caught."""
    length = None if seconds is None else parse_time(seconds).samples(RATE_HZ)
    quiet = parse_time(quiet_for).samples(RATE_HZ)
    if length == 0:
        raise InputError("--seconds must be more than zero")
    if down_db is not None and not 0 <= down_db <= 100:
        raise InputError(f"--down-db is {down_db:g}, expected 0 to 100; 20 puts bursts 20 dB under")
    try:
        check_stream(stream)
    except ValueError as error:
        raise InputError(str(error)) from None
    if send_to is None and (key or server_key or config):
        raise InputError(
            "--key, --server-key and --config are for --send-to; the demo's own server needs none"
        )
    if send_to is None and not RATE_HZ <= quiet <= _LONGEST_QUIET_S * RATE_HZ:
        raise InputError(f"--quiet-for is {quiet_for}, expected 1 to {_LONGEST_QUIET_S} s to train on")

    with _stop_signal() as stop:
        show(f"A simulated array: {CHANNELS} sensors at {RATE_HZ} Hz hear {INTERFERERS} loud interferers.")
        if send_to is not None:
            settings = load_settings(config, key=key, server_key=server_key)
            send(Show(down_db), send_to, stream, settings, quiet, length, stop)
            return
        until_s = None if length is None else time.monotonic() + length / RATE_HZ
        show("Starting a server...")
        flags = f"--train-for={quiet}smp", "--workers=1", f"--speed={SPEED_M_S:g}"
        with local_server(*flags, positions_m=POSITIONS_M) as server:
            demonstrate(Show(down_db), server, stream, dashboard_port, quiet, until_s, stop)


@contextlib.contextmanager
def _stop_signal() -> Iterator[threading.Event]:
    """Signals set a flag and raise nothing, so that a second Ctrl-C cannot cut the cleaning up short."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
