"""`faintwatch watch`: alarms on standard output, and everything else on standard error."""

from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options, subscribing
from faintwatch.cli.terminal import json_line, show, tell
from faintwatch.errors import InputError
from faintwatch.notifying.wording import facts
from faintwatch.recordings.utc import format_utc
from faintwatch.settings import load_settings
from faintwatch_client import Subscriber
from faintwatch_client.wire import Message, is_alarm


@options.shared(subscribing.OPTIONS)
def command(
    as_json: Annotated[bool, Option("--json", help="Print each event message as a line of JSON.")] = False,
    ignored: Annotated[
        bool | None,
        Option(
            "--ignored/--no-ignored",
            show_default=False,
            help="Whether to show ignored events too. [default: only with --json]",
        ),
    ] = None,
    stream: subscribing.Streams = None,
    after: subscribing.After = None,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Print alarms as they come, until Ctrl-C. None is lost to a stall or a restart of the server."""
    settings = load_settings(config, **flags)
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
            _print_messages(subscriber, as_json=as_json, ignored=as_json if ignored is None else ignored)


def _print_messages(subscriber: Subscriber, *, as_json: bool, ignored: bool) -> None:
    heard: set[str] = set()
    alarming: set[str] = set()
    several = len(subscriber.servers) > 1
    for message in subscriber:
        server = message["server"]
        if message["type"] == "event":
            # An event whose alarm was shown has its end shown too, even if it has turned out to be ignored.
            if ignored or not message.get("ignored") or message["id"] in alarming:
                show(json_line(message) if as_json else _describe(message, several))
            alarming.discard(message["id"])
            if message["state"] == "started" and is_alarm(message):
                alarming.add(message["id"])
        elif message["type"] == "heartbeat":
            if server not in heard:
                tell(f"Watching {server}")
                heard.add(server)
        elif message["kind"] == "server_refused" and not heard and not several:
            raise InputError(f"{server}: {message['message']}")
        else:
            tell(f"{_time(message)}  {message['stream'] or server}  {message['message']}")


def _describe(event: Message, name_server: bool) -> str:
    what = "ALARM" if is_alarm(event) else "ended" if event["state"] == "ended" else "began"
    where = f"{event['stream']} @ {event['server']}" if name_server else event["stream"]
    return f"{_time(event)}  {where}  {what}  {', '.join(facts(event))}  (event {event['id']})"


def _time(message: Message) -> str:
    return format_utc(message["time_ns"], "milliseconds")
