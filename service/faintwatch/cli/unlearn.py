"""`faintwatch unlearn`."""

from typing import Annotated

from typer import Argument

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import show
from faintwatch.settings import load_settings


def command(
    stream: Annotated[str, Argument(metavar="STREAM", help="The stream's name.", show_default=False)],
    name: Annotated[str, Argument(metavar="NAME", help="The signature's name.", show_default=False)],
    control: asking.Control = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.Config = None,
) -> None:
    """Remove a signature from a live stream. If it was ignored, such events raise alarms again."""
    settings = load_settings(config, control=control, key=key, server_key=server_key)
    show(f"{asking.ask(settings, 'unlearn', stream=stream, name=name)['message']}.")
