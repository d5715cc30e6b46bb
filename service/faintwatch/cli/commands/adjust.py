"""`faintwatch adjust`."""

from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import show
from faintwatch.errors import InputError
from faintwatch.recordings.utc import format_utc
from faintwatch.settings import Settings, load_settings
from faintwatch_client.wire import Message


@options.shared(asking.OPTIONS)
def command(
    stream: options.Stream,
    false_alarms_per_hour: options.FalseAlarms = None,
    min_excess: options.MinExcess = None,
    preview: Annotated[
        bool, Option("--preview", help="Only show how many past events the setting would have kept.")
    ] = False,
    since: Annotated[
        str, Option("--since", metavar="WHEN", help=f"The past to judge by: {asking.WHEN}.")
    ] = "7d",
    reset: Annotated[bool, Option("--reset", help="Go back to the server's settings.")] = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Change a live stream's sensitivity, or see first what that would have done."""
    chosen = {"false_alarms_per_hour": false_alarms_per_hour, "min_excess": min_excess}
    settings = load_settings(config, **flags, **chosen)
    # Only flags count: the same settings in a variable or the file are the server's own.
    values = {name: getattr(settings, name) for name, value in chosen.items() if value is not None}
    if not values and (preview or not reset):
        raise InputError(f"give --false-alarms-per-hour or --min-excess{'' if preview else ', or --reset'}")
    if values:
        _show_preview(settings, stream, values | {"since_ns": asking.read_moment("--since", since)})
    if not preview:
        show(f"{asking.ask(settings, 'adjust', stream=stream, reset=reset, **values)['message']}.")


def _show_preview(settings: Settings, stream: str, fields: Message) -> None:
    asking.ask(settings, "status", stream=stream)  # A misspelt name would only seem to have no events.
    reply = asking.ask(settings, "preview", stream=stream, **fields)
    rows = [(f"since {format_utc(reply['since_ns'], 'seconds')}", "events", "kept")]
    for verdict, label in (("real", "marked real"), ("false", "marked false"), ("none", "unmarked")):
        rows.append((label, str(reply["events"][verdict]), str(reply["kept"][verdict])))
    asking.show_table(rows, "<>>")
    if reply["without_chance"] and "false_alarms_per_hour" in fields:
        show(f"{reply['without_chance']} of them have no known chance, and count as kept by any rate.")
