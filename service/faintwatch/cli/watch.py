"""`faintwatch watch`: alarms on standard output, and everything else on standard error."""

import json
import math
from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options, subscribing
from faintwatch.cli.terminal import duration, show, tell
from faintwatch.errors import InputError
from faintwatch.recordings.utc import format_utc
from faintwatch.settings import load_settings
from faintwatch_client import Subscriber
from faintwatch_client.wire import Message


def command(
    as_json: Annotated[bool, Option("--json", help="Print each event message as a line of JSON.")] = False,
    stream: Annotated[
        list[str] | None, Option("--stream", metavar="NAME", help="Only this stream. Repeat it for several.")
    ] = None,
    after: Annotated[
        str | None,
        Option(
            "--after",
            metavar="[JOURNAL:]SEQ",
            help="Begin after this seq; 0 is the whole journal. Another journal is read from its start.",
        ),
    ] = None,
    events: subscribing.Events = None,
    control: subscribing.Controls = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.Config = None,
) -> None:
    """Print alarms as they come, until Ctrl-C. None is lost to a stall or a restart of the server."""
    settings = load_settings(config, events=events, control=control, key=key, server_key=server_key)
    with subscribing.until_stopped():
        try:
            subscriber = Subscriber(
                **subscribing.connection(settings),
                streams=stream or None,
                types=("event", "notice", "heartbeat"),
                after=None if after is None else str(asking.read_cursor(after)),
            )
        except ValueError as error:
            raise InputError(str(error)) from None
        with subscriber:
            _print_messages(subscriber, as_json)


def _print_messages(subscriber: Subscriber, as_json: bool) -> None:
    heard: set[str] = set()
    several = len(subscriber.servers) > 1
    for message in subscriber:
        server = message["server"]
        if message["type"] == "event":
            show(_as_json(message) if as_json else _describe(message, several))
        elif message["type"] == "heartbeat":
            if server not in heard:
                tell(f"Watching {server}")
                heard.add(server)
        elif message["kind"] == "server_refused" and not heard and not several:
            raise InputError(f"{server}: {message['message']}")
        else:
            tell(f"{_time(message)}  {message['stream'] or server}  {message['message']}")


def _describe(event: Message, name_server: bool) -> str:
    facts = [f"{event['excess_db']:+.1f} dB"]
    if (chance := event.get("chance_per_hour")) is not None:
        facts.append(f"by chance {chance:.2g} per hour")
    if event["stop_sample"] is not None:
        facts.append(f"lasted {duration((event['stop_sample'] - event['start_sample']) / event['rate_hz'])}")
    if event.get("signature"):
        facts.append(f"like {event['signature']}")
    if event.get("interrupted"):
        facts.append("interrupted, so its true end is unknown")
    what = "ALARM" if event["state"] == "started" else "ended"
    where = f"{event['stream']} @ {event['server']}" if name_server else event["stream"]
    return f"{_time(event)}  {where}  {what}  {', '.join(facts)}  (event {event['id']})"


def _as_json(event: Message) -> str:
    not_finite = [
        key for key, value in event.items() if isinstance(value, float) and not math.isfinite(value)
    ]
    return json.dumps(event | dict.fromkeys(not_finite))


def _time(message: Message) -> str:
    return format_utc(message["time_ns"], "milliseconds")
