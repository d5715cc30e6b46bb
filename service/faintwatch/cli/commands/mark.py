"""`faintwatch mark`."""

from typing import Annotated

from typer import Argument, Option

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import show
from faintwatch.errors import InputError
from faintwatch.settings import load_settings


@options.shared(asking.OPTIONS)
def command(
    event: Annotated[str, Argument(metavar="ID", help="The event's id.", show_default=False)],
    verdict: Annotated[
        str, Argument(metavar="real|false|none", help="`none` withdraws a verdict.", show_default=False)
    ],
    note: Annotated[str, Option("--note", metavar="TEXT", help="What it was, in your own words.")] = "",
    config: options.Config = None,
    **flags: object,
) -> None:
    """Record whether an event was real or false, in place of any earlier verdict and note."""
    settings = load_settings(config, **flags)
    if verdict not in ("real", "false", "none"):
        raise InputError(f"{verdict!r} is not a verdict; give real or false, or none to withdraw one")
    reply = asking.ask(settings, "mark", id=event, verdict=None if verdict == "none" else verdict, note=note)
    show(f"{reply['message']}.")
