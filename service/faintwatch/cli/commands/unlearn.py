"""`faintwatch unlearn`."""

from typing import Annotated

from typer import Argument

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import show
from faintwatch.settings import load_settings


@options.shared(asking.OPTIONS)
def command(
    stream: options.Stream,
    name: Annotated[str, Argument(metavar="NAME", help="The signature's name.", show_default=False)],
    config: options.Config = None,
    **flags: object,
) -> None:
    """Remove a signature from a live stream. If it was ignored, such events raise alarms again."""
    settings = load_settings(config, **flags)
    show(f"{asking.ask(settings, 'unlearn', stream=stream, name=name)['message']}.")
