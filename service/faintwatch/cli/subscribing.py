"""What `watch`, `notify` and `dashboard` share: how they find their servers, and how they stop."""

import contextlib
import signal
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Option

from faintwatch.cli import options
from faintwatch.cli.asking import reachable
from faintwatch.settings import Settings

Events = Annotated[
    list[str] | None,
    Option(
        "--events",
        metavar="ADDRESS",
        help="A server's events socket. Repeat it for several servers. [default: tcp://127.0.0.1:7742]",
    ),
]
Controls = Annotated[
    list[str] | None,
    Option(
        "--control",
        metavar="ADDRESS",
        help="Its control socket, once for each --events. [default: the port that the server names]",
    ),
]
Streams = Annotated[
    list[str] | None, Option("--stream", metavar="NAME", help="Only this stream. Repeat it for several.")
]
After = Annotated[
    str | None,
    Option(
        "--after",
        metavar="[JOURNAL:]SEQ",
        help="Begin after this seq; 0 is the whole journal. Another journal is read from its start.",
    ),
]
OPTIONS = {"events": Events, "control": Controls, **options.KEYS}


def connection(settings: Settings) -> dict[str, Any]:
    """The arguments that `Subscriber` and `Dashboard` have in common."""
    events, control = (reachable(text).split(",") for text in (settings.events, settings.control))
    return {
        "events": events,
        "control": control if "control" in settings.model_fields_set else None,
        "key": settings.key,
        "server_key": settings.server_key,
    }


@contextlib.contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM are the normal ways for these commands to end."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)
